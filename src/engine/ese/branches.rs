//! Gives each log its branch.
//!
//! ESE's files do not say when a storage group has been put back and has run on: signature and numbers stay. So a log
//! starts a branch if it is not the log on record under its number, if its predecessor does not lead to it, or if a
//! database has a new signature.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tracing::debug;

use super::log::Link;
use crate::engine::LogHistory;
use crate::error::Result;
use crate::model::{Digest, Fork, Generation, Lsn, Member, Point, Stream, StreamId, StreamName, Timestamp};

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

/// Stands for a database's name. [`LogDetail`] is in clear even on encrypted media, so it must not name a database.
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
    /// The generations that have been put on this branch, and are not on record yet.
    added: BTreeMap<u64, Generation>,
}

/// A database that is in the group today.
pub struct GroupDatabase {
    pub name: String,
    /// None if its header cannot be read.
    pub signature: Option<String>,
}

/// Where a new log belongs.
struct Placement {
    /// The index of its branch.
    index: usize,
    /// The generation before it or, across a gap, the last one known.
    before: Option<Generation>,
}

pub struct Branches<'a> {
    log_history: &'a dyn LogHistory,
    /// The branches of every signature, sorted by branch number within each.
    all: Vec<Branch>,
    databases: Vec<GroupDatabase>,
    /// The generation that the databases are at. A new member counts as one from here at the latest.
    databases_at: u64,
}

impl<'a> Branches<'a> {
    pub fn new(
        log_history: &'a dyn LogHistory,
        source: &str,
        databases: Vec<GroupDatabase>,
        databases_at: u64,
    ) -> Result<Self> {
        let mut streams = log_history.streams(source)?;
        streams.sort_by_key(|stream| stream.name.branch);
        let branch = |stream: Stream| Branch {
            name: stream.name,
            id: Some(stream.id),
            forks: stream.forks,
            last: stream.known.last,
            added: BTreeMap::new(),
        };
        Ok(Self { log_history, all: streams.into_iter().map(branch).collect(), databases, databases_at })
    }

    pub fn knows(&self, signature: &str) -> bool {
        self.all.iter().any(|branch| branch.name.signature == signature)
    }

    fn generation_on(&self, index: usize, number: u64) -> Result<Option<Generation>> {
        let branch = &self.all[index];
        if let Some(added) = branch.added.get(&number) {
            return Ok(Some(added.clone()));
        }
        match branch.id {
            Some(stream) => self.log_history.generation(Point { stream, number }),
            None => Ok(None),
        }
    }

    /// Generation `number` on each branch that has it, with the index of that branch. The lowest branch comes first.
    fn versions_of(&self, signature: &str, number: u64) -> Result<Vec<(usize, Generation)>> {
        let mut versions = Vec::new();
        for (index, branch) in self.all.iter().enumerate() {
            if branch.name.signature == signature
                && let Some(generation) = self.generation_on(index, number)?
            {
                versions.push((index, generation));
            }
        }
        Ok(versions)
    }

    /// Whether no database has another signature today than `generation` records for it.
    fn has_same_databases(&self, generation: &Generation) -> bool {
        let recorded = LogDetail::of(generation).databases;
        self.databases.iter().all(|database| match (&database.signature, recorded.get(&key(&database.name))) {
            (Some(today), Some(then)) => today == then,
            _ => true,
        })
    }

    /// An open log can only be the newest of its branch. A closed log may also fill a hole.
    fn has_room(&self, index: usize, number: u64, is_open: bool) -> Result<bool> {
        if self.all[index].last < number {
            return Ok(true);
        }
        Ok(!is_open && self.generation_on(index, number)?.is_none())
    }

    /// Finds the branch for a new log, and starts one if the log fits on none.
    fn place(&mut self, signature: &str, number: u64, previous: &Link, is_open: bool) -> Result<Placement> {
        let mut predecessors = self.versions_of(signature, number.saturating_sub(1))?;
        let is_after_gap = predecessors.is_empty();
        predecessors.retain(|(_, log)| {
            self.has_same_databases(log) && LogDetail::of(log).link.is_none_or(|link| link.fits(previous))
        });
        for (index, log) in predecessors.iter().rev() {
            if self.has_room(*index, number, is_open)? {
                return Ok(Placement { index: *index, before: Some(log.clone()) });
            }
        }
        let newest = self.all.iter().rposition(|branch| branch.name.signature == signature);
        if is_after_gap && let Some(index) = newest {
            let last = self.generation_on(index, self.all[index].last)?;
            if self.has_room(index, number, is_open)? && last.as_ref().is_none_or(|last| self.has_same_databases(last))
            {
                return Ok(Placement { index, before: last });
            }
        }

        let parent = predecessors.into_iter().next();
        let mut forks = Vec::new();
        if let Some((index, _)) = &parent {
            let parent_branch = &self.all[*index];
            forks.extend_from_slice(&parent_branch.forks);
            forks.push(Fork { branch: parent_branch.name.branch, at: Lsn(number << 32), next: number });
        }
        let branch = newest.map_or(0, |index| self.all[index].name.branch) + 1;
        let name = StreamName { signature: signature.to_owned(), branch };
        debug!(stream = %name, number, "a log starts a new branch");
        self.all.push(Branch { name, id: None, forks, last: 0, added: BTreeMap::new() });
        Ok(Placement { index: self.all.len() - 1, before: parent.map(|(_, log)| log) })
    }

    /// Gives `generation` the name and forks of a branch, and today's databases as its members.
    fn complete(&self, index: usize, generation: Generation, before: Option<&Generation>) -> Generation {
        let mut detail = LogDetail::of(&generation);
        detail.databases = before.map(|before| LogDetail::of(before).databases).unwrap_or_default();
        let mut members = Vec::new();
        for GroupDatabase { name, signature } in &self.databases {
            if let Some(signature) = signature {
                detail.databases.insert(key(name), signature.clone());
            }
            let earlier = before.and_then(|before| before.members.iter().find(|member| member.name == *name));
            let since = earlier.map_or(self.databases_at, |member| member.since).min(generation.number);
            members.push(Member { name: name.clone(), since });
        }
        Generation {
            stream: self.all[index].name.clone(),
            forks: self.all[index].forks.clone(),
            members,
            detail: serde_json::json!(detail),
            ..generation
        }
    }

    /// A generation without parent, members and forks.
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
            span: None,
            piece: None,
            detail: serde_json::json!(detail),
        }
    }

    /// The generation of a closed log, or None if the log is on record as missing. The logs have to come in order.
    pub fn closed_log(&mut self, facts: &Facts, file: &str, closed: Timestamp) -> Result<Option<Generation>> {
        let Facts { signature, number, digest, link, previous, .. } = facts;
        let versions = self.versions_of(signature, *number)?;
        if let Some((_, known)) = versions.iter().find(|(_, known)| known.digest == *digest) {
            return Ok(Some(known.clone()));
        }
        let mut details = versions.iter().map(|(_, known)| LogDetail::of(known));
        if details.any(|known| known.file.is_none() && known.link.is_none_or(|known| known.fits(link))) {
            return Ok(None);
        }
        let Placement { index, before } = self.place(signature, *number, previous, false)?;
        let detail = LogDetail { file: Some(file.to_owned()), link: Some(link.clone()), ..LogDetail::default() };
        let parent = before.as_ref().filter(|before| before.number + 1 == *number).map(Generation::as_parent);
        let generation = Generation { parent, ..self.bare(index, *number, *digest, closed, &detail) };
        let generation = self.complete(index, generation, before.as_ref());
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
        let recorded = self.versions_of(signature, last)?.pop().and_then(|(_, log)| LogDetail::of(&log).link);
        let previous = previous.cloned().or(recorded).unwrap_or_default();
        let Placement { index, before } = self.place(signature, number, &previous, true)?;
        let generation = match &before {
            Some(before) if before.number == last => before.clone(),
            // That log was never seen, so the generation is made from what the open log says of it.
            _ => {
                let link = (previous != Link::default()).then_some(previous);
                let digest = blake3::hash(format!("{signature} {last}").as_bytes()).into();
                self.bare(index, last, digest, time, &LogDetail { link, ..LogDetail::default() })
            }
        };
        Ok(self.complete(index, generation, before.as_ref()))
    }
}
