//! Walks the roots in the order of their paths, one open folder at a time, so that no path is too long and no link
//! is followed below a root.

use std::ffi::OsString;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::rc::Rc;

use rustix::fs::{AtFlags, CWD, Dir, FileType, Mode, OFlags, Statx, StatxAttributes, StatxFlags, openat, statx};

use super::Tree;
use super::entry::{FileKind, Status};
use super::merge::{HasPath, Sorted, overlay};
use crate::config::Root;
use crate::error::{Error, IoContext, Result};
use crate::model::FilePath;
use crate::sys::durable;

/// The file systems that only show the kernel's state: proc, sysfs, devpts, cgroup, cgroup2, debugfs and tracefs.
const PSEUDO: [u32; 7] = [0x9FA0, 0x6265_6572, 0x1CD1, 0x0027_E0EB, 0x6367_7270, 0x6462_6720, 0x7472_6163];

/// The file systems that programs mount and unmount as they go: overlay and squashfs.
const FLEETING: [u32; 2] = [0x794C_7630, 0x7371_7368];

pub struct Found {
    pub path: FilePath,
    pub folder: Rc<OwnedFd>,
    pub name: OsString,
    pub kind: FileKind,
    pub status: Status,
    /// Whether it takes less room than its size.
    pub may_have_holes: bool,
    /// For a folder.
    pub handle: Option<Rc<OwnedFd>>,
    pub is_boundary: bool,
    /// Whether it is a mount point that has been entered, and that would be missed.
    pub is_share: bool,
    /// Why it, or what is in it, cannot be read.
    pub problem: Option<io::Error>,
}

impl HasPath for Found {
    fn path(&self) -> &FilePath {
        &self.path
    }
}

struct Level {
    path: FilePath,
    handle: Rc<OwnedFd>,
    /// Those still to visit, the next last.
    names: Vec<OsString>,
    device: (u32, u32),
    /// Stands for the file system. Its device number would not do, which changes with a reboot or a snapshot.
    mount: u64,
}

struct Walker<'a> {
    files: &'a Tree,
    root: &'a Root,
    first: Option<Found>,
    levels: Vec<Level>,
}

pub fn look(folder: impl AsFd, name: impl rustix::path::Arg) -> io::Result<Statx> {
    Ok(statx(folder, name, AtFlags::SYMLINK_NOFOLLOW | AtFlags::EMPTY_PATH, StatxFlags::BASIC_STATS)?)
}

pub fn device_of(found: &Statx) -> (u32, u32) {
    (found.stx_dev_major, found.stx_dev_minor)
}

/// None for a socket, which only its server can make.
pub fn kind_of(found: &Statx) -> Option<FileKind> {
    match FileType::from_raw_mode(found.stx_mode.into()) {
        FileType::RegularFile => Some(FileKind::File),
        FileType::Directory => Some(FileKind::Folder),
        FileType::Symlink => Some(FileKind::Link),
        FileType::Fifo => Some(FileKind::Fifo),
        FileType::CharacterDevice => Some(FileKind::CharacterDevice),
        FileType::BlockDevice => Some(FileKind::BlockDevice),
        FileType::Socket | FileType::Unknown => None,
    }
}

pub fn status_of(found: &Statx) -> Status {
    let kind = kind_of(found);
    Status {
        mode: u32::from(found.stx_mode) & 0o7777,
        uid: found.stx_uid,
        gid: found.stx_gid,
        size: if kind == Some(FileKind::File) { found.stx_size } else { 0 },
        mtime: (found.stx_mtime.tv_sec, found.stx_mtime.tv_nsec),
        ctime: (found.stx_ctime.tv_sec, found.stx_ctime.tv_nsec),
        inode: found.stx_ino,
        device: matches!(kind, Some(FileKind::CharacterDevice | FileKind::BlockDevice))
            .then_some((found.stx_rdev_major, found.stx_rdev_minor)),
        hard_link: None,
    }
}

/// Leaves the time of last access alone, where that is allowed. A FIFO that has taken a file's place does not block.
pub fn open(folder: impl AsFd, name: &std::ffi::OsStr, flags: OFlags) -> io::Result<OwnedFd> {
    let flags = flags | OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    match openat(&folder, name, flags | OFlags::NOATIME, Mode::empty()) {
        Err(rustix::io::Errno::PERM) => Ok(openat(&folder, name, flags, Mode::empty())?),
        outcome => Ok(outcome?),
    }
}

pub fn names_in(folder: &OwnedFd) -> io::Result<Vec<OsString>> {
    let names = Dir::read_from(folder)?.map(|entry| Ok(OsString::from_vec(entry?.file_name().to_bytes().to_vec())));
    names.filter(|name| !matches!(name, Ok(name) if name == "." || name == "..")).collect()
}

/// Each level of a deep tree keeps a descriptor.
pub fn allow_many_descriptors() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let limit = getrlimit(Resource::Nofile);
    // Without it, folders that are too deep are listed as unreadable.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}

impl Tree {
    /// Fails at once if a root is not what it should be.
    pub(super) fn walk(&self) -> Result<Sorted<'_, Found>> {
        allow_many_descriptors();
        let walkers = self.settings.roots.iter().map(|root| Ok(Box::new(Walker::new(self, root)?) as Sorted<Found>));
        Ok(walkers.collect::<Result<Vec<_>>>()?.into_iter().reduce(overlay).unwrap_or(Box::new(std::iter::empty())))
    }
}

impl<'a> Walker<'a> {
    fn new(files: &'a Tree, root: &'a Root) -> Result<Self> {
        let (real, shown) = (files.view.of(root.path.as_path()), root.path.as_path());
        let unusable =
            |finding: &str| Error::failed(format!("{}, a path of source `{}`, {finding}", root.path, files.source));
        if files.own.iter().any(|own| root.path.is_within(own)) {
            return Err(unusable("is among lastset's own state or media").hint("Keep those in folders of their own."));
        }
        let found = look(CWD, &real).map_err(|cause| {
            unusable(&format!("cannot be read: {cause}")).hint("Mount its disk, or take it out of `paths`.")
        })?;
        let above = rustix::fs::open(durable::parent(&real), OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
        let name = real.file_name().map_or(real.clone().into(), OsString::from);
        let mut walker = Self { files, root, first: None, levels: Vec::new() };
        walker.first = walker.describe(root.path.clone(), Rc::new(above.or_cannot("open", shown)?), name, &found);
        if let Some(cause) = walker.first.as_mut().and_then(|first| first.problem.take()) {
            return Err(Error::io("read", shown, cause));
        }
        let is_content =
            |name: &OsString| name != "lost+found" && !files.is_own(&root.path.join(name.as_encoded_bytes()));
        if walker.levels.first().is_some_and(|top| !top.names.iter().any(is_content)) && !files.settings.allow_empty {
            return Err(unusable("is empty")
                .hint("Mount its disk. If all its files really are gone, set allow_empty = true on the source."));
        }
        Ok(walker)
    }

    /// Enters a folder too.
    fn describe(&mut self, path: FilePath, folder: Rc<OwnedFd>, name: OsString, seen: &Statx) -> Option<Found> {
        let (kind, device) = (kind_of(seen)?, device_of(seen));
        let above = self.levels.last().filter(|above| above.device == device);
        let mount = above.map_or_else(|| mount_key(&path, self.levels.is_empty()), |above| above.mount);
        let is_mount = above.is_none() && !self.levels.is_empty();
        let hard_link = (seen.stx_nlink > 1 && kind != FileKind::Folder).then_some(mount ^ seen.stx_ino);
        let mut found = Found {
            path,
            folder,
            name,
            kind,
            status: Status { hard_link, ..status_of(seen) },
            may_have_holes: seen.stx_blocks.saturating_mul(512) < seen.stx_size,
            handle: None,
            is_boundary: kind == FileKind::Folder && is_mount && self.files.settings.one_file_system,
            is_share: false,
            problem: None,
        };
        if kind == FileKind::Folder && !found.is_boundary {
            // A bind mount has the device of its surroundings, and a subvolume is no mount.
            let is_told = seen.stx_attributes_mask.contains(StatxAttributes::MOUNT_ROOT);
            found.is_share = if is_told { seen.stx_attributes.contains(StatxAttributes::MOUNT_ROOT) } else { is_mount };
            found.problem = self.enter(&mut found, device, mount, is_mount).err();
        }
        Some(found)
    }

    fn enter(&mut self, found: &mut Found, device: (u32, u32), mount: u64, is_mount: bool) -> io::Result<()> {
        let handle = found.handle.insert(Rc::new(open(&found.folder, &found.name, OFlags::DIRECTORY)?)).clone();
        if is_mount && PSEUDO.contains(&(rustix::fs::fstatfs(&handle)?.f_type as u32)) {
            found.is_boundary = true;
            found.is_share = false;
            return Ok(());
        }
        let mut names = names_in(&handle)?;
        if found.is_share {
            let is_fleeting = FLEETING.contains(&(rustix::fs::fstatfs(&handle)?.f_type as u32));
            found.is_share = !names.is_empty() && !self.levels.is_empty() && !is_fleeting;
        }
        // A snapshot that holds a share shows it as a plain folder.
        if self.files.view.is_snapshot() && !names.is_empty() && !self.levels.is_empty() {
            found.is_share = is_live_mount(&found.path);
        }
        if names.is_empty() && self.files.view.is_snapshot() && !self.levels.is_empty() && is_live_mount(&found.path) {
            found.is_boundary = self.files.settings.one_file_system;
            let left_out = io::Error::other("it is another file system or subvolume, which the snapshot does not hold");
            return if found.is_boundary { Ok(()) } else { Err(left_out) };
        }
        names.sort_unstable_by(|a, b| b.cmp(a));
        self.levels.push(Level { path: found.path.clone(), handle, names, device, mount });
        Ok(())
    }
}

fn is_live_mount(path: &FilePath) -> bool {
    let device = |path: &Path| look(CWD, durable::resolve(path)).ok().map(|found| device_of(&found));
    device(path.as_path()).is_some_and(|own| Some(own) != device(durable::parent(path.as_path())))
}

/// By the path of its mount point, so that roots on one file system agree.
fn mount_key(path: &FilePath, is_root: bool) -> u64 {
    let above =
        std::iter::successors(Some(path.clone()), |path| path.parent().filter(|_| is_root && !is_live_mount(path)));
    let mount_point = String::from(above.last().unwrap_or_else(|| path.clone()));
    u64::from_le_bytes(blake3::hash(mount_point.as_bytes()).as_bytes().first_chunk().copied().unwrap_or_default())
}

impl Iterator for Walker<'_> {
    type Item = Result<Found>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.first.is_none() {
            let level = self.levels.last_mut()?;
            let Some(name) = level.names.pop() else {
                self.levels.pop();
                continue;
            };
            let (path, folder) = (level.path.join(name.as_encoded_bytes()), level.handle.clone());
            if self.files.is_own(&path) || self.files.settings.roots.iter().any(|root| root.path == path) {
                continue;
            }
            self.first = match look(&folder, &name) {
                Ok(seen) if self.root.excludes(&path, kind_of(&seen) == Some(FileKind::Folder)) => None,
                Ok(seen) if self.files.own_inodes.contains(&(device_of(&seen), seen.stx_ino)) => None,
                Ok(seen) => self.describe(path, folder, name, &seen),
                Err(_) if self.root.excludes(&path, false) => None,
                Err(cause) => Some(Found {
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
                }),
            };
        }
        self.first.take().map(Ok)
    }
}
