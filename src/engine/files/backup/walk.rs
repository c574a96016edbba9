//! Walks the roots in the order of their paths, one open folder at a time, so that no path is too long and no link
//! is followed below a root.

use std::cell::RefCell;
use std::ffi::OsString;
use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{CWD, Mode, OFlags, Statx, fstatfs};

use super::walk_notes::WalkNotes;
use crate::config::Root;
use crate::engine::files::Tree;
use crate::engine::files::entry::{Entry, FileKind, Status};
use crate::engine::files::inode::{self, device_of, kind_of, status_of};
use crate::engine::files::merge::{HasPath, Sorted, overlay};
use crate::engine::files::omissions::{self, CACHE_TAG, Omission};
use crate::error::{Error, IoContext, Result};
use crate::model::FilePath;
use crate::sys::durable;

/// The file systems that only show the kernel's state: proc, sysfs, devpts, cgroup, cgroup2, debugfs and tracefs.
const PSEUDO_FILE_SYSTEMS: [u32; 7] = [0x9FA0, 0x6265_6572, 0x1CD1, 0x0027_E0EB, 0x6367_7270, 0x6462_6720, 0x7472_6163];

/// The file systems that programs mount and unmount as they go: overlay and squashfs.
const TRANSIENT_FILE_SYSTEMS: [u32; 2] = [0x794C_7630, 0x7371_7368];

/// An entry as the walk finds it.
pub struct Visited {
    pub path: FilePath,
    pub folder: Arc<OwnedFd>,
    pub name: OsString,
    pub kind: FileKind,
    pub status: Status,
    /// Whether the file takes less room than its size.
    pub may_have_holes: bool,
    /// The open descriptor of a folder.
    pub handle: Option<Arc<OwnedFd>>,
    /// Whether the entry is a mount point that is not entered.
    pub is_boundary: bool,
    /// Whether the entry is a mount point that has been entered, and that would be missed if it were not mounted.
    pub is_share: bool,
    /// Why the entry, or what is in it, cannot be read.
    pub problem: Option<io::Error>,
}

impl Visited {
    /// The entry for the generation `number`, with no more than the walk knows.
    pub fn entry(&self, number: u64) -> Entry {
        Entry {
            is_boundary: self.is_boundary,
            is_share: self.is_share,
            ..Entry::new(self.path.clone(), self.kind, number, self.status)
        }
    }

    /// Why a regular file could not be opened.
    pub fn why_unreadable(&self) -> Option<io::Error> {
        if self.kind == FileKind::File { inode::open(&self.folder, &self.name, OFlags::empty()).err() } else { None }
    }

    /// For a name whose status cannot be read, so that not even its kind is known.
    fn unreadable(path: FilePath, folder: Arc<OwnedFd>, name: OsString, cause: io::Error) -> Self {
        Self {
            path,
            folder,
            name,
            kind: FileKind::File,
            status: Status::default(),
            may_have_holes: false,
            handle: None,
            is_boundary: false,
            is_share: false,
            problem: Some(cause),
        }
    }
}

impl HasPath for Visited {
    fn path(&self) -> &FilePath {
        &self.path
    }
}

/// A folder that the walk is in.
struct Level {
    path: FilePath,
    handle: Arc<OwnedFd>,
    /// The names that are still to be visited. The next one is last.
    names: Vec<OsString>,
    device: (u32, u32),
    /// A number for the file system. Its device number would not do, since that changes with a reboot or a snapshot.
    mount: u64,
    is_pool: bool,
}

struct Walker<'a> {
    tree: &'a Tree,
    root: &'a Root,
    /// The root's own entry, until it has been yielded.
    root_entry: Option<Visited>,
    levels: Vec<Level>,
    notes: &'a RefCell<WalkNotes>,
}

impl Tree {
    /// Fails at once if a root is not what it should be.
    pub(super) fn walk<'a>(&'a self, notes: &'a RefCell<WalkNotes>) -> Result<Sorted<'a, Visited>> {
        inode::allow_many_descriptors();
        let mut walkers: Vec<Sorted<Visited>> = Vec::new();
        for root in &self.settings.roots {
            walkers.push(Box::new(Walker::new(self, root, notes)?));
        }
        Ok(walkers.into_iter().reduce(overlay).unwrap_or(Box::new(std::iter::empty())))
    }
}

impl<'a> Walker<'a> {
    fn new(tree: &'a Tree, root: &'a Root, notes: &'a RefCell<WalkNotes>) -> Result<Self> {
        let shown = root.path.as_path();
        let real = tree.view.of(shown);
        let unusable =
            |finding: &str| Error::failed(format!("{}, a path of source `{}`, {finding}", root.path, tree.source));
        if tree.reserved.own_folders.iter().any(|folder| root.path.is_within(folder)) {
            return Err(unusable("is among lastset's own state").hint("Keep that in a folder of its own."));
        }
        let stat = inode::stat(CWD, &real).map_err(|cause| {
            unusable(&format!("cannot be read: {cause}"))
                .hint("Mount its disk, or take it out of `paths`.")
                .caused_by(cause)
        })?;
        let parent = rustix::fs::open(durable::parent(&real), OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
        let name = real.file_name().map_or(real.clone().into(), OsString::from);
        let mut walker = Self { tree, root, root_entry: None, levels: Vec::new(), notes };
        walker.root_entry = walker.visit(root.path.clone(), Arc::new(parent.or_cannot("open", shown)?), name, &stat);
        if let Some(cause) = walker.root_entry.as_mut().and_then(|entry| entry.problem.take()) {
            return Err(Error::io("read", shown, cause));
        }
        let is_content = |name: &OsString| {
            let path = root.path.join(name.as_encoded_bytes());
            let is_own = matches!(tree.reserved.omission(&path), Some(Omission::Own | Omission::Media));
            name != "lost+found" && !is_own && !tree.reserved.pool_folders.contains(&path)
        };
        if walker.levels.first().is_some_and(|top| !top.names.iter().any(is_content)) && !tree.settings.allow_empty {
            return Err(unusable("is empty")
                .hint("Mount its disk. If all its files really are gone, set allow_empty = true on the source."));
        }
        Ok(walker)
    }

    /// Makes the entry for a name, and enters it if it is a folder. None for a socket.
    fn visit(&mut self, path: FilePath, folder: Arc<OwnedFd>, name: OsString, stat: &Statx) -> Option<Visited> {
        let kind = kind_of(stat)?;
        let device = device_of(stat);
        let parent = self.levels.last().filter(|parent| parent.device == device);
        let mount = parent.map_or_else(|| mount_key(&path, self.levels.is_empty()), |parent| parent.mount);
        let is_mount = parent.is_none() && !self.levels.is_empty();
        let hard_link = (stat.stx_nlink > 1 && kind != FileKind::Folder).then_some(mount ^ stat.stx_ino);
        let mut visited = Visited {
            path,
            folder,
            name,
            kind,
            status: Status { hard_link, ..status_of(stat) },
            may_have_holes: stat.stx_blocks.saturating_mul(512) < stat.stx_size,
            handle: None,
            is_boundary: kind == FileKind::Folder && is_mount && self.tree.settings.one_file_system,
            is_share: false,
            problem: None,
        };
        if kind == FileKind::Folder && !visited.is_boundary {
            // The kernel's answer is better than comparing devices: a bind mount has the device of its surroundings,
            // and a subvolume has a device of its own but is no mount.
            visited.is_share = inode::is_mount_point(stat).unwrap_or(is_mount);
            visited.problem = self.enter(&mut visited, stat, mount, is_mount).err();
        }
        if visited.is_boundary {
            self.notes.borrow_mut().leave_out(self.tree, self.root, &visited.path, &Omission::OtherFileSystem);
        }
        Some(visited)
    }

    fn enter(&mut self, visited: &mut Visited, stat: &Statx, mount: u64, is_mount: bool) -> io::Result<()> {
        let handle =
            visited.handle.insert(Arc::new(inode::open(&visited.folder, &visited.name, OFlags::DIRECTORY)?)).clone();
        if is_mount && PSEUDO_FILE_SYSTEMS.contains(&(fstatfs(&handle)?.f_type as u32)) {
            visited.is_boundary = true;
            visited.is_share = false;
            return Ok(());
        }
        let mut names = inode::names_in(&handle)?;
        if visited.is_share {
            let is_transient = TRANSIENT_FILE_SYSTEMS.contains(&(fstatfs(&handle)?.f_type as u32));
            visited.is_share = !names.is_empty() && !self.levels.is_empty() && !is_transient;
        }
        let is_below_snapshot_root = self.tree.view.is_snapshot() && !self.levels.is_empty();
        if is_below_snapshot_root && !names.is_empty() {
            // A snapshot that holds a share shows it as a plain folder.
            visited.is_share = is_live_mount(&visited.path);
        } else if is_below_snapshot_root && is_live_mount(&visited.path) {
            visited.is_boundary = self.tree.settings.one_file_system;
            if visited.is_boundary {
                return Ok(());
            }
            return Err(io::Error::other("it is another file system or subvolume, which the snapshot does not hold"));
        }
        let path = visited.path.clone();
        if self.tree.settings.exclude_caches
            && names.iter().any(|name| name == CACHE_TAG)
            && omissions::is_cache(&handle)
        {
            self.notes.borrow_mut().leave_out(self.tree, self.root, &path, &Omission::Cache);
            names = vec![CACHE_TAG.into()];
        }
        names.sort_unstable_by(|a, b| b.cmp(a));
        self.notes.borrow_mut().look_for_databases(self.tree, &path, &handle, &names);
        let is_pool = self.tree.reserved.is_pool_folder(&path, stat);
        self.levels.push(Level { path, handle, names, device: device_of(stat), mount, is_pool });
        Ok(())
    }

    /// Why a name in the innermost open `folder` is left out, if it is. `stat` is None if its status cannot be read.
    fn omission(&self, path: &FilePath, folder: &OwnedFd, stat: Option<&Statx>) -> Option<Omission<'a>> {
        let reserved = &self.tree.reserved;
        let is_folder = stat.and_then(kind_of) == Some(FileKind::Folder);
        if let Some(exclusion) = self.root.exclusion(path, is_folder) {
            return Some(Omission::Excluded(exclusion));
        }
        if let Some(omission) = reserved.omission(path) {
            return Some(omission);
        }
        let stat = stat?;
        let is_in_pool = self.levels.last().is_some_and(|level| level.is_pool);
        if is_folder && reserved.is_state_folder(stat) {
            Some(Omission::Own)
        } else if is_in_pool && omissions::is_medium(path.name()) {
            Some(Omission::Media)
        } else if is_folder && reserved.is_pool_folder(path, stat) && has_only_media(folder, path) {
            // A restore must not make the folder of a pool whose disk is away, or backups would go there.
            Some(Omission::Media)
        } else {
            kind_of(stat).is_none().then_some(Omission::Socket)
        }
    }
}

fn has_only_media(parent: &OwnedFd, pool: &FilePath) -> bool {
    let names = inode::open(parent, pool.name(), OFlags::DIRECTORY).and_then(|folder| inode::names_in(&folder));
    names.unwrap_or_default().iter().all(|name| omissions::is_medium(name) || name == "lost+found")
}

/// Whether `path` is on another device than its parent in the running system, whatever a snapshot shows.
fn is_live_mount(path: &FilePath) -> bool {
    let device = |path: &Path| inode::stat(CWD, durable::resolve(path)).ok().map(|stat| device_of(&stat));
    let Some(device_of_path) = device(path.as_path()) else { return false };
    device(durable::parent(path.as_path())) != Some(device_of_path)
}

/// A number for the file system that `path` is on. It is made from the path of the mount point, so that roots on one
/// file system agree. Unless `path` is a root, it is that mount point itself.
fn mount_key(path: &FilePath, is_root: bool) -> u64 {
    let mut mount_point = path.clone();
    while is_root
        && let Some(parent) = mount_point.parent()
        && !is_live_mount(&mount_point)
    {
        mount_point = parent;
    }
    let mount_point = String::from(mount_point);
    u64::from_le_bytes(blake3::hash(mount_point.as_bytes()).as_bytes().first_chunk().copied().unwrap_or_default())
}

impl Iterator for Walker<'_> {
    type Item = Result<Visited>;

    fn next(&mut self) -> Option<Self::Item> {
        if let Some(entry) = self.root_entry.take() {
            return Some(Ok(entry));
        }
        loop {
            let level = self.levels.last_mut()?;
            let Some(name) = level.names.pop() else {
                self.levels.pop();
                continue;
            };
            let path = level.path.join(name.as_encoded_bytes());
            let folder = level.handle.clone();
            // A root inside this one has a walker of its own.
            if self.tree.settings.roots.iter().any(|root| root.path == path) {
                continue;
            }
            let stat = inode::stat(&folder, &name);
            if let Some(omission) = self.omission(&path, &folder, stat.as_ref().ok()) {
                self.notes.borrow_mut().leave_out(self.tree, self.root, &path, &omission);
                continue;
            }
            let visited = match stat {
                Ok(stat) => self.visit(path, folder, name, &stat),
                Err(cause) => Some(Visited::unreadable(path, folder, name, cause)),
            };
            if let Some(visited) = visited {
                return Some(Ok(visited));
            }
        }
    }
}
