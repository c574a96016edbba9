//! What the commands do. These join the planner, the engines, the catalog and the media, and return plain values.

pub mod backup;
pub mod init;
pub mod inspect;
pub mod listing;
mod lock;
pub mod plan;
pub mod restore;
pub mod roll;
mod survey;

use std::collections::BTreeSet;

use crate::catalog::Catalog;
use crate::config::Config;
use crate::durable;
use crate::error::{Error, Result, suggest};
use crate::media::{self, SetOnMedia};
use crate::model::{Event, EventKind, Medium, MediumId, MediumState, SetHead, SetId, now};

/// A config with its catalog open.
pub struct Workspace {
    pub config: Config,
    catalog: Catalog,
}

impl Workspace {
    pub fn open(config: Config) -> Result<Self> {
        durable::create_folder(&config.state)?;
        Ok(Self { catalog: Catalog::open(&config.state.join("catalog.db"))?, config })
    }

    /// Best effort: a full disk under the catalog must not stop a restore, nor hide the error being reported.
    fn event(&self, kind: EventKind, source: Option<&str>, set: Option<SetId>, message: impl Into<String>) {
        let (source, message) = (source.map(str::to_owned), message.into());
        let _ =
            self.catalog.add_event(&Event { time: now(), id: kind as u32, level: kind.level(), source, set, message });
    }

    fn medium(&self, label: &str) -> Result<Medium> {
        let by_file = || self.catalog.medium(label.rsplit('/').next().unwrap_or(label).trim_end_matches(".bkf"));
        match self.catalog.medium(label)?.map_or_else(by_file, |medium| Ok(Some(medium)))? {
            Some(medium) => Ok(medium),
            None => Err(Error::usage(format!("there is no medium labelled `{label}`")).hint(suggest(
                label,
                "media",
                self.catalog.media()?.iter().map(|medium| medium.label.name.as_str()),
            ))),
        }
    }

    fn medium_ids(&self, labels: &[String]) -> Result<BTreeSet<MediumId>> {
        labels.iter().map(|label| Ok(self.medium(label)?.id)).collect()
    }

    /// Calls a medium lost for as long as its file is missing. That is never written to the catalog, since
    /// the usual cause is a disk that is not mounted.
    fn look_for(&self, medium: &mut Medium) {
        if matches!(medium.state, MediumState::Good | MediumState::Damaged) {
            medium.note =
                media::home(&self.config, medium).map_or_else(|error| Some(error.message), |pool| pool.absence(medium));
            if medium.note.is_some() {
                medium.state = MediumState::Lost;
            }
        }
    }

    fn on_media(&self, head: &SetHead) -> Result<SetOnMedia> {
        Ok(SetOnMedia { uuid: head.uuid, volumes: self.catalog.volumes(head.id)? })
    }
}

/// The known names that `asked` stands for, each once. A database may also be named by its file.
fn choose_databases(source: &str, asked: &[String], known: &[String]) -> Result<Vec<String>> {
    let choose = |name: &String| {
        let stem = std::path::Path::new(name).file_stem().and_then(|stem| stem.to_str());
        let found =
            known.iter().find(|known| *known == name).or(known.iter().find(|known| Some(known.as_str()) == stem));
        found.cloned().ok_or_else(|| {
            Error::usage(format!("source `{source}` has no database `{name}`")).hint(suggest(
                name,
                "databases",
                known.iter().map(String::as_str),
            ))
        })
    };
    Ok(asked.iter().map(choose).collect::<Result<BTreeSet<String>>>()?.into_iter().collect())
}
