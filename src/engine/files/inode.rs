//! The system calls that look at and open one name in a folder. None of them follows a link at that name.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;

use rustix::fs::{
    AtFlags, Dir, FileType, Mode, OFlags, RenameFlags, SeekFrom, Statx, StatxAttributes, StatxFlags, openat, renameat,
    renameat_with, seek, statx,
};
use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::entry::{FileKind, Status};

const MAX_EXTENTS: usize = 100_000;

/// With an empty `name`, this is the status of the descriptor `folder` itself.
pub fn stat(folder: impl AsFd, name: impl rustix::path::Arg) -> io::Result<Statx> {
    Ok(statx(
        folder,
        name,
        AtFlags::SYMLINK_NOFOLLOW | AtFlags::EMPTY_PATH,
        StatxFlags::BASIC_STATS | StatxFlags::MNT_ID,
    )?)
}

pub fn device_of(stat: &Statx) -> (u32, u32) {
    (stat.stx_dev_major, stat.stx_dev_minor)
}

/// Files can be renamed only between folders that agree on this. Two bind mounts of one disk do not, and neither do two
/// subvolumes.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Mount {
    device: (u32, u32),
    id: u64,
}

pub fn mount_of(stat: &Statx) -> Mount {
    Mount { device: device_of(stat), id: stat.stx_mnt_id }
}

/// None if the kernel is too old to tell.
pub fn is_mount_point(stat: &Statx) -> Option<bool> {
    let is_known = stat.stx_attributes_mask.contains(StatxAttributes::MOUNT_ROOT);
    is_known.then(|| stat.stx_attributes.contains(StatxAttributes::MOUNT_ROOT))
}

/// None for a socket, which only its server can make.
pub fn kind_of(stat: &Statx) -> Option<FileKind> {
    match FileType::from_raw_mode(stat.stx_mode.into()) {
        FileType::RegularFile => Some(FileKind::File),
        FileType::Directory => Some(FileKind::Folder),
        FileType::Symlink => Some(FileKind::Link),
        FileType::Fifo => Some(FileKind::Fifo),
        FileType::CharacterDevice => Some(FileKind::CharacterDevice),
        FileType::BlockDevice => Some(FileKind::BlockDevice),
        FileType::Socket | FileType::Unknown => None,
    }
}

pub fn status_of(stat: &Statx) -> Status {
    let kind = kind_of(stat);
    Status {
        mode: u32::from(stat.stx_mode) & 0o7777,
        uid: stat.stx_uid,
        gid: stat.stx_gid,
        size: if kind == Some(FileKind::File) { stat.stx_size } else { 0 },
        mtime: (stat.stx_mtime.tv_sec, stat.stx_mtime.tv_nsec),
        ctime: (stat.stx_ctime.tv_sec, stat.stx_ctime.tv_nsec),
        inode: stat.stx_ino,
        device: matches!(kind, Some(FileKind::CharacterDevice | FileKind::BlockDevice))
            .then_some((stat.stx_rdev_major, stat.stx_rdev_minor)),
        hard_link: None,
    }
}

/// Leaves the time of last access alone, where that is allowed. A FIFO that has taken a file's place does not block.
pub fn open(folder: impl AsFd, name: &OsStr, flags: OFlags) -> io::Result<OwnedFd> {
    let flags = flags | OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    match openat(&folder, name, flags | OFlags::NOATIME, Mode::empty()) {
        Err(Errno::PERM) => Ok(openat(&folder, name, flags, Mode::empty())?),
        outcome => Ok(outcome?),
    }
}

/// Fails with "already exists" if the new name is taken, also by a name that differs only in case on a disk that
/// ignores that.
pub fn rename_to_free_name(from: impl AsFd, old_name: &OsStr, to: impl AsFd, new_name: &OsStr) -> io::Result<()> {
    match renameat_with(&from, old_name, &to, new_name, RenameFlags::NOREPLACE) {
        // Network and FUSE file systems may not know the flag.
        Err(Errno::INVAL | Errno::NOSYS) if stat(&to, new_name).is_ok() => Err(Errno::EXIST.into()),
        Err(Errno::INVAL | Errno::NOSYS) => Ok(renameat(from, old_name, to, new_name)?),
        outcome => Ok(outcome?),
    }
}

pub fn names_in(folder: &OwnedFd) -> io::Result<Vec<OsString>> {
    let mut names = Vec::new();
    for entry in Dir::read_from(folder)? {
        let name = OsString::from_vec(entry?.file_name().to_bytes().to_vec());
        if name != "." && name != ".." {
            names.push(name);
        }
    }
    Ok(names)
}

/// The offset and length of each part of `file` that is not a hole. None if it has no holes, or its file system cannot
/// tell.
pub fn extents(file: &File, size: u64) -> Option<Vec<(u64, u64)>> {
    let mut extents = Vec::new();
    let mut at = 0;
    let mut least_hole = 1;
    while at < size {
        let start = match seek(file, SeekFrom::Data(at)) {
            Ok(start) if start < size => start,
            Ok(_) | Err(Errno::NXIO) => break,
            Err(_) => return None,
        };
        at = seek(file, SeekFrom::Hole(start)).ok().filter(|end| *end > start)?.min(size);
        extents.push((start, at - start));
        // The smallest holes are given up, to keep the listing's line short.
        while extents.len() > MAX_EXTENTS {
            least_hole *= 2;
            join_across_small_holes(&mut extents, least_hole);
        }
    }
    if extents[..] == [(0, size)] { None } else { Some(extents) }
}

fn join_across_small_holes(extents: &mut Vec<(u64, u64)>, least_hole: u64) {
    extents.dedup_by(|(next_start, next_length), (start, length)| {
        let is_small_hole = *next_start - (*start + *length) < least_hole;
        if is_small_hole {
            *length = *next_start + *next_length - *start;
        }
        is_small_hole
    });
}

/// Raises the limit on open files, since each level of a deep tree keeps a descriptor.
pub fn allow_many_descriptors() {
    let limit = getrlimit(Resource::Nofile);
    // If this fails, folders that are too deep are listed as unreadable.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}
