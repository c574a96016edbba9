//! A cluster's files, read directly or through the server. Either way they may change or vanish at any moment.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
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
pub const REREAD_WAITS: [Duration; 4] =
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

/// Turns "not found" into None, and words any other error.
fn unless_gone<T>(outcome: io::Result<T>, path: &Path) -> Result<Option<T>> {
    match outcome {
        Ok(value) => Ok(Some(value)),
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
        Err(cause) if cause.kind() == ErrorKind::PermissionDenied => Err(Error::io("read", path, cause)
            .hint("Run lastset as the cluster's owner or as root, or leave out data_dir to read through the server.")),
        Err(cause) => Err(Error::io("read", path, cause)),
    }
}

impl Files<'_> {
    /// Lists files and folders in name order, with links followed.
    pub fn list(&self, folder: &str) -> Result<Vec<Entry>> {
        let mut entries = match self {
            Self::Local(root) => list_local(&root.join(folder))?,
            Self::Remote(server) => list_remote(server, folder)?,
        };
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

    /// Reads up to `length` bytes. None if the file is gone.
    pub fn read(&self, name: &str, offset: u64, length: u64) -> Result<Option<Vec<u8>>> {
        match self {
            Self::Local(root) => {
                let path = root.join(name);
                unless_gone(read_local(&path, offset, length), &path)
            }
            Self::Remote(server) => read_remote(server, name, offset, length),
        }
    }

    /// None if the file is gone.
    pub fn size(&self, name: &str) -> Result<Option<u64>> {
        match self {
            Self::Local(root) => {
                let path = root.join(name);
                Ok(unless_gone(path.metadata(), &path)?.map(|metadata| metadata.len()))
            }
            Self::Remote(server) => {
                let size: Option<i64> = server.value("SELECT size FROM pg_stat_file($1, true)", &[name])?;
                Ok(size.map(i64::unsigned_abs))
            }
        }
    }

    pub fn text(&self, name: &str) -> Result<Option<String>> {
        Ok(self.read(name, 0, REMOTE_READ)?.map(|bytes| String::from_utf8_lossy(&bytes).into_owned()))
    }
}

fn list_local(folder: &Path) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    let Some(listing) = unless_gone(std::fs::read_dir(folder), folder)? else { return Ok(entries) };
    for entry in listing {
        let Some(entry) = unless_gone(entry, folder)? else { continue };
        let path = entry.path();
        let Some(metadata) = unless_gone(path.metadata(), &path)? else { continue };
        if !metadata.is_dir() && !metadata.is_file() {
            continue;
        }
        let Some(name) = path.file_name().and_then(|name| name.to_str()) else {
            return Err(Error::failed(format!("the name of {} is not UTF-8", path.display()))
                .hint("It is not PostgreSQL's; move it out of the cluster."));
        };
        let modified = metadata.modified().map(Timestamp::from).unwrap_or_default().trunc_subsecs(6);
        entries.push(Entry { name: name.to_owned(), is_folder: metadata.is_dir(), size: metadata.len(), modified });
    }
    Ok(entries)
}

fn list_remote(server: &Server, folder: &str) -> Result<Vec<Entry>> {
    let sql = "SELECT name, isdir, size, extract(epoch FROM modification)::int8
                           FROM pg_ls_dir($1, true, false) name, pg_stat_file($1 || '/' || name, true) \
                           WHERE size IS NOT NULL";
    let folder = if folder.is_empty() { "." } else { folder };
    let mut entries = Vec::new();
    for row in server.query(sql, &[folder])? {
        let size = column::<i64>(&row, 2)?.unsigned_abs();
        let modified = DateTime::from_timestamp(column(&row, 3)?, 0).unwrap_or_default();
        entries.push(Entry { name: column(&row, 0)?, is_folder: column(&row, 1)?, size, modified });
    }
    // The server lists its socket like any file.
    entries.retain(|entry| !entry.name.starts_with(".s.PGSQL"));
    Ok(entries)
}

fn read_local(path: &Path, offset: u64, length: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(length.min(REMOTE_READ) as usize);
    let mut file = File::open(path)?;
    file.seek(SeekFrom::Start(offset))?;
    file.take(length).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn read_remote(server: &Server, name: &str, offset: u64, length: u64) -> Result<Option<Vec<u8>>> {
    let sql = "SELECT pg_read_binary_file($1, $2::int8, $3::int8, true)";
    let mut bytes = Vec::new();
    loop {
        let at = offset + bytes.len() as u64;
        let wanted = (length - bytes.len() as u64).min(REMOTE_READ);
        let piece: Option<Vec<u8>> = server.value(sql, &[name, &at.to_string(), &wanted.to_string()])?;
        let Some(mut piece) = piece else { return Ok(None) };
        let is_last = (piece.len() as u64) < wanted;
        bytes.append(&mut piece);
        if is_last || bytes.len() as u64 == length {
            return Ok(Some(bytes));
        }
    }
}
