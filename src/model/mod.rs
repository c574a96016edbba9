//! The words of the product as types. Everything here is plain data.

mod digest;
mod engine_kind;
mod event;
mod file_findings;
mod file_path;
mod history;
mod logs;
mod medium;
mod monitor;
mod policy;
mod quantity;
mod set;
mod sink;
mod time;
pub mod words;

pub use digest::Digest;
pub use engine_kind::{Capabilities, EngineKind, Layout};
pub use event::{Event, EventKind, Level};
pub use file_findings::FileFindings;
pub use file_path::{FilePath, RawText};
pub use history::{HeldBase, HeldRun, History, Holder, Membership, Stream};
pub use logs::generation::{
    Coverage, Extent, Fork, Generation, Member, Parent, Piece, Range, Span, StreamName, Waypoint,
};
pub use logs::lsn::Lsn;
pub use logs::piece::HeldPiece;
pub use logs::point::{NamedPoint, Point, SetId, StreamId};
pub use logs::span::FoldEnd;
pub use logs::target::Target;
pub use logs::wal_notes::{Break, BreakCause, RestorePoint, Takeover, Undone, WalNotes};
pub use medium::{
    Availability, Custody, Label, Location, Mark, Medium, MediumHealth, MediumId, MediumState, Volume, VolumeEnd,
};
pub use monitor::{Answer, Monitor, Silent};
pub use policy::job_record::{Drill, JobKind, JobOutcome, JobRecord};
pub use policy::retention::{Period, Retention};
pub use policy::schedule::Schedule;
pub use quantity::{parse_duration, parse_size};
pub use set::{
    Anchor, BackupType, Base, Content, FileExtent, Item, Manifest, Place, Replica, Salvaged, SetHead, SetState,
    SetSummary,
};
pub use sink::{Bundle, FileInfo, Sink};
pub use time::{Timestamp, near_future, now, parse_local_time};

/// Defines an enum whose variants have one spelling in JSON, the catalog and the config.
macro_rules! keywords {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $variant:ident = $word:literal $(| $alias:literal)*,)+ }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
        pub enum $name { $($(#[$doc])* #[serde(rename = $word)] $variant,)+ }

        impl $name {
            #[allow(dead_code, reason = "only some of these enums are iterated over")]
            pub const VARIANTS: &[Self] = &[$(Self::$variant),+];

            pub fn word(self) -> &'static str {
                match self { $(Self::$variant => $word,)+ }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(self.word())
            }
        }

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                match text.trim().to_lowercase().as_str() {
                    $($word $(| $alias)* => Ok(Self::$variant),)+
                    _ => Err(format!("`{text}` is not one of {}", [$($word),+].join(", "))),
                }
            }
        }
    };
}
pub(crate) use keywords;

keywords! {
    Compression {
        Zstd = "zstd",
        None = "none",
    }
}

/// The last file of a tree's item.
pub const LISTING_NAME: &str = "listing.jsonl";

/// Whether a name can be one path component, and so cannot lead out of a folder.
pub fn is_file_name(name: &str) -> bool {
    !matches!(name, "" | "." | "..") && name.len() <= 255 && !name.contains(['/', '\0'])
}

/// Adds up sizes that came from media or the catalog, and so may be anything.
pub fn total(sizes: impl IntoIterator<Item = u64>) -> u64 {
    sizes.into_iter().fold(0, u64::saturating_add)
}
