//! The settings of a file tree: its roots, and what is excluded below them.

use std::path::Path;

use ignore::Match;
use ignore::gitignore::{Gitignore, GitignoreBuilder};

use super::section::Section;
use crate::error::Result;
use crate::model::FilePath;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct FilesSettings {
    /// The roots, sorted by path.
    pub roots: Vec<Root>,
    pub one_file_system: bool,
    /// Whether the contents of a folder with a `CACHEDIR.TAG` are left out.
    pub exclude_caches: bool,
    pub allow_empty: bool,
}

/// The pattern that excludes a path.
pub struct Exclusion<'a> {
    pub pattern: &'a str,
    /// Whether it was read as counting from the root, and not as a whole path.
    pub counts_from_root: bool,
}

#[derive(Clone, Debug)]
pub struct Root {
    pub path: FilePath,
    pub patterns: Vec<String>,
    excludes: Gitignore,
}

impl PartialEq for Root {
    fn eq(&self, other: &Self) -> bool {
        self.path == other.path && self.patterns == other.patterns
    }
}

impl Root {
    pub fn new(path: FilePath, patterns: &[String]) -> Result<Self, ignore::Error> {
        let mut builder = GitignoreBuilder::new(".");
        for pattern in patterns {
            // Each line remembers the pattern that it stands for, in the place of the file that it came from.
            builder.add_line(Some(pattern.into()), pattern)?;
            // A pattern may also be written as a whole path, so it is added again relative to the root.
            let (sign, rest) = pattern.split_at(usize::from(pattern.starts_with('!')));
            if let Some(below) = rest.strip_prefix(&path.to_string())
                && below.len() > 1
                && below.starts_with('/')
            {
                builder.add_line(Some(pattern.into()), &format!("{sign}{below}"))?;
            }
        }
        Ok(Self { path, patterns: patterns.to_vec(), excludes: builder.build()? })
    }

    /// The pattern that names `path` itself. What lies in an excluded folder is never asked about.
    pub fn exclusion(&self, path: &FilePath, is_folder: bool) -> Option<Exclusion<'_>> {
        if self.patterns.is_empty() {
            return None;
        }
        let below = path.as_path().strip_prefix(self.path.as_path()).ok()?;
        let Match::Ignore(line) = self.excludes.matched(below, is_folder) else { return None };
        let pattern = line.from().and_then(Path::to_str).unwrap_or_default();
        Some(Exclusion { pattern, counts_from_root: pattern.trim_end() == line.original() })
    }
}

impl FilesSettings {
    pub(super) const KEYS: &[&str] =
        &["paths", "exclude", "exclude_caches", "one_file_system", "allow_empty", "snapshot"];

    pub(super) fn read(section: &Section) -> Result<Self> {
        let mut paths: Vec<FilePath> =
            section.required("paths", Section::paths)?.iter().map(|path| FilePath::of(path)).collect();
        paths.sort();
        paths.dedup();
        let patterns = section.list("exclude", |pattern| Ok(pattern.to_owned()))?.unwrap_or_default();
        let mut roots = Vec::new();
        for path in paths {
            let root = Root::new(path, &patterns);
            roots.push(root.map_err(|cause| section.error("exclude", &format!("exclude: {cause}")))?);
        }
        Ok(Self {
            roots,
            one_file_system: section.flag("one_file_system")?.unwrap_or(false),
            exclude_caches: section.flag("exclude_caches")?.unwrap_or(false),
            allow_empty: section.flag("allow_empty")?.unwrap_or(false),
        })
    }

    /// The innermost root that `path` lies in.
    pub fn root_of(&self, path: &FilePath) -> Option<&Root> {
        self.roots.iter().rfind(|root| path.is_within(&root.path))
    }
}
