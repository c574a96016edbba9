//! The Linux `st` driver. See st(4).

#![allow(unsafe_code, reason = "a tape drive is driven by ioctls")]

use std::ffi::{c_int, c_long, c_short};
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::IntoRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{OFlags, major, minor};
use rustix::ioctl::{Getter, Setter, ioctl, opcode};
use tracing::{debug_span, trace_span};

use super::tape::{Drive, Operation, Status};
use crate::error::{Error, Kind, Result};
use crate::sys::durable;

const SCSI_TAPE_MAJOR: u32 = 9;
const NO_REWIND: u32 = 0x80;

// The operations of MTIOCTOP, as in <linux/mtio.h>.
const MTFSF: c_short = 1;
const MTWEOF: c_short = 5;
const MTREW: c_short = 6;
const MTOFFL: c_short = 7;
const MTEOM: c_short = 12;
const MTERASE: c_short = 13;
const MTSETBLK: c_short = 20;
const MTSEEK: c_short = 22;
const MTSETDRVBUFFER: c_short = 24;

// The bits of the general status.
const GMT_ONLINE: c_long = 0x0100_0000;
const GMT_WR_PROT: c_long = 0x0400_0000;
const GMT_CLN: c_long = 0x8000;

const SET_OPTIONS: c_int = 0x3000_0000;
const CLEAR_OPTIONS: c_int = 0x4000_0000;
/// Buffered and asynchronous writes, two filemarks on close, System V spacing, and operations that do not wait.
const UNSAFE_OPTIONS: c_int = 0x1 | 0x2 | 0x10 | 0x1000 | 0x2000 | NOWAIT_EOF;
const NOWAIT_EOF: c_int = 0x8000;
/// Positions as logical block numbers, the only kind that current drives report.
const SCSI2_LOGICAL: c_int = 0x800;

#[repr(C)]
struct MtOp {
    operation: c_short,
    count: c_int,
}

#[repr(C)]
struct MtGet {
    kind_residue_dsreg: [c_long; 3],
    general_status: c_long,
    error_register: c_long,
    file_and_block: [c_int; 2],
}

pub struct St {
    file: File,
    /// Names the drive in the trace.
    path: PathBuf,
}

impl St {
    pub fn is_tape(path: &Path) -> bool {
        path.metadata().is_ok_and(|node| node.file_type().is_char_device() && major(node.rdev()) == SCSI_TAPE_MAJOR)
    }

    /// Looks at the node without opening it, since closing a rewinding one moves the tape.
    pub fn check_node(path: &Path) -> Result<()> {
        let node = path.metadata().map_err(|cause| {
            Error::io("find the drive", path, cause)
                .kind(Kind::Unavailable)
                .hint("Check that it is on, and `modprobe st`.")
        })?;
        if !Self::is_tape(path) {
            return Err(Error::usage(format!("{} is not a SCSI tape drive", path.display()))
                .hint("Name a node like /dev/nst0."));
        }
        if minor(node.rdev()) & NO_REWIND == 0 {
            return Err(Error::usage(format!(
                "{} rewinds whenever it is closed, which can cost a tape its contents",
                path.display()
            ))
            .hint(format!("Use {} instead.", non_rewinding(path).display())));
        }
        Ok(())
    }

    /// Succeeds at once even if the drive is empty or its tape is write-protected. The status shows both.
    pub fn open(path: &Path, for_writing: bool) -> Result<Self> {
        let _span = debug_span!("open_drive", drive = %path.display(), for_writing).entered();
        Self::check_node(path)?;
        let mut options = File::options();
        options.read(true).write(for_writing).custom_flags(OFlags::NONBLOCK.bits() as i32);
        let file = options.open(path).map_err(|cause| {
            let error = Error::io("open the drive", path, cause).kind(Kind::Unavailable);
            match error.io_kind() {
                Some(io::ErrorKind::ResourceBusy) => error.hint("Another program is using it. Wait for that to end."),
                Some(io::ErrorKind::PermissionDenied) => error.hint("Run as root, or as a member of the group `tape`."),
                _ => error,
            }
        })?;
        let mut drive = Self { file, path: path.to_owned() };
        // Another program's settings are still in force. Only root may change the options, and only with a tape loaded.
        let _ = drive.control(MTSETDRVBUFFER, CLEAR_OPTIONS | UNSAFE_OPTIONS);
        let _ = drive.control(MTSETDRVBUFFER, SET_OPTIONS | SCSI2_LOGICAL);
        if drive.status().is_ok_and(|status| status.online) {
            let variable_blocks = drive.control(MTSETBLK, 0);
            variable_blocks
                .map_err(|cause| Error::io("set variable blocks on", path, cause).kind(Kind::Unavailable))?;
            if for_writing && options_of(path).is_some_and(|options| options & NOWAIT_EOF != 0) {
                return Err(Error::failed(format!(
                    "{} is set not to wait for filemarks, so no set could be known to be safe",
                    path.display()
                ))
                .hint("As root: mt -f DRIVE stclearoptions weof-no-wait"));
            }
        }
        Ok(drive)
    }

    fn control(&self, operation: c_short, count: c_int) -> io::Result<()> {
        // SAFETY: MTIOCTOP reads one `struct mtop`, which `MtOp` mirrors, and the node is known to be st's.
        Ok(unsafe {
            ioctl(&self.file, Setter::<{ opcode::write::<MtOp>(b'm', 1) }, MtOp>::new(MtOp { operation, count }))
        }?)
    }
}

/// The node of the same drive that does not rewind: `X-nst` for a link of udev's, or `nst0` for `st0`.
fn non_rewinding(path: &Path) -> PathBuf {
    let udev_link = durable::with_suffix(path, "-nst");
    if udev_link.exists() {
        return udev_link;
    }
    if let Ok(target) = path.canonicalize()
        && target != path
    {
        return non_rewinding(&target);
    }
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    path.with_file_name(format!("n{name}"))
}

/// The driver's options for this node, from sysfs.
fn options_of(path: &Path) -> Option<c_int> {
    let node = path.metadata().ok()?.rdev();
    let text = std::fs::read_to_string(format!("/sys/dev/char/{}:{}/options", major(node), minor(node))).ok()?;
    c_int::from_str_radix(text.trim().trim_start_matches("0x"), 16).ok()
}

impl Drive for St {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read(buffer)
    }

    fn write(&mut self, block: &[u8]) -> io::Result<usize> {
        self.file.write(block)
    }

    fn operate(&mut self, operation: Operation) -> io::Result<()> {
        let _span = debug_span!("drive", drive = %self.path.display(), ?operation).entered();
        let (code, count) = match operation {
            Operation::ForwardFile => (MTFSF, 1),
            Operation::Filemark => (MTWEOF, 1),
            Operation::Flush => (MTWEOF, 0),
            Operation::Seek(0) => (MTREW, 1),
            Operation::Eject => (MTOFFL, 1),
            Operation::EndOfData => (MTEOM, 1),
            Operation::Erase => (MTERASE, 0),
            Operation::Seek(block) => (MTSEEK, c_int::try_from(block).map_err(|_| io::ErrorKind::InvalidInput)?),
        };
        self.control(code, count)
    }

    /// This is not traced, because it comes before every write.
    fn tell(&mut self) -> io::Result<u64> {
        // SAFETY: MTIOCPOS fills one `struct mtpos`, which is a single long.
        let block = unsafe { ioctl(&self.file, Getter::<{ opcode::read::<c_long>(b'm', 3) }, c_long>::new()) }?;
        Ok(u64::from(block as u32))
    }

    fn status(&mut self) -> io::Result<Status> {
        let _span = trace_span!("drive_status", drive = %self.path.display()).entered();
        // SAFETY: MTIOCGET fills one `struct mtget`, which `MtGet` mirrors.
        let status = unsafe { ioctl(&self.file, Getter::<{ opcode::read::<MtGet>(b'm', 2) }, MtGet>::new()) }?;
        let has = |bit: c_long| status.general_status & bit != 0;
        Ok(Status { online: has(GMT_ONLINE), write_protected: has(GMT_WR_PROT), wants_cleaning: has(GMT_CLN) })
    }

    fn close(self: Box<Self>) -> io::Result<()> {
        let _span = debug_span!("close_drive", drive = %self.path.display()).entered();
        // SAFETY: the descriptor is ours, and `into_raw_fd` keeps it from being closed a second time.
        Ok(unsafe { rustix::io::try_close(self.file.into_raw_fd()) }?)
    }
}
