//! The state of one source right now: the catalog's history, the media that are at hand, and the live logs.

use std::collections::BTreeSet;
use std::path::PathBuf;

use crate::config::Source;
use crate::engine::{DatabaseEngine, Engine, LogEnd, LogFile};
use crate::error::{Code, Error, Kind, Result};
use crate::model::{EventKind, Generation, HeldRun, History, MediumId, Monitor, Point, Range, StreamId};
use crate::ops::Workspace;
use crate::planner::Request;

pub struct LiveLog {
    pub point: Point,
    pub file: LogFile,
    /// Still the source's own, and not in the catalog.
    pub is_uncollected: bool,
    verified: bool,
}

pub struct SourceState {
    /// Without the live logs; see [`SourceState::with_live_logs`].
    pub history: History,
    /// Oldest first.
    pub live: Vec<LiveLog>,
    /// Files among the live logs that are damaged, or are not this source's.
    pub rejected: Vec<(PathBuf, Error)>,
    /// Whether the log that is still open goes on from the latest point, and can be had.
    pub has_open_log: bool,
    /// These two come with the uncollected logs.
    pub log_end: Option<LogEnd>,
    pub uncollected_warning: Option<String>,
}

impl SourceState {
    pub fn take(workspace: &Workspace, source: &Source, engine: &Engine) -> Result<Self> {
        let mut source_state = Self::sketch(workspace, source, engine)?;
        source_state.load(workspace, source, None).map(|()| source_state)
    }

    /// With the sets near the latest point, which is quick however many there are.
    pub fn take_recent(workspace: &Workspace, source: &Source, engine: &Engine) -> Result<Self> {
        let mut source_state = Self::sketch(workspace, source, engine)?;
        source_state.load(workspace, source, source_state.history.latest()).map(|()| source_state)
    }

    /// Adds the sets near a point, or all. The streams stay as they are, with the logs that are not in the catalog.
    pub fn load(&mut self, workspace: &Workspace, source: &Source, near: Option<Point>) -> Result<()> {
        self.adopt(workspace, workspace.catalog.history_near(&source.name, near)?);
        Ok(())
    }

    /// With the expired sets that are still on their media, as if they counted.
    pub fn take_with_expired(workspace: &Workspace, source: &Source, engine: &Engine) -> Result<Self> {
        let mut source_state = Self::sketch(workspace, source, engine)?;
        source_state.adopt(workspace, workspace.catalog.history_with_expired(&source.name)?);
        Ok(source_state)
    }

    fn adopt(&mut self, workspace: &Workspace, loaded: History) {
        self.history = History { streams: std::mem::take(&mut self.history.streams), ..loaded };
        workspace.look_for_media(&mut self.history);
    }

    /// For all databases. None if the source has no generation yet.
    pub fn latest<'a>(&self, without: &'a BTreeSet<MediumId>) -> Option<Request<'a>> {
        Some(Request { needs_open_log: !self.has_open_log, ..Request::new(self.history.latest()?, &[], without) })
    }

    /// Without any sets. Also catalogs generations that a killed run closed but did not record.
    pub fn sketch(workspace: &Workspace, source: &Source, engine: &Engine) -> Result<Self> {
        // Logs first: one that is truncated after this is then sure to be on a medium in the history.
        let found = engine.live_logs()?;
        let mut history = workspace.revealed_streams(&source.name, &engine.databases())?;
        let (mut admitted, mut rejected, mut new) = (Vec::new(), found.unreadable, Vec::new());
        for file in found.logs {
            workspace.prefer_rewritten_log(source, &history, &file.generation)?;
            match is_known(workspace, &history, &file, found.signature.as_deref()) {
                Ok(known) => {
                    new.extend((!known).then(|| file.generation.clone()));
                    admitted.push(file);
                }
                Err(error) if error.code.is_some() => rejected.push((file.path, error)),
                Err(error) => return Err(error),
            }
        }
        if !new.is_empty() {
            workspace.catalog.add_generations(&source.name, source.kind(), &new.iter().collect::<Vec<_>>())?;
            history = workspace.catalog.streams(&source.name)?;
        }
        let mut seen = BTreeSet::new();
        let live = admitted.into_iter().filter_map(|file| {
            let point =
                Point { stream: history.stream_named(&file.generation.stream)?.id, number: file.generation.number };
            seen.insert((point.stream, point.number)).then_some(LiveLog {
                point,
                file,
                is_uncollected: false,
                verified: false,
            })
        });
        let next = history.streams.last().map(|stream| (stream.name.signature.clone(), stream.known.last + 1));
        let has_open_log = next.is_some() && found.open_log == next;
        Ok(Self { live: live.collect(), has_open_log, history, rejected, log_end: None, uncollected_warning: None })
    }

    /// Adds what the source has written since its last roll. If that cannot be read, the plan does without and says so.
    pub fn add_uncollected(&mut self, workspace: &Workspace, engine: &Engine) -> Result<()> {
        let Some(server) = engine.server() else { return Ok(()) };
        let Some(known) = self.newest(workspace)? else { return Ok(()) };
        let found = server.uncollected_logs(&known)?;
        self.rejected.extend(found.unreadable);
        self.log_end = found.end;
        self.uncollected_warning = found.warning;
        for file in found.tails {
            let stream = self.history.extend_to(&file.generation, false);
            let point = Point { stream, number: file.generation.number };
            if workspace.catalog.generation(point)?.is_none() {
                self.admit(LiveLog { point, file, is_uncollected: true, verified: false });
            }
        }
        for file in found.logs {
            let stream = self.history.extend_to(&file.generation, !found.is_superseded);
            let point = Point { stream, number: file.generation.number };
            self.admit(LiveLog { point, file, is_uncollected: true, verified: true });
        }
        Ok(())
    }

    pub fn uncollected(&self, stream: StreamId) -> impl DoubleEndedIterator<Item = &LiveLog> {
        self.live.iter().filter(move |log| log.is_uncollected && log.point.stream == stream)
    }

    fn admit(&mut self, log: LiveLog) {
        if self.live.iter().all(|known| known.point != log.point) {
            self.live.push(log);
        }
    }

    /// The next generation of the stream that more than the number is known of.
    pub fn next_generation(&self, workspace: &Workspace, after: Point) -> Result<Option<Generation>> {
        let live = self.live.iter().map(|log| log.point).filter(|point| point.stream == after.stream && *point > after);
        let number = live.map(|point| point.number).chain(workspace.catalog.next_generation(after)?).min();
        number.map_or(Ok(None), |number| self.generation(workspace, Point { number, ..after }))
    }

    /// From the catalog, or from among the uncollected logs.
    pub fn generation(&self, workspace: &Workspace, point: Point) -> Result<Option<Generation>> {
        let point = self.history.own_point(point);
        let live = || self.live.iter().find(|log| log.point == point).map(|log| log.file.generation.clone());
        Ok(workspace.catalog.generation(point)?.or_else(live))
    }

    pub fn with_live_logs(&self) -> History {
        let mut history = self.history.clone();
        let run =
            |log: &LiveLog| HeldRun::on_disk(log.point.stream, Range::single(log.point.number), None, log.file.size);
        history.runs.extend(self.live.iter().map(run));
        history
    }

    /// Reads the chosen live logs through and rejects the damaged ones. Returns whether all were sound.
    pub fn verify(&mut self, engine: &Engine, chosen: impl Fn(Point) -> bool, monitor: &dyn Monitor) -> Result<bool> {
        let engine = match engine {
            Engine::Databases(engine) => engine,
            Engine::Tree(_) => return Ok(true),
        };
        let is_due = |log: &LiveLog| !log.verified && chosen(log.point);
        let bytes: u64 = self.live.iter().filter(|log| is_due(log)).map(|log| log.file.size).sum();
        monitor.task("Checking live logs", Some(bytes));
        let before = self.rejected.len();
        for mut log in std::mem::take(&mut self.live) {
            if is_due(&log) {
                monitor.check()?;
                monitor.advance(log.file.size);
                if let Err(error) = engine.check_log(&log.file.path, &log.file.generation) {
                    self.rejected.push((log.file.path, error));
                    continue;
                }
                log.verified = true;
            }
            self.live.push(log);
        }
        Ok(self.rejected.len() == before)
    }

    /// Moves rejected logs out of the way, so that each is reported once. Returns a warning for each.
    pub fn set_aside_rejected(
        &self,
        workspace: &Workspace,
        source: &Source,
        engine: &dyn DatabaseEngine,
    ) -> Vec<String> {
        let set_aside = |(path, error): &(PathBuf, Error)| {
            // One that merely could not be opened may be fine tomorrow.
            let moved =
                (error.kind == Kind::Damaged || error.code.is_some()).then(|| engine.set_aside(path).ok()).flatten();
            let fate = moved.map_or("it is left out".to_owned(), |path| format!("it is now {}", path.display()));
            let warning = format!("a live log cannot be used: {error}; {fate}");
            workspace.event(EventKind::LiveLogUnusable, Some(&source.name), None, &warning);
            warning
        };
        self.rejected.iter().map(set_aside).collect()
    }

    pub fn has_foreign_log(&self) -> bool {
        self.rejected.iter().any(|(_, error)| error.code == Some(Code::WrongSignature))
    }

    pub fn newest(&self, workspace: &Workspace) -> Result<Option<Generation>> {
        let newest = self.history.streams.iter().rev().map(|stream| workspace.catalog.newest_generation(stream.id));
        newest.filter_map(Result::transpose).next().transpose()
    }
}

/// Whether the catalog has this log already. It is an error if the log cannot be the source's.
fn is_known(workspace: &Workspace, history: &History, file: &LogFile, signature: Option<&str>) -> Result<bool> {
    let Generation { stream, number, digest, parent, .. } = &file.generation;
    let path = file.path.display();
    let Some(known) = history.stream_named(stream) else {
        let is_related = history.streams.iter().any(|other| other.name.signature == stream.signature);
        if history.streams.is_empty() || is_related || signature == Some(&stream.signature) {
            return Ok(false);
        }
        return Err(Error::failed(format!("{path} has the signature {stream}, which is not this source's"))
            .code(Code::WrongSignature));
    };
    let recorded = |number: u64| workspace.catalog.generation(Point { stream: known.id, number });
    let (is_known, fits) = match (recorded(*number)?, parent) {
        (Some(own), _) => (true, own.digest == *digest),
        (None, Some(parent)) => (false, recorded(parent.number)?.is_none_or(|own| own.digest == parent.digest)),
        (None, None) => (false, true),
    };
    if fits {
        return Ok(is_known);
    }
    Err(Error::failed(format!("{path} is not the generation {number} that the catalog knows"))
        .code(Code::BrokenSequence))
}
