//! The few ways in which things are drawn. Only the terminal's own colours are used, and always beside a word or a shape.

use std::ffi::OsString;

use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, BorderType, Borders, Padding, Paragraph, Wrap};

use crate::model::{Timestamp, words};
use crate::text::{Span, Text, Tone};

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

/// Wrapped, and from line `scroll` on, which is kept within the text.
pub fn text(frame: &mut Frame, area: Rect, text: &Text, scroll: &mut usize) {
    let trimmed = |spans: &Vec<Span>| {
        let mut spans = spans.clone();
        while spans.pop_if(|last| last.text.trim().is_empty()).is_some() {}
        spans.last_mut().into_iter().for_each(|last| last.text.truncate(last.text.trim_end().len()));
        line(spans)
    };
    let lines: Vec<Line> = text.lines().iter().map(trimmed).collect();
    // The first line from which all the rest fits.
    let mut room = usize::from(area.height);
    let fitting = lines
        .iter()
        .rev()
        .map_while(|line| room.checked_sub(rows(line.width(), area.width)).map(|left| room = left))
        .count();
    let last = lines.len() - fitting.max(1).min(lines.len());
    *scroll = last.min(*scroll);
    frame.render_widget(Paragraph::new(lines[*scroll..].to_vec()).wrap(Wrap { trim: false }), area);
    if *scroll < last && area.height > 0 {
        frame.render_widget(
            Line::from(" PgDn ↓ ".reversed()).right_aligned(),
            Rect { y: area.bottom() - 1, height: 1, ..area },
        );
    }
}

/// A line is broken at spaces, which wastes some of each row.
fn rows(width: usize, available: u16) -> usize {
    if width <= usize::from(available) { 1 } else { width.div_ceil(usize::from(available.saturating_sub(6).max(1))) }
}

pub fn height(text: &Text, width: u16) -> u16 {
    text.lines().iter().map(|spans| rows(line(spans.clone()).width(), width)).sum::<usize>().min(1000) as u16
}

/// Draws a rule with a title, and returns the room below it.
pub fn section(frame: &mut Frame, area: Rect, title: &str) -> Rect {
    let block = Block::new().borders(Borders::TOP).border_style(style(Tone::Faint)).padding(Padding::horizontal(1));
    let block = block.title(Line::from(vec!["─".into(), format!(" {} ", crate::text::clean(title)).bold().not_dim()]));
    frame.render_widget(&block, area);
    block.inner(area)
}

pub fn window(title: &str, tone: Tone) -> Block<'static> {
    let block = Block::bordered().border_type(BorderType::Rounded).padding(Padding::horizontal(1));
    block.border_style(style(tone).not_bold()).title(line([tone.on(format!(" {title} "))]).bold())
}

/// As it would be typed.
pub fn command(words: &[OsString]) -> String {
    words.iter().fold("lastset".to_owned(), |line, word| line + " " + &words::shell(word))
}

pub fn minute(time: Timestamp) -> String {
    time.with_timezone(&chrono::Local).format("%F %R").to_string()
}

pub fn relative(time: Timestamp, now: Timestamp) -> String {
    let span = chrono::TimeDelta::minutes((time - now).num_minutes().abs());
    match span.is_zero() {
        true => "just now".to_owned(),
        false if time < now => format!("{} ago", words::duration(span)),
        false => format!("in {}", words::duration(span)),
    }
}
