//! Cuts a generation, and on a full streams the bases from the same pass over the same snapshots.
//!
//! The log is published before the hashes that follow from it. A crash between the two leaves synced hashes
//! under their draft name, which the next roll picks up, so no number is used twice and no change is missed.

mod group;
mod handover;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::ErrorKind;

use tracing::{debug, debug_span};

use super::envelope::{VERSION, Writer};
use super::follow::hand_over_unfolded;
use super::follow::meeting::divergence_mark;
use super::freelist::FreePages;
use super::hashes::{self, Hashes};
use super::image::{Image, ImageHasher};
use super::log::{self, Log, Section};
use super::snapshot::Snapshot;
use super::{Detail, Sqlite};
use crate::engine::incoming::Owner;
use crate::engine::{Backup, DatabaseEngine, FollowedEngine, Rolled};
use crate::error::{Error, IoContext, Kind, Result};
use crate::model::{Anchor, Base, FileInfo, Generation, Member, Monitor, Sink, Timestamp, now};
use crate::sys::durable::{self, Draft};
use group::Group;
use handover::Handover;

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
    handover: Handover,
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
        engine.finish_interrupted_roll()?;
        let (handover, met_group) = handover::take_over(engine, bases, monitor)?;
        let mut last_logs = Vec::from_iter(engine.live_logs()?.logs.pop());
        // A follower that goes on has later generations, which are no concern of this roll.
        if met_group.is_none() {
            last_logs.extend(engine.followed_logs_after(0)?.logs.pop());
        }
        let newest_live = last_logs.into_iter().map(|log| log.generation);
        let newest_live = newest_live.filter(|log| known.is_none_or(|known| known.stream == log.stream));
        // Of two generations with one number, the catalog's counts.
        let mut newest = newest_live.chain(known.cloned()).max_by_key(|generation| generation.number);

        let mut parent = newest.clone().filter(|newest| !newest.logged);
        let mut files = None;
        let mut new_signature = None;
        if engine.keeps_logs() {
            check_hashes_can_be_opened(engine)?;
            let old_hashes = match usable_hashes(engine, newest.as_ref()) {
                Ok(hashes) => Some(hashes),
                Err(_) if met_group.is_some() => return Err(diverged(engine, "the state folder")),
                Err(reason) => {
                    hand_over_unfolded(engine, engine.last_folded().as_ref())?;
                    new_signature = newest.is_some().then_some(reason);
                    debug!(source = %engine.source, reason = new_signature, "beginning a new log stream");
                    None
                }
            };
            parent = old_hashes.as_ref().map(Hashes::generation);
            newest = parent.clone().or(newest);
            let new_hashes = Writer::create(engine.draft_hashes(), hashes::MAGIC, VERSION)?;
            let log = Writer::create(engine.draft_log(), log::MAGIC, VERSION)?;
            files = Some(Files { old_hashes, new_hashes, log });
        }

        let group = match met_group {
            Some(group) => group,
            None => Group::hold(engine, bases, Snapshot::try_begin, monitor)?,
        };
        let Group { snapshots, unread } = group.check(bases, monitor)?;
        let signature = match &parent {
            Some(parent) => parent.stream.signature.clone(),
            None => uuid::Uuid::new_v4().to_string(),
        };
        let footer = log::Footer {
            source: engine.source.clone(),
            signature,
            number: newest.as_ref().map_or(1, |newest| newest.number + 1),
            parent: parent.as_ref().map(Generation::as_parent),
            closed: now(),
            databases: Vec::new(),
            followed: false,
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
            handover,
        })
    }

    /// One pass over a database: hashes every page, logs those that changed, and hands all to `sink`.
    fn scan(&mut self, name: &str, snapshot: &Snapshot, mut sink: Option<&mut dyn Sink>) -> Result<Image> {
        let _span = debug_span!("scan", database = name).entered();
        self.sizes.push((name.to_owned(), snapshot.size_in_use()?));
        let free = self.engine.free_pages(snapshot, self.monitor)?;
        self.monitor.task(&format!("Reading {name}"), Some(snapshot.size()));
        let mut old_hashes = None;
        let mut writers = None;
        if let Some(files) = &mut self.files {
            old_hashes = files.old_hashes.as_ref();
            writers = Some((&mut files.new_hashes, &mut files.log));
        }
        let before = old_hashes.and_then(|hashes| hashes.image(name));
        let mut old_page_hashes = match old_hashes {
            Some(hashes) => Some(hashes.of(name)?),
            None => None,
        };
        let mut hasher = ImageHasher::default();
        let mut pages = 0;
        snapshot.pages(self.monitor, |number, page| {
            free.blank(number, page);
            let hash = hasher.add_page(page);
            if let Some((new_hashes, log)) = &mut writers {
                new_hashes.write(&hash.0)?;
                // A new page size needs no special case: no page keeps its hash.
                if before.is_some()
                    && let Some(old_page_hashes) = &mut old_page_hashes
                    && old_page_hashes.next().transpose()? != Some(hash)
                {
                    log::write_page(log, number, page)?;
                    pages += 1;
                }
            }
            if let Some(sink) = &mut sink {
                sink.write(page)?;
            }
            Ok(())
        })?;
        drop(old_page_hashes);
        let image =
            Image { page_size: snapshot.page_size() as u32, page_count: snapshot.page_count, digest: hasher.finish() };
        if matches!(self.handover, Handover::Met) && before != Some(image) {
            return Err(diverged(self.engine, &format!("`{name}`")));
        }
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
    fn carry_over(&mut self, name: &str) -> Result<()> {
        let mut after = None;
        if let Some(Files { old_hashes: Some(old), new_hashes, .. }) = &mut self.files {
            after = old.image(name);
            for hash in old.of(name)? {
                new_hashes.write(&hash?.0)?;
            }
        }
        let since = self.since(name).unwrap_or(self.footer.number);
        let before = after.map(|image| image.digest);
        self.footer.databases.push(Section { name: name.to_owned(), since, before, after, pages: 0, unread: true });
        Ok(())
    }

    /// The generation since which the parent has had this database as a member.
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

    /// The members of the generation that is being cut, including the databases that have not been read yet.
    fn members(&self) -> Vec<Member> {
        let member = |name: String| {
            let since = self.footer.section(&name).map(|section| section.since).or(self.since(&name));
            Member { since: since.unwrap_or(self.footer.number), name }
        };
        self.engine.databases().into_iter().map(member).collect()
    }

    fn close(&mut self) -> Result<Generation> {
        let Some(files) = self.files.take() else {
            let text = serde_json::to_vec(&self.footer).or_cannot("describe", &self.engine.log_folder)?;
            return Ok(self.footer.generation(blake3::hash(&text).into(), false));
        };
        // The next number is the follower's.
        if matches!(self.handover, Handover::Met) {
            return Err(diverged(self.engine, "the group"));
        }
        let (log, digest) = files.log.finish(&self.footer)?;
        self.engine.publish(log, files.new_hashes, hashes::Footer { log: self.footer.clone(), digest })?;
        Ok(self.footer.generation(digest, true))
    }
}

impl Backup for Roll<'_> {
    fn stream_database(&mut self, name: &str, sink: &mut dyn Sink) -> Result<Anchor> {
        let snapshot =
            self.snapshots.remove(name).ok_or_else(|| Error::failed(format!("`{name}` was not prepared")))?;
        let file = self.engine.file_name(name);
        let metadata = &snapshot.metadata;
        let modified = metadata.modified().map_or(self.footer.closed, Timestamp::from);
        sink.begin(&FileInfo { name: file.clone(), size: snapshot.size(), modified })?;
        let image = self.scan(name, &snapshot, Some(sink))?;
        let path = snapshot.path.to_string_lossy().into_owned();
        let detail = Detail { file, path, image, owner: Owner::of(metadata) };
        drop(snapshot);
        sink.end()?;

        // Whether a generation closes depends on the databases still to come, but an unchanged one is right at both.
        let is_unchanged = self.footer.section(name).is_some_and(|section| self.is_unchanged(section));
        let unchanged_parent = self.parent.as_ref().filter(|_| is_unchanged);
        let number = unchanged_parent.map_or(self.footer.number, |parent| parent.number);
        let closed = unchanged_parent.map_or(self.footer.closed, |parent| parent.closed);
        let members = unchanged_parent.map_or_else(|| self.members(), |parent| parent.members.clone());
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
            if let Some(snapshot) = self.snapshots.remove(&name) {
                self.scan(&name, &snapshot, None)?;
            } else if self.footer.section(&name).is_none() {
                self.carry_over(&name)?;
            }
        }
        self.monitor.check()?;
        let unchanged_parent = self.unchanged_parent();
        let closed = unchanged_parent.is_none();
        let point = match unchanged_parent {
            Some(parent) => parent,
            None => self.close()?,
        };
        if matches!(self.handover, Handover::Alone { .. }) {
            durable::remove(&divergence_mark(self.engine))?;
        }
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

    /// Makes a synced log a live log, and then the hashes that follow from it the current ones.
    pub(super) fn publish(&self, log: Draft, new_hashes: Writer, footer: hashes::Footer) -> Result<()> {
        let path = self.log_path(footer.log.number);
        if path.exists() {
            // A sound log of this stream would have raised our number, so this one is damaged or of another stream.
            self.set_aside(&path)?;
        }
        let (mut hashes, _) = new_hashes.finish(&footer)?;
        durable::sync_parent(hashes.path())?;
        hashes.keep();
        log.publish(&path)?;
        hashes.publish(&self.hashes)?;
        debug!(path = %path.display(), number = footer.log.number, "closed a generation");
        Ok(())
    }

    pub(super) fn finish_interrupted_roll(&self) -> Result<()> {
        let was_published = |generation: Generation| {
            let log = Log::open(&self.log_path(generation.number));
            log.is_ok_and(|log| log.file().generation.digest == generation.digest)
        };
        if Hashes::open(&self.draft_hashes()).is_ok_and(|hashes| was_published(hashes.generation())) {
            debug!(path = %self.hashes.display(), "publishing the page hashes of an interrupted roll");
            durable::rename(&self.draft_hashes(), &self.hashes)?;
        }
        durable::remove(&self.draft_hashes())?;
        durable::remove(&self.draft_log())
    }
}

/// The error for something that is not as the follower has logged it. The next roll does without the follower.
fn diverged(engine: &Sqlite, what: &str) -> Error {
    if let Err(error) = durable::create(&divergence_mark(engine)) {
        return error;
    }
    Error::failed(format!("{what} is not as the follower has logged it, so something has changed outside the WAL"))
        .kind(Kind::Diverged)
        .hint("Run it again.")
}

/// Hashes that merely cannot be opened are not lost, so they must not end the stream.
fn check_hashes_can_be_opened(engine: &Sqlite) -> Result<()> {
    match File::open(&engine.hashes) {
        Err(cause) if cause.kind() != ErrorKind::NotFound => Err(Error::io("open", &engine.hashes, cause)
            .hint("Always run lastset as one user, and give that user the whole state folder.")),
        _ => Ok(()),
    }
}

/// The page hashes, if the stream can go on from them; otherwise why not.
fn usable_hashes(engine: &Sqlite, newest: Option<&Generation>) -> Result<Hashes, String> {
    if newest.is_some_and(|newest| !newest.logged) {
        return Err("circular logging has been turned off".into());
    }
    let hashes = Hashes::open_verified(&engine.hashes)
        .map_err(|error| format!("the page hashes are lost: {}", error.message))?;
    let hashed = hashes.generation();
    match newest.filter(|newest| newest.number >= hashed.number && newest.digest != hashed.digest) {
        Some(newest) => Err(format!("the page hashes do not belong to generation {}, the newest", newest.number)),
        None => Ok(hashes),
    }
}
