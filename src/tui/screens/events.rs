use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Constraint, Layout, Position, Rect};

use super::{Context, Screen, words};
use crate::model::{Event, Level, words as say};
use crate::text::{Text, Tone, Toned, or_dash};
use crate::tui::list::List;
use crate::tui::paint;
use crate::tui::paint::Keys;
use crate::tui::worker::{Facts, Words};

#[derive(Default)]
pub struct Events {
    list: List,
    problems_only: bool,
    source: Option<String>,
}

impl Events {
    fn shown<'a>(&self, facts: &'a Facts) -> impl Iterator<Item = &'a Event> + use<'a> {
        let (problems_only, source) = (self.problems_only, self.source.clone());
        facts.events.iter().filter(move |event| {
            (!problems_only || event.level != Level::Info) && (source.is_none() || event.source == source)
        })
    }
}

impl Screen for Events {
    fn about(&self) -> &'static str {
        "The newest 2,000 events, also those of the daemon as they happen. `lastset events` has them all."
    }

    fn keys(&self) -> Keys {
        vec![("↑↓", "event"), ("p", "problems only"), ("s", "one source"), ("/", "search")]
    }

    fn command(&self, _facts: &Facts) -> Option<Words> {
        Some(
            words(["events"])
                .into_iter()
                .chain(self.source.iter().map(Into::into))
                .chain(self.problems_only.then(|| "--problems".into()))
                .collect(),
        )
    }

    fn refresh(&mut self, context: &mut Context) {
        let row = |event: &Event| {
            let time = event.time.with_timezone(&chrono::Local).format("%m-%d %T");
            vec![
                Tone::Faint.on(time),
                event.id.to_string().into(),
                event.level.tone().on(event.level),
                or_dash(event.source.as_ref()).into(),
                event.message.as_str().into(),
            ]
        };
        self.list.fill(self.shown(context.facts).map(row));
    }

    fn key(&mut self, key: KeyCode, context: &mut Context) -> bool {
        match key {
            _ if self.list.key(key) => return true,
            KeyCode::Char('p') => self.problems_only = !self.problems_only,
            KeyCode::Char('s') => {
                let all = [None]
                    .into_iter()
                    .chain(context.facts.status.sources.iter().map(|source| Some(source.source.clone())));
                self.source = all.skip_while(|source| *source != self.source).nth(1).flatten();
            }
            _ => return false,
        }
        self.refresh(context);
        true
    }

    fn click(&mut self, at: Position, _context: &mut Context) {
        self.list.click(at);
    }

    fn is_typing(&self) -> bool {
        self.list.is_searching
    }

    fn draw(&mut self, frame: &mut Frame, area: Rect, facts: &Facts) {
        let [all, one] = Layout::vertical([Constraint::Fill(1), Constraint::Length(5)]).areas(area);
        let of = self.source.as_ref().map(|source| format!(" of {source}")).unwrap_or_default();
        let room =
            paint::section(frame, all, &format!("{}{of}", if self.problems_only { "Problems" } else { "Events" }));
        self.list.draw(frame, room, &["TIME", "EVENT>", "LEVEL", "SOURCE", "MESSAGE"], "None.");
        let Some(event) = self.list.selected().and_then(|index| self.shown(facts).nth(index)) else { return };
        let set = event.set.map(|set| format!(", set {set}")).unwrap_or_default();
        let room = paint::section(frame, one, &format!("Event {} at {}{set}", event.id, say::time(event.time)));
        paint::text(frame, room, &Text::of(event.message.as_str()), &mut 0);
    }
}
