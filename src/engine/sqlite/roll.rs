//! Cuts a generation, and on a full streams the bases from the same pass over the same snapshots.
//!
//! The log is published before the hashes that follow from it. A crash between the two leaves synced hashes
//! under their draft name, which the next roll picks up, so no number is used twice and no change is missed.

use std::collections::BTreeMap;
use std::time::Instant;

use super::envelope::Writer;
use super::freelist::FreePages;
use super::hashes::{self, Hashes};
use super::image::{Image, ImageHasher};
use super::log::{self, Log, Section};
use super::snapshot::Snapshot;
use super::{Detail, Sqlite, check};
use crate::engine::database::DatabaseEngine;
use crate::engine::incoming::Owner;
use crate::engine::{Backup, Rolled};
use crate::error::{Error, IoContext, Kind, Result};
use crate::model::{Anchor, Base, FileInfo, Generation, Member, Monitor, Sink, Timestamp, now, words};
use crate::sys::durable;

pub struct Roll<'a> {
    engine: &'a Sqlite,
    monitor: &'a dyn Monitor,
    snapshots: BTreeMap<String, Snapshot>,
    unread: Vec<(String, Error)>,
    /// The generation that this one follows, if the stream goes on.
    parent: Option<Generation>,
    new_signature: Option<String>,
    /// None under circular logging.
    files: Option<Files>,
    footer: log::Footer,
    streamed: Vec<Base>,
    sizes: Vec<(String, u64)>,
}

struct Files {
    old_hashes: Option<Hashes>,
    new_hashes: Writer,
    log: Writer,
}

impl<'a> Roll<'a> {
    pub fn begin(
        engine: &'a Sqlite,
        bases: &[String],
        known: Option<&Generation>,
        monitor: &'a dyn Monitor,
    ) -> Result<Self> {
        durable::create_folder(&engine.log_folder)?;
        durable::create_folder(durable::parent(&engine.hashes))?;
        finish_interrupted_roll(engine)?;
        let newest_live = engine.live_logs()?.logs.pop().map(|log| log.generation);
        let newest_live = newest_live.filter(|log| known.is_none_or(|known| known.stream == log.stream));
        let mut floor = known.cloned().into_iter().chain(newest_live).max_by_key(|generation| generation.number);

        let (mut parent, mut files, mut new_signature) = (floor.clone().filter(|last| !last.logged), None, None);
        if engine.keeps_logs() {
            // Hashes that merely cannot be opened are not lost, and must not cost the stream.
            if let Err(cause) = std::fs::File::open(&engine.hashes)
                && cause.kind() != std::io::ErrorKind::NotFound
            {
                return Err(Error::io("open", &engine.hashes, cause)
                    .hint("Always run lastset as one user, and give that user the whole state folder."));
            }
            let old_hashes = match usable_hashes(engine, floor.as_ref()) {
                Ok(hashes) => Some(hashes),
                Err(reason) => {
                    new_signature = floor.is_some().then_some(reason);
                    None
                }
            };
            parent = old_hashes.as_ref().map(Hashes::generation);
            floor = parent.clone().or(floor);
            let new_hashes = Writer::create(engine.draft_hashes(), hashes::MAGIC)?;
            files = Some(Files { old_hashes, new_hashes, log: Writer::create(engine.draft_log(), log::MAGIC)? });
        }

        let (snapshots, unread) = hold_group(engine, bases, monitor)?;
        let footer = log::Footer {
            source: engine.source.clone(),
            signature: parent.as_ref().map_or_else(|| uuid::Uuid::new_v4().to_string(), |p| p.stream.signature.clone()),
            number: floor.as_ref().map_or(1, |last| last.number + 1),
            parent: parent.as_ref().map(Generation::as_parent),
            closed: now(),
            databases: Vec::new(),
        };
        Ok(Self {
            engine,
            monitor,
            snapshots,
            unread,
            parent,
            new_signature,
            files,
            footer,
            streamed: Vec::new(),
            sizes: Vec::new(),
        })
    }

    /// One pass over a database: hashes every page, logs those that changed, and hands all to `sink`.
    fn scan(&mut self, name: &str, snapshot: &Snapshot, mut sink: Option<&mut dyn Sink>) -> Result<Image> {
        self.sizes.push((name.to_owned(), snapshot.size_in_use()?));
        let free = self.engine.free_pages(snapshot, self.monitor)?;
        self.monitor.task(&format!("Reading {name}"), Some(snapshot.size()));
        let (old_hashes, mut out) = match &mut self.files {
            Some(Files { old_hashes, new_hashes, log }) => (old_hashes.as_ref(), Some((new_hashes, log))),
            None => (None, None),
        };
        let before = old_hashes.and_then(|hashes| hashes.image(name));
        let mut old = old_hashes.map(|hashes| hashes.of(name)).transpose()?.into_iter().flatten();
        let (mut hasher, mut pages) = (ImageHasher::default(), 0);
        snapshot.pages(self.monitor, |number, page| {
            free.blank(number, page);
            let hash = hasher.add_page(page);
            if let Some((new_hashes, log)) = &mut out {
                new_hashes.write(&hash.0)?;
                // A new page size needs no special case: no page keeps its hash.
                if before.is_some() && old.next().transpose()? != Some(hash) {
                    log.write(&number.to_le_bytes())?;
                    log.write(page)?;
                    pages += 1;
                }
            }
            sink.as_mut().map_or(Ok(()), |sink| sink.write(page))
        })?;
        drop(old);
        let image =
            Image { page_size: snapshot.page_size() as u32, page_count: snapshot.page_count, digest: hasher.finish() };
        let since = before.and(self.since(name)).unwrap_or(self.footer.number);
        let before = before.map(|image| image.digest);
        self.footer.databases.push(Section {
            name: name.to_owned(),
            since,
            before,
            after: Some(image),
            pages,
            unread: false,
        });
        Ok(image)
    }

    /// Keeps a database that was not read in the group, as it last was.
    fn carry(&mut self, name: &str) -> Result<()> {
        let mut after = None;
        if let Some(Files { old_hashes: Some(old), new_hashes, .. }) = &mut self.files {
            after = old.image(name);
            old.of(name)?.try_for_each(|hash| new_hashes.write(&hash?.0))?;
        }
        let since = self.since(name).unwrap_or(self.footer.number);
        let before = after.map(|image| image.digest);
        self.footer.databases.push(Section { name: name.to_owned(), since, before, after, pages: 0, unread: true });
        Ok(())
    }

    fn since(&self, name: &str) -> Option<u64> {
        self.parent.as_ref()?.members.iter().find(|member| member.name == name).map(|member| member.since)
    }

    fn is_unchanged(&self, database: &Section) -> bool {
        let was_unread = self.parent.as_ref().is_some_and(|parent| parent.unread.contains(&database.name));
        database.since < self.footer.number
            && (database.unread || !was_unread)
            && database.before == database.after.map(|image| image.digest)
    }

    /// The parent, if this generation would say nothing new.
    fn unchanged_parent(&self) -> Option<Generation> {
        let same = |database: &Section| self.is_unchanged(database);
        let databases = &self.footer.databases;
        self.parent.clone().filter(|parent| parent.members.len() == databases.len() && databases.iter().all(same))
    }

    fn close(&mut self) -> Result<Generation> {
        let Some(files) = self.files.take() else {
            let text = serde_json::to_vec(&self.footer).or_cannot("describe", &self.engine.log_folder)?;
            return Ok(self.footer.generation(blake3::hash(&text).into(), false));
        };
        let path = self.engine.log_path(self.footer.number);
        if path.exists() {
            // Ours would have been counted, so this one is damaged or belongs to another stream.
            self.engine.set_aside(&path)?;
        }
        let (log, digest) = files.log.finish(&self.footer)?;
        let (mut hashes, _) = files.new_hashes.finish(&hashes::Footer { log: self.footer.clone(), digest })?;
        durable::sync_parent(hashes.path())?;
        hashes.keep();
        log.publish(&path)?;
        hashes.publish(&self.engine.hashes)?;
        Ok(self.footer.generation(digest, true))
    }
}

impl Backup for Roll<'_> {
    fn stream_database(&mut self, name: &str, sink: &mut dyn Sink) -> Result<Anchor> {
        let snapshot =
            self.snapshots.remove(name).ok_or_else(|| Error::failed(format!("`{name}` was not prepared")))?;
        let (file, metadata) = (self.engine.file_name(name), &snapshot.metadata);
        let modified = metadata.modified().map_or(self.footer.closed, Timestamp::from);
        sink.begin(&FileInfo { name: file.clone(), size: snapshot.size(), modified })?;
        let image = self.scan(name, &snapshot, Some(sink))?;
        let path = snapshot.path.to_string_lossy().into_owned();
        let detail = Detail { file, path, image, owner: Owner::of(metadata) };
        drop(snapshot);
        sink.end()?;

        // Whether a generation closes depends on the databases still to come, but an unchanged one is right at both.
        let unchanged =
            self.parent.as_ref().filter(|_| self.footer.section(name).is_some_and(|db| self.is_unchanged(db)));
        let member = |other: String| {
            let since = self.footer.section(&other).map(|db| db.since).or(self.since(&other));
            Member { since: since.unwrap_or(self.footer.number), name: other }
        };
        let (number, closed, members) = match unchanged {
            Some(parent) => (parent.number, parent.closed, parent.members.clone()),
            None => (self.footer.number, self.footer.closed, self.engine.databases().into_iter().map(member).collect()),
        };
        let base = Base {
            database: name.to_owned(),
            stream: self.footer.stream(),
            start: number,
            ready: number,
            digest: image.digest,
            detail: serde_json::json!(detail),
        };
        self.streamed.push(base.clone());
        Ok(Anchor { base, closed: Some(closed), logged: self.files.is_some(), members })
    }

    fn roll(mut self: Box<Self>) -> Result<Rolled> {
        for name in self.engine.databases() {
            match self.snapshots.remove(&name) {
                Some(snapshot) => drop(self.scan(&name, &snapshot, None)?),
                None if self.footer.section(&name).is_none() => self.carry(&name)?,
                None => {}
            }
        }
        self.monitor.check()?;
        let (point, closed) = match self.unchanged_parent() {
            Some(parent) => (parent, false),
            None => (self.close()?, true),
        };
        let bases =
            self.streamed.into_iter().map(|base| Base { start: point.number, ready: point.number, ..base }).collect();
        Ok(Rolled {
            point,
            closed,
            bases,
            unread: self.unread,
            new_signature: self.new_signature,
            sizes: self.sizes,
            warnings: Vec::new(),
        })
    }
}

impl Sqlite {
    pub(super) fn free_pages(&self, snapshot: &Snapshot, monitor: &dyn Monitor) -> Result<FreePages> {
        if !self.settings.zero_deleted_pages {
            return Ok(FreePages::default());
        }
        monitor.task(&format!("Finding free pages in {}", snapshot.path.display()), Some(snapshot.size()));
        FreePages::find(snapshot, durable::parent(&self.hashes), monitor)
    }
}

fn finish_interrupted_roll(engine: &Sqlite) -> Result<()> {
    let was_published = |generation: Generation| {
        Log::open(&engine.log_path(generation.number)).is_ok_and(|log| log.0.digest == generation.digest)
    };
    if Hashes::open(&engine.draft_hashes()).is_ok_and(|hashes| was_published(hashes.generation())) {
        durable::rename(&engine.draft_hashes(), &engine.hashes)?;
    }
    durable::remove(&engine.draft_hashes())?;
    durable::remove(&engine.draft_log())
}

/// The page hashes, if the stream can go on from them; otherwise why not.
fn usable_hashes(engine: &Sqlite, newest: Option<&Generation>) -> Result<Hashes, String> {
    if newest.is_some_and(|newest| !newest.logged) {
        return Err("circular logging has been turned off".into());
    }
    let hashes = Hashes::open_verified(&engine.hashes)
        .map_err(|error| format!("the page hashes are lost: {}", error.message))?;
    let own = hashes.generation();
    match newest.filter(|newest| newest.number >= own.number && newest.digest != own.digest) {
        Some(newest) => Err(format!("the page hashes do not belong to generation {}, the newest", newest.number)),
        None => Ok(hashes),
    }
}

type Held = (BTreeMap<String, Snapshot>, Vec<(String, Error)>);

/// Opens a read transaction on each database before reading any, so that they show one instant as nearly as
/// SQLite allows, and checks them. When only some are backed up, trouble with a neighbour does not stop that.
fn hold_group(engine: &Sqlite, bases: &[String], monitor: &dyn Monitor) -> Result<Held> {
    let is_needed = |name: &String| bases.is_empty() || bases.contains(name);
    let mut unread: Vec<(String, Error)> = Vec::new();
    let excuse = |name: &String, error: Error| {
        if is_needed(name) || error.kind == Kind::Cancelled { Err(error) } else { Ok((name.clone(), error)) }
    };
    let patience = engine.settings.busy_timeout;
    let started = Instant::now();
    let mut snapshots = BTreeMap::new();
    'group: loop {
        snapshots.clear();
        unread.clear();
        for database in engine.settings.databases.iter().filter(|db| engine.keeps_logs() || is_needed(&db.name)) {
            monitor.check()?;
            match Snapshot::try_begin(&database.path) {
                Ok(Some(snapshot)) => drop(snapshots.insert(database.name.clone(), snapshot)),
                Ok(None) if started.elapsed() < patience.to_std().unwrap_or_default() => {
                    monitor.task(&format!("Waiting for a writer to let go of {}", database.name), None);
                    continue 'group;
                }
                Ok(None) => {
                    let (path, waited) = (database.path.display(), words::duration(patience));
                    let error = Error::failed(format!("the database {path} has been locked by a writer for {waited}"))
                        .hint("Run it again later, raise busy_timeout, or put the database in WAL mode.");
                    unread.push(excuse(&database.name, error)?);
                }
                Err(error) => unread.push(excuse(&database.name, error)?),
            }
        }
        break;
    }
    for (name, snapshot) in &snapshots {
        monitor.task(&format!("Checking {name}"), None);
        if let Err(error) = check::check(snapshot, monitor) {
            unread.push(excuse(name, error)?);
        }
    }
    snapshots.retain(|name, _| unread.iter().all(|(bad, _)| bad != name));
    Ok((snapshots, unread))
}
