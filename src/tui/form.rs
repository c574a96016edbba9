//! Fields to fill in, one on each line.

use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Position, Rect};
use ratatui::style::Stylize;
use ratatui::text::{Line, Span};

use super::paint::ACCENT;
use crate::text::clean;

#[derive(Clone)]
enum Input {
    /// With the one that is chosen.
    Choice(Vec<String>, usize),
    /// With the one that the cursor is on.
    Ticks(Vec<(String, bool)>, usize),
    Text(String),
    /// Its screen says what is in it, and what the space bar does.
    Button(String),
}

#[derive(Clone)]
pub struct Field {
    label: &'static str,
    input: Input,
    hint: &'static str,
    is_hidden: bool,
}

impl Field {
    fn new(label: &'static str, input: Input) -> Self {
        Self { label, input, hint: "", is_hidden: false }
    }

    pub fn choice(label: &'static str, options: impl IntoIterator<Item = impl ToString>) -> Self {
        Self::new(label, Input::Choice(options.into_iter().map(|option| option.to_string()).collect(), 0))
    }

    pub fn ticks(label: &'static str) -> Self {
        Self::new(label, Input::Ticks(Vec::new(), 0))
    }

    /// The hint shows while it is empty.
    pub fn text(label: &'static str, hint: &'static str) -> Self {
        Self { hint, ..Self::new(label, Input::Text(String::new())) }
    }

    pub fn button(label: &'static str) -> Self {
        Self::new(label, Input::Button(String::new()))
    }
}

#[derive(Clone, Default)]
pub struct Form {
    fields: Vec<Field>,
    focus: usize,
    area: Rect,
}

impl Form {
    pub fn new(fields: impl IntoIterator<Item = Field>) -> Self {
        Self { fields: fields.into_iter().collect(), ..Self::default() }
    }

    fn field(&mut self, label: &str) -> Option<&mut Field> {
        self.fields.iter_mut().find(|field| field.label == label)
    }

    fn input(&self, label: &str) -> Option<&Input> {
        self.fields.iter().find(|field| field.label == label && !field.is_hidden).map(|field| &field.input)
    }

    fn shown(&self) -> impl Iterator<Item = usize> {
        (0..self.fields.len()).filter(|index| !self.fields[*index].is_hidden)
    }

    /// Empty while it is hidden.
    pub fn value(&self, label: &str) -> &str {
        match self.input(label) {
            Some(Input::Choice(options, at)) => options.get(*at).map_or("", String::as_str),
            Some(Input::Text(text)) => text.trim(),
            _ => "",
        }
    }

    /// None if all are, which is what leaving them out of a command means.
    pub fn ticked(&self, label: &str) -> Option<Vec<&str>> {
        let Some(Input::Ticks(items, _)) = self.input(label) else { return None };
        items
            .iter()
            .any(|(_, is_on)| !is_on)
            .then(|| items.iter().filter(|(_, is_on)| *is_on).map(|(name, _)| name.as_str()).collect())
    }

    pub fn set(&mut self, label: &str, value: &str) {
        match self.field(label).map(|field| &mut field.input) {
            Some(Input::Choice(options, at)) => *at = options.iter().position(|option| option == value).unwrap_or(*at),
            Some(Input::Text(text) | Input::Button(text)) => value.clone_into(text),
            _ => {}
        }
    }

    pub fn tick_only(&mut self, label: &str, names: &[String]) {
        if let Some(Input::Ticks(items, _)) = self.field(label).map(|field| &mut field.input) {
            items.iter_mut().for_each(|(name, is_on)| *is_on = names.contains(name));
        }
    }

    /// What was chosen stays so, if it is still there.
    pub fn offer<'a>(&mut self, label: &str, names: impl IntoIterator<Item = &'a String>) {
        let names: Vec<String> = names.into_iter().cloned().collect();
        match self.field(label).map(|field| &mut field.input) {
            Some(Input::Choice(options, at)) => {
                (*at, *options) = (names.iter().position(|name| Some(name) == options.get(*at)).unwrap_or(0), names)
            }
            Some(Input::Ticks(items, at)) if !items.iter().map(|(name, _)| name).eq(&names) => {
                (*at, *items) = (0, names.into_iter().map(|name| (name, true)).collect())
            }
            _ => {}
        }
    }

    pub fn show(&mut self, label: &str, is_shown: bool) {
        self.field(label).into_iter().for_each(|field| field.is_hidden = !is_shown);
        self.focus = self.shown().filter(|index| *index <= self.focus).last().unwrap_or(0);
    }

    pub fn focused(&self) -> &'static str {
        self.fields.get(self.focus).map_or("", |field| field.label)
    }

    pub fn height(&self) -> u16 {
        self.shown().count() as u16
    }

    pub fn keys(&self) -> Vec<(&'static str, &'static str)> {
        let own: &[_] = match self.fields.get(self.focus).map(|field| &field.input) {
            Some(Input::Choice(..)) => &[("←→", "choose")],
            Some(Input::Ticks(..)) => &[("←→", "move"), ("Space", "tick")],
            Some(Input::Button(_)) => &[("Space", "choose")],
            _ => &[],
        };
        [&[("↑↓", "field")], own].concat()
    }

    pub fn is_typing(&self) -> bool {
        self.fields.get(self.focus).is_some_and(|field| matches!(field.input, Input::Text(_)))
    }

    /// Returns whether the key meant anything here.
    pub fn key(&mut self, key: KeyCode) -> bool {
        let (before, after) =
            (self.shown().filter(|index| *index < self.focus).last(), self.shown().find(|index| *index > self.focus));
        let turn = |at: &mut usize, count: usize| {
            *at = (*at + if key == KeyCode::Left { count.max(1) - 1 } else { 1 }) % count.max(1)
        };
        match (key, self.fields.get_mut(self.focus).map(|field| &mut field.input)) {
            (KeyCode::Up, _) => self.focus = before.unwrap_or(self.focus),
            (KeyCode::Down, _) => self.focus = after.unwrap_or(self.focus),
            (KeyCode::Left | KeyCode::Right | KeyCode::Char(' '), Some(Input::Choice(options, at))) => {
                turn(at, options.len())
            }
            (KeyCode::Left | KeyCode::Right, Some(Input::Ticks(items, at))) => turn(at, items.len()),
            (KeyCode::Char(' '), Some(Input::Ticks(items, at))) => {
                items.get_mut(*at).into_iter().for_each(|(_, is_on)| *is_on = !*is_on)
            }
            (KeyCode::Char(letter), Some(Input::Text(text))) => text.push(letter),
            (KeyCode::Backspace, Some(Input::Text(text))) => drop(text.pop()),
            (KeyCode::Delete, Some(Input::Text(text))) => text.clear(),
            _ => return false,
        }
        true
    }

    /// A second click changes a field that is not text.
    pub fn click(&mut self, at: Position) {
        let Some(index) =
            self.shown().nth(usize::from(at.y.saturating_sub(self.area.y))).filter(|_| self.area.contains(at))
        else {
            return;
        };
        if std::mem::replace(&mut self.focus, index) == index && !self.is_typing() {
            self.key(KeyCode::Char(' '));
        }
    }

    pub fn draw(&mut self, frame: &mut Frame, area: Rect) {
        self.area = area;
        let indent = self.fields.iter().map(|field| field.label.len()).max().unwrap_or(0) + 2;
        for (index, row) in self.shown().zip(area.rows()) {
            let (field, has_focus) = (&self.fields[index], index == self.focus);
            let label = format!("{} {:indent$}", if has_focus { "▶" } else { " " }, field.label);
            let value = field.value(has_focus, usize::from(area.width).saturating_sub(indent + 3));
            frame.render_widget(
                Line::from_iter(
                    [if has_focus { Span::styled(label, ACCENT) } else { label.into() }].into_iter().chain(value),
                ),
                row,
            );
        }
    }
}

impl Field {
    fn value(&self, has_focus: bool, width: usize) -> Vec<Span<'static>> {
        let (items, at): (Vec<Span>, usize) = match &self.input {
            Input::Choice(options, at) => {
                let option = |(index, name): (usize, &String)| {
                    if index == *at { format!("(•) {name}  ").bold() } else { format!("( ) {name}  ").dim() }
                };
                (options.iter().enumerate().map(option).collect(), *at)
            }
            Input::Ticks(items, at) => {
                let item = |(index, (name, is_on)): (usize, &(String, bool))| {
                    let (open, close) = if has_focus && index == *at { ('<', '>') } else { ('[', ']') };
                    let text = Span::from(format!("{open}{}{close} {}  ", if *is_on { 'x' } else { ' ' }, clean(name)));
                    if open == '<' { text.style(ACCENT) } else { text }
                };
                (items.iter().enumerate().map(item).collect(), *at)
            }
            Input::Button(text) => return vec![clean(text).into_owned().bold()],
            Input::Text(text) => {
                let tail: String = clean(text).chars().skip(text.chars().count().saturating_sub(width)).collect();
                return vec![
                    tail.bold(),
                    Span::styled(if has_focus { "▏" } else { "" }, ACCENT),
                    if text.is_empty() { self.hint.dim() } else { "".into() },
                ];
            }
        };
        // As many from the start are left out as it takes to show the one that matters.
        let fit = |items: &[Span]| items.iter().map(Span::width).sum::<usize>() + 3 <= width;
        let first = (0..at).find(|first| fit(&items[*first..=at])).unwrap_or(at);
        let end = (at + 1..=items.len()).rfind(|end| *end == at + 1 || fit(&items[first..*end])).unwrap_or(0);
        let [before, after] = [first > 0, end < items.len()].map(|is_cut| is_cut.then(|| "… ".dim()));
        before.into_iter().chain(items.into_iter().take(end).skip(first)).chain(after).collect()
    }
}
