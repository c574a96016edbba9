//! The settings of a file tree: its roots, and what is excluded below them.

use std::path::Path;

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use super::section::Section;
use crate::error::Result;
use crate::model::FilePath;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct FilesSettings {
    /// The roots, sorted by path.
    pub roots: Vec<Root>,
    pub one_file_system: bool,
    pub allow_empty: bool,
}

#[derive(Clone, Debug)]
pub struct Root {
    pub path: FilePath,
    patterns: Vec<String>,
    excludes: Gitignore,
}

impl PartialEq for Root {
    fn eq(&self, other: &Self) -> bool {
        self.path == other.path && self.patterns == other.patterns
    }
}

impl Root {
    fn new(path: FilePath, patterns: &[String]) -> Result<Self, ignore::Error> {
        let mut builder = GitignoreBuilder::new(".");
        for pattern in patterns {
            builder.add_line(None, pattern)?;
            // A pattern may also be written as a whole path, so it is added again relative to the root.
            let (sign, rest) = pattern.split_at(usize::from(pattern.starts_with('!')));
            if let Some(below) = rest.strip_prefix(&path.to_string())
                && below.len() > 1
                && below.starts_with('/')
            {
                builder.add_line(None, &format!("{sign}{below}"))?;
            }
        }
        Ok(Self { path, patterns: patterns.to_vec(), excludes: builder.build()? })
    }

    /// Whether a pattern names `path` itself. What lies in an excluded folder is never asked about.
    pub fn excludes(&self, path: &FilePath, is_folder: bool) -> bool {
        let is_named = |below: &Path| self.excludes.matched(below, is_folder).is_ignore();
        !self.patterns.is_empty() && path.as_path().strip_prefix(self.path.as_path()).is_ok_and(is_named)
    }
}

impl FilesSettings {
    pub(super) const KEYS: &[&str] = &["paths", "exclude", "one_file_system", "allow_empty", "snapshot"];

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
            allow_empty: section.flag("allow_empty")?.unwrap_or(false),
        })
    }

    /// The innermost root that `path` lies in.
    pub fn root_of(&self, path: &FilePath) -> Option<&Root> {
        self.roots.iter().rfind(|root| path.is_within(&root.path))
    }
}
