//! Trouble that another plan may avoid, such as damage or a medium that cannot be loaded, and the record of it.

use tracing::debug;

use crate::catalog::StoredItem;
use crate::config::Source;
use crate::error::{Code, Error, Kind, Result};
use crate::media::{Damage, SetReader};
use crate::model::{Availability, EventKind, History, Mark, MediumId, Point, Range, SetId};
use crate::ops::Workspace;
use crate::ops::state::damage;
use crate::ops::state::source_state::SourceState;

pub struct Trouble {
    pub obstacle: Obstacle,
    pub error: Error,
}

/// Tells one trouble from another. A restore ends when it meets the same obstacle twice, so each variant holds all that
/// can differ between two troubles, and nothing that changes merely because the plan was made again.
#[derive(Debug, PartialEq)]
pub enum Obstacle {
    UnavailableMedium {
        medium: MediumId,
        kind: Kind,
    },
    /// `medium` is None if the damage showed only when the item was replayed.
    DamagedItem {
        item: ItemId,
        medium: Option<MediumId>,
        pieces: Vec<Range>,
    },
    /// Another copy was to repair the item, and has failed too. `known_damage` has the damaged pieces of each copy.
    DamagedRepairSource {
        item: ItemId,
        medium: Option<MediumId>,
        known_damage: Vec<Vec<Range>>,
    },
    DamagedFiles {
        item: ItemId,
        medium: Option<MediumId>,
        ordinals: Vec<Range>,
    },
    /// A base that an earlier run staged cannot be replayed.
    BadStagedBase(ItemId),
    /// A log that an earlier run staged has failed its check.
    BadStagedLog(Point),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ItemId {
    pub set: SetId,
    pub position: u32,
}

impl ItemId {
    pub fn of(item: &StoredItem) -> Self {
        Self { set: item.set, position: item.position }
    }
}

/// The trouble that one run has met with its media.
pub struct TroubleLog<'a> {
    workspace: &'a Workspace,
    source: &'a Source,
    /// The messages for the report.
    pub incidents: Vec<String>,
    /// Damage that is not in the catalog yet.
    pending_damage: Vec<(StoredItem, Damage)>,
}

impl<'a> TroubleLog<'a> {
    pub fn new(workspace: &'a Workspace, source: &'a Source) -> Self {
        Self { workspace, source, incidents: Vec::new(), pending_damage: Vec::new() }
    }

    /// Notes trouble with a medium so that the next plan avoids it. Any other error ends the restore.
    pub fn record_read_error(
        &mut self,
        history: &mut History,
        reader: &SetReader,
        item: &StoredItem,
        error: Error,
    ) -> Result<Trouble> {
        let Some(medium) = reader.current_medium().filter(|_| error.is_medium_fault()) else {
            return Err(error);
        };
        let label = &medium.label.name;
        if error.kind == Kind::Damaged {
            return Ok(self.record_damage(item, Some(medium.id), error.within(format!("medium {label}"))));
        }
        if error.kind == Kind::Gone {
            self.workspace.catalog.mark_medium(medium.id, Mark::Lost)?;
        }
        if let Some(known) = history.media.get_mut(&medium.id) {
            known.availability = Availability::Absent(error.message.clone());
        }
        let error = error.within(format!("medium {label} cannot be loaded"));
        self.add_incident(EventKind::MediumUnavailable, item.set, error.message.clone());
        Ok(Trouble { obstacle: Obstacle::UnavailableMedium { medium: medium.id, kind: error.kind }, error })
    }

    /// Notes which pieces of an item are lost, before [`Self::record_damage`] would blame all of it. A `damage` without
    /// pieces says that the fault lies with a repair source.
    pub fn note_lost_pieces(&mut self, item: &StoredItem, damage: Damage) {
        self.pending_damage.push((item.clone(), damage));
    }

    /// Reports an item as damaged. All of it counts as lost, unless its lost pieces have just been noted.
    pub fn record_damage(&mut self, item: &StoredItem, medium: Option<MediumId>, error: Error) -> Trouble {
        let error = error.within(format!("{} is damaged", damage::title(item))).code(Code::ReadVerifyFailure);
        let id = ItemId::of(item);
        let pieces = match self.pending_damage.last() {
            Some((last, damage)) if ItemId::of(last) == id => damage.pieces.clone(),
            _ => {
                let pieces = vec![StoredItem::ALL_PIECES];
                self.note_lost_pieces(item, Damage { pieces: pieces.clone(), ..Damage::default() });
                pieces
            }
        };
        self.add_incident(EventKind::MediumDamaged, item.set, error.message.clone());
        let obstacle = if pieces.is_empty() {
            // If the catalog cannot be read, the next plan fails and says so.
            let known_damage = self.damage_of_copies(item).unwrap_or_default();
            Obstacle::DamagedRepairSource { item: id, medium, known_damage }
        } else {
            Obstacle::DamagedItem { item: id, medium, pieces }
        };
        Trouble { obstacle, error }
    }

    fn damage_of_copies(&self, item: &StoredItem) -> Result<Vec<Vec<Range>>> {
        let catalog = &self.workspace.catalog;
        catalog.duplicates(item)?.iter().map(|copy| catalog.damaged_ranges(copy)).collect()
    }

    /// Writes the damage met so far to the catalog, and reloads the state of the source for the next plan.
    pub fn catalog_damage(&mut self, source_state: &mut SourceState) -> Result<()> {
        if self.pending_damage.is_empty() {
            return Ok(());
        }
        for (item, damage) in self.pending_damage.drain(..) {
            debug!(set = item.set, position = item.position, "recording damage");
            damage::add_damage(self.workspace, &item, self.source.kind().layout(), &damage)?;
        }
        // The catalog does not know which media could not be loaded, so that has to outlast the reload.
        let media_before = std::mem::take(&mut source_state.history.media);
        source_state.load(self.workspace, self.source, None)?;
        source_state.history.media.extend(media_before.into_iter().filter(|(_, medium)| medium.is_absent()));
        Ok(())
    }

    pub fn add_incident(&mut self, kind: EventKind, set: SetId, message: String) {
        self.workspace.event(kind, Some(&self.source.name), Some(set), &message);
        self.incidents.push(message);
    }
}
