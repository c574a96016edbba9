//! The way to a server's files: directly if `data_dir` is proved to be that server's, and otherwise through the server.
//!
//! A standby, a snapshot and a former primary all have the cluster's identifier, and often its port too. Their files lack
//! changes that the primary's checkpoint counts on, so a base made of them restores with rows missing.

use std::path::Path;

use super::control::Control;
use super::files::Files;
use super::lock_file;
use super::lock_file::{LockFile, Usage};
use crate::engine::postgres::server::session::Server;
use crate::error::{Error, Result};
use crate::model::Lsn;

/// How often the checkpoints are compared, since the server may finish one between two readings.
const COMPARISONS: usize = 3;

pub struct Access<'a> {
    pub server: Server,
    /// None if the files are read through the server.
    pub root: Option<&'a Path>,
}

/// What a data directory is to a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Relation {
    Own,
    /// It is of another server of the same cluster, which is in recovery.
    Standby,
    /// It is of a former primary, or a copy.
    Outdated,
    /// It is of another cluster, or of a copy that has begun a timeline of its own.
    Stranger,
    Empty,
}

/// Whether `root` is proved to be that server's data directory.
pub fn is_own(root: &Path, server: &Server) -> bool {
    relation(root, server).is_ok_and(|relation| relation == Relation::Own)
}

fn relation(root: &Path, server: &Server) -> Result<Relation> {
    let mut relation = Relation::Empty;
    for _ in 0..COMPARISONS {
        let checkpoint = server.checkpoint()?;
        let Some(control) = Control::read(Files::Local(root))? else { return Ok(Relation::Empty) };
        if control.system() != server.system || !server.is_standby && control.timeline() > server.timeline()? {
            return Ok(Relation::Stranger);
        }
        let has_same_role = if server.is_standby { control.is_replaying() } else { control.is_in_production() };
        let has_same_port = LockFile::read(root).is_some_and(|lock| lock.port == Some(server.number("port")));
        if has_same_role
            && has_same_port
            && control.checkpoint() == checkpoint
            && lock_file::usage(root) != Usage::Stopped
        {
            return Ok(Relation::Own);
        }
        relation = if control.is_replaying() { Relation::Standby } else { Relation::Outdated };
    }
    Ok(relation)
}

impl<'a> Access<'a> {
    /// For a server that has passed [`Server::check`].
    /// `is_one_of_several` says that the config names other servers too, so that `data_dir` may well be theirs.
    pub fn to_primary(
        server: Server,
        data_dir: Option<&'a Path>,
        is_one_of_several: bool,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let Some(root) = data_dir else { return Ok(Self { server, root: None }) };
        let relation = relation(root, &server)?;
        let finding = format!("{} is not the data directory of the server at {}", root.display(), server.address());
        let instead = match relation {
            Relation::Own => return Ok(Self { server, root: Some(root) }),
            Relation::Standby => "but a standby's",
            Relation::Outdated => "but a former primary's or a copy",
            // The tools that rebuild a standby empty its directory first.
            Relation::Empty if is_one_of_several => "and is empty",
            Relation::Empty | Relation::Stranger => {
                let own = server.setting("data_directory").unwrap_or_default();
                return Err(Error::failed(finding).hint(format!(
                    "The server says that it is {own}. Correct data_dir, or leave it out to read through the server."
                )));
            }
        };
        server.check_may_read_files().map_err(|error| error.within(format!("{finding}, {instead}")))?;
        if !is_one_of_several || relation != Relation::Standby {
            warnings.push(format!("{finding}, {instead}, so the files are read through the server"));
        }
        Ok(Self { server, root: None })
    }

    pub fn files(&self) -> Files<'_> {
        self.root.map_or(Files::Remote(&self.server), Files::Local)
    }

    /// Reads `pg_control`, and makes sure by it that the files have every change from before `start`.
    pub fn control_since(&self, start: Lsn) -> Result<Control> {
        let is_in_role = |control: &Control| control.is_replaying() == self.server.is_standby;
        let control = Control::read(self.files())?;
        let is_current = |control: &Control| control.system() == self.server.system && control.redo() >= start;
        control.filter(is_in_role).filter(is_current).ok_or_else(|| {
            let place = self.root.map_or(self.server.address().to_string(), |root| root.display().to_string());
            Error::failed(format!("the files at {place} have not had the checkpoint that began the backup at {start}"))
                .hint("They are not those of the server that answers. Correct data_dir, or leave it out.")
        })
    }
}
