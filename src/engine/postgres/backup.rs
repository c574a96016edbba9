//! A backup of a running cluster: files are read and their pages checked on all cores, between `pg_backup_start`
//! and `pg_backup_stop` on one session.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use super::access::Access;
use super::files::Files;
use super::hosts::{self, Hosts};
use super::layout::{self, CONFIG_FILES, CONFIG_FOLDER, CONTROL, LIST, List};
use super::segment::Timeline;
use super::server::Server;
use super::settings::CARRIED;
use super::{CLUSTER, Detail, Postgres, page, slot};
use crate::engine::{Backup, Rolled};
use crate::error::{Code, Error, IoContext, Result};
use crate::model::{Anchor, Base, FileInfo, Generation, Lsn, Monitor, Range, Sink, now, words};
use crate::pipeline::{self, Feed};

const CHUNK: u64 = 4 << 20;
/// A page that is still wrong and still the same after these waits, in milliseconds, is not in mid-write.
const SECOND_LOOKS: [u64; 4] = [0, 10, 100, 500];

pub struct Session<'a> {
    engine: &'a Postgres,
    monitor: &'a dyn Monitor,
    primary: Access<'a>,
    /// Those of the url that have the slot too.
    standbys: Vec<Server>,
    timeline: Timeline,
    known: Option<Generation>,
    /// The first segment that the server is sure to have kept.
    kept_from: u64,
    base: Option<Base>,
    warnings: Vec<String>,
}

impl<'a> Session<'a> {
    pub fn begin(engine: &'a Postgres, known: Option<&Generation>, monitor: &'a dyn Monitor) -> Result<Self> {
        let Hosts { primary, mut standbys, absent, mut warnings, count } = engine.hosts()?;
        let data_dir = engine.settings.data_dir.as_deref();
        primary.check(data_dir.is_none(), engine.settings.slot.is_some())?;
        let primary = Access::to_primary(primary, data_dir, count > 1, &mut warnings)?;
        let server = &primary.server;
        let timeline = engine.timeline(primary.files(), server.system, server.segment_size(), server.timeline()?)?;
        warnings.extend(check_not_superseded(&timeline, known, &absent)?);
        let mut kept_from = u64::MAX;
        if let Some(name) = &engine.settings.slot {
            kept_from = engine.keep_slot(name, server, &timeline, known, &mut warnings)?.0 / timeline.segment_size;
            let mut failures = absent;
            standbys.retain(|standby| {
                let kept = slot::keep_on_standby(standby, name);
                kept.map_err(|error| failures.push(error.within(standby.address()))).is_ok()
            });
            warnings.extend(failures.iter().map(|error| slot_not_kept(name, error)));
        }
        Ok(Self {
            engine,
            monitor,
            primary,
            standbys,
            timeline,
            known: known.cloned(),
            kept_from,
            base: None,
            warnings,
        })
    }

    fn files(&self) -> Files<'_> {
        self.primary.files()
    }

    /// None if the file is gone. One that has shrunk is filled up with zeros, which replay puts right.
    fn read_chunk(&self, file: &FileInfo, offset: u64) -> Result<Option<Vec<u8>>> {
        self.primary.server.connection.check_alive()?;
        let length = (file.size - offset).min(CHUNK);
        let Some(mut bytes) = self.files().read(&file.name, offset, length)? else { return Ok(None) };
        if let Some((database, segment)) = layout::paged(&file.name) {
            let first = u64::from(segment) * self.primary.server.number("segment_size");
            for (at, page) in (offset..).step_by(page::SIZE).zip(bytes.as_chunks().0) {
                let block = (first + at / page::SIZE as u64) as u32;
                if !page::is_sound(page, block, self.primary.server.has_checksums())
                    && self.stays_the_same(file, at, page)?
                {
                    let database = self.primary.server.database_name(database).unwrap_or_else(|| database.to_owned());
                    return Err(Error::failed(format!("a page fails its check: database {database}, file {}, block {block}", file.name))
                        .code(Code::ReadVerifyFailure)
                        .hint("The set does not count and nothing was truncated. `lastset plan` shows what a restore would bring back."));
                }
            }
        }
        bytes.resize(length as usize, 0);
        Ok(Some(bytes))
    }

    /// A page that changes was read in mid-write, and the WAL has all of it. Its LSN cannot be asked: that may be the damage.
    fn stays_the_same(&self, file: &FileInfo, offset: u64, page: &[u8]) -> Result<bool> {
        for wait in SECOND_LOOKS {
            std::thread::sleep(Duration::from_millis(wait));
            if self.files().read(&file.name, offset, page::SIZE as u64)?.as_deref() != Some(page) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn stream_files(&self, files: &[FileInfo], sink: &mut dyn Sink, list: &mut List) -> Result<()> {
        type Read<'f> = (&'f FileInfo, u64, Result<Option<Vec<u8>>>);
        let produce = |feed: Feed<(usize, u64), Read>| {
            let mut chunks = files.iter().enumerate().flat_map(|(index, file)| {
                (0..file.size.max(1)).step_by(CHUNK as usize).map(move |offset| (index, offset))
            });
            chunks.try_for_each(|chunk| {
                self.monitor
                    .check()
                    .and_then(|()| feed.push((files[chunk.0].size - chunk.1).min(CHUNK) as usize, chunk))
            })
        };
        let consume = |chunks: &mut dyn Iterator<Item = Read>| {
            let mut open: Option<crc32fast::Hasher> = None;
            for (file, offset, bytes) in chunks {
                let (bytes, length) = (bytes?, (file.size - offset).min(CHUNK));
                if offset == 0 && bytes.is_some() {
                    sink.begin(file)?;
                    open = Some(crc32fast::Hasher::new());
                }
                if let Some(crc) = &mut open {
                    let bytes = bytes.unwrap_or_else(|| vec![0; length as usize]);
                    crc.update(&bytes);
                    sink.write(&bytes)?;
                }
                if let Some(crc) = open.take_if(|_| offset + length == file.size) {
                    sink.end()?;
                    list.files.push((file.name.clone(), file.size, crc.finalize()));
                }
                self.monitor.advance(length);
            }
            Ok(())
        };
        pipeline::run(
            produce,
            |(), (index, offset)| (&files[index], offset, self.read_chunk(&files[index], offset)),
            consume,
        )
        .map(drop)
    }

    /// Debian keeps these outside the data directory.
    fn outside_config(&mut self) -> Vec<(String, Vec<u8>)> {
        let root = format!("{}/", self.primary.server.setting("data_directory").unwrap_or_default());
        let mut found = Vec::new();
        for (setting, name) in CONFIG_FILES {
            let Some(path) = self.primary.server.setting(setting).filter(|path| !path.starts_with(&root)) else {
                continue;
            };
            match self.files().read(path, 0, CHUNK) {
                Ok(Some(bytes)) => found.push((format!("{CONFIG_FOLDER}/{name}"), bytes)),
                _ => self
                    .warnings
                    .push(format!("{path} is not in the backup: it is outside the data directory and cannot be read")),
            }
        }
        found
    }
}

fn slot_not_kept(name: &str, cause: &Error) -> String {
    format!("the slot {name} is not kept up on every host of the url: {cause}")
}

/// A source that is back on an older timeline has been put back on purpose, or its real primary is out of reach.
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

fn put(sink: &mut dyn Sink, name: &str, bytes: &[u8]) -> Result<(String, u64, u32)> {
    sink.begin(&FileInfo { name: name.to_owned(), size: bytes.len() as u64, modified: now() })?;
    sink.write(bytes)?;
    sink.end().map(|()| (name.to_owned(), bytes.len() as u64, crc32fast::hash(bytes)))
}

impl Backup for Session<'_> {
    fn stream_database(&mut self, _name: &str, sink: &mut dyn Sink) -> Result<Anchor> {
        self.warnings.extend(self.primary.server.checksum_warning());
        self.monitor.task("Waiting for a checkpoint", None);
        let start = self.primary.server.start_backup(self.monitor)?;
        self.primary.control_since(start)?;
        let first = start.0 / self.timeline.segment_size;
        self.kept_from = self.kept_from.min(first);
        let (folders, files) = layout::walk(self.files(), self.primary.server.version())?;
        let mut list = List { folders, ..List::default() };
        self.monitor.task("Reading the cluster", Some(files.iter().map(|file| file.size).sum()));
        self.stream_files(&files, sink, &mut list)?;
        let mut extras = self.outside_config();
        extras.push((CONTROL.to_owned(), self.primary.control_since(start)?.bytes));
        let stopped = self.primary.server.stop_backup()?;
        extras.push(("backup_label".to_owned(), stopped.label.into_bytes()));
        for (name, bytes) in extras {
            list.files.push(put(sink, &name, &bytes)?);
        }
        // Not as a tablespace_map, which would send a copy's server to the running one's folders.
        list.tablespaces = stopped
            .tablespace_map
            .lines()
            .filter_map(|line| line.split_once(' '))
            .map(|(oid, path)| (oid.to_owned(), path.to_owned()))
            .collect();
        let text = serde_json::to_vec(&list).or_cannot("describe", LIST.as_ref())?;
        put(sink, LIST, &text)?;

        let settings: BTreeMap<String, String> = CARRIED
            .iter()
            .filter_map(|name| Some((name.to_string(), self.primary.server.setting(name)?.to_owned())))
            .collect();
        let owner = self
            .engine
            .settings
            .data_dir
            .as_ref()
            .and_then(|root| root.metadata().ok())
            .map(|root| (root.uid(), root.gid()));
        let superuser = self
            .primary
            .server
            .value("SELECT rolname::text FROM pg_roles WHERE rolsuper AND rolcanlogin ORDER BY oid LIMIT 1", &[])
            .ok();
        let detail = Detail { version: self.primary.server.version(), end: stopped.end, owner, settings, superuser };
        let base = Base {
            database: CLUSTER.to_owned(),
            stream: self.timeline.stream(),
            start: first.saturating_sub(1),
            ready: stopped.end.0.saturating_sub(1) / self.timeline.segment_size,
            digest: blake3::hash(&text).into(),
            detail: serde_json::json!(detail),
        };
        self.base = Some(base.clone());
        // It is of no use without its WAL, which says the rest.
        Ok(Anchor { base, closed: None, logged: true, members: Vec::new() })
    }

    fn roll(mut self: Box<Self>) -> Result<Rolled> {
        // Stopping a backup has closed its last segment.
        let last = self.base.as_ref().map_or_else(|| self.primary.server.switch_wal(), |base| Ok(base.ready))?;
        let collected = self.engine.collect(
            self.files(),
            &self.timeline,
            self.kept_from,
            last,
            self.known.as_ref(),
            self.monitor,
        )?;
        let required = self.base.as_ref().map(|base| Range::new(base.start + 1, base.ready));
        if let Some(missing) =
            required.and_then(|required| collected.lost.iter().find_map(|lost| lost.intersect(required)))
        {
            return Err(Error::failed(format!(
                "the base needs {}, which the server no longer has",
                words::generations(&[missing])
            ))
            .code(Code::BrokenSequence)
            .hint("Raise max_slot_wal_keep_size, or with slot = false check archive_command; then run it again."));
        }
        // Only now that it is synced here may the server let go of it.
        if let Some(name) = &self.engine.settings.slot {
            let next = Lsn((last + 1) * self.timeline.segment_size);
            slot::advance(&self.primary.server, name, next)?;
            for standby in &self.standbys {
                if let Err(error) = slot::advance(standby, name, next) {
                    self.warnings.push(slot_not_kept(name, &error.within(standby.address())));
                }
            }
        }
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
