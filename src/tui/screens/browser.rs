//! The restore screen's file browser: shows a tree as it was at the chosen point, so that paths can be ticked.

use std::collections::BTreeSet;

use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::Rect;

use crate::error::Result;
use crate::model::{FilePath, words};
use crate::ops::chain_view::Listed;
use crate::text::{Tone, or_dash};
use crate::tui::list::List;
use crate::tui::paint;

#[derive(Default)]
pub struct Browser {
    /// The folders from a root down to the current folder. It is empty while the roots are listed.
    ancestors: Vec<FilePath>,
    /// None until the folder has been read.
    entries: Option<Result<Vec<Listed>>>,
    pub list: List,
}

impl Browser {
    pub fn folder(&self) -> Option<FilePath> {
        self.ancestors.last().cloned()
    }

    pub fn is_waiting(&self) -> bool {
        self.entries.is_none()
    }

    pub fn show(&mut self, entries: Result<Vec<Listed>>, ticked: &BTreeSet<FilePath>) {
        self.entries = Some(entries);
        self.fill(ticked);
    }

    fn fill(&mut self, ticked: &BTreeSet<FilePath>) {
        let rows = self.entries.iter().flatten().flatten().map(|Listed { path, size, modified }| {
            let tick = if ticked.iter().any(|top| path.is_within(top)) {
                Tone::Good.on("[x]")
            } else if ticked.iter().any(|below| below.is_within(path)) {
                Tone::Good.on("[-]")
            } else {
                Tone::Plain.on("[ ]")
            };
            let name =
                if self.ancestors.is_empty() { path.to_string() } else { path.name().to_string_lossy().into_owned() };
            let name =
                if size.is_none() { Tone::Strong.on(format!("{}/", name.trim_end_matches('/'))) } else { name.into() };
            vec![tick, or_dash(modified.map(paint::minute)).into(), or_dash(size.map(words::size)).into(), name]
        });
        self.list.fill(rows);
    }

    /// Returns whether the key was used.
    pub fn key(&mut self, key: KeyCode, ticked: &mut BTreeSet<FilePath>) -> bool {
        let chosen = self.list.selected().and_then(|index| self.entries.as_ref()?.as_ref().ok()?.get(index)).cloned();
        if self.list.key(key) {
            return true;
        }
        match (key, chosen) {
            (KeyCode::Right, Some(Listed { path, size: None, .. })) => {
                *self = Self { ancestors: [&self.ancestors[..], &[path]].concat(), ..Self::default() }
            }
            (KeyCode::Left | KeyCode::Backspace, _) if !self.ancestors.is_empty() => {
                self.ancestors.pop();
                self.entries = None;
                self.list = List::default();
            }
            (KeyCode::Char(' '), Some(Listed { path, .. })) => {
                let was_ticked = ticked.iter().any(|top| path.is_within(top));
                ticked.retain(|other| !other.is_within(&path) && !path.is_within(other));
                if !was_ticked {
                    ticked.insert(path);
                }
                self.fill(ticked);
            }
            _ => return false,
        }
        true
    }

    pub fn draw(&mut self, frame: &mut Frame, area: Rect) {
        let room =
            paint::section(frame, area, &self.folder().map_or("Choose files".to_owned(), |folder| folder.to_string()));
        let if_empty = match &self.entries {
            None => "Reading the listing…".to_owned(),
            Some(Err(error)) => error.to_string(),
            Some(Ok(_)) => "It was empty.".to_owned(),
        };
        self.list.draw(frame, room, &["", "MODIFIED", "SIZE>", "NAME"], &if_empty);
    }
}
