//! A backup of a storage group that is dismounted, or in a snapshot.
//!
//! The backup's point is the last closed log. What the databases hold beyond that is in the open log, so each base
//! takes a copy of that along, apart from the generations: the closed log of that number will have more in it.

use std::fs;
use std::path::{Path, PathBuf};

use tracing::{debug, debug_span};

use super::Ese;
use super::base_files::{DISMOUNT_HINT, changed_while_read, companions, has_changed, stream_file};
use super::branches::LogDetail;
use super::database::Header;
use super::detail::{Detail, OPEN_FOLDER, Part};
use super::log::{Log, Role};
use crate::engine::incoming::Owner;
use crate::engine::{Backup, LogFile, Rolled};
use crate::error::{Code, Error, IoContext, Result};
use crate::model::{Anchor, Base, FileInfo, Generation, Monitor, Range, Sink, now, words};

pub struct Session<'a> {
    engine: &'a Ese<'a>,
    monitor: &'a dyn Monitor,
    /// The closed logs on the way to the point.
    logs: Vec<LogFile>,
    unreadable: Vec<(PathBuf, Error)>,
    open_log: OpenLog,
    /// The last closed log that goes with the databases. The live folder may have later ones.
    ready: u64,
    rolled: Rolled,
}

enum OpenLog {
    Missing,
    Sound(Box<SoundLog>),
    Unreadable(Error),
}

struct SoundLog {
    path: PathBuf,
    log: Log,
    bytes: Vec<u8>,
}

impl OpenLog {
    fn read(path: Option<PathBuf>) -> Self {
        let Some(path) = path else { return Self::Missing };
        match Log::read_sound(&path) {
            Ok((log, bytes)) => Self::Sound(Box::new(SoundLog { path, log, bytes })),
            Err(error) => Self::Unreadable(error),
        }
    }

    fn sound(&self) -> Option<&SoundLog> {
        match self {
            Self::Sound(sound) => Some(sound),
            Self::Missing | Self::Unreadable(_) => None,
        }
    }

    fn error(&self) -> Option<&Error> {
        match self {
            Self::Unreadable(error) => Some(error),
            Self::Missing | Self::Sound(_) => None,
        }
    }
}

/// The closed logs that a base needs: those after `start`, up to and including `ready`.
struct Anchors {
    start: u64,
    ready: u64,
}

impl<'a> Session<'a> {
    pub fn begin(
        engine: &'a Ese,
        bases: &[String],
        known: Option<&Generation>,
        monitor: &'a dyn Monitor,
    ) -> Result<Self> {
        let folder = engine.view.of(&engine.settings.log_dir);
        fs::read_dir(&folder).or_cannot("list", &folder)?;
        let mut headers = Vec::new();
        let mut unread = Vec::new();
        for database in &engine.settings.databases {
            match engine.header(database) {
                Ok(header) => headers.push(header),
                Err(error) if bases.contains(&database.name) => return Err(error),
                Err(error) => unread.push((database.name.clone(), error)),
            }
        }
        let (live, mut branches) = engine.source_state()?;
        let signature = live.signature.ok_or_else(|| {
            Error::failed(format!("{} has no logs with the prefix {}", folder.display(), engine.settings.log_prefix))
                .hint("Check log_dir and log_prefix, and that the disk is mounted.")
        })?;
        let mut logs = live.logs;
        logs.retain(|log| log.generation.stream.signature == signature);

        let open_path = engine.open_log_of_databases();
        let open_header = open_path.as_ref().and_then(|path| Log::read_header(path).ok());
        let open_log = OpenLog::read(open_path);
        let open_number = open_log_number(open_header.as_ref(), &logs, &headers);
        let is_closed_by_now = logs.iter().any(|log| log.generation.number == open_number);
        let point = match logs.last() {
            // The engine has closed the open log since the snapshot.
            Some(newest) if is_closed_by_now => newest.generation.clone(),
            _ => {
                let time = open_header.as_ref().and_then(|open| open.created.instant()).unwrap_or_else(now);
                let previous = open_header.map(|open| open.previous_link());
                branches.point_before(&signature, open_number, previous.as_ref(), time)?
            }
        };
        debug!(stream = %point.stream, number = point.number, open_number, "chose the point of the backup");
        logs.retain(|log| log.generation.stream.branch == branch_on_way_to(&point, log.generation.number));
        let mut rolled = Rolled {
            closed: known.is_none_or(|known| known.stream != point.stream || known.number != point.number),
            point,
            bases: Vec::new(),
            unread,
            sizes: Vec::new(),
            new_signature: None,
            warnings: Vec::new(),
        };
        note_break(&mut rolled, known);
        let ready = open_number.saturating_sub(1);
        Ok(Self { engine, monitor, logs, unreadable: live.unreadable, open_log, ready, rolled })
    }

    /// It is an error if the database is dirty and the logs at hand could not make it clean.
    fn anchors(&mut self, path: &Path, header: &Header) -> Result<Anchors> {
        let name = path.display();
        let signature = &self.rolled.point.stream.signature;
        let database_signature = header.log_signature.word();
        let is_foreign = database_signature != *signature;
        if !header.is_dirty() {
            if is_foreign {
                self.rolled.warnings.push(format!(
                    "{name} has the log signature {database_signature}, and the logs have {signature}; \
                     being clean, it needs none"
                ));
            }
            return Ok(Anchors { start: self.ready, ready: self.ready });
        }
        let unrecoverable = |finding: String, code: Code| {
            Error::failed(format!("{name} is in the state {}, and {finding}", header.state_name))
                .code(code)
                .hint("It could not be recovered from such a backup. Take databases and logs from one instant.")
        };
        if is_foreign {
            let finding = format!("has the log signature {database_signature}, while the logs have {signature}");
            return Err(unrecoverable(finding, Code::WrongSignature));
        }
        let Some(required) = header.log_required else {
            return Err(unrecoverable("names no logs that would make it clean".into(), Code::BrokenSequence));
        };
        let present = self.present_generations();
        let missing = required.without(&present);
        if !missing.is_empty() {
            let missing = words::generations(&missing);
            return Err(match self.damage_among(required) {
                Some(error) => error.clone().within(format!("{name} requires {missing}")).hint(DISMOUNT_HINT),
                None => unrecoverable(format!("lacks its required {missing}"), Code::BrokenSequence),
            });
        }
        if self.was_written_with_another_log(header) {
            let finding = format!("was written with another generation {}", header.log_committed);
            return Err(unrecoverable(finding, Code::BrokenSequence));
        }
        let unbroken_to = present.iter().find(|range| range.contains(required.first)).map_or(0, |range| range.last);
        let ready = self.ready.min(unbroken_to).max(required.last.saturating_sub(1));
        Ok(Anchors { start: required.first - 1, ready })
    }

    /// The numbers of the closed logs, and of the open log if that is sound.
    fn present_generations(&self) -> Vec<Range> {
        let closed = self.logs.iter().map(|log| log.generation.number);
        let open = self.open_log.sound().map(|open| u64::from(open.log.generation));
        Range::merge(closed.chain(open).map(Range::single))
    }

    /// The error of an unreadable closed log in `required`, or else that of the open log.
    fn damage_among(&self, required: Range) -> Option<&Error> {
        let is_required =
            |path: &Path| matches!(Role::of(path), Role::Closed(number) if required.contains(number.into()));
        let closed = self.unreadable.iter().find(|(path, _)| is_required(path));
        closed.map(|(_, error)| error).or(self.open_log.error())
    }

    /// Whether the log that the database last committed to is another than the one that has that number here.
    fn was_written_with_another_log(&self, header: &Header) -> bool {
        let closed = self.logs.iter().find(|log| log.generation.number == u64::from(header.log_committed));
        let closed = closed.and_then(|log| Log::read_header(&log.path).ok());
        let open = self.open_log.sound().map(|open| &open.log).filter(|log| log.generation == header.log_committed);
        let Some(committed) = closed.as_ref().or(open) else { return false };
        header.log_committed_created.is_set() && committed.created != header.log_committed_created
    }

    /// Streams the open log, if it is sound and follows the closed log `ready`.
    fn stream_open_log(&self, header: &Header, ready: u64, sink: &mut dyn Sink) -> Result<Option<Part>> {
        let Some(SoundLog { path, log, bytes }) = self.open_log.sound() else { return Ok(None) };
        if u64::from(log.generation) != ready + 1 {
            return Ok(None);
        }
        // A change is harmless for a clean database: it is dismounted, and the others in its group may run on.
        if header.is_dirty() && fs::read(path).ok().as_ref() != Some(bytes) {
            return Err(changed_while_read(path));
        }
        let name = format!("{OPEN_FOLDER}/{}", path.file_name().unwrap_or_default().display());
        let modified = log.created.instant().unwrap_or_else(now);
        sink.begin(&FileInfo { name: name.clone(), size: bytes.len() as u64, modified })?;
        sink.write(bytes)?;
        sink.end()?;
        Ok(Some(Part { name, digest: blake3::hash(bytes).into() }))
    }
}

/// The generation of the open log. If its header cannot be read, the closed logs or else the databases imply it.
fn open_log_number(open: Option<&Log>, closed: &[LogFile], databases: &[Header]) -> u64 {
    let stated = open.map(|open| u64::from(open.generation));
    let after_closed = closed.last().map(|log| log.generation.number + 1);
    let last_consistent = databases.iter().map(|header| u64::from(header.last_consistent.position.generation())).max();
    stated.or(after_closed).or(last_consistent).unwrap_or(1)
}

/// The branch that generation `number` is on, in the history that leads to `point`.
fn branch_on_way_to(point: &Generation, number: u64) -> u32 {
    point.forks.iter().find(|fork| number < fork.next).map_or(point.stream.branch, |fork| fork.branch)
}

/// Notes in `rolled` if the logs no longer go on from the last backup.
fn note_break(rolled: &mut Rolled, known: Option<&Generation>) {
    let Generation { stream, forks, number, .. } = &rolled.point;
    let Some(known) = known.filter(|known| known.stream != *stream) else { return };
    if known.stream.signature != stream.signature {
        rolled.new_signature =
            Some(format!("the logs had the signature {}, and now have {}", known.stream.signature, stream.signature));
    } else if let Some(fork) = forks.last() {
        rolled.warnings.push(format!(
            "the storage group has been put back to before generation {} closed, \
             so its logs from there on are timeline {}",
            fork.next, stream.branch
        ));
    } else {
        rolled.warnings.push(format!(
            "a database was replaced, or the logs up to generation {number} do not follow the earlier ones; \
             earlier bases cannot roll forward into timeline {}",
            stream.branch
        ));
    }
}

impl Backup for Session<'_> {
    fn stream_database(&mut self, name: &str, sink: &mut dyn Sink) -> Result<Anchor> {
        let _span = debug_span!("stream_database", database = name).entered();
        let database =
            self.engine.database(name).ok_or_else(|| Error::failed(format!("there is no database `{name}`")))?;
        let path = self.engine.view.of(&database.path);
        let before = path.metadata().or_cannot("read", &path)?;
        let header = Header::read(&path)?;
        let Anchors { start, ready } = self.anchors(&path, &header)?;
        let companions = companions(self.engine, database, &header)?;
        let mut parts = vec![stream_file(&path, database.file.clone(), sink, self.monitor)?];
        for companion in companions {
            let stored_name = Path::new(&database.file).with_extension(companion.extension().unwrap_or_default());
            parts.push(stream_file(&companion, stored_name.to_string_lossy().into_owned(), sink, self.monitor)?);
        }
        let open_log = self.stream_open_log(&header, ready, sink)?;
        if has_changed(&path, &before) {
            return Err(changed_while_read(&path));
        }
        let mut hasher = blake3::Hasher::new();
        for part in parts.iter().chain(&open_log) {
            hasher.update(&part.digest.0);
        }
        let detail = Detail {
            parts,
            open_log,
            path: database.path.to_string_lossy().into_owned(),
            prefix: self.engine.settings.log_prefix.clone(),
            is_dirty: header.is_dirty(),
            owner: Owner::of(&before),
        };
        let Generation { stream, members, .. } = self.rolled.point.clone();
        let base = Base {
            database: name.to_owned(),
            stream,
            start,
            ready,
            digest: hasher.finalize().into(),
            detail: serde_json::json!(detail),
        };
        self.rolled.bases.push(base.clone());
        Ok(Anchor { base, closed: None, logged: true, members })
    }

    fn roll(mut self: Box<Self>) -> Result<Rolled> {
        if let OpenLog::Unreadable(error) = &self.open_log {
            self.rolled.warnings.push(format!("the open log is left out: {error}"));
        }
        self.rolled.closed &= LogDetail::of(&self.rolled.point).file.is_some();
        Ok(self.rolled)
    }
}
