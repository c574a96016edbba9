//! Drawing helpers. Only the terminal's own colours are used, and a colour always comes with a word or a shape.

use std::ffi::OsString;

use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, BorderType, Borders, Padding, Paragraph};

use crate::model::{Timestamp, words};
use crate::text::{Span, Text, Tone, clean};

pub const ACCENT: Style = Style::new().cyan().bold();

pub fn style(tone: Tone) -> Style {
    match tone {
        Tone::Plain => Style::new(),
        Tone::Strong => Style::new().bold(),
        Tone::Faint => Style::new().dim(),
        Tone::Good => Style::new().green().bold(),
        Tone::Warning => Style::new().yellow().bold(),
        Tone::Bad => Style::new().red().bold(),
    }
}

pub fn line(spans: impl IntoIterator<Item = Span>) -> Line<'static> {
    spans.into_iter().map(|span| ratatui::text::Span::styled(span.text, style(span.tone))).collect()
}

/// Draws wrapped text from row `scroll` on. `scroll` is reduced if it lies beyond the last page.
pub fn text(frame: &mut Frame, area: Rect, text: &Text, scroll: &mut usize) {
    let mut rows = wrap(text, area.width);
    let last = rows.len().saturating_sub(area.height.into());
    *scroll = last.min(*scroll);
    frame.render_widget(Paragraph::new(rows.split_off(*scroll)), area);
    if *scroll < last && area.height > 0 {
        frame.render_widget(
            Line::from(" PgDn ↓ ".reversed()).right_aligned(),
            Rect { y: area.bottom() - 1, height: 1, ..area },
        );
    }
}

/// A character of a line that is being wrapped.
type Letter = (char, Tone);

/// Breaks lines at spaces where possible. A continuation lines up behind the label or bullet that begins its line.
fn wrap(text: &Text, width: u16) -> Vec<Line<'static>> {
    let width = usize::from(width).max(24);
    let mut rows = Vec::new();
    for spans in text.lines() {
        let mut rest: Vec<Letter> =
            spans.iter().flat_map(|span| span.text.chars().map(|letter| (letter, span.tone))).collect();
        while rest.last().is_some_and(|(letter, _)| *letter == ' ') {
            rest.pop();
        }
        let indent = hanging_indent(&rest);
        loop {
            let fitting = count_fitting(&rest, width);
            let is_break = |at: &usize| rest.get(*at).is_none_or(|(letter, _)| *letter == ' ');
            let cut = (indent + 1..=fitting).rfind(is_break).unwrap_or(fitting);
            rows.push(line_of_letters(&rest[..cut]));
            let Some(next) = (cut..rest.len()).find(|at| rest[*at].0 != ' ') else { break };
            rest.splice(..next, std::iter::repeat_n((' ', Tone::Plain), indent));
        }
    }
    rows
}

/// The last of the first 14 columns at which text begins after two spaces, a bullet or a `$` prompt, or else 0.
fn hanging_indent(letters: &[Letter]) -> usize {
    let begins_column = |at: &usize| match letters.get(at - 2..=*at) {
        Some([(' ' | '-' | '$', _), (' ', _), (letter, _)]) => *letter != ' ',
        _ => false,
    };
    (2..14).rfind(begins_column).unwrap_or(0)
}

/// How many of the letters fit in `width` columns.
fn count_fitting(letters: &[Letter], width: usize) -> usize {
    let mut used = 0;
    for (index, (letter, _)) in letters.iter().enumerate() {
        used += console::measure_text_width(letter.encode_utf8(&mut [0; 4]));
        if used > width {
            return index;
        }
    }
    letters.len()
}

fn line_of_letters(letters: &[Letter]) -> Line<'static> {
    let mut spans = Vec::new();
    for run in letters.chunk_by(|(_, a), (_, b)| a == b) {
        let (_, tone) = run[0];
        spans.push(tone.on(String::from_iter(run.iter().map(|(letter, _)| letter))));
    }
    line(spans)
}

pub fn height(text: &Text, width: u16) -> u16 {
    wrap(text, width).len().min(1000) as u16
}

/// Draws a rule with a title, and returns the room below it.
pub fn section(frame: &mut Frame, area: Rect, title: &str) -> Rect {
    let block = Block::new().borders(Borders::TOP).border_style(style(Tone::Faint)).padding(Padding::horizontal(1));
    let block = block.title(Line::from(vec!["─".into(), format!(" {} ", clean(title)).bold().not_dim()]));
    frame.render_widget(&block, area);
    block.inner(area)
}

pub fn window(title: &str, tone: Tone) -> Block<'static> {
    let block = Block::bordered().border_type(BorderType::Rounded).padding(Padding::horizontal(1));
    block.border_style(style(tone).not_bold()).title(line([tone.on(format!(" {title} "))]).bold())
}

/// The command line as it would be typed.
pub fn command(words: &[OsString]) -> String {
    words.iter().fold("lastset".to_owned(), |line, word| line + " " + &words::shell(word))
}

pub fn minute(time: Timestamp) -> String {
    time.with_timezone(&chrono::Local).format("%F %R").to_string()
}

pub fn relative(time: Timestamp, now: Timestamp) -> String {
    let span = chrono::TimeDelta::minutes((time - now).num_minutes().abs());
    if span.is_zero() {
        "just now".to_owned()
    } else if time < now {
        format!("{} ago", words::duration(span))
    } else {
        format!("in {}", words::duration(span))
    }
}

/// Keys and what they do, with the most useful first.
pub type Keys = Vec<(&'static str, &'static str)>;
