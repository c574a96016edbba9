//! A backup of a storage group that stands still.
//!
//! Its point is the last closed log. What the databases hold beyond that is in the open log, so each base takes a copy
//! of that along, apart from the generations: the closed log of that number will have more in it.

use std::fs::{self, Metadata};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::branches::LogDetail;
use super::database::{self, Header};
use super::detail::{Detail, OPEN_FOLDER, Part};
use super::log::Log;
use super::{Ese, find_file};
use crate::config::Database;
use crate::engine::incoming::Owner;
use crate::engine::{Backup, LogFile, Rolled};
use crate::error::{Code, Error, IoContext, Result};
use crate::model::{Anchor, Base, FileInfo, Generation, Monitor, Range, Sink, now, words};
use crate::sys::durable;

const STAND_STILL: &str = "Dismount the storage group, or back it up from a snapshot: see docs/ese.md.";

pub struct Session<'a> {
    engine: &'a Ese<'a>,
    monitor: &'a dyn Monitor,
    /// The closed logs on the way to the point.
    logs: Vec<LogFile>,
    unreadable: Vec<(PathBuf, Error)>,
    /// None if there is none; an error if it is damaged.
    open: Option<Result<(PathBuf, Log, Vec<u8>)>>,
    /// The last closed log that goes with the databases. The live folder may have later ones.
    ready: u64,
    rolled: Rolled,
}

fn has_changed(path: &Path, before: &Metadata) -> bool {
    let marks =
        |file: &Metadata| (file.ino(), file.len(), file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec());
    !path.metadata().is_ok_and(|now| marks(&now) == marks(before))
}

fn changed(path: &Path) -> Error {
    Error::failed(format!("{} changed while it was being read", path.display())).hint(STAND_STILL)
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
        let (mut headers, mut unread) = (Vec::new(), Vec::new());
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

        let header = engine.open_header();
        let open =
            header.as_ref().map(|(path, _)| Log::read_sound(path).map(|(log, bytes)| (path.clone(), log, bytes)));
        let header = header.and_then(|(_, header)| header.ok());
        let after_closed = logs.last().map(|log| log.generation.number + 1);
        let consistent = headers.iter().map(|own| u64::from(own.last_consistent.position.generation())).max();
        let number = header.as_ref().map(|open| open.generation.into()).or(after_closed).or(consistent).unwrap_or(1);
        let point = match logs.last().filter(|_| logs.iter().any(|log| log.generation.number == number)) {
            // The engine has closed it since the snapshot.
            Some(newest) => newest.generation.clone(),
            None => {
                let time = header.as_ref().and_then(|open| open.created.instant()).unwrap_or_else(now);
                branches.point_before(&signature, number, header.map(|open| open.previous_link()).as_ref(), time)?
            }
        };
        logs.retain(|log| {
            let Generation { stream, number, .. } = &log.generation;
            stream.branch
                == point.forks.iter().find(|fork| *number < fork.next).map_or(point.stream.branch, |fork| fork.branch)
        });
        let mut rolled = Rolled {
            closed: known.is_none_or(|known| (&known.stream, known.number) != (&point.stream, point.number)),
            point,
            bases: Vec::new(),
            unread,
            sizes: Vec::new(),
            new_signature: None,
            warnings: Vec::new(),
        };
        note_break(&mut rolled, known);
        Ok(Self { engine, monitor, logs, unreadable: live.unreadable, open, ready: number.saturating_sub(1), rolled })
    }

    fn sound_open_log(&self) -> Option<&(PathBuf, Log, Vec<u8>)> {
        self.open.as_ref()?.as_ref().ok()
    }

    /// The first and the last closed log that a base needs, less one for the first.
    fn anchors(&mut self, path: &Path, header: &Header) -> Result<(u64, u64)> {
        let (name, signature) = (path.display(), &self.rolled.point.stream.signature);
        let is_foreign = header.log_signature.word() != *signature;
        if !header.is_dirty() {
            self.rolled.warnings.extend(is_foreign.then(|| {
                format!(
                    "{name} has the log signature {}, and the logs have {signature}; being clean, it needs none",
                    header.log_signature.word()
                )
            }));
            return Ok((self.ready, self.ready));
        }
        let lacks = |finding: String, code: Code| {
            Error::failed(format!("{name} is in the state {}, and {finding}", header.state_name))
                .code(code)
                .hint("It could not be recovered from such a backup. Take databases and logs from one instant.")
        };
        if is_foreign {
            let finding =
                format!("has the log signature {}, while the logs have {signature}", header.log_signature.word());
            return Err(lacks(finding, Code::WrongSignature));
        }
        let required = header
            .log_required
            .ok_or_else(|| lacks("names no logs that would make it clean".into(), Code::BrokenSequence))?;
        let open = self.sound_open_log().map(|(_, log, _)| log);
        let numbers = self.logs.iter().map(|log| log.generation.number).chain(open.map(|open| open.generation.into()));
        let present = Range::merge(numbers.map(Range::single));
        if let Some(missing) = Some(required.without(&present)).filter(|missing| !missing.is_empty()) {
            let is_required = |path: &PathBuf| matches!(super::log::Role::of(path), super::log::Role::Closed(number) if required.contains(number.into()));
            let damage = self.unreadable.iter().find(|(path, _)| is_required(path)).map(|(_, error)| error);
            return Err(match damage.or(self.open.as_ref().and_then(|open| open.as_ref().err())) {
                Some(error) => {
                    error.clone().within(format!("{name} requires {}", words::generations(&missing))).hint(STAND_STILL)
                }
                None => lacks(format!("lacks its required {}", words::generations(&missing)), Code::BrokenSequence),
            });
        }
        let committed = self.logs.iter().find(|log| log.generation.number == u64::from(header.log_committed));
        let committed = committed.and_then(|log| Log::read_header(&log.path).ok());
        let committed = committed.as_ref().or(open.filter(|open| open.generation == header.log_committed));
        if committed
            .is_some_and(|log| header.log_committed_created.is_set() && log.created != header.log_committed_created)
        {
            return Err(lacks(
                format!("was written with another generation {}", header.log_committed),
                Code::BrokenSequence,
            ));
        }
        let unbroken = present.iter().find(|range| range.contains(required.first)).map_or(0, |range| range.last);
        Ok((required.first - 1, self.ready.min(unbroken).max(required.last.saturating_sub(1))))
    }

    /// The streaming file that its header calls for, and a patch file if there is one.
    fn companions(&self, database: &Database, header: &Header) -> Result<Vec<PathBuf>> {
        let (view, stem) = (&self.engine.view, database.path.file_stem().unwrap_or_default().to_string_lossy());
        let own_folder = view.of(durable::parent(&database.path));
        let folder = self.engine.settings.streaming_dir.as_ref().map_or(own_folder.clone(), |folder| view.of(folder));
        let streaming = find_file(&folder, &format!("{stem}.stm"));
        let mismatch = |finding: String| {
            Error::failed(format!("{} {finding}", database.path.display())).code(Code::WrongSignature).hint(
                "A database and its streaming file are of use only together. If it lies elsewhere, set streaming_dir.",
            )
        };
        match (header.streaming_signature, &streaming) {
            (Some(_), None) => {
                return Err(mismatch(format!("has a streaming file, and {} has no {stem}.stm", folder.display())));
            }
            (Some(expected), Some(path)) => {
                let own = Header::read(path)?;
                let signatures = [Some(own.signature), own.streaming_signature];
                if !own.is_streaming_file || !signatures.contains(&Some(expected)) {
                    return Err(mismatch(format!("and {} are no pair: their signatures differ", path.display())));
                }
            }
            (None, _) => {}
        }
        Ok(streaming.into_iter().chain(find_file(&own_folder, &format!("{stem}.pat"))).collect())
    }

    /// Pages are checked in any file that has an ESE header.
    fn stream_file(&self, path: &Path, name: String, sink: &mut dyn Sink) -> Result<Part> {
        let (before, mut hasher) = (path.metadata().or_cannot("read", path)?, blake3::Hasher::new());
        sink.begin(&FileInfo {
            name: name.clone(),
            size: before.len(),
            modified: before.modified().map_or_else(|_| now(), Into::into),
        })?;
        let mut take = |bytes: &[u8]| {
            hasher.update(bytes);
            sink.write(bytes)
        };
        let read = if database::is_database(path) && !super::has_extension(path, &["pat"]) {
            let damaged = |problem: &String| {
                Error::damaged(format!("{} is damaged: {problem}", path.display()))
                    .code(Code::ReadVerifyFailure)
                    .hint("Restore it from the last good backup. `lastset inspect` counts the bad pages.")
            };
            database::scan(path, self.monitor, |page, problems| {
                problems.first().map_or_else(|| take(page), |first| Err(damaged(first)))
            })
            .map(drop)
        } else {
            let (mut file, mut buffer) = (fs::File::open(path).or_cannot("open", path)?, vec![0; 1 << 20]);
            std::iter::from_fn(|| match file.read(&mut buffer).or_cannot("read", path) {
                Ok(0) => None,
                count => Some(count.and_then(|count| take(&buffer[..count]))),
            })
            .collect()
        };
        if has_changed(path, &before) {
            return Err(changed(path));
        }
        read.and_then(|()| sink.end()).map(|()| Part { name, digest: hasher.finalize().into() })
    }
}

/// Says so if the logs no longer go on from the last backup.
fn note_break(rolled: &mut Rolled, known: Option<&Generation>) {
    let Generation { stream, forks, number, .. } = &rolled.point;
    match (known.filter(|known| known.stream != *stream), forks.last()) {
        (None, _) => {}
        (Some(known), _) if known.stream.signature != stream.signature => {
            rolled.new_signature = Some(format!("the logs had the signature {}, and now have {}", known.stream.signature, stream.signature));
        }
        (Some(_), Some(fork)) => rolled.warnings.push(format!(
            "the storage group has been put back to before generation {} closed, so its logs from there on are timeline {}",
            fork.next, stream.branch
        )),
        (Some(_), None) => rolled.warnings.push(format!(
            "a database was replaced, or the logs up to generation {number} do not follow the earlier ones; earlier bases cannot roll \
             forward into timeline {}",
            stream.branch
        )),
    }
}

impl Backup for Session<'_> {
    fn stream_database(&mut self, name: &str, sink: &mut dyn Sink) -> Result<Anchor> {
        let database =
            self.engine.database(name).ok_or_else(|| Error::failed(format!("there is no database `{name}`")))?;
        let path = self.engine.view.of(&database.path);
        let (before, header) = (path.metadata().or_cannot("read", &path)?, Header::read(&path)?);
        let (start, ready) = self.anchors(&path, &header)?;
        let mut parts = Vec::new();
        let companions = self.companions(database, &header)?;
        parts.push(self.stream_file(&path, database.file.clone(), sink)?);
        for companion in companions {
            let own = Path::new(&database.file).with_extension(companion.extension().unwrap_or_default());
            parts.push(self.stream_file(&companion, own.to_string_lossy().into_owned(), sink)?);
        }
        let mut open_log = None;
        if let Some((path, log, bytes)) =
            self.sound_open_log().filter(|(_, log, _)| u64::from(log.generation) == ready + 1)
        {
            // A dismounted database may have neighbours that run on.
            if header.is_dirty() && fs::read(path).ok().as_ref() != Some(bytes) {
                return Err(changed(path));
            }
            let name = format!("{OPEN_FOLDER}/{}", path.file_name().unwrap_or_default().display());
            sink.begin(&FileInfo {
                name: name.clone(),
                size: bytes.len() as u64,
                modified: log.created.instant().unwrap_or_else(now),
            })?;
            sink.write(bytes).and_then(|()| sink.end())?;
            open_log = Some(Part { name, digest: blake3::hash(bytes).into() });
        }
        if has_changed(&path, &before) {
            return Err(changed(&path));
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
        if let Some(Err(error)) = &self.open {
            self.rolled.warnings.push(format!("the open log is left out: {error}"));
        }
        self.rolled.closed &= LogDetail::of(&self.rolled.point).file.is_some();
        Ok(self.rolled)
    }
}
