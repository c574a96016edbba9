//! The state of one source right now: the catalog's history, the media that can be reached, and the live logs.

use std::collections::BTreeSet;
use std::mem;
use std::path::PathBuf;

use tracing::debug;

use crate::config::Source;
use crate::engine::{DatabaseEngine, Engine, LogEnd, LogFile};
use crate::error::{Code, Error, Kind, Result};
use crate::lock::Latch;
use crate::model::{EventKind, Generation, HeldRun, History, Holder, MediumId, Monitor, Point, Range, StreamId};
use crate::ops::Workspace;
use crate::ops::keys;
use crate::ops::state::availability;
use crate::ops::state::intake::Intake;
use crate::planner::Request;

pub struct LiveLog {
    pub point: Point,
    pub file: LogFile,
    /// Whether only the source has this log so far, so that it is not in the catalog.
    pub is_uncollected: bool,
    /// Whether it is an open segment that only media have, in pieces. It then has no file.
    pub is_in_pieces: bool,
    is_verified: bool,
}

impl LiveLog {
    pub fn run(&self) -> HeldRun {
        let holder = Holder { bytes: self.file.size, ..Holder::default() };
        HeldRun::of_log(self.point.stream, self.point.number, self.file.generation.span.as_ref(), holder)
    }

    /// Whether a plan that ends at `end`, and takes `ranges` from the live logs, has a use for this log.
    pub fn is_on_way(&self, history: &History, end: Option<Point>, ranges: &[Range]) -> bool {
        history.is_any_on_way(end, ranges, self.point.stream, self.file.generation.points())
    }
}

pub struct SourceState {
    /// The history without the live logs; see [`SourceState::with_live_logs`].
    pub history: History,
    /// Oldest first.
    pub live: Vec<LiveLog>,
    /// The logs of following, in the order of their last generations. Restores use them, and backups do not.
    pub followed: Vec<LiveLog>,
    /// Files among the live logs that are damaged, or are not this source's.
    pub rejected: Vec<(PathBuf, Error)>,
    /// Whether the open log continues from the latest point, and is available.
    pub has_open_log: bool,
    /// The open segments that a follower has streamed more of than can be read.
    pub damaged_streamed: Vec<LogFile>,
    /// Set by [`SourceState::add_uncollected`], as are `damaged_streamed` and `uncollected_warning`.
    pub log_end: Option<LogEnd>,
    pub uncollected_warning: Option<String>,
    /// Keeps a follower from removing the logs and the sets that this state has.
    pin: Option<Latch>,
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
        let pin = engine.followed().and_then(|_| workspace.follow_locks(&source.name).pin());
        // The logs are listed before the history is read. A log that is truncated in between is then sure to be on a
        // medium in the history.
        let live_logs = engine.live_logs()?;
        let followed_logs = engine.followed_logs()?;
        let mut history = keys::revealed_streams(workspace, &source.name, &engine.databases())?;
        let mut rejected = live_logs.unreadable;
        rejected.extend(followed_logs.unreadable);
        let signature = live_logs.signature.as_deref();
        let mut intake = Intake { workspace, source, engine, history: &history, signature, rejected, new: Vec::new() };
        let live_files = intake.accept(live_logs.logs)?;
        let mut followed_files = intake.accept(followed_logs.logs)?;
        let Intake { rejected, new, .. } = intake;
        if !new.is_empty() {
            debug!(source = %source.name, count = new.len(), "cataloging live logs");
            workspace.catalog.add_generations(&source.name, source.kind(), &Vec::from_iter(&new))?;
            history = workspace.catalog.streams(&source.name)?;
        }
        // The follower may have closed and shipped a generation since its logs were listed.
        if let Some(engine) = engine.followed().filter(|_| pin.is_some()) {
            let listed = followed_files.last().map_or(0, |file| file.generation.number);
            let mut later = engine.followed_logs_after(listed)?.logs;
            later.retain(|file| {
                let is_known = history.latest().is_some_and(|latest| file.generation.number <= latest.number);
                is_known && rejected.iter().all(|(path, _)| *path != file.path)
            });
            followed_files.extend(later);
        }
        let mut live = with_points(&history, live_files);
        // Of several files for one point, the first is kept.
        let mut seen = BTreeSet::new();
        live.retain(|log| seen.insert(log.point));
        let followed = with_points(&history, followed_files);
        let next_log = history.streams.last().map(|stream| (stream.name.signature.clone(), stream.known.last + 1));
        let has_open_log = next_log.is_some() && live_logs.open_log == next_log;
        Ok(Self {
            live,
            followed,
            has_open_log,
            history,
            rejected,
            damaged_streamed: Vec::new(),
            log_end: None,
            uncollected_warning: None,
            pin,
        })
    }

    /// Lets a follower remove logs and sets again, for a caller that takes long and does not rely on those.
    pub fn unpin(&mut self) {
        self.pin = None;
    }

    /// The live logs and the followed ones.
    pub fn logs_on_disk(&self) -> impl Iterator<Item = &LiveLog> {
        self.live.iter().chain(&self.followed)
    }

    /// Adds the logs that the source has written since its last roll. If they cannot be read, `uncollected_warning`
    /// says so, and a plan does without them.
    pub fn add_uncollected(&mut self, workspace: &Workspace, engine: &Engine) -> Result<()> {
        let Some(server) = engine.server() else { return Ok(()) };
        let Some(known) = self.newest(workspace)? else { return Ok(()) };
        let uncollected = server.uncollected_logs(&known)?;
        self.rejected.extend(uncollected.unreadable);
        self.log_end = uncollected.end;
        self.damaged_streamed = uncollected.damaged_streamed;
        self.uncollected_warning = uncollected.warning;
        for file in uncollected.tails {
            let stream = self.history.extend_to(&file.generation, false);
            let point = Point { stream, number: file.generation.number };
            if workspace.catalog.generation(point)?.is_none() {
                self.add_live_log(LiveLog {
                    point,
                    file,
                    is_uncollected: true,
                    is_in_pieces: false,
                    is_verified: false,
                });
            }
        }
        for file in uncollected.logs {
            let stream = self.history.extend_to(&file.generation, !uncollected.is_superseded);
            let point = Point { stream, number: file.generation.number };
            self.add_live_log(LiveLog { point, file, is_uncollected: true, is_in_pieces: false, is_verified: true });
        }
        for file in uncollected.streamed {
            let Some(stream) = self.history.stream_named(&file.generation.stream) else { continue };
            let point = Point { stream: stream.id, number: file.generation.number };
            match workspace.catalog.generation(point)? {
                // The follower has closed the segment since the live logs were listed.
                Some(closed) if closed.digest == file.generation.digest => {
                    self.history.extend_to(&closed, false);
                    self.add_live_log(LiveLog {
                        point,
                        file,
                        is_uncollected: true,
                        is_in_pieces: false,
                        is_verified: true,
                    });
                }
                Some(_) => {}
                None => self.add_open_segment(file, false),
            }
        }
        Ok(())
    }

    /// Adds the open segments that a follower has shipped pieces of, where this machine has less of them.
    pub fn add_shipped_pieces(&mut self, workspace: &Workspace, source: &Source) -> Result<()> {
        for generation in workspace.catalog.open_segments(&source.name)? {
            self.add_open_segment(LogFile { generation, path: PathBuf::new(), size: 0 }, true);
        }
        Ok(())
    }

    /// An open segment counts only at the end of its stream, since replay cannot go on from it.
    fn add_open_segment(&mut self, file: LogFile, is_in_pieces: bool) {
        let generation = &file.generation;
        let Some(stream) = self.history.stream_named(&generation.stream) else { return };
        let point = Point { stream: stream.id, number: generation.number };
        let is_whole = generation
            .piece
            .zip(generation.extent)
            .is_some_and(|(piece, extent)| piece.to >= extent.end.0.saturating_sub(extent.start.0));
        if point.number < stream.known.last || !(generation.has_target_or_break() || is_whole && !is_in_pieces) {
            return;
        }
        self.history.extend_to(generation, false);
        let has_less =
            |log: &LiveLog| log.is_uncollected && log.file.generation.last_commit() < generation.last_commit();
        self.live.retain(|log| log.point != point || !has_less(log));
        self.add_live_log(LiveLog { point, file, is_uncollected: true, is_in_pieces, is_verified: true });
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
        history.runs.extend(self.logs_on_disk().map(LiveLog::run));
        history
    }

    /// Reads the chosen live logs through and rejects the damaged ones. Returns whether all were sound.
    pub fn verify(
        &mut self,
        engine: &Engine,
        chosen: impl Fn(&LiveLog) -> bool,
        monitor: &dyn Monitor,
    ) -> Result<bool> {
        let engine = match engine {
            Engine::Databases(engine) => engine,
            Engine::Tree(_) => return Ok(true),
        };
        let needs_check = |log: &LiveLog| !log.is_verified && chosen(log);
        let bytes: u64 = self.logs_on_disk().filter(|log| needs_check(log)).map(|log| log.file.size).sum();
        monitor.task("Checking live logs", Some(bytes));
        let rejected_before = self.rejected.len();
        for logs in [&mut self.live, &mut self.followed] {
            for mut log in mem::take(logs) {
                if needs_check(&log) {
                    monitor.check()?;
                    monitor.advance(log.file.size);
                    if let Err(error) = engine.check_log(&log.file.path, &log.file.generation) {
                        self.rejected.push((log.file.path, error));
                        continue;
                    }
                    log.is_verified = true;
                }
                logs.push(log);
            }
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

/// Gives each log file its point.
fn with_points(history: &History, files: Vec<LogFile>) -> Vec<LiveLog> {
    let mut logs = Vec::new();
    for file in files {
        let Some(stream) = history.stream_named(&file.generation.stream) else { continue };
        let point = Point { stream: stream.id, number: file.generation.number };
        logs.push(LiveLog { point, file, is_uncollected: false, is_in_pieces: false, is_verified: false });
    }
    logs
}
