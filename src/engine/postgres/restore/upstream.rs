//! `restore --standby`: what a restored cluster needs to stream from its source.

use std::collections::BTreeMap;

use crate::engine::postgres::cluster::limits::{self, Limits};
use crate::engine::postgres::server::conninfo;
use crate::engine::postgres::server::session::Server;
use crate::engine::postgres::{Postgres, slot};
use crate::error::{Error, Result};
use crate::model::{Base, Generation, Range, words};

/// The primary that a restored standby will stream from.
pub struct Upstream {
    pub conninfo: String,
    /// The primary's present limits. A standby cannot run with lower ones.
    pub limits: Limits,
    pub note: Option<String>,
    /// The locations of the primary's tablespaces, by OID.
    tablespaces: BTreeMap<String, String>,
}

impl Upstream {
    /// Fails if the primary has a tablespace that the restore has not placed. The standby would create it at the
    /// primary's own location, and on one machine both would then write to the same files.
    pub fn check_tablespaces(&self, source: &str, is_placed: impl Fn(&str) -> bool) -> Result<()> {
        let is_unplaced = |(oid, location): &(&String, &String)| location.starts_with('/') && !is_placed(oid);
        match self.tablespaces.iter().find(is_unplaced) {
            Some((_, location)) => Err(Error::refused(format!(
                "the primary's tablespace at {location} is newer than the backups, and the standby would use that \
                 very folder"
            ))
            .hint(format!(
                "Nothing has been changed. Where the source is backed up: lastset backup {source} --type incremental"
            ))),
            None => Ok(()),
        }
    }
}

impl Postgres<'_> {
    /// Connects to the source's primary, and makes sure that a standby made from `base` can stream from it.
    pub fn primary_for(&self, base: &Base) -> Result<Server> {
        let primary = self.hosts().map_err(|error| error.within("a standby needs its source running"))?.primary;
        if primary.system.to_string() != base.stream.signature {
            return Err(Error::failed(format!(
                "the server at {} is not the cluster that was backed up",
                primary.address()
            ))
            .hint(format!("Take a full of it first: lastset backup {}", self.source)));
        }
        if primary.connection.is_pooled() {
            return Err(Error::failed(format!("a standby cannot stream through the pooler at {}", primary.address()))
                .hint("Point the source's url at the server itself."));
        }
        Ok(primary)
    }

    /// `last` is the last segment that the standby is given.
    pub fn upstream(&self, base: &Base, last: &Generation) -> Result<Upstream> {
        let primary = self.primary_for(base)?;
        let timeline = primary.timeline()?;
        // Otherwise the standby may be given WAL from beyond the fork, and could never follow.
        if timeline != last.stream.branch {
            return Err(Error::refused(format!(
                "the server at {} is on timeline {timeline}, and the backups end on timeline {}",
                primary.address(),
                last.stream.branch
            ))
            .hint(format!(
                "Nothing has been changed. Where the source is backed up: lastset backup {} --type incremental",
                self.source
            )));
        }
        let kept_from = match &self.settings.slot {
            Some(name) => slot::restart(&primary, name)?,
            None => None,
        };
        let first_kept = kept_from.map_or(0, |restart| restart.0 / primary.segment_size());
        let note = (first_kept > last.number + 1).then(|| {
            format!(
                "the primary may no longer have {}, which the standby needs. If it does not stream, take an \
                 incremental and restore again",
                words::generations(&[Range::new(last.number + 1, first_kept - 1)])
            )
        });
        let limits = limits::of_server(&primary, &limits::LOGGED);
        Ok(Upstream {
            conninfo: conninfo::conninfo(&self.settings.url)?,
            limits,
            note,
            tablespaces: primary.tablespaces()?,
        })
    }
}
