//! Which live logs may go.

use std::collections::BTreeSet;

use crate::model::{History, MediumId, Membership, Point, Stream};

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
pub fn truncation(history: &History, live: &[(Point, bool)], log_copies: usize) -> (usize, Option<TruncationLimit>) {
    let Some(current) = history.streams.last() else { return (0, None) };
    let line = super::lineage::project(history, current.id);
    let current = line.stream(current.id).unwrap_or(current);
    let marks = current.members_at(current.known.last).map(|member| (mark(&line, current, member), member));
    let lowest = marks.min_by_key(|(mark, _)| *mark);
    let hold = |&(log, needed): &(Point, bool)| {
        let have = copies(history, log).0;
        match lowest {
            Some((None, member)) => Some(TruncationLimit::NoMark { database: member.database.clone() }),
            // Any mark in the current stream is past all logs of an abandoned one.
            Some((Some(mark), member)) if log.stream == current.id && log.number > mark => {
                Some(TruncationLimit::Mark { database: member.database.clone(), mark })
            }
            _ if have < log_copies => Some(TruncationLimit::Copies { have }),
            _ => needed.then_some(TruncationLimit::Checkpoint),
        }
    };
    let held = live.iter().enumerate().find_map(|(index, log)| Some((index, Some(hold(log)?))));
    held.unwrap_or((live.len(), None))
}

/// A database's own full moves its mark, and so does any incremental once it has a base.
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

/// The media that hold the oldest live log which is waiting for another copy. A set on one of them would not give it that.
pub fn holding_waiting_logs(
    history: &History,
    live: impl Iterator<Item = Point>,
    log_copies: usize,
) -> BTreeSet<MediumId> {
    live.map(|log| copies(history, log)).find(|(have, _)| (1..log_copies).contains(have)).unwrap_or_default().1
}

/// How many copies of a log share no medium, and the media of those.
fn copies(history: &History, log: Point) -> (usize, BTreeSet<MediumId>) {
    let is_sound = |id: &MediumId| history.media.get(id).is_some_and(|medium| medium.is_sound());
    let mut counted: BTreeSet<MediumId> = BTreeSet::new();
    let mut copies = 0;
    for run in history.runs.iter().filter(|run| run.stream == log.stream && run.generations().contains(log.number)) {
        let media = &run.holder.media;
        if !run.holder.damaged && !media.is_empty() && media.iter().all(|id| is_sound(id) && !counted.contains(id)) {
            counted.extend(media);
            copies += 1;
        }
    }
    (copies, counted)
}
