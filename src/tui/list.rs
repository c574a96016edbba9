//! A table to move about in and to search.

use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Constraint, Position, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::widgets::{HighlightSpacing, Row, Table, TableState};

use super::paint;
use crate::text::{Span, Tone};

#[derive(Default)]
pub struct List {
    state: TableState,
    search: String,
    pub is_searching: bool,
    rows: Vec<Vec<Span>>,
    /// Indexes of the rows that the search lets through.
    shown: Vec<usize>,
    area: Rect,
}

impl List {
    pub fn fill(&mut self, rows: impl IntoIterator<Item = Vec<Span>>) {
        self.rows = rows.into_iter().collect();
        self.filter();
    }

    fn filter(&mut self) {
        let wanted = self.search.to_lowercase();
        let has_word = |row: &[Span], word: &str| row.iter().any(|cell| cell.text.to_lowercase().contains(word));
        self.shown = (0..self.rows.len())
            .filter(|index| wanted.split_whitespace().all(|word| has_word(&self.rows[*index], word)))
            .collect();
        self.go(0);
    }

    fn go(&mut self, step: isize) {
        let at = self.state.selected().unwrap_or(0).saturating_add_signed(step);
        self.state.select(self.shown.len().checked_sub(1).map(|last| at.min(last)));
    }

    /// Its index among all rows.
    pub fn selected(&self) -> Option<usize> {
        self.shown.get(self.state.selected()?).copied()
    }

    /// Returns whether the key meant anything here.
    pub fn key(&mut self, key: KeyCode) -> bool {
        let page = self.area.height.saturating_sub(2).max(1) as isize;
        match key {
            KeyCode::Up => self.go(-1),
            KeyCode::Down => self.go(1),
            KeyCode::PageUp => self.go(-page),
            KeyCode::PageDown => self.go(page),
            KeyCode::Home => self.go(isize::MIN),
            KeyCode::End => self.go(isize::MAX),
            KeyCode::Esc if self.is_searching || !self.search.is_empty() => {
                (self.search, self.is_searching) = (String::new(), false)
            }
            KeyCode::Enter if self.is_searching => self.is_searching = false,
            KeyCode::Backspace if self.is_searching => drop(self.search.pop()),
            KeyCode::Char(letter) if self.is_searching => self.search.push(letter),
            KeyCode::Char('/') => self.is_searching = true,
            _ => return false,
        }
        self.filter();
        true
    }

    pub fn click(&mut self, at: Position) {
        let row = usize::from(at.y.saturating_sub(self.area.y + 1)) + self.state.offset();
        if self.area.contains(at) && at.y > self.area.y && row < self.shown.len() {
            self.state.select(Some(row));
        }
    }

    /// Each column is as wide as it needs to be, and the last takes the rest. A header that ends in `>` is of numbers.
    pub fn draw(&mut self, frame: &mut Frame, mut area: Rect, headers: &[&str], if_empty: &str) {
        if (self.is_searching || !self.search.is_empty()) && area.height > 1 {
            area.height -= 1;
            let count = Tone::Faint.on(format!("   {} of {}, Esc clears", self.shown.len(), self.rows.len()));
            let typed = format!("/{}{}", self.search, if self.is_searching { "▏" } else { "" });
            frame.render_widget(
                paint::line([Tone::Strong.on(typed), count]),
                Rect { y: area.bottom(), height: 1, ..area },
            );
        }
        self.area = area;
        if self.shown.is_empty() {
            return frame.render_widget(
                paint::line([Tone::Faint.on(if self.rows.is_empty() { if_empty } else { "Nothing matches." })]),
                area,
            );
        }
        let cell = |(header, span): (&&str, Span)| {
            if header.ends_with('>') { paint::line([span]).right_aligned() } else { paint::line([span]) }
        };
        let row = |cells: Vec<Span>| Row::new(headers.iter().zip(cells).map(cell));
        let widths = headers.iter().enumerate().map(|(column, header)| {
            let cells =
                self.rows.iter().filter_map(|row| row.get(column)).map(|cell| console::measure_text_width(&cell.text));
            let width = cells.fold(header.trim_end_matches('>').len(), usize::max).min(usize::from(area.width / 3));
            if column + 1 == headers.len() && !header.ends_with('>') {
                Constraint::Fill(1)
            } else {
                Constraint::Length(width as u16)
            }
        });
        let titles = row(headers.iter().map(|header| Tone::Faint.on(header.trim_end_matches('>'))).collect());
        let table = Table::new(self.shown.iter().map(|index| row(self.rows[*index].clone())), widths)
            .header(titles)
            .column_spacing(2);
        let table = table
            .highlight_symbol("▶ ".cyan())
            .highlight_spacing(HighlightSpacing::Always)
            .row_highlight_style(Style::new().bold());
        frame.render_stateful_widget(table, area, &mut self.state);
    }
}
