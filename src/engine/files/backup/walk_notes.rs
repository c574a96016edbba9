//! What the operator should know about a walk: what it has left out, and what it has taken but should not have.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::CWD;

use crate::config::Root;
use crate::engine::files::Tree;
use crate::engine::files::omissions::{self, Omission, SIDECARS};
use crate::engine::in_use;
use crate::model::{FileFindings, FilePath, words};
use crate::sys::durable;

const SQLITE_MAGIC: &[u8] = b"SQLite format 3\0";
const MOST_NAMED: usize = 5;

#[derive(Default)]
pub struct WalkNotes {
    /// Whether to list what the settings leave out too. Otherwise it is only what belongs to other sources.
    pub lists_all: bool,
    pub left_out: FileFindings,
    /// The patterns that have been warned of.
    ambiguous_patterns: BTreeSet<String>,
    warnings: Vec<String>,
    live_sqlite: BTreeSet<FilePath>,
    live_postgres: BTreeSet<FilePath>,
}

impl WalkNotes {
    pub fn leave_out(&mut self, tree: &Tree, root: &Root, path: &FilePath, omission: &Omission) {
        if self.lists_all || matches!(omission, Omission::Database(_)) {
            self.left_out.add(path, omission);
        }
        if let Omission::Excluded(exclusion) = omission
            && exclusion.counts_from_root
            && root.path.parent().is_some()
            && omissions::is_whole_path(exclusion.pattern, &tree.settings)
            && self.ambiguous_patterns.insert(exclusion.pattern.to_owned())
        {
            let pattern = exclusion.pattern;
            self.warnings.push(format!(
                "`{pattern}` in `exclude` also leaves out {path}, since a pattern counts from each of `paths`. \
                 To take that, add `!{path}` after it"
            ));
        }
    }

    /// Looks among the `names` of a folder, which are sorted backwards, for the signs of a database that is running.
    pub fn look_for_databases(&mut self, tree: &Tree, path: &FilePath, folder: &OwnedFd, names: &[OsString]) {
        let has = |wanted: &[u8]| names.binary_search_by(|name| wanted.cmp(name.as_encoded_bytes())).is_ok();
        if has(b"postmaster.pid") && has(b"PG_VERSION") {
            self.live_postgres.insert(path.clone());
        }
        for name in names.iter().map(|name| name.as_encoded_bytes()) {
            let stem = SIDECARS.iter().find_map(|suffix| name.strip_suffix(suffix.as_bytes()));
            let Some(database) = stem.filter(|stem| has(stem)).map(|stem| path.join(stem)) else { continue };
            if !tree.is_left_out(&database, false) && omissions::begins_with(folder, database.name(), SQLITE_MAGIC) {
                self.live_sqlite.insert(database);
            }
        }
    }

    /// A database in a rollback-journal mode has no sidecar between its transactions, but its program has it open.
    fn look_for_open_databases(&mut self, tree: &Tree) {
        let real_roots: Vec<_> =
            tree.settings.roots.iter().map(|root| (root, durable::resolve(root.path.as_path()))).collect();
        let open_files = RefCell::new(BTreeSet::new());
        in_use::find(|descriptor: &Path, file: &Path| {
            for (root, real_root) in &real_roots {
                if let Ok(below) = file.strip_prefix(real_root)
                    && in_use::is_for_writing(descriptor)
                {
                    open_files.borrow_mut().insert(FilePath::of(&root.path.as_path().join(below)));
                }
            }
            false
        });
        for path in open_files.into_inner() {
            if !tree.is_left_out(&path, false) && omissions::begins_with(CWD, path.as_path().as_os_str(), SQLITE_MAGIC)
            {
                self.live_sqlite.insert(path);
            }
        }
    }

    /// All warnings, once the walk has ended.
    pub fn finish(&mut self, tree: &Tree) -> Vec<String> {
        let mut warnings = omissions::idle_patterns(&tree.settings);
        warnings.append(&mut self.warnings);
        // A database in a snapshot is as after a power cut, from which it recovers.
        if tree.view.is_snapshot() {
            return warnings;
        }
        self.look_for_open_databases(tree);
        for (paths, what) in [(&self.live_sqlite, "an SQLite database"), (&self.live_postgres, "a PostgreSQL cluster")]
        {
            let mut named: Vec<String> = paths.iter().take(MOST_NAMED).map(FilePath::to_string).collect();
            if paths.len() > MOST_NAMED {
                named.push(format!("{} more", paths.len() - MOST_NAMED));
            }
            if !named.is_empty() {
                warnings.push(format!(
                    "{what} is in use and no source covers it, so the tree's copy of it may be corrupt: {}. \
                     Give it a source of its own, or add it to `exclude`",
                    words::list(&named)
                ));
            }
        }
        warnings
    }
}
