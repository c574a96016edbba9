use std::collections::BTreeSet;

use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Constraint, Layout, Position, Rect};

use super::browser::Browser;
use super::{Context, Screen, expand_home, flagged, words};
use crate::model::{FilePath, words as say};
use crate::text::{Text, Tone};
use crate::tui::dialog::Dialog;
use crate::tui::form::{Field, Form};
use crate::tui::paint::Keys;
use crate::tui::worker::{Ask, Facts, News, Words};
use crate::tui::{Reply, paint};

const PLACES: [&str; 3] = ["a new folder", "over a folder", "in place"];

pub struct Restore {
    form: Form,
    source: String,
    paths: BTreeSet<FilePath>,
    browser: Option<Browser>,
    /// From the chain screen.
    pretending: Words,
    /// The last plan, and the command that gave it.
    plan: Option<(Words, Reply)>,
    /// Enter was pressed before the plan had come.
    is_awaited: bool,
    scroll: usize,
}

impl Restore {
    pub fn new() -> Self {
        let form = Form::new([
            Field::choice("Source", [""; 0]),
            Field::text("Point", "latest, or like: yesterday 18:00, gen:12, set:3"),
            Field::ticks("Databases"),
            Field::button("Files"),
            Field::choice("Where", PLACES),
            Field::text("Folder", "type a path; the running source is left alone"),
            Field::choice("Start it", ["no", "yes"]),
        ]);
        Self {
            form,
            source: String::new(),
            paths: BTreeSet::new(),
            browser: None,
            pretending: Vec::new(),
            plan: None,
            is_awaited: false,
            scroll: 0,
        }
    }

    fn query(&self, verb: &str) -> Words {
        let flags = flagged("--to", [self.form.value("Point")])
            .chain(flagged("--database", self.form.ticked("Databases").into_iter().flatten()));
        let paths = self.paths.iter().flat_map(|path| ["--path".into(), path.as_path().into()]);
        words([verb, &self.source])
            .into_iter()
            .chain(flags)
            .chain(paths)
            .chain(self.pretending.iter().cloned())
            .collect()
    }

    fn current_plan(&self) -> Option<&Reply> {
        self.plan.as_ref().filter(|(asked, _)| *asked == self.query("plan")).map(|(_, reply)| reply)
    }

    fn changed(&mut self, context: &mut Context) {
        self.form.value("Source").clone_into(&mut context.focus.source);
        self.arrange(context);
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

    fn arrange(&mut self, context: &Context) {
        self.form.offer("Source", context.facts.status.sources.iter().map(|source| &source.source));
        let Some(source) = context.source() else { return };
        if source.source != self.source {
            // What was meant for one source must not overwrite another.
            self.form.set("Where", PLACES[0]);
            (self.source, self.paths, self.pretending, self.browser) =
                (source.source.clone(), BTreeSet::new(), Vec::new(), None);
        }
        self.form.set("Source", &source.source);
        self.form.offer("Databases", source.databases.iter().map(|database| &database.name));
        self.form.set(
            "Files",
            &if self.paths.is_empty() {
                "all".to_owned()
            } else {
                say::count(self.paths.len(), "chosen path", "chosen paths")
            },
        );
        self.form.show("Databases", source.databases.len() > 1);
        self.form.show("Files", source.engine.capabilities().restores_paths);
        self.form.show("Start it", source.engine.capabilities().recovers_in_server);
        self.form.show("Folder", self.form.value("Where") != PLACES[2]);
    }

    fn lacks(&self) -> Option<&'static str> {
        if self.form.ticked("Databases").is_some_and(|names| names.is_empty()) {
            return Some("Tick a database first.");
        }
        (self.form.value("Where") != PLACES[2] && self.form.value("Folder").is_empty())
            .then_some("Type the folder to restore into first.")
    }

    fn start(&mut self, context: &mut Context) {
        self.is_awaited = self.lacks().is_none() && self.current_plan().is_none();
        *context.dialog = self.lacks().map(|lack| Dialog::note("Not yet", Text::of(lack)));
        let Some((plan, command)) = self
            .current_plan()
            .filter(|plan| self.lacks().is_none() && matches!(plan.exit, 0 | 3))
            .zip(self.command(context.facts))
        else {
            return;
        };
        let mut questions = Vec::new();
        if plan.exit == 3 {
            let mut text = Text::of(format!("{} cannot be brought all the way to that point.", self.source));
            text.blank();
            plan.text
                .lines()
                .iter()
                .skip(2)
                .take_while(|line| !line.is_empty())
                .for_each(|line| text.spans(line.clone()));
            questions.push(("Accept data loss?", text));
        }
        if self.form.value("Where") != PLACES[0] {
            let what = if self.form.value("Where") == PLACES[2] {
                format!("The data of {} itself", self.source)
            } else {
                format!("What is in {}", self.form.value("Folder"))
            };
            let mut text = Text::of(Tone::Strong.on(format!("{what} will be replaced.")));
            text.line("Stop whatever uses it first. What is replaced is kept beside it as *.displaced-*.");
            questions.push(("Overwrite?", text));
        }
        if questions.is_empty() {
            context.run(command)
        } else {
            *context.dialog = Some(Dialog::Confirm { questions, command })
        }
    }
}

impl Screen for Restore {
    fn about(&self) -> &'static str {
        "The plan follows the fields as you change them. Nothing is replaced, and no loss accepted, until you have said yes to just that."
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
            None if self.pretending.is_empty() => {
                [self.form.keys(), vec![("Enter", "restore"), ("PgDn", "more of the plan")]].concat()
            }
            None => [self.form.keys(), vec![("Enter", "restore"), ("Esc", "use all media again")]].concat(),
        }
    }

    fn command(&self, _facts: &Facts) -> Option<Words> {
        let folder = Some(self.form.value("Folder")).filter(|folder| !folder.is_empty()).unwrap_or("DIR");
        let folder = expand_home(folder);
        let into = flagged("--into", (self.form.value("Where") != PLACES[2]).then_some(folder.as_str()));
        let flags = [
            ("--overwrite", self.form.value("Where") != PLACES[0]),
            ("--accept-data-loss", self.current_plan().is_some_and(|plan| plan.exit == 3)),
            ("--mount", self.form.value("Start it") == "yes"),
        ];
        Some(
            self.query("restore")
                .into_iter()
                .chain(into)
                .chain(flags.into_iter().filter(|(_, is_on)| *is_on).map(|(flag, _)| flag.into()))
                .collect(),
        )
    }

    fn refresh(&mut self, context: &mut Context) {
        self.arrange(context);
        if let Some((target, flags)) = context.focus.what_if.take() {
            self.form.set("Point", &target);
            self.pretending = flags;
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
                if self.is_awaited && context.dialog.is_none() {
                    self.start(context);
                }
            }
            _ => {}
        }
    }

    fn key(&mut self, key: KeyCode, context: &mut Context) -> bool {
        self.is_awaited = false;
        let is_browsed = self.browser.as_mut().map(|browser| browser.key(key, &mut self.paths));
        match (key, is_browsed) {
            (_, Some(true)) => {}
            (KeyCode::Enter | KeyCode::Esc, Some(false)) => self.browser = None,
            (_, Some(false)) => return false,
            (KeyCode::Char(' ') | KeyCode::Right, _) if self.form.focused() == "Files" => {
                self.browser = Some(Browser::default())
            }
            (KeyCode::Enter, _) => self.start(context),
            (KeyCode::Esc, _) => self.pretending.clear(),
            (KeyCode::PageUp, _) => self.scroll = self.scroll.saturating_sub(8),
            (KeyCode::PageDown, _) => self.scroll += 8,
            _ if self.form.key(key) => {}
            _ => return false,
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
        self.plan.iter().for_each(|(_, reply)| paint::text(frame, room, &reply.text, &mut self.scroll));
    }
}
