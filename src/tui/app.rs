//! The frame around the screens: tabs, the command line, the keys, and which screen or dialog gets what.

use std::path::PathBuf;

use ratatui::Frame;
use ratatui::crossterm::event::{Event, KeyCode, KeyEventKind, KeyModifiers, MouseButton, MouseEventKind};
use ratatui::layout::{Constraint, Layout, Position, Rect};
use ratatui::style::Stylize;
use ratatui::text::{Line, Span};

use super::dialog::Dialog;
use super::paint::{self, ACCENT, Keys};
use super::screens::{self, Context, Focus, Screen, Setup, TITLES};
use super::worker::{Ask, Facts, News};
use crate::error::Error;
use crate::text::{Text, Tone, Toned};

const GLOBAL_KEYS: [(&str, &str); 5] = [
    ("1-7", "go to a screen; Tab and Shift-Tab do so while typing too"),
    ("mouse", "click a tab, a row or a field; the wheel scrolls"),
    ("Del", "clear the field that is being typed in"),
    ("?", "this help, and so does F1"),
    ("q", "quit, and so does Ctrl-C"),
];

enum State {
    Loading,
    NoConfig(Box<Setup>),
    Broken(Error),
    Ready(Box<Facts>),
}

pub struct App {
    state: State,
    screens: [Box<dyn Screen>; 7],
    current: usize,
    focus: Focus,
    dialog: Option<Dialog>,
    pub asks: Vec<Ask>,
    is_quitting: bool,
}

impl App {
    pub fn new() -> Self {
        Self {
            state: State::Loading,
            screens: screens::all(),
            current: 0,
            focus: Focus::default(),
            dialog: None,
            asks: Vec::new(),
            is_quitting: false,
        }
    }

    pub fn is_busy(&self) -> bool {
        self.dialog.as_ref().is_some_and(Dialog::is_busy)
    }

    /// A command that is running is stopped cleanly first.
    pub fn quit(&mut self) {
        self.is_quitting = true;
        if let Some(Dialog::Activity(activity)) = self.dialog.as_mut().filter(|dialog| dialog.is_busy()) {
            activity.stop(&mut self.asks);
        }
    }

    pub fn has_ended(&self) -> bool {
        self.is_quitting && !self.is_busy()
    }

    /// Lets the current screen act, and then goes to the screen that it asks for. Does nothing until there are facts.
    fn with_screen<T: Default>(&mut self, act: impl FnOnce(&mut dyn Screen, &mut Context) -> T) -> T {
        let State::Ready(facts) = &self.state else { return T::default() };
        let mut context =
            Context { facts, focus: &mut self.focus, asks: &mut self.asks, dialog: &mut self.dialog, next: None };
        let outcome = act(&mut *self.screens[self.current], &mut context);
        if let Some(index) = context.next {
            self.go_to(index);
        }
        outcome
    }

    fn go_to(&mut self, index: usize) {
        self.current = index % TITLES.len();
        self.with_screen(|screen, context| screen.refresh(context));
    }

    pub fn take(&mut self, news: News) {
        match (news, &mut self.dialog) {
            (News::NoConfig, _) if matches!(self.state, State::NoConfig(_)) => {}
            (News::NoConfig, _) => self.state = State::NoConfig(Box::default()),
            (News::Facts(Err(error)), _) => self.state = State::Broken(error),
            (News::Facts(Ok(facts)), _) => {
                self.state = State::Ready(facts);
                self.go_to(self.current);
            }
            (News::Done(reply), Some(Dialog::Activity(activity))) => {
                // After the demo, the UI goes on with the demo's own config.
                let is_demo = activity.command.first().is_some_and(|word| word == "demo");
                if is_demo && let Some(folder) = reply.json["folder"].as_str() {
                    self.asks.push(Ask::UseConfig(PathBuf::from(folder).join("one-copy")));
                }
                self.asks.push(Ask::Refresh);
                activity.take(News::Done(reply));
            }
            (
                news @ (News::Task(..) | News::Progress(..) | News::Notice(_) | News::Request(_)),
                Some(Dialog::Activity(activity)),
            ) => activity.take(news),
            (news, _) => self.with_screen(|screen, context| screen.take(news, context)),
        }
    }

    pub fn handle(&mut self, event: &Event) {
        match event {
            Event::Key(key) if key.kind == KeyEventKind::Release => {}
            Event::Key(key) if key.modifiers.contains(KeyModifiers::CONTROL) => match key.code {
                KeyCode::Char('c') if self.is_busy() => self.key(KeyCode::Esc),
                KeyCode::Char('c') => self.quit(),
                KeyCode::Char('u') => self.key(KeyCode::Delete),
                _ => {}
            },
            Event::Key(key) => self.key(key.code),
            Event::Mouse(mouse) => match mouse.kind {
                MouseEventKind::ScrollUp => self.key(KeyCode::Up),
                MouseEventKind::ScrollDown => self.key(KeyCode::Down),
                MouseEventKind::Down(MouseButton::Left) => self.click(Position::new(mouse.column, mouse.row)),
                _ => {}
            },
            _ => {}
        }
    }

    fn key(&mut self, key: KeyCode) {
        if let Some(dialog) = self.dialog.take() {
            self.dialog = dialog.key(key, &mut self.asks);
            return;
        }
        let is_used = match &mut self.state {
            State::NoConfig(setup) => setup.key(key, &mut self.dialog, &mut self.asks),
            _ => self.with_screen(|screen, context| screen.key(key, context)),
        };
        if is_used {
            return;
        }
        match key {
            KeyCode::Char('q') => self.quit(),
            KeyCode::Char('?') | KeyCode::F(1) => self.help(),
            KeyCode::Tab => self.go_to(self.current + 1),
            KeyCode::BackTab => self.go_to(self.current + TITLES.len() - 1),
            KeyCode::Char(digit @ '1'..='7') => self.go_to(digit as usize - '1' as usize),
            _ => {}
        }
    }

    fn click(&mut self, at: Position) {
        if let Some(dialog) = &mut self.dialog {
            dialog.click(at);
        } else if let Some(tab) = tab_at(at) {
            self.go_to(tab);
        } else {
            self.with_screen(|screen, context| screen.click(at, context));
        }
    }

    fn keys(&self) -> Keys {
        match &self.state {
            State::Ready(_) => self.screens[self.current].keys(),
            State::NoConfig(setup) => setup.keys(),
            _ => Vec::new(),
        }
    }

    fn help(&mut self) {
        let mut text = Text::default();
        if matches!(self.state, State::Ready(_)) {
            for line in self.screens[self.current].about().lines() {
                text.line(line);
            }
            text.blank();
        }
        let keys = self.keys().into_iter().chain(GLOBAL_KEYS);
        text.table(0, &[], keys.map(|(key, action)| vec![Tone::Strong.on(key), action.into()]));
        self.dialog = Some(Dialog::note("Help", text));
    }

    pub fn draw(&mut self, frame: &mut Frame) {
        let area = frame.area();
        if area.width < 72 || area.height < 16 {
            return paint::text(frame, area, &Text::of("This needs a terminal of 72x16 or more. q quits."), &mut 0);
        }
        let command = match (&self.dialog, &self.state) {
            (Some(dialog), _) => dialog.command(),
            (None, State::Ready(facts)) => self.screens[self.current].command(facts),
            (None, State::NoConfig(setup)) => setup.command(),
            _ => None,
        };
        let mut typed = Text::default();
        if let Some(command) = command {
            typed.spans([Tone::Faint.on("$ "), paint::command(&command).into()]);
        }
        let typed_height = paint::height(&typed, area.width - 2).clamp(1, 3);
        let [tabs, body, line, keys] = Layout::vertical([
            Constraint::Length(1),
            Constraint::Fill(1),
            Constraint::Length(typed_height),
            Constraint::Length(1),
        ])
        .areas(area);
        self.draw_tabs(frame, tabs);
        let mut message = |title: &str, text: Text| {
            let room = paint::section(frame, body, title);
            paint::text(frame, room, &text, &mut 0);
        };
        match &mut self.state {
            State::Loading => message("lastset", Text::of(Tone::Faint.on("Reading the catalog…"))),
            State::Broken(error) => {
                let mut text = Text::of(Tone::Bad.on(&error));
                if let Some(hint) = &error.hint {
                    text.line(hint.as_str());
                }
                message("This has to be put right first", text);
            }
            State::NoConfig(setup) => setup.draw(frame, body),
            State::Ready(facts) => self.screens[self.current].draw(frame, body, facts),
        }
        if let Some(dialog) = &mut self.dialog {
            dialog.draw(frame, body);
        }
        paint::text(frame, Rect { x: 1, width: line.width - 2, ..line }, &typed, &mut 0);
        self.draw_keys(frame, keys);
    }

    fn draw_tabs(&self, frame: &mut Frame, area: Rect) {
        let State::Ready(facts) = &self.state else { return frame.render_widget(Line::from(" lastset".bold()), area) };
        let mut tabs = Line::default();
        for (index, title) in TITLES.iter().enumerate() {
            if index == self.current {
                tabs.push_span(Span::styled(format!("[{} {title}]", index + 1), ACCENT.reversed()));
            } else {
                tabs.push_span(format!(" {} ", index + 1).dim());
                tabs.push_span(format!("{title} "));
            }
        }
        let health = facts.status.health;
        let verdict = paint::line([health.tone().on(health.word().to_uppercase())]);
        if tabs.width() + verdict.width() <= usize::from(area.width) {
            frame.render_widget(verdict.right_aligned(), area);
        }
        frame.render_widget(tabs, area);
    }

    /// Draws as many keys as fit. The key for help, which lists them all, is never left out.
    fn draw_keys(&self, frame: &mut Frame, area: Rect) {
        let mut keys = match &self.dialog {
            Some(dialog) => dialog.keys(),
            None => self.keys(),
        };
        let always_shown = if self.dialog.is_some() {
            Vec::new()
        } else if matches!(self.state, State::Ready(_)) && self.screens[self.current].is_typing() {
            vec![("F1", "help"), ("Tab", "next screen")]
        } else {
            vec![("?", "help"), ("q", "quit")]
        };
        while !keys.is_empty() && key_line(&keys, &always_shown).width() > usize::from(area.width) {
            keys.pop();
        }
        frame.render_widget(key_line(&keys, &always_shown), area);
    }
}

fn key_line(keys: &Keys, last_keys: &Keys) -> Line<'static> {
    let mut line = Line::default();
    for (key, action) in keys.iter().chain(last_keys) {
        line.push_span(Span::styled(format!(" {key}"), ACCENT));
        line.push_span(format!(" {action} "));
    }
    line
}

/// The index of the tab that is drawn at this position.
fn tab_at(at: Position) -> Option<usize> {
    if at.y != 0 {
        return None;
    }
    let mut end = 0;
    for (index, title) in TITLES.iter().enumerate() {
        // A tab is its title, its number, and three spaces or brackets.
        end += title.len() as u16 + 4;
        if at.x < end {
            return Some(index);
        }
    }
    None
}
