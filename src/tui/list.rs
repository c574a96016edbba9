//! A table to move about in and to search.

use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Constraint, Position, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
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
        self.move_selection(0);
    }

    fn move_selection(&mut self, step: isize) {
        let at = self.state.selected().unwrap_or(0).saturating_add_signed(step);
        self.state.select(self.shown.len().checked_sub(1).map(|last| at.min(last)));
    }

    /// The index of the selected row among all rows, including those that the search hides.
    pub fn selected(&self) -> Option<usize> {
        self.shown.get(self.state.selected()?).copied()
    }

    /// Returns whether the key was used.
    pub fn key(&mut self, key: KeyCode) -> bool {
        let page = self.area.height.saturating_sub(2).max(1) as isize;
        match key {
            KeyCode::Up => self.move_selection(-1),
            KeyCode::Down => self.move_selection(1),
            KeyCode::PageUp => self.move_selection(-page),
            KeyCode::PageDown => self.move_selection(page),
            KeyCode::Home => self.move_selection(isize::MIN),
            KeyCode::End => self.move_selection(isize::MAX),
            KeyCode::Esc if self.is_searching || !self.search.is_empty() => {
                self.search = String::new();
                self.is_searching = false;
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

    /// A header that ends in `>` makes its column right-aligned.
    pub fn draw(&mut self, frame: &mut Frame, mut area: Rect, headers: &[&str], if_empty: &str) {
        if (self.is_searching || !self.search.is_empty()) && area.height > 1 {
            area.height -= 1;
            frame.render_widget(self.search_line(), Rect { y: area.bottom(), height: 1, ..area });
        }
        self.area = area;
        if self.shown.is_empty() {
            let message = if self.rows.is_empty() { if_empty } else { "Nothing matches." };
            return frame.render_widget(paint::line([Tone::Faint.on(message)]), area);
        }
        let cell = |(header, span): (&&str, Span)| {
            if header.ends_with('>') { paint::line([span]).right_aligned() } else { paint::line([span]) }
        };
        let row = |cells: Vec<Span>| Row::new(headers.iter().zip(cells).map(cell));
        let titles = row(headers.iter().map(|header| Tone::Faint.on(header.trim_end_matches('>'))).collect());
        let rows = self.shown.iter().map(|index| row(self.rows[*index].clone()));
        let table = Table::new(rows, self.column_widths(headers))
            .header(titles)
            .column_spacing(2)
            .highlight_symbol("▶ ".cyan())
            .highlight_spacing(HighlightSpacing::Always)
            .row_highlight_style(Style::new().bold());
        frame.render_stateful_widget(table, area, &mut self.state);
    }

    fn search_line(&self) -> Line<'static> {
        let typed = format!("/{}{}", self.search, if self.is_searching { "▏" } else { "" });
        let count = format!("   {} of {}, Esc clears", self.shown.len(), self.rows.len());
        paint::line([Tone::Strong.on(typed), Tone::Faint.on(count)])
    }

    /// Each column is as wide as it needs, up to a third of the list. The last takes the rest if it is left-aligned.
    fn column_widths(&self, headers: &[&str]) -> Vec<Constraint> {
        let mut widths = Vec::new();
        for (column, header) in headers.iter().enumerate() {
            if column + 1 == headers.len() && !header.ends_with('>') {
                widths.push(Constraint::Fill(1));
                continue;
            }
            let cells = self.rows.iter().filter_map(|row| row.get(column));
            let widest = cells.map(|cell| console::measure_text_width(&cell.text)).max().unwrap_or(0);
            let width = widest.max(header.trim_end_matches('>').len()).min(usize::from(self.area.width / 3));
            widths.push(Constraint::Length(width as u16));
        }
        widths
    }
}
