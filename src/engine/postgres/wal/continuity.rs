//! Checks whether a server's WAL continues the segments that were collected, or other segments of the same names.
//!
//! A server that is put back from a copy writes its segments a second time, and no record has a digest of those before
//! it. Replay would run from one history into the other without an error if both happen to end at the same place. So
//! all the evidence is checked, and if any of it speaks against the chain, a break is noted in the segment.

use super::describe::Described;
use super::record::{self, RecordKind};
use super::scanner::{PAGE, Scanner};
use super::timeline::{Timeline, identify};
use crate::engine::postgres::Postgres;
use crate::engine::postgres::cluster::files::Files;
use crate::error::Result;
use crate::model::{Fork, Generation, Point, Stream};

/// Where a server's WAL meets what has been collected.
pub struct Junction<'a> {
    pub files: Files<'a>,
    pub timeline: &'a Timeline,
    /// The segment that was collected last.
    pub newest: &'a Generation,
    /// A slot that is behind the last roll has been put back too, and has kept the server's own segments.
    pub is_slot_behind: bool,
}

/// How the server's file under the name of a collected segment compares with that segment.
enum ServerCopy {
    Same,
    Different,
    Unknown,
}

impl Postgres<'_> {
    /// Notes a break in `first` if it does not continue the collected WAL. `first` is the first of the server's
    /// segments that has not been collected.
    pub fn check_continuity(&self, junction: &Junction, first: &mut Described) -> Result<()> {
        let Junction { files, timeline, newest, is_slot_behind } = *junction;
        let number = first.generation.number;
        let has_branched = timeline.stream() != newest.stream;
        let streams = if has_branched { self.log_history.streams(&self.source)? } else { Vec::new() };
        if streams.iter().any(|stream| is_false_ancestor(stream, timeline, number)) {
            first.note_put_back();
            return Ok(());
        }
        let before = if timeline.is_preceded_by(number, newest) {
            Some(newest.clone())
        } else {
            self.recorded(&streams, timeline, number.saturating_sub(1))?
        };
        let Some(before) = before else { return Ok(()) };
        first.check_follows(&before);
        if !has_branched && !is_slot_behind {
            return Ok(());
        }
        let is_other_history = match compare_server_copy(files, timeline, &before)? {
            ServerCopy::Same => false,
            ServerCopy::Different => true,
            // A roll that meets another history is refused, and advises a new timeline. This may be that timeline.
            ServerCopy::Unknown => has_branched && self.store.has_met_other_history(),
        };
        if is_other_history {
            first.note_put_back();
        }
        Ok(())
    }

    /// The catalog's generation for segment `number` of `timeline` or its ancestors.
    fn recorded(&self, streams: &[Stream], timeline: &Timeline, number: u64) -> Result<Option<Generation>> {
        let name = timeline.owner_of(number).stream();
        match streams.iter().find(|stream| stream.name == name) {
            Some(stream) => self.log_history.generation(Point { stream: stream.id, number }),
            None => Ok(None),
        }
    }
}

/// Whether a known stream has the number of an ancestor that leads to this segment, but began elsewhere.
fn is_false_ancestor(stream: &Stream, timeline: &Timeline, number: u64) -> bool {
    if stream.name.signature != timeline.stream().signature || stream.forks.is_empty() {
        return false;
    }
    let position = timeline.forks.iter().position(|fork| fork.branch == stream.name.branch && fork.next >= number);
    position.is_some_and(|position| Fork::without_unreached(&stream.forks) != timeline.forks[..position])
}

/// Whether the server is seen to have another segment under the name of a collected one.
pub fn has_other_copy(files: Files, timeline: &Timeline, collected: &Generation) -> Result<bool> {
    Ok(matches!(compare_server_copy(files, timeline, collected)?, ServerCopy::Different))
}

fn compare_server_copy(files: Files, timeline: &Timeline, collected: &Generation) -> Result<ServerCopy> {
    let name = timeline.owner_of(collected.number).file_name(collected.number);
    let mut bytes = files.read(&format!("pg_wal/{name}"), 0, timeline.segment_size)?.unwrap_or_default();
    if identify(&name, &bytes, &collected.stream, collected.number).is_err() {
        return Ok(ServerCopy::Unknown);
    }
    if collected.digest == blake3::hash(&bytes).into() {
        return Ok(ServerCopy::Same);
    }
    if has_erased_location(&bytes) {
        return Ok(ServerCopy::Unknown);
    }
    // A standby that was promoted may never have been sent the zeros that follow a switch, which is a bare header.
    if let Some(switch) = collected.wal_notes().switch {
        let end = ((switch.0 % timeline.segment_size) as usize + record::HEADER).next_multiple_of(PAGE);
        bytes.get_mut(end..).unwrap_or_default().fill(0);
    }
    Ok(if collected.digest == blake3::hash(&bytes).into() { ServerCopy::Same } else { ServerCopy::Different })
}

/// A restore takes the location of a tablespace out of the copies that it gives to the server.
fn has_erased_location(segment: &[u8]) -> bool {
    let mut is_erased = false;
    // Damage further on changes nothing about the records before it.
    let _ = Scanner::default().scan(segment, |record| {
        if let RecordKind::CreateTablespace { location, .. } = record.kind() {
            is_erased |= location.as_os_str().is_empty();
        }
    });
    is_erased
}
