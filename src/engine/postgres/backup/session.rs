//! A backup of a running cluster: its files are read between `pg_backup_start` and `pg_backup_stop` on one session,
//! and then its WAL is collected. The slot is advanced last, once that WAL is synced here.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;

use tracing::{debug, debug_span};

use super::reader::{Reader, TornPage};
use super::{config, standby};
use crate::engine::postgres::cluster::access::Access;
use crate::engine::postgres::cluster::files::Files;
use crate::engine::postgres::cluster::layout::{self, CONTROL, LIST, List, ListedFile};
use crate::engine::postgres::cluster::settings;
use crate::engine::postgres::server::hosts::{self, Hosts};
use crate::engine::postgres::server::session::Server;
use crate::engine::postgres::wal::scanner::Scanner;
use crate::engine::postgres::wal::timeline::Timeline;
use crate::engine::postgres::{CLUSTER, Detail, Postgres, slot};
use crate::engine::{Backup, Rolled};
use crate::error::{Code, Error, IoContext, Kind, Result};
use crate::model::{Anchor, Base, FileInfo, Generation, Lsn, Monitor, Range, Sink, Timestamp, now, words};

pub struct Session<'a> {
    engine: &'a Postgres<'a>,
    monitor: &'a dyn Monitor,
    primary: Access<'a>,
    /// The standbys of the url that have the slot too.
    standbys: Vec<Server>,
    timeline: Timeline,
    known: Option<Generation>,
    /// The first segment that the server is sure to have kept.
    kept_from: u64,
    base: Option<Base>,
    /// The server's time just before it closed the last segment, which thus has every commit up to then.
    closing: Timestamp,
    /// Whether every host of the url has answered, so that none can have taken over unseen.
    has_heard_all: bool,
    warnings: Vec<String>,
}

impl<'a> Session<'a> {
    pub fn begin(engine: &'a Postgres<'a>, known: Option<&Generation>, monitor: &'a dyn Monitor) -> Result<Self> {
        engine.take_over_streamed()?;
        let Hosts { primary, mut standbys, absent, mut warnings, count } = engine.hosts()?;
        let data_dir = engine.settings.data_dir.as_deref();
        primary.check(data_dir.is_none(), engine.settings.slot.is_some())?;
        let is_one_of_several = count > 1 || engine.settings.standby_url.is_some();
        let primary = Access::to_primary(primary, data_dir, is_one_of_several, &mut warnings)?;
        let server = &primary.server;
        let timeline = engine.timeline(primary.files(), server.system, server.segment_size(), server.timeline()?)?;
        warnings.extend(check_not_superseded(&timeline, known, &absent)?);
        let has_heard_all = absent.is_empty();
        if !has_heard_all && engine.store.hosts_missed_since().is_none() {
            engine.store.set_hosts_missed_since(known.and_then(Generation::covered_until))?;
        }
        // A restore in place abandons WAL on purpose.
        let has_kept_slot = engine.store.slot_record().is_none_or(|record| record.is_held);
        if has_kept_slot && let Some(known) = known {
            warnings.extend(abandoned_wal(&timeline, known, engine.streamed_end(&known.stream)?));
        }
        let mut warnings = slot::Warnings { concerns: warnings, remarks: Vec::new() };
        let mut kept_from = u64::MAX;
        if let Some(name) = &engine.settings.slot {
            kept_from = engine.keep_slot(name, server, &timeline, known, &mut warnings)?.0 / timeline.segment_size;
            let mut failures = absent;
            standbys.retain(|standby| match slot::keep_on_standby(standby, name) {
                Ok(()) => true,
                Err(error) => {
                    failures.push(error.within(standby.address()));
                    false
                }
            });
            warnings.concerns.extend(failures.iter().map(|error| slot_not_kept(name, error)));
        }
        engine.store.save_concerns(&warnings.concerns)?;
        let warnings = [warnings.concerns, warnings.remarks].concat();
        let closing = server.clock()?;
        Ok(Self {
            engine,
            monitor,
            primary,
            standbys,
            timeline,
            known: known.cloned(),
            kept_from,
            base: None,
            closing,
            has_heard_all,
            warnings,
        })
    }

    fn files(&self) -> Files<'_> {
        self.primary.files()
    }

    /// Prepares the standby of `standby_url`, if the source has one. A backup matters more than the load on the
    /// primary, so a standby that does not serve is only a warning.
    fn standby_for(&mut self, start: Lsn) -> Result<Option<Access<'a>>> {
        let Some(url) = &self.engine.settings.standby_url else { return Ok(None) };
        match self.engine.prepare_standby(url, &self.primary.server, &self.timeline, start, self.monitor) {
            Ok(standby) => Ok(Some(standby)),
            Err(error) if error.kind == Kind::Cancelled => Err(error),
            Err(error) => {
                self.warnings
                    .push(format!("the tables are read from the primary, since standby_url does not serve: {error}"));
                Ok(None)
            }
        }
    }

    /// Fails unless replay writes each torn page whole before it first reads it. This is checked before the base is
    /// closed, since a closed base counts even if the rest of its set is lost.
    fn check_replaced(&self, torn: Vec<TornPage>, start: Lsn, end: Lsn) -> Result<()> {
        if torn.is_empty() {
            return Ok(());
        }
        let size = self.timeline.segment_size;
        // For each torn page that the WAL changes: whether the first change writes it whole.
        let mut first_change_is_whole = BTreeMap::from_iter(torn.iter().map(|page| (page.id, None)));
        let mut scanner = Scanner::default();
        for number in start.0 / size..=end.0.saturating_sub(1) / size {
            self.monitor.check()?;
            let name = self.timeline.file_name(number);
            let on_server = self.files().read(&format!("pg_wal/{name}"), 0, size)?;
            let bytes = on_server.or_else(|| std::fs::read(self.engine.store.logs.join(&name)).ok());
            let scanned = scanner.scan(&bytes.unwrap_or_default(), |record| {
                if !(start.0..end.0).contains(&record.lsn) {
                    return;
                }
                for change in record.page_changes() {
                    if let Some(is_whole) = first_change_is_whole.get_mut(&change.page) {
                        is_whole.get_or_insert(change.is_whole);
                    }
                }
            });
            if scanned.is_err() {
                break;
            }
        }
        for page in torn {
            let is_replaced = first_change_is_whole.get(&page.id).copied().flatten().unwrap_or(false);
            if !is_replaced {
                return Err(page.error);
            }
        }
        Ok(())
    }

    /// Lets the servers remove the WAL up to segment `last`. A standby that fails is only a warning.
    fn advance_slots(&mut self, last: u64) -> Result<()> {
        let Some(name) = &self.engine.settings.slot else { return Ok(()) };
        let next = Lsn((last + 1) * self.timeline.segment_size);
        slot::advance(&self.primary.server, name, next)?;
        for standby in &self.standbys {
            if let Err(error) = slot::advance(standby, name, next) {
                self.warnings.push(slot_not_kept(name, &error.within(standby.address())));
            }
        }
        Ok(())
    }

    /// `end` is where the base becomes consistent.
    fn detail(&self, end: Lsn) -> Detail {
        let server = &self.primary.server;
        let setting = |name: &str| Some((name.to_owned(), server.setting(name)?.to_owned()));
        let folder = self.engine.settings.data_dir.as_ref().and_then(|root| root.metadata().ok());
        let superuser = "SELECT rolname::text FROM pg_roles WHERE rolsuper AND rolcanlogin ORDER BY oid LIMIT 1";
        let wal_link = self.primary.root.and_then(|root| std::fs::read_link(root.join("pg_wal")).ok());
        Detail {
            version: server.version(),
            end,
            owner: folder.map(|folder| (folder.uid(), folder.gid())),
            settings: settings::recorded_names().filter_map(setting).collect(),
            superuser: server.value(superuser, &[]).ok(),
            wal_link: wal_link.map(|target| target.to_string_lossy().into_owned()),
            config_file: config::outside_path(server, "config_file"),
        }
    }
}

fn slot_not_kept(name: &str, cause: &Error) -> String {
    format!("the slot {name} is not kept up on every host of the url: {cause}")
}

/// The warning for the first roll after a failover to a standby that was behind the last roll, or behind the stream.
fn abandoned_wal(timeline: &Timeline, known: &Generation, streamed_end: Option<Lsn>) -> Option<String> {
    let parent = known.stream.branch;
    let is_same_cluster = known.stream.signature == timeline.stream().signature;
    let fork = timeline.forks.iter().find(|fork| is_same_cluster && fork.branch == parent)?;
    if fork.next > known.number && streamed_end <= Some(fork.at) {
        return None;
    }
    Some(format!(
        "timeline {} has taken over at {}, and lacks what timeline {parent} committed after that. To get at those \
         commits, restore a copy with --timeline {parent}",
        timeline.id, fork.at
    ))
}

/// A source that is back on an older timeline has been put back on purpose, or its real primary is out of reach. So
/// this fails if a host gave no answer, and otherwise returns a warning.
fn check_not_superseded(timeline: &Timeline, known: Option<&Generation>, absent: &[Error]) -> Result<Option<String>> {
    let is_later = |known: &&Generation| {
        known.stream.signature == timeline.stream().signature && known.stream.branch > timeline.id
    };
    let Some(later) = known.filter(is_later).map(|known| known.stream.branch) else { return Ok(None) };
    let finding =
        format!("the server is on timeline {}, although the source was last seen on timeline {later}", timeline.id);
    match hosts::joined(absent) {
        Some(error) => Err(Error::failed(format!("{finding}; {error}"))
            .hint("It may be an old primary. If it is in service again, take the other hosts out of the url.")),
        None => Ok(Some(format!("{finding}. A restore now follows this one, unless it is given --timeline {later}"))),
    }
}

/// Stores a file whose contents are in memory.
fn store_file(sink: &mut dyn Sink, name: &str, bytes: &[u8]) -> Result<ListedFile> {
    let size = bytes.len() as u64;
    sink.begin(&FileInfo { name: name.to_owned(), size, modified: now() })?;
    sink.write(bytes)?;
    sink.end()?;
    Ok(ListedFile { name: name.to_owned(), size, crc: crc32fast::hash(bytes) })
}

/// The location of each tablespace by OID, from the map that `pg_backup_stop` returns.
fn parse_tablespace_map(text: &str) -> BTreeMap<String, String> {
    text.lines().filter_map(|line| line.split_once(' ')).map(|(oid, path)| (oid.to_owned(), path.to_owned())).collect()
}

impl Backup for Session<'_> {
    fn stream_database(&mut self, _name: &str, sink: &mut dyn Sink) -> Result<Anchor> {
        let _span = debug_span!("base_backup").entered();
        self.warnings.extend(self.primary.server.checksum_warning());
        self.monitor.task("Waiting for a checkpoint", None);
        let start = self.primary.server.start_backup(self.monitor)?;
        self.primary.control_since(start)?;
        let first = start.0 / self.timeline.segment_size;
        self.kept_from = self.kept_from.min(first);
        let standby = self.standby_for(start)?;
        let server = &self.primary.server;
        let reader = Reader { primary: &self.primary, standby: standby.as_ref(), start, monitor: self.monitor };
        let (folders, mut files) =
            layout::walk(|path| reader.source_of(path), server.version(), &server.inner_locations()?)?;
        files.retain(|file| !config::is_stand_in(&self.primary, file));
        debug!(files = files.len(), from_standby = standby.is_some(), %start, "listed the cluster");
        let mut list = List { folders, ..List::default() };
        let task = if standby.is_some() { "Reading the cluster from its standby" } else { "Reading the cluster" };
        self.monitor.task(task, Some(files.iter().map(|file| file.size).sum()));
        let findings = reader.stream(&files, sink, &mut list)?;
        if let Some(standby) = standby {
            standby::finish(&standby, &self.timeline)?;
        }
        self.warnings.extend(findings.warnings);
        let mut extras = config::read_outside(&self.primary, &mut self.warnings);
        extras.push((CONTROL.to_owned(), self.primary.control_since(start)?.bytes));
        self.closing = self.primary.server.clock()?;
        let stopped = self.primary.server.stop_backup()?;
        self.check_replaced(findings.torn, start, stopped.end)?;
        extras.push(("backup_label".to_owned(), stopped.label.into_bytes()));
        for (name, bytes) in extras {
            list.files.push(store_file(sink, &name, &bytes)?);
        }
        // The map is not stored as a tablespace_map file, which would send a copy's server to the source's folders.
        list.tablespaces = parse_tablespace_map(&stopped.tablespace_map);
        let text = serde_json::to_vec(&list).or_cannot("describe", LIST.as_ref())?;
        store_file(sink, LIST, &text)?;

        let base = Base {
            database: CLUSTER.to_owned(),
            stream: self.timeline.stream(),
            start: first.saturating_sub(1),
            ready: stopped.end.0.saturating_sub(1) / self.timeline.segment_size,
            digest: blake3::hash(&text).into(),
            detail: serde_json::json!(self.detail(stopped.end)),
        };
        self.base = Some(base.clone());
        // The base is of no use without its WAL, whose generations supply the time and the members.
        Ok(Anchor { base, closed: None, logged: true, members: Vec::new() })
    }

    fn roll(mut self: Box<Self>) -> Result<Rolled> {
        let last = match &self.base {
            // Stopping the backup has closed its last segment.
            Some(base) => base.ready,
            None => self.primary.server.switch_wal()?,
        };
        let mut collected = self.engine.collect(
            &self.primary,
            &self.timeline,
            self.kept_from,
            last,
            self.known.as_ref(),
            self.monitor,
        )?;
        let required = self.base.as_ref().map(|base| Range::new(base.start + 1, base.ready));
        if let Some(required) = required
            && let Some(missing) = collected.lost.iter().find_map(|lost| lost.intersect(required))
        {
            return Err(Error::failed(format!(
                "the base needs {}, which the server no longer has",
                words::generations(&[missing])
            ))
            .code(Code::BrokenSequence)
            .hint("Raise max_slot_wal_keep_size, or with slot = false check archive_command; then run it again."));
        }
        // The servers may remove the WAL only now that it is synced here.
        self.advance_slots(last)?;
        if self.has_heard_all {
            self.engine.store.set_hosts_missed_since(None)?;
        }
        collected.newest.cover(self.closing);
        self.warnings.extend(collected.warnings);
        let is_other_cluster =
            self.known.as_ref().is_some_and(|known| known.stream.signature != collected.newest.stream.signature);
        Ok(Rolled {
            point: collected.newest,
            closed: collected.is_new,
            bases: self.base.into_iter().collect(),
            unread: Vec::new(),
            sizes: Vec::new(),
            new_signature: is_other_cluster
                .then(|| format!("the server is now the cluster {}", self.primary.server.system)),
            warnings: self.warnings,
        })
    }
}
