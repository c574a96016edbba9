//! Whether a server is running in a data directory.
//!
//! The process number in `postmaster.pid` means nothing outside the server's own container or machine, so not finding
//! that process proves nothing. A lock file is stale only on positive evidence.

use std::fs::{self, Metadata};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::error::{Error, Result};
use crate::model::words;

const NAME: &str = "postmaster.pid";
/// The kernel gives its first PID namespace this inode. From there every process of the machine can be seen.
const FIRST_PID_NAMESPACE: u64 = 0xEFFF_FFFC;
/// The magic numbers of file systems that another machine may have mounted too: NFS, SMB (three), FUSE, 9P, Ceph,
/// GFS2, OCFS2, Lustre, GPFS and VirtualBox.
const SHARED_FILE_SYSTEMS: [u32; 12] = [
    0x6969,
    0x517B,
    0xFF53_4D42,
    0xFE53_4D42,
    0x6573_5546,
    0x0102_1997,
    0x00C3_6400,
    0x0116_1970,
    0x7461_636F,
    0x0BD0_0BD0,
    0x4750_4653,
    0x786F_4256,
];
/// The key of a server's shared memory is the inode of its data directory, or one of the next if that is taken.
const KEYS_TRIED: u32 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    Stopped,
    /// A server is running, and one of its processes has this id here.
    Running(u32),
    /// There is a lock file, and this is why it may be in force.
    InDoubt(&'static str),
}

/// What could be read of `postmaster.pid`.
pub struct LockFile {
    process: Option<u32>,
    /// When the server was started, in seconds since 1970.
    started: Option<u64>,
    pub port: Option<u64>,
    memory: Option<SharedMemory>,
    /// Whether the server takes connections.
    pub is_ready: bool,
}

/// The System V segment that each process of a server is attached to. It outlives a crash.
#[derive(Clone, Copy, PartialEq)]
struct SharedMemory {
    key: u32,
    id: u32,
}

impl SharedMemory {
    /// Reads the first two fields of a line. The kernel prints a key with a sign, and the server without.
    fn parse(line: &str) -> Option<Self> {
        let mut fields = line.split_whitespace();
        let key: i128 = fields.next()?.parse().ok()?;
        let id: i128 = fields.next()?.parse().ok()?;
        Some(Self { key: key as u32, id: id as u32 })
    }
}

impl LockFile {
    /// None if there is no such file.
    pub fn read(root: &Path) -> Option<Self> {
        let bytes = match fs::read(root.join(NAME)) {
            Err(cause) if matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return None,
            outcome => outcome.unwrap_or_default(),
        };
        let text = String::from_utf8_lossy(&bytes);
        let line = |index: usize| text.lines().nth(index).unwrap_or_default().trim();
        Some(Self {
            process: line(0).parse().ok(),
            started: line(2).parse().ok(),
            port: line(3).parse().ok(),
            memory: SharedMemory::parse(line(6)),
            is_ready: line(7) == "ready",
        })
    }

    /// How many processes are attached to the server's shared memory. None if that memory cannot be seen from here.
    fn attached_processes(&self) -> Option<u64> {
        const ATTACHED: usize = 6;
        const CREATED: usize = 13;
        let memory = self.memory?;
        let table = fs::read_to_string("/proc/sysvipc/shm").ok()?;
        let line = table.lines().find(|line| SharedMemory::parse(line) == Some(memory))?;
        let field = |index: usize| line.split_whitespace().nth(index)?.parse::<u64>().ok();
        // A segment that is older than the lock file was left by an earlier server. The present server then has the
        // same numbers in its own container.
        if field(CREATED)? + 1 < self.started? {
            return None;
        }
        field(ATTACHED)
    }

    fn is_from_before_boot(&self) -> bool {
        let statistics = fs::read_to_string("/proc/stat").unwrap_or_default();
        let boot = statistics.lines().find_map(|line| line.strip_prefix("btime ")?.parse::<u64>().ok());
        self.started.zip(boot).is_some_and(|(started, boot)| started < boot)
    }
}

/// Whether `folder` is the working directory of a process. Every process of a server works in its data directory, by
/// whatever path its container knows that.
fn works_in(process: u32, folder: &Metadata) -> std::io::Result<bool> {
    let working_dir = fs::metadata(format!("/proc/{process}/cwd"))?;
    Ok(working_dir.dev() == folder.dev() && working_dir.ino() == folder.ino())
}

/// The process that the lock file names, if that is the server of this directory.
pub fn postmaster(root: &Path) -> Option<u32> {
    let process = LockFile::read(root)?.process?;
    works_in(process, &root.metadata().ok()?).ok()?.then_some(process)
}

/// The processes within sight that are named like those of a server.
pub fn server_processes() -> impl Iterator<Item = u32> {
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(|entry| {
        let process = entry.file_name().to_str()?.parse().ok()?;
        let name = fs::read_to_string(entry.path().join("comm")).ok()?;
        (name.contains("postgres") || name.contains("postmaster")).then_some(process)
    })
}

enum Search {
    Found(u32),
    /// No process of the whole machine is such a server.
    Nowhere,
    /// No visible process is such a server, but some processes cannot be seen.
    NotInSight,
}

fn search_processes(folder: &Metadata) -> Search {
    // With hidepid, the processes of other users are not even listed.
    let mut sees_all = fs::metadata("/proc/self/ns/pid").is_ok_and(|namespace| namespace.ino() == FIRST_PID_NAMESPACE)
        && Path::new("/proc/1/comm").exists();
    for process in server_processes() {
        match works_in(process, folder) {
            Ok(true) => return Search::Found(process),
            // A server refuses a data directory that is not its user's.
            Err(cause) if cause.kind() == ErrorKind::PermissionDenied => {
                sees_all &= fs::metadata(format!("/proc/{process}")).is_ok_and(|entry| entry.uid() != folder.uid());
            }
            Ok(false) | Err(_) => {}
        }
    }
    if sees_all { Search::Nowhere } else { Search::NotInSight }
}

pub fn usage(root: &Path) -> Usage {
    let Ok(folder) = root.metadata() else { return Usage::Stopped };
    if let Some(process) = postmaster(root) {
        return Usage::Running(process);
    }
    // This also finds a server whose lock file was deleted, and the backends of a postmaster that was killed.
    let search = search_processes(&folder);
    if let Search::Found(process) = search {
        return Usage::Running(process);
    }
    let Some(lock) = LockFile::read(root) else { return Usage::Stopped };
    if let Some(memory) = lock.memory
        && let Some(attached) = lock.attached_processes()
    {
        // A lock file with another key has come along in a copy of another directory.
        let is_for_this_folder = memory.key.wrapping_sub(folder.ino() as u32) < KEYS_TRIED;
        if is_for_this_folder && attached > 0 {
            return Usage::InDoubt("processes are attached to its shared memory");
        }
        return Usage::Stopped;
    }
    if rustix::fs::statfs(root).is_ok_and(|file_system| SHARED_FILE_SYSTEMS.contains(&(file_system.f_type as u32))) {
        return Usage::InDoubt("the server may run on another machine that shares this file system");
    }
    if matches!(search, Search::Nowhere) || lock.is_from_before_boot() {
        return Usage::Stopped;
    }
    Usage::InDoubt("the server may run in another container")
}

/// Fails unless no server can be running there.
pub fn check_stopped(root: &Path) -> Result<()> {
    let path = root.display();
    match usage(root) {
        Usage::Stopped => Ok(()),
        Usage::Running(process) => {
            Err(Error::failed(format!("{path} is in use by a running server, process {process}"))
                .hint("Stop it first, or restore a second copy with --into DIR."))
        }
        Usage::InDoubt(reason) => Err(Error::failed(format!("{path} may be in use: it has a lock file, and {reason}"))
            .hint(format!(
                "Stop the server. Only if you are sure that none runs anywhere: rm {}",
                words::shell(root.join(NAME))
            ))),
    }
}
