//! The restore screen: a form, with the plan that follows from it shown below.

use std::collections::BTreeSet;

use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Constraint, Layout, Position, Rect};

use super::browser::Browser;
use super::{Context, Screen, WhatIf, arguments, expand_home, flagged};
use crate::model::{FilePath, words};
use crate::text::{Text, Tone};
use crate::tui::dialog::Dialog;
use crate::tui::form::{Field, Form};
use crate::tui::paint::Keys;
use crate::tui::worker::{Arguments, Ask, Facts, News};
use crate::tui::{Reply, paint};

// The choices of the "Where" field.
const NEW_FOLDER: &str = "a new folder";
const OVER_FOLDER: &str = "over a folder";
const IN_PLACE: &str = "in place";

pub struct Restore {
    form: Form,
    source: String,
    paths: BTreeSet<FilePath>,
    browser: Option<Browser>,
    /// The flags of a scenario from the chain screen, such as `--without`.
    what_if_flags: Arguments,
    /// The last plan, and the command that gave it.
    plan: Option<(Arguments, Reply)>,
    /// Enter was pressed before the plan had come.
    starts_when_planned: bool,
    scroll: usize,
}

impl Restore {
    pub fn new() -> Self {
        let form = Form::new([
            Field::choice("Source", [""; 0]),
            Field::text("Point", "latest, or like: yesterday 18:00, gen:12, set:3"),
            Field::ticks("Databases"),
            Field::button("Files"),
            Field::choice("Where", [NEW_FOLDER, OVER_FOLDER, IN_PLACE]),
            Field::text("Folder", "type a path; the running source is left alone"),
            Field::choice("Start it", ["no", "yes"]),
        ]);
        Self {
            form,
            source: String::new(),
            paths: BTreeSet::new(),
            browser: None,
            what_if_flags: Vec::new(),
            plan: None,
            starts_when_planned: false,
            scroll: 0,
        }
    }

    /// The command `verb`, with the arguments that `plan` and `restore` share.
    fn query(&self, verb: &str) -> Arguments {
        let mut command = arguments([verb, &self.source]);
        command.extend(flagged("--to", [self.form.value("Point")]));
        command.extend(flagged("--database", self.form.ticked("Databases").into_iter().flatten()));
        for path in &self.paths {
            command.extend(["--path".into(), path.as_path().into()]);
        }
        command.extend_from_slice(&self.what_if_flags);
        command
    }

    /// The last plan, unless the form has changed since it was asked for.
    fn current_plan(&self) -> Option<&Reply> {
        self.plan.as_ref().filter(|(asked, _)| *asked == self.query("plan")).map(|(_, reply)| reply)
    }

    fn changed(&mut self, context: &mut Context) {
        self.form.value("Source").clone_into(&mut context.focus.source);
        self.update_form(context);
        if self.current_plan().is_none() {
            context.asks.push(Ask::Preview(self.query("plan")));
        }
        if let Some(browser) = self.browser.as_ref().filter(|browser| browser.is_waiting()) {
            context.asks.push(Ask::Folder {
                source: self.source.clone(),
                target: self.form.value("Point").to_owned(),
                folder: browser.folder(),
            });
        }
    }

    fn update_form(&mut self, context: &Context) {
        self.form.offer("Source", context.facts.status.sources.iter().map(|source| &source.source));
        let Some(source) = context.source() else { return };
        if source.source != self.source {
            // What was meant for one source must not overwrite another.
            self.form.set("Where", NEW_FOLDER);
            self.source = source.source.clone();
            self.paths = BTreeSet::new();
            self.what_if_flags = Vec::new();
            self.browser = None;
        }
        self.form.set("Source", &source.source);
        self.form.offer("Databases", source.databases.iter().map(|database| &database.name));
        let files = if self.paths.is_empty() {
            "all".to_owned()
        } else {
            words::count(self.paths.len(), "chosen path", "chosen paths")
        };
        self.form.set("Files", &files);
        self.form.show("Databases", source.databases.len() > 1);
        self.form.show("Files", source.engine.capabilities().restores_paths);
        self.form.show("Start it", source.engine.capabilities().recovers_in_server);
        self.form.show("Folder", self.form.value("Where") != IN_PLACE);
    }

    /// What has to be filled in before a restore can start.
    fn missing_input(&self) -> Option<&'static str> {
        if self.form.ticked("Databases").is_some_and(|names| names.is_empty()) {
            Some("Tick a database first.")
        } else if self.form.value("Where") != IN_PLACE && self.form.value("Folder").is_empty() {
            Some("Type the folder to restore into first.")
        } else {
            None
        }
    }

    fn start(&mut self, context: &mut Context) {
        if let Some(missing) = self.missing_input() {
            self.starts_when_planned = false;
            *context.dialog = Some(Dialog::note("Not yet", Text::of(missing)));
            return;
        }
        self.starts_when_planned = self.current_plan().is_none();
        *context.dialog = None;
        let Some(plan) = self.current_plan().filter(|plan| matches!(plan.exit, Reply::DONE | Reply::IN_PART)) else {
            return;
        };
        let Some(command) = self.command(context.facts) else { return };
        let mut questions = Vec::new();
        if plan.exit == Reply::IN_PART {
            questions.push(("Accept data loss?", self.data_loss_warning(plan)));
        }
        if self.form.value("Where") != NEW_FOLDER {
            questions.push(("Overwrite?", self.overwrite_warning()));
        }
        if questions.is_empty() {
            context.run(command);
        } else {
            *context.dialog = Some(Dialog::Confirm { questions, command });
        }
    }

    /// Handles a key while the browser is closed. Returns whether the key was used.
    fn form_key(&mut self, key: KeyCode, context: &mut Context) -> bool {
        match key {
            KeyCode::Char(' ') | KeyCode::Right if self.form.focused() == "Files" => {
                self.browser = Some(Browser::default())
            }
            KeyCode::Enter => self.start(context),
            KeyCode::Esc => self.what_if_flags.clear(),
            KeyCode::PageUp => self.scroll = self.scroll.saturating_sub(8),
            KeyCode::PageDown => self.scroll += 8,
            _ => return self.form.key(key),
        }
        true
    }

    fn data_loss_warning(&self, plan: &Reply) -> Text {
        let mut text = Text::of(format!("{} cannot be brought all the way to that point.", self.source));
        text.blank();
        // The plan's second paragraph has the target, the point that is reached, and what is lost.
        for line in plan.text.lines().iter().skip(2).take_while(|line| !line.is_empty()) {
            text.spans(line.clone());
        }
        text
    }

    fn overwrite_warning(&self) -> Text {
        let replaced = if self.form.value("Where") == IN_PLACE {
            format!("The data of {} itself", self.source)
        } else {
            format!("What is in {}", self.form.value("Folder"))
        };
        let mut text = Text::of(Tone::Strong.on(format!("{replaced} will be replaced.")));
        text.line("Stop whatever uses it first. What is replaced is kept beside it as *.displaced-*.");
        text
    }
}

impl Screen for Restore {
    fn about(&self) -> &'static str {
        "The plan follows the fields as you change them. Nothing is replaced, and no loss accepted, until you have \
         said yes to just that."
    }

    fn keys(&self) -> Keys {
        match self.browser {
            Some(_) => vec![
                ("↑↓", "move"),
                ("→←", "into, out of a folder"),
                ("Space", "tick"),
                ("Enter", "done"),
                ("/", "search"),
            ],
            None if self.what_if_flags.is_empty() => {
                [self.form.keys(), vec![("Enter", "restore"), ("PgDn", "more of the plan")]].concat()
            }
            None => [self.form.keys(), vec![("Enter", "restore"), ("Esc", "use all media again")]].concat(),
        }
    }

    fn command(&self, _facts: &Facts) -> Option<Arguments> {
        let mut command = self.query("restore");
        if self.form.value("Where") != IN_PLACE {
            let typed = self.form.value("Folder");
            let folder = expand_home(if typed.is_empty() { "DIR" } else { typed });
            command.extend(flagged("--into", [folder.as_str()]));
        }
        if self.form.value("Where") != NEW_FOLDER {
            command.push("--overwrite".into());
        }
        if self.current_plan().is_some_and(|plan| plan.exit == Reply::IN_PART) {
            command.push("--accept-data-loss".into());
        }
        if self.form.value("Start it") == "yes" {
            command.push("--mount".into());
        }
        Some(command)
    }

    fn refresh(&mut self, context: &mut Context) {
        self.update_form(context);
        if let Some(WhatIf { target, flags }) = context.focus.what_if.take() {
            self.form.set("Point", &target);
            self.what_if_flags = flags;
        }
        context.asks.push(Ask::Preview(self.query("plan")));
    }

    fn take(&mut self, news: News, context: &mut Context) {
        match (news, &mut self.browser) {
            (News::Folder(folder, entries), Some(browser)) if folder == browser.folder() => {
                browser.show(entries, &self.paths)
            }
            (News::Preview(asked, reply), _) => {
                self.plan = Some((asked, reply));
                if self.starts_when_planned && context.dialog.is_none() {
                    self.start(context);
                }
            }
            _ => {}
        }
    }

    fn key(&mut self, key: KeyCode, context: &mut Context) -> bool {
        self.starts_when_planned = false;
        if let Some(browser) = &mut self.browser {
            if !browser.key(key, &mut self.paths) {
                if !matches!(key, KeyCode::Enter | KeyCode::Esc) {
                    return false;
                }
                self.browser = None;
            }
        } else if !self.form_key(key, context) {
            return false;
        }
        self.changed(context);
        true
    }

    fn click(&mut self, at: Position, context: &mut Context) {
        match &mut self.browser {
            Some(browser) => browser.list.click(at),
            None => self.form.click(at),
        }
        self.changed(context);
    }

    fn is_typing(&self) -> bool {
        self.browser.as_ref().map_or(self.form.is_typing(), |browser| browser.list.is_searching)
    }

    fn draw(&mut self, frame: &mut Frame, area: Rect, _facts: &Facts) {
        if let Some(browser) = &mut self.browser {
            return browser.draw(frame, area);
        }
        let [fields, plan] =
            Layout::vertical([Constraint::Length(self.form.height() + 1), Constraint::Fill(1)]).areas(area);
        let room = paint::section(frame, fields, "Restore");
        self.form.draw(frame, room);
        let room = paint::section(frame, plan, if self.current_plan().is_some() { "Plan" } else { "Planning…" });
        if let Some((_, reply)) = &self.plan {
            paint::text(frame, room, &reply.text, &mut self.scroll);
        }
    }
}
