//! What a backup of a tree would take and leave out. No file is read and nothing is written.

use std::cell::RefCell;

use serde::Serialize;

use super::TreeRequest;
use super::compare::{Scope, looks_unchanged};
use super::walk::Visited;
use super::walk_notes::WalkNotes;
use crate::engine::files::Tree;
use crate::engine::files::entry::{Entry, FileKind};
use crate::engine::files::merge::side_by_side;
use crate::error::Result;
use crate::model::{FileFindings, FilePath, Monitor};

#[derive(Default, Serialize)]
pub struct Preview {
    /// Entries of every kind in the tree.
    pub seen: u64,
    /// Everything but folders.
    pub taken: FileFindings,
    /// The size of those files. Less is stored if the chain has some of their contents.
    pub bytes: u64,
    pub deleted: FileFindings,
    pub skipped: FileFindings,
    pub left_out: FileFindings,
    pub warnings: Vec<String>,
}

impl Tree {
    pub fn preview(&self, request: &TreeRequest, monitor: &dyn Monitor) -> Result<Preview> {
        let chain = self.baseline(request)?.map(|baseline| baseline.chain).unwrap_or_default();
        let since = request.since.map_or(0, |since| since.number);
        let scope =
            Scope { is_whole: request.is_whole, number: 0, since, lists_since: since, unmounted: request.unmounted };
        let notes = RefCell::new(WalkNotes::default());
        notes.borrow_mut().lists_all = true;
        let mut preview = Preview::default();
        let mut last_unread: Option<FilePath> = None;
        monitor.task("Looking at files", None);
        for sides in side_by_side(self.listings.fold(&chain)?, self.walk(&notes)?) {
            monitor.check()?;
            let (old, visited) = sides?;
            let old = old.filter(|old| old.kind != FileKind::Deleted);
            if let Some(visited) = visited {
                if visited.problem.is_some() {
                    last_unread = Some(visited.path.clone());
                }
                preview.add(&scope, old.as_ref(), &visited);
            } else if let Some(old) = old
                && !scope.is_unmounted(&old.path)
                && !last_unread.as_ref().is_some_and(|unread| old.path.is_within(unread))
            {
                preview.deleted.add(&old.path, "it is gone, or now left out");
            }
        }
        for mount in request.unmounted {
            preview.skipped.add(mount, "nothing is mounted there, as there was before");
        }
        let mut notes = notes.take();
        preview.warnings = notes.finish(self);
        preview.left_out = notes.left_out;
        Ok(preview)
    }
}

impl Preview {
    fn add(&mut self, scope: &Scope, old: Option<&Entry>, visited: &Visited) {
        self.seen += 1;
        if let Some(cause) = &visited.problem {
            self.skipped.add(&visited.path, format!("it cannot be read: {cause}"));
        }
        if visited.kind == FileKind::Folder || !scope.needs_opening(old, visited) {
            return;
        }
        if let Some(cause) = visited.why_unreadable() {
            self.skipped.add(&visited.path, format!("it cannot be read: {cause}"));
            return;
        }
        let reason = match old {
            None => "it is new".to_owned(),
            Some(old) if old.doubt.is_some() => "it could not be taken properly last time".to_owned(),
            Some(old) if !looks_unchanged(old, &visited.entry(0)) => "it has changed".to_owned(),
            Some(_) if scope.is_whole => "every file is taken".to_owned(),
            Some(_) => format!("it has changed since generation {}", scope.since),
        };
        self.taken.add(&visited.path, reason);
        self.bytes = self.bytes.saturating_add(visited.status.size);
    }
}
