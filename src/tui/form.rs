//! Fields to fill in, one on each line.

use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Position, Rect};
use ratatui::style::Stylize;
use ratatui::text::{Line, Span};

use super::paint::{ACCENT, Keys};
use crate::text::clean;

#[derive(Clone)]
enum Input {
    /// The options, and the index of the chosen option.
    Choice(Vec<String>, usize),
    /// The check boxes, and the index of the box that the cursor is on.
    Ticks(Vec<(String, bool)>, usize),
    Text(String),
    /// The screen that has the form sets the button's text, and handles the space bar.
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

    /// The hint shows while the field is empty.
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

    /// The value of a hidden field is empty.
    pub fn value(&self, label: &str) -> &str {
        match self.input(label) {
            Some(Input::Choice(options, at)) => options.get(*at).map_or("", String::as_str),
            Some(Input::Text(text)) => text.trim(),
            _ => "",
        }
    }

    /// The ticked names, or None if all are ticked, since a command takes all when none is named.
    pub fn ticked(&self, label: &str) -> Option<Vec<&str>> {
        let Some(Input::Ticks(items, _)) = self.input(label) else { return None };
        if items.iter().all(|(_, is_on)| *is_on) {
            return None;
        }
        Some(items.iter().filter(|(_, is_on)| *is_on).map(|(name, _)| name.as_str()).collect())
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
            for (name, is_on) in items {
                *is_on = names.contains(name);
            }
        }
    }

    /// Replaces a field's options. The chosen option stays chosen if it is still among them.
    pub fn offer<'a>(&mut self, label: &str, names: impl IntoIterator<Item = &'a String>) {
        let names: Vec<String> = names.into_iter().cloned().collect();
        match self.field(label).map(|field| &mut field.input) {
            Some(Input::Choice(options, at)) => {
                *at = names.iter().position(|name| Some(name) == options.get(*at)).unwrap_or(0);
                *options = names;
            }
            Some(Input::Ticks(items, at)) if !items.iter().map(|(name, _)| name).eq(&names) => {
                *at = 0;
                *items = names.into_iter().map(|name| (name, true)).collect();
            }
            _ => {}
        }
    }

    pub fn show(&mut self, label: &str, is_shown: bool) {
        if let Some(field) = self.field(label) {
            field.is_hidden = !is_shown;
        }
        self.focus = self.shown().filter(|index| *index <= self.focus).last().unwrap_or(0);
    }

    pub fn focused(&self) -> &'static str {
        self.fields.get(self.focus).map_or("", |field| field.label)
    }

    pub fn height(&self) -> u16 {
        self.shown().count() as u16
    }

    pub fn keys(&self) -> Keys {
        let field_keys: &[_] = match self.fields.get(self.focus).map(|field| &field.input) {
            Some(Input::Choice(..)) => &[("←→", "choose")],
            Some(Input::Ticks(..)) => &[("←→", "move"), ("Space", "tick")],
            Some(Input::Button(_)) => &[("Space", "choose")],
            _ => &[],
        };
        [&[("↑↓", "field")], field_keys].concat()
    }

    pub fn is_typing(&self) -> bool {
        self.fields.get(self.focus).is_some_and(|field| matches!(field.input, Input::Text(_)))
    }

    /// Returns whether the key was used.
    pub fn key(&mut self, key: KeyCode) -> bool {
        let before = self.shown().filter(|index| *index < self.focus).last();
        let after = self.shown().find(|index| *index > self.focus);
        let cycle = |at: &mut usize, count: usize| {
            let count = count.max(1);
            let step = if key == KeyCode::Left { count - 1 } else { 1 };
            *at = (*at + step) % count;
        };
        match (key, self.fields.get_mut(self.focus).map(|field| &mut field.input)) {
            (KeyCode::Up, _) => self.focus = before.unwrap_or(self.focus),
            (KeyCode::Down, _) => self.focus = after.unwrap_or(self.focus),
            (KeyCode::Left | KeyCode::Right | KeyCode::Char(' '), Some(Input::Choice(options, at))) => {
                cycle(at, options.len())
            }
            (KeyCode::Left | KeyCode::Right, Some(Input::Ticks(items, at))) => cycle(at, items.len()),
            (KeyCode::Char(' '), Some(Input::Ticks(items, at))) => {
                if let Some((_, is_on)) = items.get_mut(*at) {
                    *is_on = !*is_on;
                }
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
        if !self.area.contains(at) {
            return;
        }
        let Some(index) = self.shown().nth(usize::from(at.y.saturating_sub(self.area.y))) else { return };
        let had_focus = self.focus == index;
        self.focus = index;
        if had_focus && !self.is_typing() {
            self.key(KeyCode::Char(' '));
        }
    }

    pub fn draw(&mut self, frame: &mut Frame, area: Rect) {
        self.area = area;
        let indent = self.fields.iter().map(|field| field.label.len()).max().unwrap_or(0) + 2;
        for (index, row) in self.shown().zip(area.rows()) {
            let field = &self.fields[index];
            let has_focus = index == self.focus;
            let label = format!("{} {:indent$}", if has_focus { "▶" } else { " " }, field.label);
            let value = field.value(has_focus, usize::from(area.width).saturating_sub(indent + 3));
            let label = if has_focus { Span::styled(label, ACCENT) } else { label.into() };
            frame.render_widget(Line::from_iter([label].into_iter().chain(value)), row);
        }
    }
}

impl Field {
    fn value(&self, has_focus: bool, width: usize) -> Vec<Span<'static>> {
        match &self.input {
            Input::Choice(options, chosen) => {
                let spans = options.iter().enumerate().map(|(index, name)| radio_button(name, index == *chosen));
                fit_around(spans.collect(), *chosen, width)
            }
            Input::Ticks(items, cursor) => {
                let spans = items
                    .iter()
                    .enumerate()
                    .map(|(index, (name, is_on))| check_box(name, *is_on, has_focus && index == *cursor));
                fit_around(spans.collect(), *cursor, width)
            }
            Input::Button(text) => vec![clean(text).into_owned().bold()],
            Input::Text(text) => {
                let tail: String = clean(text).chars().skip(text.chars().count().saturating_sub(width)).collect();
                vec![
                    tail.bold(),
                    Span::styled(if has_focus { "▏" } else { "" }, ACCENT),
                    if text.is_empty() { self.hint.dim() } else { "".into() },
                ]
            }
        }
    }
}

fn radio_button(name: &str, is_chosen: bool) -> Span<'static> {
    if is_chosen { format!("(•) {name}  ").bold() } else { format!("( ) {name}  ").dim() }
}

fn check_box(name: &str, is_on: bool, has_cursor: bool) -> Span<'static> {
    let tick = if is_on { 'x' } else { ' ' };
    let name = clean(name);
    if has_cursor { Span::styled(format!("<{tick}> {name}  "), ACCENT) } else { format!("[{tick}] {name}  ").into() }
}

/// The items that fit in `width`, with `…` where some are cut. As many are left out at the start as it takes to show
/// the item at index `at`.
fn fit_around(items: Vec<Span<'static>>, at: usize, width: usize) -> Vec<Span<'static>> {
    let count = items.len();
    let fits = |items: &[Span]| items.iter().map(Span::width).sum::<usize>() + 3 <= width;
    let first = (0..at).find(|first| fits(&items[*first..=at])).unwrap_or(at);
    let end = (at + 1..=count).rfind(|end| *end == at + 1 || fits(&items[first..*end])).unwrap_or(0);
    let mut spans = Vec::new();
    if first > 0 {
        spans.push("… ".dim());
    }
    spans.extend(items.into_iter().take(end).skip(first));
    if end < count {
        spans.push("… ".dim());
    }
    spans
}
