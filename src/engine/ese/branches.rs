//! Gives each log its branch.
//!
//! ESE's files do not say when a storage group has been put back and has run on: signature and numbers stay. So a log
//! that is not the one on record under its number starts a branch, and so does one that its predecessor does not lead
//! to, or one that meets a database with a new signature.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::log::Link;
use crate::engine::LogHistory;
use crate::error::Result;
use crate::model::{Digest, Fork, Generation, Lsn, Member, Point, StreamId, StreamName, Timestamp};

/// What a generation records beside the common facts.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct LogDetail {
    /// None if the log itself was never seen, and is only known from the one after it.
    pub file: Option<String>,
    link: Option<Link>,
    /// The signature of each database, by [`key`].
    databases: BTreeMap<String, String>,
}

/// This much of a generation is in clear even on encrypted media, so it names no database.
fn key(database: &str) -> String {
    blake3::hash(database.as_bytes()).to_hex()[..16].to_owned()
}

impl LogDetail {
    pub fn of(generation: &Generation) -> Self {
        Self::deserialize(&generation.detail).unwrap_or_default()
    }
}

/// What the engine's files say of one closed log.
#[derive(Clone, Serialize, Deserialize)]
pub struct Facts {
    pub signature: String,
    pub number: u64,
    pub digest: Digest,
    pub link: Link,
    pub previous: Link,
    pub created: Option<Timestamp>,
}

struct Branch {
    name: StreamName,
    id: Option<StreamId>,
    forks: Vec<Fork>,
    last: u64,
    /// Those that are not on record yet.
    added: BTreeMap<u64, Generation>,
}

pub struct Branches<'a> {
    log_history: &'a dyn LogHistory,
    /// By their numbers.
    all: Vec<Branch>,
    /// The databases of the group today, with the signatures of those that can be read.
    databases: Vec<(String, Option<String>)>,
    /// The point of the databases, which no new membership begins after.
    floor: u64,
}

impl<'a> Branches<'a> {
    pub fn new(
        log_history: &'a dyn LogHistory,
        source: &str,
        databases: Vec<(String, Option<String>)>,
        floor: u64,
    ) -> Result<Self> {
        let mut streams = log_history.streams(source)?;
        streams.sort_by_key(|stream| stream.name.branch);
        let branch = |stream: crate::model::Stream| Branch {
            name: stream.name,
            id: Some(stream.id),
            forks: stream.forks,
            last: stream.known.last,
            added: BTreeMap::new(),
        };
        Ok(Self { log_history, all: streams.into_iter().map(branch).collect(), databases, floor })
    }

    pub fn knows(&self, signature: &str) -> bool {
        self.all.iter().any(|branch| branch.name.signature == signature)
    }

    fn at(&self, index: usize, number: u64) -> Result<Option<Generation>> {
        let Branch { added, id, .. } = &self.all[index];
        match (added.get(&number), id) {
            (None, Some(stream)) => self.log_history.generation(Point { stream: *stream, number }),
            (own, _) => Ok(own.cloned()),
        }
    }

    /// That generation in each branch that has it, the lowest branch first.
    fn rivals(&self, signature: &str, number: u64) -> Result<Vec<(usize, Generation)>> {
        let own = (0..self.all.len()).filter(|index| self.all[*index].name.signature == signature);
        own.filter_map(|index| self.at(index, number).map(|found| Some((index, found?))).transpose()).collect()
    }

    fn has_same_databases(&self, generation: &Generation) -> bool {
        let recorded = LogDetail::of(generation).databases;
        self.databases
            .iter()
            .all(|(name, own)| own.as_ref().zip(recorded.get(&key(name))).is_none_or(|(own, then)| own == then))
    }

    /// The branch for a new log, and the generation before it there or, across a gap, the last one known.
    fn place(
        &mut self,
        signature: &str,
        number: u64,
        previous: &Link,
        is_open: bool,
    ) -> Result<(usize, Option<Generation>)> {
        let mut before = self.rivals(signature, number.saturating_sub(1))?;
        let is_gap = before.is_empty();
        before.retain(|(_, log)| {
            self.has_same_databases(log) && LogDetail::of(log).link.is_none_or(|link| link.fits(previous))
        });
        // An open log can only be the newest of its branch. A closed one may also fill a hole.
        let has_room =
            |index: usize| Ok(self.all[index].last < number || !is_open && self.at(index, number)?.is_none());
        for (index, log) in before.iter().rev() {
            if has_room(*index)? {
                return Ok((*index, Some(log.clone())));
            }
        }
        let newest = self.all.iter().rposition(|branch| branch.name.signature == signature);
        if let Some(index) = newest.filter(|_| is_gap) {
            let last = self.at(index, self.all[index].last)?;
            if has_room(index)? && last.as_ref().is_none_or(|last| self.has_same_databases(last)) {
                return Ok((index, last));
            }
        }
        let parent = before.into_iter().next();
        let forks = parent.iter().flat_map(|(index, _)| {
            let Branch { name, forks, .. } = &self.all[*index];
            forks.iter().copied().chain([Fork { branch: name.branch, at: Lsn(number << 32), next: number }])
        });
        let name = StreamName {
            signature: signature.to_owned(),
            branch: newest.map_or(0, |index| self.all[index].name.branch) + 1,
        };
        self.all.push(Branch { name, id: None, forks: forks.collect(), last: 0, added: BTreeMap::new() });
        Ok((self.all.len() - 1, parent.map(|(_, log)| log)))
    }

    /// `generation` as it stands on this branch, with the databases of today.
    fn settle(&self, index: usize, generation: Generation, before: Option<&Generation>) -> Generation {
        let mut detail = LogDetail::of(&generation);
        detail.databases = before.map(|before| LogDetail::of(before).databases).unwrap_or_default();
        detail.databases.extend(self.databases.iter().filter_map(|(name, own)| Some((key(name), own.clone()?))));
        let member = |(name, _): &(String, _)| {
            let earlier = before.and_then(|before| before.members.iter().find(|member| member.name == *name));
            Member {
                name: name.clone(),
                since: earlier.map_or(self.floor, |member| member.since).min(generation.number),
            }
        };
        Generation {
            stream: self.all[index].name.clone(),
            forks: self.all[index].forks.clone(),
            members: self.databases.iter().map(member).collect(),
            detail: serde_json::json!(detail),
            ..generation
        }
    }

    fn bare(&self, index: usize, number: u64, digest: Digest, closed: Timestamp, detail: &LogDetail) -> Generation {
        Generation {
            stream: self.all[index].name.clone(),
            number,
            digest,
            parent: None,
            closed,
            logged: true,
            members: Vec::new(),
            unread: Vec::new(),
            extent: None,
            forks: Vec::new(),
            detail: serde_json::json!(detail),
        }
    }

    /// Logs have to come in order. None for one that is on record as missing.
    pub fn closed_log(&mut self, facts: &Facts, file: &str, closed: Timestamp) -> Result<Option<Generation>> {
        let Facts { signature, number, digest, link, previous, .. } = facts;
        let rivals = self.rivals(signature, *number)?;
        if let Some((_, known)) = rivals.iter().find(|(_, known)| known.digest == *digest) {
            return Ok(Some(known.clone()));
        }
        let mut details = rivals.iter().map(|(_, known)| LogDetail::of(known));
        if details.any(|known| known.file.is_none() && known.link.is_none_or(|known| known.fits(link))) {
            return Ok(None);
        }
        let (index, before) = self.place(signature, *number, previous, false)?;
        let detail = LogDetail { file: Some(file.to_owned()), link: Some(link.clone()), ..LogDetail::default() };
        let parent = before.as_ref().filter(|before| before.number + 1 == *number).map(Generation::as_parent);
        let generation = self.settle(
            index,
            Generation { parent, ..self.bare(index, *number, *digest, closed, &detail) },
            before.as_ref(),
        );
        let branch = &mut self.all[index];
        branch.last = branch.last.max(*number);
        branch.added.insert(*number, generation.clone());
        Ok(Some(generation))
    }

    /// The generation before the open log `number`, on the branch that this log is going to be on.
    pub fn point_before(
        &mut self,
        signature: &str,
        number: u64,
        previous: Option<&Link>,
        time: Timestamp,
    ) -> Result<Generation> {
        let last = number.saturating_sub(1);
        let recorded = self.rivals(signature, last)?.pop().and_then(|(_, log)| LogDetail::of(&log).link);
        let previous = previous.cloned().or(recorded).unwrap_or_default();
        let (index, before) = self.place(signature, number, &previous, true)?;
        let unseen = || {
            let detail = LogDetail {
                link: Some(previous.clone()).filter(|link| *link != Link::default()),
                ..LogDetail::default()
            };
            self.bare(index, last, blake3::hash(format!("{signature} {last}").as_bytes()).into(), time, &detail)
        };
        Ok(self.settle(
            index,
            before.clone().filter(|before| before.number == last).unwrap_or_else(unseen),
            before.as_ref(),
        ))
    }
}
