//! Owners, modes, times and extended attributes.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::PathBuf;

use rustix::fs::{self, AtFlags, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;

use super::entry::{Entry, FileKind};
use crate::model::RawText;

/// What a new file takes over from its folder.
const INHERITED: [&[u8]; 2] = [b"system.posix_acl_access", b"system.posix_acl_default"];
const SET_ID_BITS: u32 = 0o6000;

#[derive(Clone, Copy)]
pub enum Node<'a> {
    Open(BorrowedFd<'a>),
    /// A name in a folder: links, devices and FIFOs cannot be opened, or not without effect.
    Named(BorrowedFd<'a>, &'a OsStr),
}

/// The calls for attributes take no folder.
fn by_way_of_proc(folder: BorrowedFd, name: &OsStr) -> PathBuf {
    PathBuf::from(format!("/proc/self/fd/{}", folder.as_raw_fd())).join(name)
}

/// With room for what is usual, and then for the most that Linux allows.
fn sized(call: impl Fn(&mut [u8]) -> rustix::io::Result<usize>) -> rustix::io::Result<Vec<u8>> {
    let read = |room: &mut [u8]| call(room).map(|length| room[..length].to_vec());
    read(&mut [0; 512]).or_else(|cause| if cause == Errno::RANGE { read(&mut vec![0; 1 << 16]) } else { Err(cause) })
}

impl Node<'_> {
    fn attribute_names(self) -> io::Result<Vec<Vec<u8>>> {
        let list = sized(|into| match self {
            Self::Open(file) => fs::flistxattr(file, into),
            Self::Named(folder, name) => fs::llistxattr(by_way_of_proc(folder, name), into),
        });
        match list {
            Ok(list) => Ok(list.split(|byte| *byte == 0).filter(|name| !name.is_empty()).map(<[u8]>::to_vec).collect()),
            // The latter where there is no /proc.
            Err(Errno::NOTSUP | Errno::NOENT) => Ok(Vec::new()),
            Err(cause) => Err(cause.into()),
        }
    }

    pub fn attributes(self) -> io::Result<Vec<(RawText, RawText)>> {
        let mut names = self.attribute_names()?;
        names.sort();
        let read = |key: Vec<u8>| {
            let value = sized(|into| match self {
                Self::Open(file) => fs::fgetxattr(file, &key[..], into),
                Self::Named(folder, name) => fs::lgetxattr(by_way_of_proc(folder, name), &key[..], into),
            });
            (value != Err(Errno::NODATA)).then(|| Ok((RawText(key), RawText(value?))))
        };
        names.into_iter().filter_map(read).collect()
    }

    fn set_attribute(self, key: &[u8], value: Option<&[u8]>) -> rustix::io::Result<()> {
        match (self, value) {
            (Self::Open(file), Some(value)) => fs::fsetxattr(file, key, value, XattrFlags::empty()),
            (Self::Open(file), None) => fs::fremovexattr(file, key),
            (Self::Named(folder, name), Some(value)) => {
                fs::lsetxattr(by_way_of_proc(folder, name), key, value, XattrFlags::empty())
            }
            (Self::Named(folder, name), None) => fs::lremovexattr(by_way_of_proc(folder, name), key),
        }
    }

    /// Makes it what `entry` says, and returns what could not be set. A change of owner clears capabilities and
    /// set-id bits, so it comes first; a mode may forbid writing attributes, so that comes after them.
    pub fn apply(self, entry: &Entry) -> Vec<&'static str> {
        let (status, mut lost) = (&entry.status, Vec::new());
        // The highest number means "leave it" to the kernel.
        let (uid, gid) = (
            (status.uid != u32::MAX).then(|| Uid::from_raw(status.uid)),
            (status.gid != u32::MAX).then(|| Gid::from_raw(status.gid)),
        );
        let chown = |uid| match self {
            Self::Open(file) => fs::fchown(file, uid, gid),
            Self::Named(folder, name) => fs::chownat(folder, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW),
        };
        let is_owned = chown(uid).is_ok();
        if !is_owned {
            // The group alone may still be ours to give.
            let _ = chown(None);
            lost.push("owner");
        }

        let is_unwanted = |key: &Vec<u8>| {
            (INHERITED.contains(&&key[..]) || key.starts_with(b"user."))
                && entry.attributes.iter().all(|(own, _)| own.0 != *key)
        };
        let unwanted: Vec<Vec<u8>> =
            self.attribute_names().unwrap_or_default().into_iter().filter(is_unwanted).collect();
        let wanted = entry.attributes.iter().map(|(key, value)| (&key.0[..], Some(&value.0[..])));
        let mut changes: Vec<_> = unwanted.iter().map(|key| (&key[..], None)).chain(wanted).collect();
        // An ACL sets the mode as well.
        changes.sort_by_key(|(key, _)| INHERITED.contains(key));
        for (key, _) in changes.into_iter().filter(|(key, value)| self.set_attribute(key, *value).is_err()) {
            lost.push(if INHERITED.contains(&key) { "ACL" } else { "extended attributes" });
        }

        // A set-id bit must never come to mean whoever runs the restore.
        let mode = Mode::from_raw_mode(status.mode & if is_owned { 0o7777 } else { 0o7777 & !SET_ID_BITS });
        let moded = match self {
            Self::Open(file) => fs::fchmod(file, mode),
            Self::Named(..) if entry.kind == FileKind::Link => Ok(()),
            Self::Named(folder, name) => fs::chmodat(folder, name, mode, AtFlags::empty()),
        };
        lost.extend((moded.is_err() || mode.bits() != status.mode).then_some("mode"));

        let last_modification = Timespec { tv_sec: status.mtime.0, tv_nsec: status.mtime.1.min(999_999_999).into() };
        let times = Timestamps { last_access: Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT }, last_modification };
        let timed = match self {
            Self::Open(file) => fs::futimens(file, &times),
            Self::Named(folder, name) => fs::utimensat(folder, name, &times, AtFlags::SYMLINK_NOFOLLOW),
        };
        lost.extend(timed.is_err().then_some("time"));
        lost.dedup();
        lost
    }
}
