//! `restore.env`: what a restore was asked to do and what has arrived, readable by a person and by `recover`.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::options::Options;
use crate::catalog::StoredItem;
use crate::error::{Error, IoContext, Result};
use crate::model::{Digest, FilePath, NamedPoint, Range, SetId, Span, StreamName, Timestamp, now};
use crate::sys::durable;

pub const FILE_NAME: &str = "restore.env";
const FORMAT: u32 = 2;
const OPENING: &str = "# lastset restore.env: a restore in progress. `lastset recover` with this folder finishes it.\n";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Env {
    pub format: u32,
    pub source: String,
    pub config: PathBuf,
    pub started: Timestamp,
    /// Set in a restore that is done set by set: the log stream that its sets have to belong to.
    pub by_hand: Option<StreamName>,
    pub options: Options,
    /// Recovery is over, and some of the databases may be in place already.
    #[serde(default)]
    pub is_swapping: bool,
    /// The point that a restore in place set out for.
    pub pinned: Option<NamedPoint>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub bases: Vec<StagedBase>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub logs: Vec<StagedLogs>,
    /// The logs of following, each of which has several generations.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub spans: Vec<StagedSpan>,
    /// The sets of a tree that have been staged by hand. Its files need no record: they are named by their digests.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub trees: Vec<StagedTree>,
    /// The folders on other file systems in which the files of a tree wait to be put in place.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub incoming: Vec<FilePath>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StagedTree {
    pub set: SetId,
    pub media: Vec<String>,
    pub generation: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StagedBase {
    pub set: SetId,
    pub position: u32,
    pub media: Vec<String>,
    pub database: String,
    pub generation: u64,
    pub digest: Digest,
    /// Replay towards this generation has begun, so the base can no longer serve an earlier one.
    pub replayed_to: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StagedLogs {
    pub set: SetId,
    pub media: Vec<String>,
    #[serde(flatten)]
    pub stream: StreamName,
    #[serde(flatten)]
    pub range: Range,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StagedSpan {
    pub set: SetId,
    pub position: u32,
    pub media: Vec<String>,
    #[serde(flatten)]
    pub stream: StreamName,
    pub last: u64,
    pub span: Span,
}

impl StagedSpan {
    pub fn is_of(&self, item: &StoredItem) -> bool {
        self.set == item.set && self.position == item.position && Some(&self.span) == item.span.as_ref()
    }

    pub fn points(&self) -> Range {
        self.span.points(self.last)
    }
}

impl StagedBase {
    pub fn is_of(&self, item: &StoredItem) -> bool {
        self.set == item.set && self.position == item.position
    }
}

impl StagedLogs {
    fn is_continued_by(&self, next: &Self) -> bool {
        self.set == next.set
            && self.stream == next.stream
            && self.media == next.media
            && self.range.last + 1 == next.range.first
    }
}

impl Env {
    pub fn new(source: &str, config: &Path) -> Self {
        Self {
            format: FORMAT,
            source: source.to_owned(),
            config: config.to_owned(),
            started: now(),
            by_hand: None,
            options: Options::default(),
            is_swapping: false,
            pinned: None,
            bases: Vec::new(),
            logs: Vec::new(),
            spans: Vec::new(),
            trees: Vec::new(),
            incoming: Vec::new(),
        }
    }

    pub fn is_at(path: &Path) -> bool {
        path.file_name().is_some_and(|name| name == FILE_NAME)
    }

    pub fn read(path: &Path) -> Result<Self> {
        #[derive(Deserialize)]
        struct Version {
            format: u32,
        }
        let broken = |cause: &str| {
            Error::damaged(format!("{} cannot be read: {}", path.display(), cause.trim()))
                .hint("Run `lastset restore` again; it starts afresh.")
        };
        let bytes = std::fs::read(path).or_cannot("read", path)?;
        let text = String::from_utf8(bytes).map_err(|cause| broken("it is not UTF-8").caused_by(cause))?;
        let not_toml = |cause: toml_edit::de::Error| broken(cause.message()).caused_by(cause);
        let Version { format } = toml_edit::de::from_str(&text).map_err(not_toml)?;
        if format > FORMAT {
            let message = format!("{} has format {format}, and this lastset reads up to {FORMAT}", path.display());
            return Err(Error::failed(message).hint("Upgrade lastset."));
        }
        toml_edit::de::from_str(&text).map_err(not_toml)
    }

    pub fn write(&self, path: &Path) -> Result<()> {
        let text = toml_edit::ser::to_string_pretty(self).map_err(|cause| {
            Error::usage(format!("cannot write {}: {cause}", path.display()))
                .hint("Use folders whose names are UTF-8.")
                .caused_by(cause)
        })?;
        durable::write(path, format!("{OPENING}{text}").as_bytes())
    }

    pub fn add_log(&mut self, log: StagedLogs) {
        match self.logs.last_mut() {
            Some(run) if run.is_continued_by(&log) => run.range.last = log.range.last,
            _ => self.logs.push(log),
        }
    }

    pub fn has_log(&self, stream: &StreamName, number: u64) -> bool {
        self.logs.iter().any(|run| run.stream == *stream && run.range.contains(number))
    }

    pub fn drop_log(&mut self, stream: &StreamName, number: u64) {
        for run in std::mem::take(&mut self.logs) {
            if run.stream != *stream {
                self.logs.push(run);
                continue;
            }
            for range in run.range.without(&[Range::single(number)]) {
                self.logs.push(StagedLogs { range, ..run.clone() });
            }
        }
    }
}
