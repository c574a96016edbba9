//! The files of the followed logs. Each is a batch of generations, named for the first and the last.

use std::cmp::Reverse;
use std::path::{Path, PathBuf};

use tracing::{debug, debug_span};

use crate::engine::sqlite::Sqlite;
use crate::engine::sqlite::envelope::{VERSION_WITH_SPANS, Writer};
use crate::engine::sqlite::log::{self, Footer, Log};
use crate::engine::{DatabaseEngine, FollowedEngine, LogFile};
use crate::error::{Error, Kind, Result};
use crate::model::{Digest, Generation, Monitor, Parent, Span, Waypoint};
use crate::sys::durable;

/// `task` keeps the drafts of the follower's threads apart.
pub fn create(engine: &Sqlite, task: &str) -> Result<Writer> {
    Writer::create(engine.locks.folder().join(format!("{task}.new")), log::MAGIC, VERSION_WITH_SPANS)
}

fn path_of(engine: &Sqlite, after: Parent, last: u64) -> PathBuf {
    engine.locks.folder().join(format!("{:010}-{last:010}.log", after.number + 1))
}

/// The last generation of a batch, as its name has it.
pub fn last_in_name(path: &Path) -> Option<u64> {
    let (_, last) = path.file_stem()?.to_str()?.split_once('-')?;
    last.parse().ok()
}

/// Gives a batch its name. `steps` follow the generation `after`, and `digest` is that of the last.
pub fn publish(engine: &Sqlite, batch: Writer, steps: &[Footer], after: Parent, digest: Digest) -> Result<()> {
    let last = steps.last().ok_or_else(|| Error::failed("a batch has no generation"))?;
    let span = Span { after, is_folded: false, earlier: Vec::new() };
    log::finish_span(batch, steps, &span, last.clone(), digest)?.publish(&path_of(engine, after, last.number))
}

pub fn describe_fully(file: &LogFile) -> Result<Generation> {
    let mut generation = file.generation.clone();
    let Some(span) = generation.span.as_mut().filter(|span| !span.is_folded) else { return Ok(generation) };
    let steps = Log::open(&file.path)?.steps()?;
    for (step, next) in steps.iter().zip(steps.iter().skip(1)) {
        let Some(Parent { number, digest }) = next.footer.parent else { continue };
        let Generation { closed, unread, .. } = step.footer.generation(digest, true);
        span.earlier.push(Waypoint { number, digest, closed, unread });
    }
    Ok(generation)
}

pub fn merge(engine: &Sqlite, files: &[LogFile], monitor: &dyn Monitor) -> Result<()> {
    let _span = debug_span!("merge", logs = files.len()).entered();
    let Some(after) = files.first().and_then(|file| file.generation.span.as_ref()).map(|span| span.after) else {
        return Ok(());
    };
    let mut batch = create(engine, "merge")?;
    let mut steps = Vec::new();
    let mut last = after;
    for file in files {
        monitor.check()?;
        let log = open_sound(engine, file)?;
        let span = log.0.footer.span.as_ref().filter(|span| span.after == last && !span.is_folded);
        let span = span.ok_or_else(|| Error::failed(format!("{} is out of sequence", file.path.display())))?;
        batch.copy(log.0.body(0, span.steps_offset)?, &file.path)?;
        steps.extend(log.steps()?.into_iter().map(|step| step.footer));
        last = file.generation.as_parent();
    }
    publish(engine, batch, &steps, after, last.digest)
}

/// Reads a batch through. One that is damaged is set aside, so that it fails only once.
fn open_sound(engine: &Sqlite, file: &LogFile) -> Result<Log> {
    let log = Log::open(&file.path)?;
    if let Err(error) = log.0.verify() {
        engine.set_aside(&file.path)?;
        return Err(error);
    }
    Ok(log)
}

/// The sound batches that lead on from the generation `from`, without a break, as far as `limit` at most. The first and
/// the last may reach beyond those two.
pub fn chain(engine: &Sqlite, from: &Generation, limit: u64) -> Result<Vec<LogFile>> {
    let mut files = engine.followed_logs_after(from.number)?.logs;
    files.retain(|file| file.generation.stream == from.stream);
    // Of the batches that begin at one generation, the longest comes first.
    files.sort_by_key(|file| (file.generation.follows(), Reverse(file.generation.number)));
    let mut chain = Vec::new();
    let mut reached = from.as_parent();
    for file in files {
        let generation = &file.generation;
        if reached.number >= limit || generation.follows() > reached.number {
            break;
        }
        if generation.number <= reached.number {
            continue;
        }
        let steps = match open_sound(engine, &file).and_then(|log| log.steps()) {
            Ok(steps) => steps,
            Err(error) if error.kind == Kind::Damaged => continue,
            Err(error) => return Err(error),
        };
        if steps.iter().any(|step| step.footer.parent == Some(reached)) {
            reached = generation.as_parent();
            chain.push(file);
        }
    }
    Ok(chain)
}

/// Before a new log stream begins: moves the batches beyond the generation `folded` among the live logs. They can never
/// be folded now, and the next backup has to take them as they are.
pub fn hand_over_unfolded(engine: &Sqlite, folded: Option<&Generation>) -> Result<()> {
    for file in engine.followed_logs_after(folded.map_or(0, |folded| folded.number))?.logs {
        let number = file.generation.number;
        let path = engine.log_path(number);
        if !path.exists() {
            debug!(path = %path.display(), "made a batch that cannot be folded a live log");
            durable::rename(&file.path, &path)?;
        }
    }
    Ok(())
}
