//! Reads extended attributes, and restores them along with owners, modes and times.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::PathBuf;

use rustix::fs::{self, AtFlags, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;

use super::entry::{Entry, FileKind, Status};
use crate::model::RawText;

/// The attributes that hold ACLs. A new file inherits them from its folder.
const ACL_KEYS: [&[u8]; 2] = [b"system.posix_acl_access", b"system.posix_acl_default"];
const SET_ID_BITS: u32 = 0o6000;

#[derive(Clone, Copy)]
pub enum Node<'a> {
    Open(BorrowedFd<'a>),
    /// A name in a folder: links, devices and FIFOs cannot be opened, or not without effect.
    Named(BorrowedFd<'a>, &'a OsStr),
}

/// A path to `name` in `folder`. The calls for attributes take no descriptor of a folder, so it goes through /proc.
fn proc_path(folder: BorrowedFd, name: &OsStr) -> PathBuf {
    PathBuf::from(format!("/proc/self/fd/{}", folder.as_raw_fd())).join(name)
}

/// Makes `call` with a buffer of the usual size and, if that is too small, with the largest that Linux allows.
fn read_sized(call: impl Fn(&mut [u8]) -> rustix::io::Result<usize>) -> rustix::io::Result<Vec<u8>> {
    let read = |buffer: &mut [u8]| call(buffer).map(|length| buffer[..length].to_vec());
    match read(&mut [0; 512]) {
        Err(Errno::RANGE) => read(&mut vec![0; 1 << 16]),
        outcome => outcome,
    }
}

impl Node<'_> {
    fn attribute_names(self) -> io::Result<Vec<Vec<u8>>> {
        let list = read_sized(|into| match self {
            Self::Open(file) => fs::flistxattr(file, into),
            Self::Named(folder, name) => fs::llistxattr(proc_path(folder, name), into),
        });
        match list {
            Ok(list) => Ok(list.split(|byte| *byte == 0).filter(|name| !name.is_empty()).map(<[u8]>::to_vec).collect()),
            // NOENT is the answer where there is no /proc.
            Err(Errno::NOTSUP | Errno::NOENT) => Ok(Vec::new()),
            Err(cause) => Err(cause.into()),
        }
    }

    /// Adds the attributes that can be read to `attributes`. It is an error if that is not all of them.
    pub fn read_attributes(self, attributes: &mut Vec<(RawText, RawText)>) -> io::Result<()> {
        let mut names = self.attribute_names()?;
        names.sort();
        let mut outcome = Ok(());
        for key in names {
            let value = read_sized(|into| match self {
                Self::Open(file) => fs::fgetxattr(file, &key[..], into),
                Self::Named(folder, name) => fs::lgetxattr(proc_path(folder, name), &key[..], into),
            });
            match value {
                Ok(value) => attributes.push((RawText(key), RawText(value))),
                // The attribute has been removed since it was listed.
                Err(Errno::NODATA) => {}
                Err(cause) => outcome = Err(cause.into()),
            }
        }
        outcome
    }

    /// Whether the node, whose status is `status`, has all the metadata of `entry` already.
    pub fn has_metadata(self, status: &Status, entry: &Entry) -> bool {
        let essentials = |status: &Status| (status.mode, status.uid, status.gid, status.mtime);
        let mut attributes = Vec::new();
        essentials(status) == essentials(&entry.status)
            && (entry.lacks_attributes
                || self.read_attributes(&mut attributes).is_ok() && attributes == entry.attributes)
    }

    /// Without a `value`, the attribute is removed.
    fn set_attribute(self, key: &[u8], value: Option<&[u8]>) -> rustix::io::Result<()> {
        match (self, value) {
            (Self::Open(file), Some(value)) => fs::fsetxattr(file, key, value, XattrFlags::empty()),
            (Self::Open(file), None) => fs::fremovexattr(file, key),
            (Self::Named(folder, name), Some(value)) => {
                fs::lsetxattr(proc_path(folder, name), key, value, XattrFlags::empty())
            }
            (Self::Named(folder, name), None) => fs::lremovexattr(proc_path(folder, name), key),
        }
    }

    /// Gives the node the metadata of `entry`, and returns what could not be set.
    ///
    /// A change of owner clears capabilities and set-id bits, so it comes first. A mode may forbid writing attributes,
    /// so it comes after them.
    pub fn apply(self, entry: &Entry) -> Vec<&'static str> {
        let mut lost = Vec::new();
        let has_owner = self.set_owner(&entry.status);
        if !has_owner {
            lost.push("owner");
        }
        self.set_attributes(entry, &mut lost);
        if entry.lacks_attributes {
            lost.push("extended attributes that the backup could not read");
        }
        if !self.set_mode(entry, has_owner) {
            lost.push("mode");
        }
        if !self.set_time(&entry.status) {
            lost.push("time");
        }
        lost.dedup();
        lost
    }

    /// Returns whether both user and group could be set.
    fn set_owner(self, status: &Status) -> bool {
        // To the kernel, the highest number means "leave it as it is".
        let uid = (status.uid != u32::MAX).then(|| Uid::from_raw(status.uid));
        let gid = (status.gid != u32::MAX).then(|| Gid::from_raw(status.gid));
        let chown = |uid| match self {
            Self::Open(file) => fs::fchown(file, uid, gid),
            Self::Named(folder, name) => fs::chownat(folder, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW),
        };
        if chown(uid).is_ok() {
            return true;
        }
        // We may still be allowed to set the group alone.
        let _ = chown(None);
        false
    }

    /// Also removes the ACLs and user attributes that `entry` does not have. Each failure is added to `lost`.
    fn set_attributes(self, entry: &Entry, lost: &mut Vec<&'static str>) {
        let mut unwanted = match self.attribute_names() {
            Ok(names) => names,
            Err(_) => {
                // An ACL that the file has inherited from its folder would stay unnoticed.
                lost.push("ACL");
                Vec::new()
            }
        };
        unwanted.retain(|key| {
            let is_removable = ACL_KEYS.contains(&&key[..]) || key.starts_with(b"user.");
            is_removable && !entry.lacks_attributes && entry.attributes.iter().all(|(wanted, _)| wanted.0 != *key)
        });
        let wanted = entry.attributes.iter().map(|(key, value)| (&key.0[..], Some(&value.0[..])));
        let mut changes: Vec<_> = unwanted.iter().map(|key| (&key[..], None)).chain(wanted).collect();
        // ACLs come last, since an ACL sets the mode as well.
        changes.sort_by_key(|(key, _)| ACL_KEYS.contains(key));
        for (key, value) in changes {
            if self.set_attribute(key, value).is_err() {
                lost.push(if ACL_KEYS.contains(&key) { "ACL" } else { "extended attributes" });
            }
        }
    }

    /// Returns whether the whole mode could be set.
    fn set_mode(self, entry: &Entry, has_owner: bool) -> bool {
        // A set-id bit must never come to mean whoever runs the restore.
        let allowed = if has_owner { 0o7777 } else { 0o7777 & !SET_ID_BITS };
        let mode = Mode::from_raw_mode(entry.status.mode & allowed);
        let outcome = match self {
            Self::Open(file) => fs::fchmod(file, mode),
            Self::Named(..) if entry.kind == FileKind::Link => Ok(()),
            Self::Named(folder, name) => fs::chmodat(folder, name, mode, AtFlags::empty()),
        };
        outcome.is_ok() && mode.bits() == entry.status.mode
    }

    /// Returns whether the time of last modification could be set.
    fn set_time(self, status: &Status) -> bool {
        let (seconds, nanoseconds) = status.mtime;
        let last_modification = Timespec { tv_sec: seconds, tv_nsec: nanoseconds.min(999_999_999).into() };
        let times = Timestamps { last_access: Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT }, last_modification };
        let outcome = match self {
            Self::Open(file) => fs::futimens(file, &times),
            Self::Named(folder, name) => fs::utimensat(folder, name, &times, AtFlags::SYMLINK_NOFOLLOW),
        };
        outcome.is_ok()
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd;

    use rustix::fs::OFlags;

    use super::*;
    use crate::model::FilePath;

    #[test]
    fn an_inherited_acl_that_cannot_be_looked_for_is_reported() {
        let file = tempfile::NamedTempFile::new().unwrap();
        // The attributes of such a descriptor cannot be listed.
        let handle = fs::open(file.path(), OFlags::PATH, Mode::empty()).unwrap();
        let entry = Entry::new(FilePath::of(file.path()), FileKind::File, 1, Status::default());
        assert!(Node::Open(handle.as_fd()).apply(&entry).contains(&"ACL"));
    }
}
