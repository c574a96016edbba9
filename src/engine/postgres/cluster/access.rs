//! Chooses how a server's files are read: directly if `data_dir` is proved to be that server's, and otherwise through
//! the server.
//!
//! A standby, a snapshot and a former primary all have the cluster's identifier, and often its port too. Their files
//! lack changes that the primary's checkpoint counts on, so a base made of them restores with rows missing.

use std::path::Path;

use tracing::debug;

use super::control::Control;
use super::files::Files;
use super::lock_file::{self, LockFile, Usage};
use crate::engine::postgres::server::session::Server;
use crate::error::{Error, Result};
use crate::model::Lsn;

/// How often the checkpoints are compared, since the server may finish one between two readings.
const COMPARISONS: usize = 3;

/// A server, with the way to its files.
pub struct Access<'a> {
    pub server: Server,
    /// None if the files are read through the server.
    pub root: Option<&'a Path>,
}

/// Whose data directory a folder is, from the point of view of one server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Ownership {
    ThisServer,
    /// The folder belongs to another server of the same cluster, which is in recovery.
    Standby,
    /// The folder belongs to a former primary, or is a copy.
    Outdated,
    /// The folder belongs to another cluster, or to a copy that has begun a timeline of its own.
    OtherCluster,
    Empty,
}

/// Whether `root` is proved to be that server's data directory.
pub fn is_data_dir_of(root: &Path, server: &Server) -> bool {
    matches!(ownership(root, server), Ok(Ownership::ThisServer))
}

fn ownership(root: &Path, server: &Server) -> Result<Ownership> {
    let mut ownership = Ownership::Empty;
    for _ in 0..COMPARISONS {
        let checkpoint = server.checkpoint()?;
        let Some(control) = Control::read(Files::Local(root))? else { return Ok(Ownership::Empty) };
        if control.system() != server.system || (!server.is_standby && control.timeline() > server.timeline()?) {
            return Ok(Ownership::OtherCluster);
        }
        let has_same_role = if server.is_standby { control.is_replaying() } else { control.is_in_production() };
        let has_same_port = LockFile::read(root).is_some_and(|lock| lock.port == Some(server.number("port")));
        if has_same_role
            && has_same_port
            && control.checkpoint() == checkpoint
            && lock_file::usage(root) != Usage::Stopped
        {
            return Ok(Ownership::ThisServer);
        }
        ownership = if control.is_replaying() { Ownership::Standby } else { Ownership::Outdated };
    }
    Ok(ownership)
}

impl<'a> Access<'a> {
    /// Chooses the way to the files of a primary that has passed [`Server::check`].
    /// `is_one_of_several` says that the config names other servers too, so that `data_dir` may well be theirs.
    pub fn to_primary(
        server: Server,
        data_dir: Option<&'a Path>,
        is_one_of_several: bool,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let Some(root) = data_dir else { return Ok(Self { server, root: None }) };
        let ownership = ownership(root, &server)?;
        debug!(path = %root.display(), ?ownership, "compared data_dir with the primary");
        let finding = format!("{} is not the data directory of the server at {}", root.display(), server.address());
        let instead = match ownership {
            Ownership::ThisServer => return Ok(Self { server, root: Some(root) }),
            Ownership::Standby => "but a standby's",
            Ownership::Outdated => "but a former primary's or a copy",
            // The tools that rebuild a standby empty its directory first.
            Ownership::Empty if is_one_of_several => "and is empty",
            Ownership::Empty | Ownership::OtherCluster => {
                let actual = server.setting("data_directory").unwrap_or_default();
                return Err(Error::failed(finding).hint(format!(
                    "The server says that it is {actual}. Correct data_dir, or leave it out to read through the server."
                )));
            }
        };
        server.check_may_read_files().map_err(|error| error.within(format!("{finding}, {instead}")))?;
        if !is_one_of_several || ownership != Ownership::Standby {
            warnings.push(format!("{finding}, {instead}, so the files are read through the server"));
        }
        Ok(Self { server, root: None })
    }

    pub fn files(&self) -> Files<'_> {
        self.root.map_or(Files::Remote(&self.server), Files::Local)
    }

    /// Reads `pg_control`, and makes sure by it that the files have every change from before `start`.
    pub fn control_since(&self, start: Lsn) -> Result<Control> {
        if let Some(control) = Control::read(self.files())?
            && control.is_replaying() == self.server.is_standby
            && control.system() == self.server.system
            && control.redo() >= start
        {
            return Ok(control);
        }
        let place = match self.root {
            Some(root) => root.display().to_string(),
            None => self.server.address().to_string(),
        };
        Err(Error::failed(format!("the files at {place} have not had the checkpoint that began the backup at {start}"))
            .hint("They are not those of the server that answers. Correct data_dir, or leave it out."))
    }
}
