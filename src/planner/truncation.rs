//! Which live logs may be truncated.

use std::collections::BTreeSet;

use super::lineage;
use crate::model::{HeldRun, History, MediumId, Membership, SetId, Stream};

/// The rule that keeps a log on disk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TruncationLimit {
    /// The database has had no full, and no incremental after a copy.
    NoMark { database: String },
    /// The database was last backed up at generation `mark`.
    Mark { database: String, mark: u64 },
    /// The log is on fewer good media than `log_copies` asks for.
    Copies { have: usize },
    /// The engine's checkpoint has not passed it.
    Checkpoint,
}

/// How many of the live logs, oldest first, may be truncated, and what holds the next one.
///
/// Each log comes with whether the engine still needs it. `history` includes the set that is being closed.
pub fn truncation(history: &History, live: &[(HeldRun, bool)], log_copies: usize) -> (usize, Option<TruncationLimit>) {
    let Some(current) = history.streams.last() else { return (0, None) };
    let line = lineage::project(history, current.id);
    let current = line.stream(current.id).unwrap_or(current);
    let marks = current.members_at(current.known.last).map(|member| (mark(&line, current, member), member));
    let lowest = marks.min_by_key(|(mark, _)| *mark);
    for (index, (log, is_needed_by_engine)) in live.iter().enumerate() {
        match lowest {
            Some((None, member)) => {
                return (index, Some(TruncationLimit::NoMark { database: member.database.clone() }));
            }
            // Any mark in the current stream is past all logs of an abandoned stream.
            Some((Some(mark), member)) if log.stream == current.id && log.last > mark => {
                return (index, Some(TruncationLimit::Mark { database: member.database.clone(), mark }));
            }
            _ => {}
        }
        let have = copies(history, log).count;
        if have < log_copies {
            return (index, Some(TruncationLimit::Copies { have }));
        }
        if *is_needed_by_engine {
            return (index, Some(TruncationLimit::Checkpoint));
        }
    }
    (live.len(), None)
}

/// The generation up to which a database allows truncation. The database's own full moves this mark, and so does any
/// incremental once the database has a base.
fn mark(history: &History, stream: &Stream, member: &Membership) -> Option<u64> {
    let bases = || history.bases.iter().filter(|base| member.owns(stream.id, base));
    let by_incremental = history
        .last_incremental
        .filter(|(set, point)| point.stream == stream.id && bases().any(|base| base.holder.order() < Some(*set)));
    bases()
        .filter(|base| base.from_full)
        .map(|base| base.ready)
        .chain(by_incremental.map(|(_, point)| point.number))
        .max()
}

/// The media that hold the oldest live log which is waiting for another copy. A new set on one of these media would not
/// count as that copy.
pub fn holding_waiting_logs(
    history: &History,
    live: impl Iterator<Item = HeldRun>,
    log_copies: usize,
) -> BTreeSet<MediumId> {
    let waiting = live.map(|log| copies(history, &log)).find(|copies| (1..log_copies).contains(&copies.count));
    waiting.unwrap_or_default().media
}

/// The sound copies of a log that share no medium.
#[derive(Default)]
pub(super) struct Copies {
    pub count: usize,
    pub sets: Vec<SetId>,
    media: BTreeSet<MediumId>,
}

pub(super) fn copies(history: &History, log: &HeldRun) -> Copies {
    let is_sound = |id: &MediumId| history.media.get(id).is_some_and(|medium| medium.is_sound());
    let mut copies = Copies::default();
    for run in history.runs.iter().filter(|run| run.covers(log) && run.generations().contains(log.last)) {
        let media = &run.holder.media;
        let is_on_new_sound_media = media.iter().all(|id| is_sound(id) && !copies.media.contains(id));
        // A followed set is dropped once the backups have enough copies, so it is not one of them.
        if !run.holder.damaged && !run.holder.is_followed && !media.is_empty() && is_on_new_sound_media {
            copies.media.extend(media);
            copies.sets.extend(run.holder.set);
            copies.count += 1;
        }
    }
    copies
}
