//! The state of one source right now: the catalog's history, the media that can be reached, and the live logs.

use std::collections::BTreeSet;
use std::mem;
use std::path::PathBuf;

use tracing::debug;

use crate::config::Source;
use crate::engine::{DatabaseEngine, Engine, LogEnd, LogFile};
use crate::error::{Code, Error, Kind, Result};
use crate::model::{EventKind, Generation, HeldRun, History, MediumId, Monitor, Point, Range, StreamId};
use crate::ops::Workspace;
use crate::ops::keys;
use crate::ops::state::availability;
use crate::ops::state::clashes;
use crate::planner::Request;

pub struct LiveLog {
    pub point: Point,
    pub file: LogFile,
    /// Whether only the source has this log so far, so that it is not in the catalog.
    pub is_uncollected: bool,
    is_verified: bool,
}

pub struct SourceState {
    /// The history without the live logs; see [`SourceState::with_live_logs`].
    pub history: History,
    /// Oldest first.
    pub live: Vec<LiveLog>,
    /// Files among the live logs that are damaged, or are not this source's.
    pub rejected: Vec<(PathBuf, Error)>,
    /// Whether the open log continues from the latest point, and is available.
    pub has_open_log: bool,
    /// Set by [`SourceState::add_uncollected`], as is `uncollected_warning`.
    pub log_end: Option<LogEnd>,
    pub uncollected_warning: Option<String>,
}

impl SourceState {
    /// The state with all sets of the source.
    pub fn take(workspace: &Workspace, source: &Source, engine: &Engine) -> Result<Self> {
        let mut source_state = Self::without_sets(workspace, source, engine)?;
        source_state.load(workspace, source, None)?;
        Ok(source_state)
    }

    /// The state with only the sets near the latest point. This is quick however many sets there are.
    pub fn take_recent(workspace: &Workspace, source: &Source, engine: &Engine) -> Result<Self> {
        let mut source_state = Self::without_sets(workspace, source, engine)?;
        source_state.load(workspace, source, source_state.history.latest())?;
        Ok(source_state)
    }

    /// Loads the sets near a point, or all sets. The streams are kept, since they may include uncollected logs.
    pub fn load(&mut self, workspace: &Workspace, source: &Source, near: Option<Point>) -> Result<()> {
        self.replace_sets(workspace, workspace.catalog.history_near(&source.name, near)?);
        Ok(())
    }

    /// The state in which the expired sets that are still on their media count too.
    pub fn take_with_expired(workspace: &Workspace, source: &Source, engine: &Engine) -> Result<Self> {
        let mut source_state = Self::without_sets(workspace, source, engine)?;
        source_state.replace_sets(workspace, workspace.catalog.history_with_expired(&source.name)?);
        Ok(source_state)
    }

    fn replace_sets(&mut self, workspace: &Workspace, loaded: History) {
        self.history = History { streams: mem::take(&mut self.history.streams), ..loaded };
        availability::look_for_media(workspace, &mut self.history);
    }

    /// A request to restore all databases to the latest point. None if the source has no generation yet.
    pub fn latest<'a>(&self, without: &'a BTreeSet<MediumId>) -> Option<Request<'a>> {
        Some(Request { needs_open_log: !self.has_open_log, ..Request::new(self.history.latest()?, &[], without) })
    }

    /// The state without any sets. This also catalogs the generations that a killed run closed but did not record.
    pub fn without_sets(workspace: &Workspace, source: &Source, engine: &Engine) -> Result<Self> {
        // The logs are listed before the history is read. A log that is truncated in between is then sure to be on a
        // medium in the history.
        let live_logs = engine.live_logs()?;
        let mut history = keys::revealed_streams(workspace, &source.name, &engine.databases())?;
        let mut accepted = Vec::new();
        let mut rejected = live_logs.unreadable;
        let mut uncataloged = Vec::new();
        for file in live_logs.logs {
            clashes::prefer_rewritten_log(workspace, source, &history, &file.generation)?;
            match is_cataloged(workspace, &history, &file, live_logs.signature.as_deref()) {
                Ok(true) => accepted.push(file),
                Ok(false) => {
                    uncataloged.push(file.generation.clone());
                    accepted.push(file);
                }
                Err(error) if error.code.is_some() => rejected.push((file.path, error)),
                Err(error) => return Err(error),
            }
        }
        if !uncataloged.is_empty() {
            debug!(source = %source.name, count = uncataloged.len(), "cataloging live logs");
            let generations: Vec<&Generation> = uncataloged.iter().collect();
            workspace.catalog.add_generations(&source.name, source.kind(), &generations)?;
            history = workspace.catalog.streams(&source.name)?;
        }
        let live = one_log_per_point(&history, accepted);
        let next_log = history.streams.last().map(|stream| (stream.name.signature.clone(), stream.known.last + 1));
        let has_open_log = next_log.is_some() && live_logs.open_log == next_log;
        Ok(Self { live, has_open_log, history, rejected, log_end: None, uncollected_warning: None })
    }

    /// Adds the logs that the source has written since its last roll. If they cannot be read, `uncollected_warning`
    /// says so, and a plan does without them.
    pub fn add_uncollected(&mut self, workspace: &Workspace, engine: &Engine) -> Result<()> {
        let Some(server) = engine.server() else { return Ok(()) };
        let Some(known) = self.newest(workspace)? else { return Ok(()) };
        let uncollected = server.uncollected_logs(&known)?;
        self.rejected.extend(uncollected.unreadable);
        self.log_end = uncollected.end;
        self.uncollected_warning = uncollected.warning;
        for file in uncollected.tails {
            let stream = self.history.extend_to(&file.generation, false);
            let point = Point { stream, number: file.generation.number };
            if workspace.catalog.generation(point)?.is_none() {
                self.add_live_log(LiveLog { point, file, is_uncollected: true, is_verified: false });
            }
        }
        for file in uncollected.logs {
            let stream = self.history.extend_to(&file.generation, !uncollected.is_superseded);
            let point = Point { stream, number: file.generation.number };
            self.add_live_log(LiveLog { point, file, is_uncollected: true, is_verified: true });
        }
        Ok(())
    }

    pub fn uncollected(&self, stream: StreamId) -> impl DoubleEndedIterator<Item = &LiveLog> {
        self.live.iter().filter(move |log| log.is_uncollected && log.point.stream == stream)
    }

    fn add_live_log(&mut self, log: LiveLog) {
        if self.live.iter().all(|known| known.point != log.point) {
            self.live.push(log);
        }
    }

    /// The next generation in the stream of which the catalog or a live log has a full record, not just the number.
    pub fn next_generation(&self, workspace: &Workspace, after: Point) -> Result<Option<Generation>> {
        let live = self.live.iter().map(|log| log.point).filter(|point| point.stream == after.stream && *point > after);
        let number = live.map(|point| point.number).chain(workspace.catalog.next_generation(after)?).min();
        let Some(number) = number else { return Ok(None) };
        self.generation(workspace, Point { number, ..after })
    }

    /// Looks a generation up in the catalog, and then among the uncollected logs.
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
        let needs_check = |log: &LiveLog| !log.is_verified && chosen(log.point);
        let bytes: u64 = self.live.iter().filter(|log| needs_check(log)).map(|log| log.file.size).sum();
        monitor.task("Checking live logs", Some(bytes));
        let rejected_before = self.rejected.len();
        for mut log in mem::take(&mut self.live) {
            if needs_check(&log) {
                monitor.check()?;
                monitor.advance(log.file.size);
                if let Err(error) = engine.check_log(&log.file.path, &log.file.generation) {
                    self.rejected.push((log.file.path, error));
                    continue;
                }
                log.is_verified = true;
            }
            self.live.push(log);
        }
        Ok(self.rejected.len() == rejected_before)
    }

    /// Moves rejected logs out of the way, so that each is reported once. Returns a warning for each.
    pub fn set_aside_rejected(
        &self,
        workspace: &Workspace,
        source: &Source,
        engine: &dyn DatabaseEngine,
    ) -> Vec<String> {
        let mut warnings = Vec::new();
        for (path, error) in &self.rejected {
            // A log that merely could not be opened may be fine tomorrow, so it stays.
            let is_unusable = error.kind == Kind::Damaged || error.code.is_some();
            let fate = if is_unusable && let Ok(new_path) = engine.set_aside(path) {
                debug!(path = %new_path.display(), "set an unusable live log aside");
                format!("it is now {}", new_path.display())
            } else {
                "it is left out".to_owned()
            };
            let warning = format!("a live log cannot be used: {error}; {fate}");
            workspace.event(EventKind::LiveLogUnusable, Some(&source.name), None, &warning);
            warnings.push(warning);
        }
        warnings
    }

    pub fn has_foreign_log(&self) -> bool {
        self.rejected.iter().any(|(_, error)| error.code == Some(Code::WrongSignature))
    }

    /// The newest generation that the catalog has a full record of.
    pub fn newest(&self, workspace: &Workspace) -> Result<Option<Generation>> {
        for stream in self.history.streams.iter().rev() {
            if let Some(generation) = workspace.catalog.newest_generation(stream.id)? {
                return Ok(Some(generation));
            }
        }
        Ok(None)
    }
}

/// Gives each log file its point. Of several files for one point, the first is kept.
fn one_log_per_point(history: &History, files: Vec<LogFile>) -> Vec<LiveLog> {
    let mut seen = BTreeSet::new();
    let mut live = Vec::new();
    for file in files {
        let Some(stream) = history.stream_named(&file.generation.stream) else { continue };
        let point = Point { stream: stream.id, number: file.generation.number };
        if seen.insert(point) {
            live.push(LiveLog { point, file, is_uncollected: false, is_verified: false });
        }
    }
    live
}

/// Whether the catalog has this log already. It is an error if the log cannot be the source's.
fn is_cataloged(workspace: &Workspace, history: &History, file: &LogFile, signature: Option<&str>) -> Result<bool> {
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
    let same_number = recorded(*number)?;
    let fits = match (&same_number, parent) {
        (Some(generation), _) => generation.digest == *digest,
        (None, Some(parent)) => recorded(parent.number)?.is_none_or(|generation| generation.digest == parent.digest),
        (None, None) => true,
    };
    if fits {
        return Ok(same_number.is_some());
    }
    Err(Error::failed(format!("{path} is not the generation {number} that the catalog knows"))
        .code(Code::BrokenSequence))
}
