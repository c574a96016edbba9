//! What a writer needs from its caller: media that are checked and ready for a set.

use crate::error::Result;
use crate::media::device::Device;
use crate::model::{Label, Monitor, Volume, VolumeEnd};

/// A medium that has been checked, and is positioned for writing.
pub struct LoadedMedium {
    pub device: Box<dyn Device>,
    pub label: Label,
    /// None at the start of the medium, where the label is written first.
    pub after: Option<AppendPoint>,
}

/// What a set that is appended has to know about the sets before it.
pub struct AppendPoint {
    pub set_number: u16,
    /// The block of the last ESET.
    pub end_mark: u64,
    /// The blocks of the soft filemarks that are on the medium.
    pub filemarks: Vec<u32>,
}

/// Provides the media that a set is written to.
pub trait MediaAllocator: Send {
    /// Loads the next medium. After `previous` it has to be an empty one, which continues the same media family.
    fn mount(&mut self, previous: Option<&Volume>, monitor: &dyn Monitor) -> Result<LoadedMedium>;

    /// Records that the set begins or continues on `volume`. With an `end`, the set has ended there and has left room
    /// for another.
    fn record(&mut self, volume: &Volume, end: Option<VolumeEnd>) -> Result<()>;

    /// Records by how many bytes the set has made its media grow.
    fn record_size(&mut self, _bytes: u64) -> Result<()> {
        Ok(())
    }
}
