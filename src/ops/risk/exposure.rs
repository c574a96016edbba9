//! The report of `lastset risk`, and the sentences that sum it up.

use serde::Serialize;

use crate::model::{Range, words};
use crate::ops::plan::Moment;

/// What the loss of one medium would cost.
#[derive(Clone, Debug, Serialize)]
pub struct Risk {
    pub source: String,
    pub medium: String,
    pub loses: Range,
    /// How far a restore would get without the medium.
    pub reaches: Moment,
    /// None if everything would be lost.
    pub seconds_lost: Option<f64>,
    /// How many files a tree would lack, if its restore would get as far without the medium.
    pub files: Option<usize>,
    /// The older required points that need the medium, if the latest restore does not need it.
    pub older_points: Vec<Range>,
    pub damaged: bool,
    /// Whether the medium has a followed set.
    pub followed: bool,
}

/// The state of the required points before the latest.
#[derive(Clone, Debug, Default, Serialize)]
pub struct OlderPoints {
    pub risks: Vec<Risk>,
    /// The points that cannot be restored just now.
    pub out_of_reach: Vec<Range>,
}

/// How well one source is protected.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Exposure {
    pub source: String,
    pub latest: Moment,
    /// How far a restore gets with the media and the live logs.
    pub reaches: Moment,
    /// How far a restore gets from media alone.
    pub from_media: Moment,
    /// How far a restore gets from what is off site.
    pub after_disaster: Moment,
    pub is_whole: bool,
    /// Why `latest` may not be the latest point.
    pub doubt: Option<String>,
    /// How many files of a tree have no sound copy on any medium.
    pub lost_files: u64,
    /// Whether a follower has closed the latest generation.
    #[serde(skip)]
    pub is_latest_followed: bool,
    /// How many files and folders of a tree the last backup could not read.
    pub unread_files: u64,
    /// Whether the unread files are most of the tree, or the backup has no file at all.
    pub is_mostly_missing: bool,
    /// The databases that could not be read for the latest generation.
    pub unread_databases: Vec<String>,
    /// The databases or paths that the config has gained since the last backup.
    pub not_backed_up: Vec<String>,
    /// How many media may die, whichever they are.
    pub survives: Option<usize>,
    /// Whether `survives` is exact. If not, the true number may be higher.
    pub survives_exactly: bool,
    pub risks: Vec<Risk>,
    /// None if the older points were not examined, as in `status`.
    pub older: Option<OlderPoints>,
    /// A disk pool that no restore can do without.
    pub depends_on_pool: Option<String>,
    pub damaged: Vec<String>,
    pub unverified: Vec<String>,
    pub advice: Vec<String>,
}

impl Risk {
    /// Completes "would lose ...".
    pub fn cost(&self) -> String {
        if !self.older_points.is_empty() {
            return words::generations(&self.older_points);
        }
        if let Some(count) = self.files {
            return words::count(count, "file", "files");
        }
        if self.reaches.generation.is_none() {
            return "everything".to_owned();
        }
        match self.seconds_lost {
            Some(seconds) if seconds > 0.0 => {
                format!("{} ({} of changes)", words::generations(&[self.loses]), words::seconds(seconds))
            }
            _ => words::generations(&[self.loses]),
        }
    }
}

impl Exposure {
    /// The risks to the latest restore, and then the risks to older points.
    pub fn all_risks(&self) -> impl Iterator<Item = &Risk> {
        self.risks.iter().chain(self.older.iter().flat_map(|older| &older.risks))
    }

    /// What the last backup has left out, if anything.
    pub fn omission(&self) -> Option<String> {
        let what = match (self.unread_files, &self.unread_databases[..]) {
            (0, []) => {
                return self.is_mostly_missing.then(|| format!("the last backup of `{}` holds no file", self.source));
            }
            (0, names) => words::list(names),
            (count, _) => words::count(count as usize, "file or folder", "files or folders"),
        };
        let share = if self.is_mostly_missing { ", which is most of it" } else { "" };
        let reader = if self.is_latest_followed { "the follower" } else { "the last backup" };
        Some(format!("{reader} of `{}` could not read {what}{share}", self.source))
    }

    /// What the config has gained since the last backup, if anything.
    pub fn addition(&self) -> Option<String> {
        let parts = words::list(&self.not_backed_up);
        (!self.not_backed_up.is_empty()).then(|| format!("`{}` has no backup of {parts}", self.source))
    }

    /// What is lost already, or may be.
    pub fn shortfall(&self) -> Option<String> {
        if let Some(doubt) = &self.doubt {
            return Some(format!("the latest point of `{}` is in doubt: {doubt}", self.source));
        }
        if self.is_whole {
            return None;
        }
        let name = &self.source;
        let latest = self.latest.generation?;
        Some(match self.reaches.generation {
            None => format!("`{name}` cannot be restored at all"),
            Some(_) if self.lost_files > 0 => {
                format!("`{name}` has {} on no good medium", words::count(self.lost_files as usize, "file", "files"))
            }
            Some(reached) if reached == latest => format!("the newest changes of `{name}` are on no good medium"),
            Some(reached) if reached > latest => {
                format!("`{name}` can be restored only to generation {reached} of an earlier log stream")
            }
            Some(reached) => format!("`{name}` can be restored only to generation {reached} of {latest}"),
        })
    }
}
