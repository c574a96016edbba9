//! Backup sets: their heads, their items, and the manifest that closes them.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::logs::point::{NamedPoint, Point, SetId};
use super::{Digest, EngineKind, Generation, Layout, Member, Range, StreamName, Timestamp, Volume, keywords, total};

keywords! {
    BackupType {
        Full = "full" | "normal",
        Copy = "copy",
        Incremental = "incremental" | "incr",
        Differential = "differential" | "diff",
    }
}

impl BackupType {
    pub fn takes_databases(self) -> bool {
        matches!(self, Self::Full | Self::Copy)
    }

    pub fn truncates(self) -> bool {
        matches!(self, Self::Full | Self::Incremental)
    }
}

keywords! {
    SetState {
        Running = "running",
        Complete = "complete",
        Failed = "failed",
        Damaged = "damaged" | "salvaged",
        Expired = "expired",
    }
}

/// What is known of a set when it starts. Each of its volumes repeats this.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SetHead {
    pub id: SetId,
    pub uuid: Uuid,
    pub source: String,
    pub engine: EngineKind,
    #[serde(rename = "type")]
    pub kind: BackupType,
    pub started: Timestamp,
    pub host: String,
    /// Tells the set's source from sources of the same name in other installations.
    #[serde(default)]
    pub owner: String,
    /// The public keys that it is encrypted to.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub recipients: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replica: Option<Replica>,
    /// Whether a follower has shipped the set. It is then a copy of live logs, alone on its media.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub followed: bool,
}

/// Marks a set that `heal` or `media copy` wrote from what was there already. It says nothing new of its source.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Replica {
    /// The set that a backup first wrote the items to. The replica keeps its type and time. None for a copy of live
    /// logs.
    pub of: Option<SetId>,
}

impl SetHead {
    pub fn layout(&self) -> Layout {
        self.engine.layout()
    }

    /// The set's place in the order of backups.
    pub fn origin(&self) -> SetId {
        self.replica.and_then(|replica| replica.of).unwrap_or(self.id)
    }
}

/// The image of one database.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Base {
    pub database: String,
    #[serde(flatten)]
    pub stream: StreamName,
    /// Replay begins with the generation after this one.
    pub start: u64,
    /// The earliest point at which the image is consistent.
    pub ready: u64,
    pub digest: Digest,
    /// Whatever else its engine needs to put it back.
    pub detail: serde_json::Value,
}

/// What is known of a base the moment it has been read. It follows the base on the medium, so that the base
/// still serves when the rest of its set is gone.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Anchor {
    pub base: Base,
    /// When the generation `base.ready` closes, if the engine can tell. Should the backup die before it does,
    /// that number goes to another generation, with another time.
    pub closed: Option<Timestamp>,
    pub logged: bool,
    pub members: Vec<Member>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[allow(clippy::large_enum_variant, reason = "nearly all items are logs, so boxing those would save nothing")]
pub enum Content {
    Base(Base),
    Log(Generation),
}

/// Where an item lies in its set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    pub first_volume: u16,
    pub last_volume: u16,
    /// The MTF logical address of its first FILE block.
    pub address: u64,
    /// How many FILE blocks it takes.
    pub objects: u64,
}

impl Place {
    pub fn volumes(self) -> Vec<u16> {
        (self.first_volume..=self.last_volume).collect()
    }
}

/// Whole files of a tree that lie together, so that one file can be restored without reading all the files before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileExtent {
    /// Files count from 0 within their item.
    pub first_file: u64,
    #[serde(flatten)]
    pub place: Place,
}

/// One base or one generation in a set: the unit that a plan asks for, and that damage costs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Item {
    #[serde(flatten)]
    pub content: Content,
    pub size: u64,
    pub stored: u64,
    pub place: Place,
    /// Only a tree has extents. The last extent holds only the tree's listing.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub stretches: Vec<FileExtent>,
}

/// An item that was found without its set's manifest.
pub struct Salvaged {
    pub position: u32,
    pub item: Item,
    /// Only a base has an anchor.
    pub anchor: Option<Anchor>,
}

/// Closes a set. It holds all that the catalog knows of the set, so the catalog can be rebuilt from it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    pub format: u32,
    pub set: SetHead,
    pub finished: Timestamp,
    /// The newest generation when the set was written, whether or not the set holds it.
    pub point: Generation,
    /// The ends of the streams that the source had written before that of `point`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub succeeds: Vec<NamedPoint>,
    pub items: Vec<Item>,
    /// The volumes of the set, up to the one where the manifest begins.
    pub volumes: Vec<Volume>,
    /// The live logs that this set allows to be truncated.
    pub truncates: Option<Range>,
}

impl Manifest {
    /// The version of everything that is ours on a medium, unless it needs one of the later ones.
    pub const FORMAT: u32 = 1;
    /// An older reader would take a log of following for a single generation.
    pub const FORMAT_WITH_SPANS: u32 = 2;
    /// An older reader would take a bundle for one file of the tree.
    pub const FORMAT_WITH_BUNDLES: u32 = 3;

    /// The oldest format that can describe a set with these items.
    pub fn format_for(point: &Generation, items: &[Item]) -> u32 {
        if point.is_bundled() {
            return Self::FORMAT_WITH_BUNDLES;
        }
        let has_span = |item: &Item| matches!(&item.content, Content::Log(log) if log.is_of_following());
        if items.iter().any(has_span) { Self::FORMAT_WITH_SPANS } else { Self::FORMAT }
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct SetSummary {
    pub set: SetId,
    pub source: String,
    #[serde(rename = "type")]
    pub kind: BackupType,
    pub state: SetState,
    pub expired: Option<Timestamp>,
    /// Whether it has expired, and `expire --undo` can still bring it back.
    pub recoverable: bool,
    /// Whether it was finished, and all of it is sound as far as is known.
    #[serde(skip)]
    pub is_intact: bool,
    pub started: Timestamp,
    pub finished: Option<Timestamp>,
    pub media: Vec<String>,
    pub databases: Vec<String>,
    pub generations: Option<Range>,
    pub truncated: Option<Range>,
    /// The branch that it was written on.
    pub timeline: Option<u32>,
    pub bytes_read: u64,
    pub bytes_stored: u64,
    #[serde(skip)]
    pub point: Option<Point>,
    /// Whether `heal` or `media copy` wrote it, and from which set.
    pub replica: bool,
    pub copy_of: Option<SetId>,
    /// Whether a follower has shipped it.
    pub followed: bool,
    /// The pool of a followed set.
    #[serde(skip)]
    pub followed_to: Option<String>,
    pub encrypted: bool,
    pub on_hold: bool,
    #[serde(skip)]
    pub uuid: Uuid,
    /// Why it failed.
    pub error: Option<String>,
}

impl SetSummary {
    /// The summary of a set that has just been committed, for when the catalog cannot be asked.
    pub fn of(manifest: &Manifest, media: Vec<String>) -> Self {
        let head = &manifest.set;
        let mut databases = Vec::new();
        let mut logs = Vec::new();
        for item in &manifest.items {
            match &item.content {
                Content::Base(base) => databases.push(base.database.clone()),
                Content::Log(log) => logs.push(Range::new(log.follows() + 1, log.number)),
            }
        }
        Self {
            set: head.id,
            source: head.source.clone(),
            kind: head.kind,
            state: SetState::Complete,
            expired: None,
            recoverable: false,
            is_intact: true,
            started: head.started,
            finished: Some(manifest.finished),
            media,
            databases,
            generations: Range::hull(logs),
            truncated: manifest.truncates,
            timeline: Some(manifest.point.stream.branch),
            bytes_read: total(manifest.items.iter().map(|item| item.size)),
            bytes_stored: total(manifest.items.iter().map(|item| item.stored)),
            point: None,
            replica: head.replica.is_some(),
            copy_of: head.replica.and_then(|replica| replica.of),
            followed: head.followed,
            followed_to: None,
            encrypted: !head.recipients.is_empty(),
            on_hold: false,
            uuid: head.uuid,
            error: None,
        }
    }

    /// The set's place in the order of backups. None for a copy of live logs, which is no backup of its own.
    pub fn order(&self) -> Option<SetId> {
        if self.replica { self.copy_of } else { Some(self.set) }
    }
}
