//! What the backup of a tree leaves out, and why. A restore in place leaves the same things alone.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::fmt;
use std::fs::File;
use std::io::Read;
use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::{CWD, OFlags, Statx};

use super::inode::{self, device_of};
use super::side_folders;
use crate::config::{Config, Exclusion, FilesSettings, Root};
use crate::engine::OwnFiles;
use crate::model::FilePath;
use crate::snapshot;
use crate::sys::durable;

/// What SQLite adds to the name of a database for the files that it keeps beside it.
pub const SIDECARS: [&str; 3] = ["-wal", "-shm", "-journal"];
pub const CACHE_TAG: &str = "CACHEDIR.TAG";
const CACHE_SIGNATURE: &[u8] = b"Signature: 8a477f597d28d172789f06886806bc55";

pub enum Omission<'a> {
    Excluded(Exclusion<'a>),
    /// The state, a snapshot, or what a restore has left.
    Own,
    Media,
    /// It belongs to the database source of this name.
    Database(&'a str),
    Cache,
    OtherFileSystem,
    Socket,
}

impl fmt::Display for Omission<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Excluded(exclusion) => write!(f, "`exclude` has `{}`", exclusion.pattern),
            Self::Own => f.write_str("it is lastset's own"),
            Self::Media => f.write_str("it is a pool or its media"),
            Self::Database(source) => write!(f, "the source `{source}` backs it up"),
            Self::Cache => write!(f, "all in it but its {CACHE_TAG}, because of `exclude_caches`"),
            Self::OtherFileSystem => f.write_str("all in it, since it is another file system"),
            Self::Socket => f.write_str("it is a socket"),
        }
    }
}

/// A folder by its device and inode, which finds it through a bind mount too.
type FolderId = ((u32, u32), u64);

/// The places in a tree that are not the tree's to back up, whatever its settings say. Each is known by every path
/// that the roots reach it under.
#[derive(Default)]
pub struct Reserved {
    /// The state folder and the snapshots.
    pub own_folders: Vec<FilePath>,
    own_ids: Vec<FolderId>,
    pub pool_folders: Vec<FilePath>,
    pool_ids: Vec<FolderId>,
    /// The files and folders of databases, each with its source.
    databases: HashMap<FilePath, String>,
    database_prefixes: Vec<PrefixedFiles>,
}

struct PrefixedFiles {
    folder: FilePath,
    prefix: String,
    source: String,
}

impl Reserved {
    pub fn new(settings: &FilesSettings, config: &Config, databases: Vec<(String, OwnFiles)>) -> Self {
        let real_roots: Vec<_> =
            settings.roots.iter().map(|root| (&root.path, durable::resolve(root.path.as_path()))).collect();
        let paths_of = |path: &Path| {
            let real = durable::resolve(path);
            let mut paths = vec![FilePath::of(path), FilePath::of(&real)];
            for (root, real_root) in &real_roots {
                paths.extend(real.strip_prefix(real_root).map(|below| FilePath::of(&root.as_path().join(below))));
            }
            paths.sort();
            paths.dedup();
            paths
        };
        let id_of = |folder: &Path| inode::stat(CWD, durable::resolve(folder)).map(|stat| id_of(&stat));
        let mut reserved = Self::default();
        let snapshots = config.sources.iter().filter_map(|source| source.snapshot.as_ref()?.path.as_deref());
        reserved.own_folders.extend(snapshots.chain([config.state.as_path()]).flat_map(paths_of));
        reserved.own_ids.extend(id_of(&config.state));
        for (_, folder) in config.folder_pools() {
            reserved.pool_folders.extend(paths_of(folder));
            reserved.pool_ids.extend(id_of(folder));
        }
        for (source, files) in databases {
            let paths = match files {
                OwnFiles::At(path) => paths_of(&path),
                OwnFiles::WithSidecars(path) => paths_of(&path).iter().flat_map(with_sidecars).collect(),
                OwnFiles::Prefixed { folder, prefix } => {
                    let prefixed = |folder| PrefixedFiles { folder, prefix: prefix.clone(), source: source.clone() };
                    reserved.database_prefixes.extend(paths_of(&folder).into_iter().map(prefixed));
                    continue;
                }
            };
            reserved.databases.extend(paths.into_iter().map(|path| (path, source.clone())));
        }
        reserved
    }

    /// Why `path` itself is reserved, if it is.
    pub fn omission(&self, path: &FilePath) -> Option<Omission<'_>> {
        let name = path.name();
        let is_own = side_folders::is_side_folder(name)
            || name.as_encoded_bytes().starts_with(snapshot::NAME_PREFIX.as_bytes())
            || self.own_folders.contains(path);
        if is_own {
            return Some(Omission::Own);
        }
        if is_medium(name) && self.pool_folders.iter().any(|folder| path.is_child_of(folder)) {
            return Some(Omission::Media);
        }
        self.source_of(path).map(Omission::Database)
    }

    /// The database source that `path` itself belongs to.
    pub fn source_of(&self, path: &FilePath) -> Option<&str> {
        let has_prefix = |files: &&PrefixedFiles| {
            let start = path.name().as_encoded_bytes().get(..files.prefix.len());
            start.is_some_and(|start| start.eq_ignore_ascii_case(files.prefix.as_bytes()))
                && path.is_child_of(&files.folder)
        };
        let prefixed = || self.database_prefixes.iter().find(has_prefix).map(|files| &files.source);
        self.databases.get(path).or_else(prefixed).map(String::as_str)
    }

    pub fn is_state_folder(&self, stat: &Statx) -> bool {
        self.own_ids.contains(&id_of(stat))
    }

    pub fn is_pool_folder(&self, path: &FilePath, stat: &Statx) -> bool {
        self.pool_folders.contains(path) || self.is_pool_by_inode(stat)
    }

    pub fn is_pool_by_inode(&self, stat: &Statx) -> bool {
        self.pool_ids.contains(&id_of(stat))
    }

    /// The files and folders of databases that lie in the tree.
    pub fn databases_in(&self, settings: &FilesSettings) -> BTreeSet<FilePath> {
        self.databases.keys().filter(|path| settings.root_of(path).is_some()).cloned().collect()
    }

    /// Whether the state folder or a pool is at `path`, or below it.
    pub fn holds_own_folder(&self, path: &FilePath) -> bool {
        self.own_folders.iter().chain(&self.pool_folders).any(|folder| folder.is_within(path))
    }
}

fn id_of(stat: &Statx) -> FolderId {
    (device_of(stat), stat.stx_ino)
}

fn with_sidecars(database: &FilePath) -> Vec<FilePath> {
    let sidecars = SIDECARS.iter().map(|suffix| FilePath::of(&durable::with_suffix(database.as_path(), suffix)));
    sidecars.chain([database.clone()]).collect()
}

/// Whether a file of this name in a pool's folder is a medium, or one that is being written.
pub fn is_medium(name: &OsStr) -> bool {
    let name = name.as_encoded_bytes().to_ascii_lowercase();
    name.ends_with(b".bkf") || name.ends_with(b".bkf.partial")
}

/// Whether a regular file in `folder` begins with these bytes.
pub fn begins_with(folder: impl std::os::fd::AsFd, name: &OsStr, start: &[u8]) -> bool {
    let mut found = vec![0; start.len()];
    inode::stat(&folder, name).is_ok_and(|stat| stat.stx_size >= start.len() as u64)
        && inode::open(folder, name, OFlags::empty()).and_then(|file| File::from(file).read_exact(&mut found)).is_ok()
        && found == start
}

pub fn is_cache(folder: &OwnedFd) -> bool {
    begins_with(folder, CACHE_TAG.as_ref(), CACHE_SIGNATURE)
}

/// Warns of the patterns that cannot mean what they seem to.
pub fn idle_patterns(settings: &FilesSettings) -> Vec<String> {
    let patterns = settings.roots.first().map_or(&[][..], |root| &root.patterns);
    let mut warnings = Vec::new();
    for pattern in patterns {
        if let Some(reason) = why_idle(pattern.trim_start_matches('!'), settings) {
            warnings.push(format!("`{pattern}` in `exclude` matches nothing: {reason}"));
        }
    }
    warnings
}

fn why_idle(pattern: &str, settings: &FilesSettings) -> Option<&'static str> {
    let (first, _) = pattern.split_once('/')?;
    let is_user = |name: &str| name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    if first.strip_prefix('~').is_some_and(is_user) || first == "$HOME" || first.starts_with("${") {
        return Some("a pattern has no home folder or variable. Write the whole path");
    }
    if pattern.split('/').any(|part| part == "." || part == "..") || pattern.contains("//") {
        return Some("a pattern has no `.`, `..` or `//`. Write the whole path");
    }
    let lies_below = |root: &Root| root.path.as_path().join(pattern.trim_start_matches('/')).symlink_metadata().is_ok();
    let is_elsewhere = first.is_empty() && !is_whole_path(pattern, settings) && Path::new(pattern).exists();
    (is_elsewhere && !settings.roots.iter().any(lies_below)).then_some("it lies below none of `paths`")
}

/// Whether a pattern reads as the whole path of something in the tree.
pub fn is_whole_path(pattern: &str, settings: &FilesSettings) -> bool {
    settings.roots.iter().any(|root| Path::new(pattern).starts_with(root.path.as_path()))
}
