//! Read-only btrfs snapshots, through the kernel's own calls.

#![allow(unsafe_code, reason = "snapshots are made and deleted by ioctls")]

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::ioctl::{Opcode, Setter, ioctl, opcode};
use tracing::debug_span;

use crate::error::{Error, IoContext, Result};
use crate::sys::durable;

const MAGIC: u32 = 0x9123_683E;
/// The inode number of every subvolume's top folder.
const TOP_INODE: u64 = 256;
const READ_ONLY: u64 = 2;

/// Both `btrfs_ioctl_vol_args` and its second version: a descriptor first, and a name to the end.
type Arguments = [u8; 4096];
const SNAP_DESTROY: Opcode = opcode::write::<Arguments>(0x94, 15);
const SNAP_CREATE_V2: Opcode = opcode::write::<Arguments>(0x94, 23);

fn is_subvolume(path: &Path) -> bool {
    path.metadata().is_ok_and(|top| top.ino() == TOP_INODE && top.is_dir())
        && rustix::fs::statfs(path).is_ok_and(|system| system.f_type as u32 == MAGIC)
}

/// The subvolume that `path` lies in.
pub fn subvolume_of(path: &Path) -> Result<PathBuf> {
    let device = |path: &Path| path.metadata().map(|file| file.dev());
    let resolved = durable::resolve(path);
    let path_device = device(path).or_cannot("find", path)?;
    let subvolume = resolved
        .ancestors()
        .take_while(|ancestor| device(ancestor).is_ok_and(|other| other == path_device))
        .find(|ancestor| is_subvolume(ancestor));
    subvolume.map(Path::to_owned).ok_or_else(|| {
        Error::failed(format!("{} is not on btrfs", path.display()))
            .hint("Check that its disk is mounted. Other snapshots go through `create` and `release` commands.")
    })
}

/// Calls the kernel on the folder of `snapshot`, with its name put at `name_at`.
fn call<const OPCODE: Opcode>(snapshot: &Path, mut arguments: Arguments, name_at: usize) -> std::io::Result<()> {
    let name = snapshot.file_name().map(OsStrExt::as_bytes).filter(|name| name.len() <= 255);
    let name = name.ok_or(std::io::ErrorKind::InvalidFilename)?;
    arguments[name_at..name_at + name.len()].copy_from_slice(name);
    let folder = File::open(durable::parent(snapshot))?;
    // SAFETY: both opcodes only read 4096 bytes, which `Arguments` has, and with these flags they hold no pointers.
    Ok(unsafe { ioctl(&folder, Setter::<OPCODE, Arguments>::new(arguments)) }?)
}

pub fn create(volume: &Path, snapshot: &Path) -> Result<()> {
    let source = File::open(volume).or_cannot("open", volume)?;
    let mut arguments = [0; 4096];
    // `btrfs_ioctl_vol_args_v2` has the source's descriptor at byte 0, the flags at 16, and the name at 56.
    arguments[..8].copy_from_slice(&i64::from(source.as_raw_fd()).to_ne_bytes());
    arguments[16..24].copy_from_slice(&READ_ONLY.to_ne_bytes());
    call::<SNAP_CREATE_V2>(snapshot, arguments, 56).or_cannot(&format!("snapshot {} as", volume.display()), snapshot)
}

/// Deleting a snapshot that was never made is no error.
pub fn delete(snapshot: &Path) -> Result<()> {
    if !is_subvolume(snapshot) {
        return Ok(());
    }
    let _span = debug_span!("delete btrfs snapshot", path = %snapshot.display()).entered();
    call::<SNAP_DESTROY>(snapshot, [0; 4096], 8).or_cannot("delete the snapshot", snapshot)
}
