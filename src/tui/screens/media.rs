//! The media screen: lists the media and their sets, and verifies, marks, heals and labels them.

use std::collections::BTreeMap;

use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Constraint, Layout, Position, Rect};

use super::{Context, Screen, arguments, flagged};
use crate::model::{SetSummary, words};
use crate::ops::list::MediumReport;
use crate::text::{Span, Text, Tone, Toned, or_dash, set_numbers, stretches};
use crate::tui::dialog::{Dialog, Reading};
use crate::tui::form::{Field, Form};
use crate::tui::list::List;
use crate::tui::paint::{self, Keys};
use crate::tui::worker::{Arguments, Ask, Facts, News};

#[derive(Default)]
pub struct Media {
    list: List,
    slots: Option<BTreeMap<String, String>>,
    /// The label of the medium whose sets were read last.
    sets_label: String,
    sets: Vec<SetSummary>,
}

impl Media {
    /// Of a stretch of followed sets, this is the newest.
    fn selected<'a>(&self, facts: &'a Facts) -> Option<&'a MediumReport> {
        lines(facts).get(self.list.selected()?)?.first().copied()
    }

    fn fill(&mut self, facts: &Facts) {
        let row = |media: Vec<&MediumReport>| {
            let medium = media[0];
            let more = if media.len() > 1 { format!(" and {} more", media.len() - 1) } else { String::new() };
            let bytes = medium.bytes.map(|_| media.iter().filter_map(|medium| medium.bytes).sum());
            let place =
                self.slots.as_ref().and_then(|slots| slots.get(&medium.label).cloned()).or(bytes.map(words::size));
            let state = format!("{}{}", medium.state, if medium.full && medium.path.is_none() { ", full" } else { "" });
            let verified =
                medium.verified.map_or(Tone::Faint.on("never"), |time| paint::relative(time, facts.status.time).into());
            vec![
                format!("{}{more}", medium.label).into(),
                medium.pool.as_str().into(),
                medium.state.tone().on(state),
                or_dash(place).into(),
                verified,
                set_numbers(&medium.sets),
            ]
        };
        self.list.fill(lines(facts).into_iter().map(row));
    }

    fn ask_contents(&self, context: &mut Context) {
        if let Some(medium) = self.selected(context.facts) {
            context.asks.push(Ask::Contents(medium.label.clone()));
        }
    }
}

/// The media of each line, the newest first.
fn lines(facts: &Facts) -> Vec<Vec<&MediumReport>> {
    stretches(facts.media.iter().rev(), |medium| medium.stretch())
}

fn mark_dialog(label: &str) -> Dialog {
    let label = label.to_owned();
    let form = Form::new([Field::choice("It is", ["offsite", "bad", "lost", "good"])]);
    Dialog::form(format!("Mark {label}"), form, move |form| {
        let meaning = match form.value("It is") {
            "offsite" => "It is sound, and is used only when the media on site do not reach.",
            "good" => "It can be read. Any damage that was found on it is forgotten.",
            _ => "Plans go round it. Nothing on it is deleted.",
        };
        Reading { text: Text::of(meaning), command: Some(arguments(["media", "mark", &label, form.value("It is")])) }
    })
}

fn label_dialog(facts: &Facts) -> Dialog {
    let pools: Vec<&String> = facts.config.tape_pools().map(|(pool, _)| &pool.name).collect();
    if pools.is_empty() {
        return Dialog::note(
            "Label a cartridge",
            Text::of("There is no tape pool, and files label themselves. To add one: lastset init --tape /dev/nst0"),
        );
    }
    let form = Form::new([
        Field::choice("Pool", pools),
        Field::text("Name", "its barcode"),
        Field::text("Slot", "the cartridge in the drive"),
    ]);
    Dialog::form("Label a cartridge".to_owned(), form, |form| {
        let mut command = arguments(["media", "label"]);
        if !form.value("Name").is_empty() {
            command.push(form.value("Name").into());
        }
        command.extend(flagged("--pool", [form.value("Pool")]));
        command.extend(flagged("--slot", [form.value("Slot")]));
        Reading { text: Text::of("A cartridge that holds anything is refused."), command: Some(command) }
    })
}

fn heal_dialog(facts: &Facts) -> Dialog {
    const SAME_POOL: &str = "its own pool";
    let form = Form::new([Field::choice(
        "Copy to",
        [SAME_POOL].into_iter().chain(facts.config.pools.iter().map(|pool| pool.name.as_str())),
    )]);
    Dialog::form("Heal".to_owned(), form, |form| {
        let mut command = arguments(["heal"]);
        if form.value("Copy to") != SAME_POOL {
            command.extend(flagged("--pool", [form.value("Copy to")]));
        }
        let text = Text::of("Copies the least that lets every source survive the death of any one medium.");
        Reading { text, command: Some(command) }
    })
}

impl Screen for Media {
    fn about(&self) -> &'static str {
        "Every medium that the catalog knows, the newest first, and below it the sets on the one that is chosen."
    }

    fn keys(&self) -> Keys {
        vec![
            ("↑↓", "medium"),
            ("v", "verify"),
            ("m", "mark"),
            ("h", "heal"),
            ("l", "label"),
            ("/", "search"),
            ("i", "library slots"),
            ("V", "verify all"),
        ]
    }

    fn command(&self, _facts: &Facts) -> Option<Arguments> {
        Some(arguments(["media", "list"]))
    }

    fn refresh(&mut self, context: &mut Context) {
        self.fill(context.facts);
        self.ask_contents(context);
        if context.facts.media.iter().any(|medium| medium.barcode.is_some()) {
            context.asks.push(Ask::Slots);
        }
    }

    fn take(&mut self, news: News, context: &mut Context) {
        match news {
            News::Contents(label, sets) => {
                self.sets_label = label;
                self.sets = sets;
            }
            News::Slots(slots) => {
                self.slots = Some(slots);
                self.fill(context.facts);
            }
            _ => {}
        }
    }

    fn key(&mut self, key: KeyCode, context: &mut Context) -> bool {
        if self.list.key(key) {
            self.ask_contents(context);
            return true;
        }
        match (key, self.selected(context.facts)) {
            (KeyCode::Char('v'), Some(medium)) => context.run(arguments(["verify", &medium.label])),
            (KeyCode::Char('V'), _) => context.run(arguments(["verify"])),
            (KeyCode::Char('i'), _) => context.run(arguments(["media", "inventory"])),
            (KeyCode::Char('m'), Some(medium)) => *context.dialog = Some(mark_dialog(&medium.label)),
            (KeyCode::Char('h'), _) => *context.dialog = Some(heal_dialog(context.facts)),
            (KeyCode::Char('l'), _) => *context.dialog = Some(label_dialog(context.facts)),
            _ => return false,
        }
        true
    }

    fn click(&mut self, at: Position, context: &mut Context) {
        self.list.click(at);
        self.ask_contents(context);
    }

    fn is_typing(&self) -> bool {
        self.list.is_searching
    }

    fn draw(&mut self, frame: &mut Frame, area: Rect, facts: &Facts) {
        let [table, details] = Layout::vertical([Constraint::Fill(3), Constraint::Fill(2)]).areas(area);
        let room = paint::section(frame, table, &words::count(facts.media.len(), "medium", "media"));
        self.list.draw(
            frame,
            room,
            &["LABEL", "POOL", "STATE", "SLOT/SIZE>", "VERIFIED", "SETS"],
            "None yet. A backup writes one, and `lastset media scan` finds existing ones.",
        );
        let Some(medium) = self.selected(facts) else { return };
        let mut text = Text::default();
        if let Some(note) = &medium.note {
            text.line(Tone::Warning.on(note));
        } else if let Some(path) = &medium.path {
            text.line(Tone::Faint.on(path));
        }
        if self.sets_label == medium.label && !self.sets.is_empty() {
            text.table(
                0,
                &["SET>", "SOURCE", "TYPE", "STARTED", "LOGS", "STORED>", "STATE"],
                self.sets.iter().rev().map(set_row),
            );
        }
        let room = paint::section(frame, details, &medium.label);
        paint::text(frame, room, &text, &mut 0);
    }
}

fn set_row(set: &SetSummary) -> Vec<Span> {
    vec![
        set.set.to_string().into(),
        set.source.as_str().into(),
        set.kind.to_string().into(),
        paint::minute(set.started).into(),
        or_dash(set.generations).into(),
        words::size(set.bytes_stored).into(),
        set.state.tone().on(set.state),
    ]
}
