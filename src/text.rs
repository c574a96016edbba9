//! Text for people: lines and aligned tables. All of it is cleaned on the way out, so a name from a medium
//! can never be a terminal escape.

use std::borrow::Cow;

use console::{Alignment, Style, measure_text_width, pad_str};

use crate::model::{FileFindings, Level, MediumState, Range, SetId, SetState, words};
use crate::ops::status::{Health, JobState};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Tone {
    #[default]
    Plain,
    Strong,
    Faint,
    Good,
    Warning,
    Bad,
}

#[derive(Clone, Debug, Default)]
pub struct Span {
    pub text: String,
    pub tone: Tone,
}

impl Tone {
    pub fn on(self, text: impl ToString) -> Span {
        Span { text: clean(&text.to_string()).into_owned(), tone: self }
    }
}

impl From<String> for Span {
    fn from(text: String) -> Self {
        Tone::Plain.on(text)
    }
}

impl From<&str> for Span {
    fn from(text: &str) -> Self {
        Tone::Plain.on(text)
    }
}

/// Spells out control characters, and the marks that reverse the direction of text.
pub fn clean(text: &str) -> Cow<'_, str> {
    let is_unsafe = |c: char| c.is_control() || matches!(c, '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
    if !text.contains(is_unsafe) {
        return text.into();
    }
    text.chars().map(|c| if is_unsafe(c) { c.escape_default().to_string() } else { c.to_string() }).collect()
}

/// The tone in which both the command line and the terminal UI show a value.
pub trait Toned {
    fn tone(&self) -> Tone;
}

impl Toned for Level {
    fn tone(&self) -> Tone {
        match self {
            Self::Info => Tone::Plain,
            Self::Warning => Tone::Warning,
            Self::Error => Tone::Bad,
        }
    }
}

impl Toned for MediumState {
    fn tone(&self) -> Tone {
        match self {
            Self::Good | Self::Offsite => Tone::Plain,
            Self::Damaged => Tone::Warning,
            Self::Bad | Self::Lost => Tone::Bad,
        }
    }
}

impl Toned for SetState {
    fn tone(&self) -> Tone {
        match self {
            Self::Complete => Tone::Plain,
            Self::Expired => Tone::Faint,
            Self::Running => Tone::Warning,
            Self::Failed | Self::Damaged => Tone::Bad,
        }
    }
}

impl Toned for Health {
    fn tone(&self) -> Tone {
        match self {
            Self::Ok => Tone::Good,
            Self::Warning => Tone::Warning,
            Self::Critical => Tone::Bad,
        }
    }
}

impl Toned for JobState {
    fn tone(&self) -> Tone {
        match self {
            Self::Waiting | Self::Manual => Tone::Plain,
            Self::Running => Tone::Good,
            Self::Due | Self::Retrying => Tone::Warning,
            Self::Failed | Self::Overdue | Self::Stuck => Tone::Bad,
        }
    }
}

/// Lists set numbers as ranges, such as `1-3,7`.
pub fn set_numbers(sets: &[SetId]) -> Span {
    let ranges = Range::merge(sets.iter().map(|set| Range::single(set.unsigned_abs())));
    or_dash(Some(ranges.iter().map(Range::to_string).collect::<Vec<_>>().join(","))).into()
}

/// Groups the items that have the same key, each group where its first item was. An item with no key stays alone. The
/// many small sets of following are shown this way, a stretch to a line.
pub fn stretches<T, K: PartialEq>(
    items: impl IntoIterator<Item = T>,
    mut key_of: impl FnMut(&T) -> Option<K>,
) -> Vec<Vec<T>> {
    let mut groups: Vec<Vec<T>> = Vec::new();
    let mut places: Vec<(K, usize)> = Vec::new();
    for item in items {
        let key = key_of(&item);
        if let Some((_, place)) = places.iter().rfind(|(known, _)| Some(known) == key.as_ref()) {
            groups[*place].push(item);
            continue;
        }
        places.extend(key.map(|key| (key, groups.len())));
        groups.push(vec![item]);
    }
    groups
}

/// Stands for the labels of a stretch of followed media.
pub fn followed_media(count: usize) -> String {
    format!("{count} followed sets")
}

/// The value, or a dash for none.
pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).filter(|text| !text.is_empty()).unwrap_or_else(|| "-".to_owned())
}

#[derive(Clone, Debug, Default)]
pub struct Text {
    lines: Vec<Vec<Span>>,
}

impl Text {
    pub fn of(line: impl Into<Span>) -> Self {
        Self { lines: vec![vec![line.into()]] }
    }

    pub fn lines(&self) -> &[Vec<Span>] {
        &self.lines
    }

    pub fn line(&mut self, line: impl Into<Span>) {
        self.lines.push(vec![line.into()]);
    }

    pub fn spans(&mut self, spans: impl IntoIterator<Item = Span>) {
        self.lines.push(spans.into_iter().collect());
    }

    pub fn reword(&mut self, change: impl Fn(&str) -> String) {
        for span in self.lines.iter_mut().flatten() {
            *span = span.tone.on(change(&span.text));
        }
    }

    /// Adds an empty line, unless the text is empty or already ends in one.
    pub fn blank(&mut self) {
        if self.lines.last().is_some_and(|line| !line.is_empty()) {
            self.lines.push(Vec::new());
        }
    }

    /// A header that ends in `>` makes its column right-aligned. With no headers there is no title row.
    pub fn table(&mut self, indent: usize, headers: &[&str], rows: impl IntoIterator<Item = Vec<Span>>) {
        let mut table: Vec<Vec<Span>> = Vec::new();
        if !headers.is_empty() {
            table.push(headers.iter().map(|header| Tone::Faint.on(header.trim_end_matches('>'))).collect());
        }
        table.extend(rows);
        let mut widths = vec![0; table.iter().map(Vec::len).max().unwrap_or(0)];
        for (column, cell) in table.iter().flat_map(|row| row.iter().enumerate()) {
            widths[column] = widths[column].max(measure_text_width(&cell.text));
        }
        for row in table {
            let cells = row.into_iter().enumerate().map(|(column, cell)| {
                let is_right = headers.get(column).is_some_and(|header| header.ends_with('>'));
                let alignment = if is_right { Alignment::Right } else { Alignment::Left };
                let padded = pad_str(&cell.text, widths[column], alignment, None);
                let gap = if column == 0 { indent } else { 2 };
                Span { text: format!("{:gap$}{padded}", ""), ..cell }
            });
            self.spans(cells);
        }
    }

    /// Adds names on the left, with their values lined up on the right.
    pub fn facts<'a>(&mut self, facts: impl IntoIterator<Item = (&'a str, Span)>) {
        self.table(2, &[], facts.into_iter().map(|(name, value)| vec![Tone::Faint.on(name), value]));
    }

    /// Adds a "What next" list, unless there is no advice.
    pub fn advice(&mut self, lines: &[String]) {
        if !lines.is_empty() {
            self.blank();
            self.line(Tone::Strong.on("What next"));
            for line in lines {
                self.line(format!("  - {line}"));
            }
        }
    }

    /// Adds the first few files under a heading, unless the list is empty.
    pub fn findings(&mut self, tone: Tone, heading: &str, list: &FileFindings) {
        self.some_findings(tone, heading, list, 20);
    }

    pub fn all_findings(&mut self, tone: Tone, heading: &str, list: &FileFindings) {
        self.some_findings(tone, heading, list, usize::MAX);
    }

    fn some_findings(&mut self, tone: Tone, heading: &str, list: &FileFindings, most: usize) {
        let shown = most.min(list.files.len());
        if list.count == 0 {
            return;
        }
        self.blank();
        self.line(tone.on(format!("{heading}: {}", words::count(list.count as usize, "file", "files"))));
        let rows =
            list.files.iter().take(shown).map(|file| vec![file.path.as_str().into(), Tone::Faint.on(&file.reason)]);
        self.table(2, &[], rows);
        if let Some(more @ 1..) = list.count.checked_sub(shown as u64) {
            let hint = if shown < list.files.len() { ", which --json lists" } else { "" };
            self.line(Tone::Faint.on(format!("  and {more} more{hint}")));
        }
    }

    pub fn render(&self, colour: bool) -> String {
        let mut out = String::new();
        for line in &self.lines {
            let end = line.iter().rposition(|span| !span.text.trim().is_empty()).map_or(0, |last| last + 1);
            for (index, Span { text, tone }) in line[..end].iter().enumerate() {
                let style = match tone {
                    Tone::Plain => Style::new(),
                    Tone::Strong => Style::new().bold(),
                    Tone::Faint => Style::new().dim(),
                    Tone::Good => Style::new().green().bold(),
                    Tone::Warning => Style::new().yellow().bold(),
                    Tone::Bad => Style::new().red().bold(),
                };
                let text = if index + 1 == end { text.trim_end() } else { text };
                out += &style.force_styling(colour).apply_to(text).to_string();
            }
            out.push('\n');
        }
        out
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_and_escapes_stay_text() {
        let mut text = Text::default();
        text.table(
            0,
            &["NAME", "SIZE>", "NOTE"],
            [vec!["日本".into(), "7".into(), "".into()], vec!["a\x1b[2J".into(), "10".into(), "x".into()]],
        );
        assert_eq!(text.render(false), "NAME        SIZE  NOTE\n日本           7\na\\u{1b}[2J    10  x\n");
    }
}
