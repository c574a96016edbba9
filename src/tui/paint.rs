//! The few ways in which things are drawn. Only the terminal's own colours are used, and always beside a word or a shape.

use std::ffi::OsString;

use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, BorderType, Borders, Padding, Paragraph};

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

/// Wrapped, and from row `scroll` on, which is kept within the text.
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

/// Breaks at spaces where it can. What is carried over lines up behind the label or the bullet that its line begins with.
fn wrap(text: &Text, width: u16) -> Vec<Line<'static>> {
    let (width, mut rows) = (usize::from(width).max(24), Vec::new());
    for spans in text.lines() {
        let mut rest: Vec<(char, Tone)> =
            spans.iter().flat_map(|span| span.text.chars().map(|letter| (letter, span.tone))).collect();
        while rest.pop_if(|(letter, _)| *letter == ' ').is_some() {}
        let begins_column = |at: &usize| matches!(rest.get(at - 2..=*at), Some([(' ' | '-' | '$', _), (' ', _), (letter, _)]) if *letter != ' ');
        let indent = (2..14).rfind(begins_column).unwrap_or(0);
        loop {
            let ends = rest.iter().scan(0, |end, (letter, _)| {
                *end += console::measure_text_width(letter.encode_utf8(&mut [0; 4]));
                Some(*end)
            });
            let fitting = ends.take_while(|end| *end <= width).count();
            let cut = (indent + 1..=fitting)
                .rfind(|at| rest.get(*at).is_none_or(|(letter, _)| *letter == ' '))
                .unwrap_or(fitting);
            let runs = rest[..cut].chunk_by(|a, b| a.1 == b.1);
            rows.push(line(runs.map(|run| run[0].1.on(String::from_iter(run.iter().map(|(letter, _)| letter))))));
            let Some(next) = (cut..rest.len()).find(|at| rest[*at].0 != ' ') else { break };
            rest.splice(..next, std::iter::repeat_n((' ', Tone::Plain), indent));
        }
    }
    rows
}

pub fn height(text: &Text, width: u16) -> u16 {
    wrap(text, width).len().min(1000) as u16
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

/// The most useful first.
pub type Keys = Vec<(&'static str, &'static str)>;
