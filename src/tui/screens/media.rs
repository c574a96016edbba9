use std::collections::BTreeMap;

use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Constraint, Layout, Position, Rect};

use super::{Context, Screen, flagged, words};
use crate::model::{SetSummary, words as say};
use crate::ops::list::MediumReport;
use crate::text::{Span, Text, Tone, Toned, or_dash, set_numbers};
use crate::tui::dialog::Dialog;
use crate::tui::form::{Field, Form};
use crate::tui::list::List;
use crate::tui::paint;
use crate::tui::paint::Keys;
use crate::tui::worker::{Ask, Facts, News, Words};

#[derive(Default)]
pub struct Media {
    list: List,
    slots: Option<BTreeMap<String, String>>,
    contents: (String, Vec<SetSummary>),
}

impl Media {
    /// The newest are listed first.
    fn selected<'a>(&self, facts: &'a Facts) -> Option<&'a MediumReport> {
        facts.media.iter().rev().nth(self.list.selected()?)
    }

    fn fill(&mut self, facts: &Facts) {
        let row = |medium: &MediumReport| {
            let place =
                self.slots.as_ref().and_then(|slots| slots.get(&medium.label).cloned()).or(medium.bytes.map(say::size));
            let state = format!("{}{}", medium.state, if medium.full && medium.path.is_none() { ", full" } else { "" });
            let verified =
                medium.verified.map_or(Tone::Faint.on("never"), |time| paint::relative(time, facts.status.time).into());
            vec![
                medium.label.as_str().into(),
                medium.pool.as_str().into(),
                medium.state.tone().on(state),
                or_dash(place).into(),
                verified,
                set_numbers(&medium.sets),
            ]
        };
        self.list.fill(facts.media.iter().rev().map(row));
    }

    fn ask_contents(&self, context: &mut Context) {
        context.asks.extend(self.selected(context.facts).map(|medium| Ask::Contents(medium.label.clone())));
    }
}

fn mark(label: &str) -> Dialog {
    let (own, form) = (label.to_owned(), Form::new([Field::choice("It is", ["offsite", "bad", "lost", "good"])]));
    Dialog::form(format!("Mark {label}"), form, move |form| {
        let meaning = match form.value("It is") {
            "offsite" => "It is sound, and is used only when the media on site do not reach.",
            "good" => "It can be read. Any damage that was found on it is forgotten.",
            _ => "Plans go round it. Nothing on it is deleted.",
        };
        (Text::of(meaning), Some(words(["media", "mark", &own, form.value("It is")])))
    })
}

fn label(facts: &Facts) -> Dialog {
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
        let name = Some(form.value("Name")).filter(|name| !name.is_empty()).map(Into::into);
        let flags = flagged("--pool", [form.value("Pool")]).chain(flagged("--slot", [form.value("Slot")]));
        (
            Text::of("A cartridge that holds anything is refused."),
            Some(words(["media", "label"]).into_iter().chain(name).chain(flags).collect()),
        )
    })
}

fn heal(facts: &Facts) -> Dialog {
    const OWN: &str = "its own pool";
    let form = Form::new([Field::choice(
        "Copy to",
        [OWN].into_iter().chain(facts.config.pools.iter().map(|pool| pool.name.as_str())),
    )]);
    Dialog::form("Heal".to_owned(), form, |form| {
        let pool = flagged("--pool", Some(form.value("Copy to")).filter(|pool| *pool != OWN));
        (
            Text::of("Copies the least that lets every source survive the death of any one medium."),
            Some(words(["heal"]).into_iter().chain(pool).collect()),
        )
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

    fn command(&self, _facts: &Facts) -> Option<Words> {
        Some(words(["media", "list"]))
    }

    fn refresh(&mut self, context: &mut Context) {
        self.fill(context.facts);
        self.ask_contents(context);
        context.asks.extend(context.facts.media.iter().any(|medium| medium.barcode.is_some()).then_some(Ask::Slots));
    }

    fn take(&mut self, news: News, context: &mut Context) {
        match news {
            News::Contents(label, sets) => self.contents = (label, sets),
            News::Slots(slots) => {
                self.slots = Some(slots);
                self.fill(context.facts);
            }
            _ => {}
        }
    }

    fn key(&mut self, key: KeyCode, context: &mut Context) -> bool {
        match (key, self.selected(context.facts)) {
            _ if self.list.key(key) => self.ask_contents(context),
            (KeyCode::Char('v'), Some(medium)) => context.run(words(["verify", &medium.label])),
            (KeyCode::Char('V'), _) => context.run(words(["verify"])),
            (KeyCode::Char('i'), _) => context.run(words(["media", "inventory"])),
            (KeyCode::Char('m'), Some(medium)) => *context.dialog = Some(mark(&medium.label)),
            (KeyCode::Char('h'), _) => *context.dialog = Some(heal(context.facts)),
            (KeyCode::Char('l'), _) => *context.dialog = Some(label(context.facts)),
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
        let [all, one] = Layout::vertical([Constraint::Fill(3), Constraint::Fill(2)]).areas(area);
        let room = paint::section(frame, all, &say::count(facts.media.len(), "medium", "media"));
        self.list.draw(
            frame,
            room,
            &["LABEL", "POOL", "STATE", "SLOT/SIZE>", "VERIFIED", "SETS"],
            "None yet. A backup writes one, and `lastset media scan` finds existing ones.",
        );
        let Some(medium) = self.selected(facts) else { return };
        let mut text = Text::default();
        medium.note.iter().for_each(|note| text.line(Tone::Warning.on(note)));
        medium.path.iter().filter(|_| medium.note.is_none()).for_each(|path| text.line(Tone::Faint.on(path)));
        let row = |set: &SetSummary| -> Vec<Span> {
            let cells = [
                set.set.to_string(),
                set.source.clone(),
                set.kind.to_string(),
                paint::minute(set.started),
                or_dash(set.generations),
                say::size(set.bytes_stored),
            ];
            cells.into_iter().map(Span::from).chain([set.state.tone().on(set.state)]).collect()
        };
        if self.contents.0 == medium.label && !self.contents.1.is_empty() {
            text.table(
                0,
                &["SET>", "SOURCE", "TYPE", "STARTED", "LOGS", "STORED>", "STATE"],
                self.contents.1.iter().rev().map(row),
            );
        }
        let room = paint::section(frame, one, &medium.label);
        paint::text(frame, room, &text, &mut 0);
    }
}
