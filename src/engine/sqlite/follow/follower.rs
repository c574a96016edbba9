//! Closes the changes of a group's databases as one generation after another.
//!
//! Each step runs under the head lock. A roll that cannot rely on the follower takes that lock too, and closes a
//! generation of its own. The follower then goes on from that one. Its changes still fit: they have every page that was
//! written since its own last generation, and so every page that was written since the roll's.

use std::time::{Duration, Instant};

use tracing::debug;

use super::batches;
use super::database::{FollowedDatabase, Look, SLICE};
use super::fingerprint::Stamp;
use super::fold::Unfolded;
use super::meeting::Request;
use super::page_hashes::PageHashes;
use super::tail::Rebuilds;
use crate::engine::sqlite::Sqlite;
use crate::engine::sqlite::envelope::Writer;
use crate::engine::sqlite::hashes::Hashes;
use crate::engine::sqlite::image::Image;
use crate::engine::sqlite::log::{self, Footer, Section};
use crate::engine::{Follower, Progress};
use crate::error::{Error, IoContext, Kind, Result};
use crate::model::{Digest, Generation, Monitor, NamedPoint, Parent, Timestamp, now};

/// The time between two looks at a WAL that is being written. It has to be read before it has been overwritten.
const BUSY_PAUSE: Duration = Duration::from_millis(10);
const IDLE_PAUSE: Duration = Duration::from_millis(50);
/// For how long after a commit a group counts as busy.
const BUSY_TIME: Duration = Duration::from_secs(2);
/// Between two looks at a large group that is idle, this many times the time of a look passes.
const IDLE_FACTOR: u32 = 100;
const LONGEST_PAUSE: Duration = Duration::from_millis(400);

/// The newest generation.
struct Head {
    footer: Footer,
    digest: Digest,
    /// For each database, in the order of the config.
    page_hashes: Vec<PageHashes>,
    /// The stamp of the hashes file, which every roll and fold replaces.
    hashes_stamp: Option<Stamp>,
}

pub struct GroupFollower<'a> {
    engine: &'a Sqlite,
    head: Head,
    databases: Vec<FollowedDatabase<'a>>,
    /// For each database: every commit up to this time is in the newest generation.
    covered_until: Vec<Option<Timestamp>>,
    rebuilds: Rebuilds,
    last_busy: Option<Instant>,
}

impl Head {
    /// None if the logs cannot go on without a roll.
    fn load(engine: &Sqlite) -> Result<Option<Self>> {
        let _pin = engine.locks.pin();
        let hashes_stamp = Stamp::at(&engine.hashes);
        let Ok(hashes) = Hashes::open_verified(&engine.hashes) else { return Ok(None) };
        let unfolded = Unfolded::find(engine, hashes, u64::MAX)?;
        if !unfolded.last.has_images_of(&engine.settings.databases) {
            return Ok(None);
        }
        let mut page_hashes = Vec::new();
        for database in &engine.settings.databases {
            match unfolded.page_hashes(&database.name, |_, _| Ok(())) {
                Ok(hashes) => page_hashes.push(hashes),
                Err(error) if error.kind == Kind::Damaged => return Ok(None),
                Err(error) => return Err(error),
            }
        }
        let head = Self { footer: unfolded.last, digest: unfolded.digest, page_hashes, hashes_stamp };
        Ok((!head.is_overtaken(engine)).then_some(head))
    }

    /// Whether a roll that was killed has published the next generation, and not its hashes.
    fn is_overtaken(&self, engine: &Sqlite) -> bool {
        engine.log_path(self.footer.number + 1).exists()
    }

    /// Whether no roll has closed a later generation.
    fn is_current(&mut self, engine: &Sqlite) -> bool {
        let stamp = Stamp::at(&engine.hashes);
        if stamp != self.hashes_stamp {
            let is_only_folded = Hashes::open(&engine.hashes).is_ok_and(|hashes| {
                hashes.log().signature == self.footer.signature && hashes.log().number <= self.footer.number
            });
            if !is_only_folded {
                return false;
            }
            self.hashes_stamp = stamp;
        }
        !self.is_overtaken(engine)
    }
}

impl<'a> GroupFollower<'a> {
    pub fn start(engine: &'a Sqlite, known: Option<&Generation>) -> Result<Option<Self>> {
        let Some(head) = Head::load(engine)? else { return Ok(None) };
        if known.is_some_and(|known| known.number >= head.footer.number && known.digest != head.digest) {
            return Ok(None);
        }
        let databases = &engine.settings.databases;
        Ok(Some(Self {
            engine,
            head,
            databases: databases.iter().map(|database| FollowedDatabase::new(engine, database)).collect(),
            covered_until: vec![None; databases.len()],
            rebuilds: Rebuilds::new()?,
            last_busy: None,
        }))
    }

    fn look(&mut self, request: Option<&Request>, may_close: bool, monitor: &dyn Monitor) -> Result<()> {
        for (database, hashes) in self.databases.iter_mut().zip(&self.head.page_hashes) {
            let wanted = request.and_then(|request| request.positions.get(&database.database.name));
            let look = Look { hashes, rebuilds: &self.rebuilds, may_close, is_urgent: wanted.is_some(), monitor };
            database.look(wanted.copied().flatten(), look)?;
        }
        Ok(())
    }

    /// Whether the last look has brought each database that the backup has open to where the backup has it.
    fn has_met(&self, request: &Request) -> bool {
        let is_met = |name: &String| {
            self.databases.iter().any(|database| database.database.name == *name && database.complete_until.is_some())
        };
        request.positions.keys().all(is_met)
    }

    /// Closes a generation, unless no page differs from the last. A database that is behind stands as it last was.
    /// Returns whether it has closed one.
    fn close(&mut self) -> Result<bool> {
        let mut batch = None;
        let mut sections = Vec::new();
        let mut has_news = false;
        for (database, hashes) in self.databases.iter_mut().zip(&mut self.head.page_hashes) {
            let name = &database.database.name;
            let last = self.head.footer.section(name).ok_or_else(|| Error::failed(format!("`{name}` is unknown")))?;
            let before = last.after.map(|image| image.digest);
            let mut section = Section { before, pages: 0, unread: database.complete_until.is_none(), ..last.clone() };
            if !section.unread && !database.changes.is_empty() {
                let batch = match &mut batch {
                    Some(batch) => batch,
                    none => none.insert(batches::create(self.engine, "open")?),
                };
                write_changes(database, hashes, batch, &mut section)?;
                database.forget_changes();
            }
            has_news |= section.after != last.after || last.unread && !section.unread;
            sections.push(section);
        }
        if !has_news {
            return Ok(false);
        }
        let batch = match batch {
            Some(batch) => batch,
            None => batches::create(self.engine, "open")?,
        };
        self.publish(batch, sections)?;
        Ok(true)
    }

    fn publish(&mut self, batch: Writer, databases: Vec<Section>) -> Result<()> {
        let parent = Parent { number: self.head.footer.number, digest: self.head.digest };
        let footer = Footer {
            source: self.engine.source.clone(),
            signature: self.head.footer.signature.clone(),
            number: parent.number + 1,
            parent: Some(parent),
            closed: now(),
            databases,
            followed: true,
        };
        // The footer has the digests of the images, so this digest vouches for the pages too.
        let text = serde_json::to_vec(&footer).or_cannot("describe", self.engine.locks.folder())?;
        let digest = blake3::hash(&text).into();
        batches::publish(self.engine, batch, std::slice::from_ref(&footer), parent, digest)?;
        debug!(number = footer.number, "closed a followed generation");
        self.head.footer = footer;
        self.head.digest = digest;
        Ok(())
    }

    fn pause(&self, look_time: Duration) -> Duration {
        if self.databases.iter().any(FollowedDatabase::is_scanning) {
            return SLICE;
        }
        if self.last_busy.is_none_or(|time| time.elapsed() > BUSY_TIME) {
            return (look_time * IDLE_FACTOR).clamp(IDLE_PAUSE, LONGEST_PAUSE);
        }
        if self.databases.iter().any(FollowedDatabase::has_tail) { BUSY_PAUSE } else { IDLE_PAUSE }
    }

    fn progress(&self, has_closed: bool, pause: Duration) -> Progress {
        let mut troubles = Vec::new();
        for FollowedDatabase { database, trouble, .. } in &self.databases {
            troubles.extend(trouble.clone().map(|error| (database.name.clone(), error)));
        }
        // None sorts first, so one database that has never caught up makes it None.
        let covered_until = self.covered_until.iter().copied().min().flatten();
        let head = NamedPoint { stream: self.head.footer.stream(), generation: self.head.footer.number };
        Progress { has_closed, head, open: None, covered_until, troubles, needs_roll: false, pause }
    }
}

impl Follower for GroupFollower<'_> {
    fn step(&mut self, may_close: bool, monitor: &dyn Monitor) -> Result<Progress> {
        let Some(_head_lock) = self.engine.locks.try_head()? else { return Ok(self.progress(false, BUSY_PAUSE)) };
        if !self.head.is_current(self.engine) {
            // The logs go backwards only if the state folder has been put back from a copy.
            match Head::load(self.engine)?.filter(|head| head.footer.number >= self.head.footer.number) {
                Some(head) => self.head = head,
                None => return Ok(Progress { needs_roll: true, ..self.progress(false, Duration::ZERO) }),
            }
        }
        let request = Request::take(self.engine)?;
        let started = Instant::now();
        self.look(request.as_ref(), may_close || request.is_some(), monitor)?;
        let look_time = started.elapsed();
        if self.databases.iter().any(|database| !database.changes.is_empty()) {
            self.last_busy = Some(started);
        }

        let is_met = request.as_ref().is_some_and(|request| self.has_met(request));
        let must_close = is_met || self.databases.iter().any(|database| database.has_scanned);
        let has_closed = if must_close || may_close { self.close()? } else { false };
        if let Some(request) = request {
            request.answer(self.engine, is_met.then_some(self.head.footer.number))?;
        } else {
            // The positions of a request are from before the look, which then says nothing of the time since.
            for (database, covered_until) in self.databases.iter().zip(&mut self.covered_until) {
                if database.changes.is_empty() {
                    *covered_until = database.complete_until.or(*covered_until);
                }
            }
        }
        Ok(self.progress(has_closed, self.pause(look_time)))
    }
}

/// Logs the changed pages that differ from their hashes, and completes the section with what it has written.
fn write_changes(
    database: &FollowedDatabase,
    hashes: &mut PageHashes,
    batch: &mut Writer,
    section: &mut Section,
) -> Result<()> {
    let changes = &database.changes;
    let old_count = hashes.count();
    let page_count = database.page_count()?.unwrap_or(old_count);
    // SQLite writes every page that it adds, but for the one that has its locks.
    let highest_seen = old_count.max(changes.numbers().next_back().unwrap_or(0));
    if page_count == 0 || page_count > highest_seen.saturating_add(1) {
        let path = database.database.path.display();
        return Err(Error::failed(format!("{path} says that it has {page_count} pages, and has {highest_seen}"))
            .hint("The database seems to be corrupt. `lastset roll` checks it."));
    }
    hashes.resize(page_count)?;
    let mut page = vec![0; changes.page_size()];
    let kept = changes.numbers().take_while(|number| *number <= old_count.min(page_count));
    for number in kept.chain(old_count + 1..=page_count) {
        changes.read(number, &mut page)?;
        if hashes.set(number, blake3::hash(&page).into())? {
            log::write_page(batch, number, &page)?;
            section.pages += 1;
        }
    }
    section.after = Some(Image { page_size: page.len() as u32, page_count, digest: hashes.digest()? });
    Ok(())
}
