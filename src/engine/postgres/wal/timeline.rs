//! Timelines, and which segments belong to them.

use super::scanner::Header;
use crate::engine::postgres::file_names;
use crate::error::{Code, Error, Result};
use crate::model::{Fork, Generation, Lsn, StreamName};

#[derive(Clone, Debug)]
pub struct Timeline {
    pub system: u64,
    pub segment_size: u64,
    pub id: u32,
    /// The timeline's ancestors, oldest first.
    pub forks: Vec<Fork>,
}

impl Timeline {
    /// `history` is the text of the timeline's history file. Timeline 1 has none.
    pub fn new(system: u64, segment_size: u64, id: u32, history: &str) -> Result<Self> {
        let lines = history.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
        let forks: Option<Vec<Fork>> =
            lines.map(|line| parse_fork(line, segment_size).filter(|fork| fork.branch < id)).collect();
        match forks {
            Some(forks) if forks.is_empty() == (id == 1) => {
                Ok(Self { system, segment_size, id, forks: Fork::without_unreached(&forks) })
            }
            _ => Err(Error::failed(format!("the history of timeline {id} is missing or makes no sense"))
                .hint(format!("Put {} back in pg_wal.", history_name(id)))),
        }
    }

    /// The timeline whose file holds this segment: this one, or an ancestor.
    pub fn owner_of(&self, number: u64) -> Self {
        match self.forks.iter().position(|fork| number < fork.next) {
            Some(index) => Self { id: self.forks[index].branch, forks: self.forks[..index].to_vec(), ..*self },
            None => self.clone(),
        }
    }

    pub fn stream(&self) -> StreamName {
        StreamName { signature: self.system.to_string(), branch: self.id }
    }

    /// Whether `generation` is the segment just before segment `number`, on the way to this timeline.
    pub fn is_preceded_by(&self, number: u64, generation: &Generation) -> bool {
        generation.number + 1 == number && self.owner_of(generation.number).stream() == generation.stream
    }

    pub fn file_name(&self, number: u64) -> String {
        file_names::file_name(self.id, number, self.segment_size)
    }
}

/// Reads a line of a history file, which names an ancestor and the position at which it was left.
fn parse_fork(line: &str, segment_size: u64) -> Option<Fork> {
    let mut fields = line.split_whitespace();
    let branch = fields.next()?.parse().ok()?;
    let at: Lsn = fields.next()?.parse().ok()?;
    Some(Fork { branch, at, next: at.0 / segment_size })
}

/// Makes sure by its header that a file is this segment of this cluster, and not, say, one that has been recycled.
pub fn identify(name: &str, bytes: &[u8], stream: &StreamName, number: u64) -> Result<()> {
    let Some(header) = Header::read(bytes) else {
        return Err(Error::damaged(format!("{name} does not begin as a WAL segment of PostgreSQL 15 to 19 does"))
            .code(Code::ReadVerifyFailure));
    };
    if header.system.to_string() != stream.signature {
        let message = format!(
            "{name} is from another cluster: its system identifier is {}, not {}",
            header.system, stream.signature
        );
        return Err(Error::failed(message).code(Code::WrongSignature));
    }
    if header.number() != number {
        return Err(
            Error::failed(format!("{name} holds segment {}, not {number}", header.number())).code(Code::BrokenSequence)
        );
    }
    Ok(())
}

pub fn history_name(timeline: u32) -> String {
    format!("{timeline:08X}.history")
}

pub fn history_text(forks: &[Fork]) -> String {
    forks.iter().map(|fork| format!("{}\t{}\tfrom the lastset catalog\n", fork.branch, fork.at)).collect()
}
