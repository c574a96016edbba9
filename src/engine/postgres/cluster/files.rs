//! A cluster's files, read directly or through the server. Either way they may change or vanish at any moment.

use std::fs::File;
use std::io::{ErrorKind, Read, Seek, SeekFrom};
use std::path::Path;
use std::time::Duration;

use chrono::{DateTime, SubsecRound, TimeDelta};

use crate::engine::postgres::server::connection::column;
use crate::engine::postgres::server::session::Server;
use crate::error::{Error, Result};
use crate::model::Timestamp;

/// The most that is asked of the server at once.
const REMOTE_READ: u64 = 16 << 20;
/// The waits before each reading of something that the server may be in the middle of writing.
pub const LOOKS: [Duration; 4] =
    [Duration::ZERO, Duration::from_millis(10), Duration::from_millis(100), Duration::from_millis(500)];

#[derive(Clone, Copy)]
pub enum Files<'a> {
    Local(&'a Path),
    Remote(&'a Server),
}

pub struct Entry {
    pub name: String,
    pub is_folder: bool,
    pub size: u64,
    pub modified: Timestamp,
}

fn unless_gone<T>(outcome: std::io::Result<T>, path: &Path) -> Result<Option<T>> {
    match outcome {
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
        Err(cause) if cause.kind() == ErrorKind::PermissionDenied => Err(Error::io("read", path, cause)
            .hint("Run lastset as the cluster's owner or as root, or leave out data_dir to read through the server.")),
        outcome => outcome.map(Some).map_err(|cause| Error::io("read", path, cause)),
    }
}

impl Files<'_> {
    /// Files and folders, with links followed, in name order.
    pub fn list(&self, folder: &str) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        match self {
            Self::Local(root) => {
                let path = root.join(folder);
                for found in unless_gone(std::fs::read_dir(&path), &path)?.into_iter().flatten() {
                    let Some(path) = unless_gone(found, &path)?.map(|found| found.path()) else { continue };
                    let Some(node) =
                        unless_gone(path.metadata(), &path)?.filter(|node| node.is_dir() || node.is_file())
                    else {
                        continue;
                    };
                    let name = path.file_name().and_then(|name| name.to_str()).ok_or_else(|| {
                        Error::failed(format!("the name of {} is not UTF-8", path.display()))
                            .hint("It is not PostgreSQL's; move it out of the cluster.")
                    })?;
                    let modified = node.modified().map(Timestamp::from).unwrap_or_default().trunc_subsecs(6);
                    entries.push(Entry { name: name.to_owned(), is_folder: node.is_dir(), size: node.len(), modified });
                }
            }
            Self::Remote(server) => {
                let sql = "SELECT name, isdir, size, extract(epoch FROM modification)::int8
                           FROM pg_ls_dir($1, true, false) name, pg_stat_file($1 || '/' || name, true) WHERE size IS NOT NULL";
                for row in server.query(sql, &[if folder.is_empty() { "." } else { folder }])? {
                    let (size, modified) = (
                        column::<i64>(&row, 2)?.unsigned_abs(),
                        DateTime::from_timestamp(column(&row, 3)?, 0).unwrap_or_default(),
                    );
                    entries.push(Entry { name: column(&row, 0)?, is_folder: column(&row, 1)?, size, modified });
                }
                entries.retain(|entry| !entry.name.starts_with(".s.PGSQL"));
            }
        }
        entries.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(entries)
    }

    /// The latest that a file of this time can have been written, since a server tells whole seconds only.
    pub fn at_the_latest(&self, modified: Timestamp) -> Result<Timestamp> {
        match self {
            Self::Local(_) => Ok(modified),
            Self::Remote(server) => Ok((modified + TimeDelta::seconds(1)).min(server.clock()?)),
        }
    }

    /// Up to `length` bytes; None if the file is gone.
    pub fn read(&self, name: &str, offset: u64, length: u64) -> Result<Option<Vec<u8>>> {
        match self {
            Self::Local(root) => {
                let (path, mut bytes) = (root.join(name), Vec::with_capacity(length.min(REMOTE_READ) as usize));
                let read = File::open(&path).and_then(|mut file| {
                    file.seek(SeekFrom::Start(offset)).and_then(|_| file.take(length).read_to_end(&mut bytes))
                });
                Ok(unless_gone(read, &path)?.map(|_| bytes))
            }
            Self::Remote(server) => {
                let mut bytes = Vec::new();
                loop {
                    let (at, wanted) = (offset + bytes.len() as u64, (length - bytes.len() as u64).min(REMOTE_READ));
                    let sql = "SELECT pg_read_binary_file($1, $2::int8, $3::int8, true)";
                    let Some(mut more) =
                        server.value::<Option<Vec<u8>>>(sql, &[name, &at.to_string(), &wanted.to_string()])?
                    else {
                        return Ok(None);
                    };
                    let is_last = (more.len() as u64) < wanted;
                    bytes.append(&mut more);
                    if is_last || bytes.len() as u64 == length {
                        return Ok(Some(bytes));
                    }
                }
            }
        }
    }

    /// None if the file is gone.
    pub fn size(&self, name: &str) -> Result<Option<u64>> {
        match self {
            Self::Local(root) => {
                let path = root.join(name);
                Ok(unless_gone(path.metadata(), &path)?.map(|node| node.len()))
            }
            Self::Remote(server) => Ok(server
                .value::<Option<i64>>("SELECT size FROM pg_stat_file($1, true)", &[name])?
                .map(i64::unsigned_abs)),
        }
    }

    pub fn text(&self, name: &str) -> Result<Option<String>> {
        Ok(self.read(name, 0, REMOTE_READ)?.map(|bytes| String::from_utf8_lossy(&bytes).into_owned()))
    }
}
