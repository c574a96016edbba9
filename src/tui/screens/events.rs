//! The events screen: the newest events, with filters by level and by source.

use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Constraint, Layout, Position, Rect};

use super::{Context, Screen, arguments};
use crate::model::{Event, Level, words};
use crate::text::{Text, Tone, Toned, or_dash};
use crate::tui::list::List;
use crate::tui::paint::{self, Keys};
use crate::tui::worker::{Arguments, Facts};

#[derive(Default)]
pub struct Events {
    list: List,
    problems_only: bool,
    source: Option<String>,
}

impl Events {
    fn shown<'a>(&self, facts: &'a Facts) -> impl Iterator<Item = &'a Event> + use<'a> {
        let problems_only = self.problems_only;
        let source = self.source.clone();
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

    fn command(&self, _facts: &Facts) -> Option<Arguments> {
        let mut command = arguments(["events"]);
        if let Some(source) = &self.source {
            command.push(source.into());
        }
        if self.problems_only {
            command.push("--problems".into());
        }
        Some(command)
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
        if self.list.key(key) {
            return true;
        }
        match key {
            KeyCode::Char('p') => self.problems_only = !self.problems_only,
            KeyCode::Char('s') => {
                // The filter goes through the sources in order, and after the last it is off again.
                let mut names = context.facts.status.sources.iter().map(|source| &source.source);
                self.source = match &self.source {
                    None => names.next().cloned(),
                    Some(current) => names.skip_while(|name| *name != current).nth(1).cloned(),
                };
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
        let [table, details] = Layout::vertical([Constraint::Fill(1), Constraint::Length(5)]).areas(area);
        let of = self.source.as_ref().map(|source| format!(" of {source}")).unwrap_or_default();
        let room =
            paint::section(frame, table, &format!("{}{of}", if self.problems_only { "Problems" } else { "Events" }));
        self.list.draw(frame, room, &["TIME", "EVENT>", "LEVEL", "SOURCE", "MESSAGE"], "None.");
        let Some(event) = self.list.selected().and_then(|index| self.shown(facts).nth(index)) else { return };
        let set = event.set.map(|set| format!(", set {set}")).unwrap_or_default();
        let room = paint::section(frame, details, &format!("Event {} at {}{set}", event.id, words::time(event.time)));
        paint::text(frame, room, &Text::of(event.message.as_str()), &mut 0);
    }
}
