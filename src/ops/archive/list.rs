//! `lastset ls`: lists the sets and files of an MTF medium.

use serde::Serialize;

use super::{File, Originals, OtherBlock, Request, walk};
use crate::error::Result;
use crate::media::{Found, SetInfo, TapeInfo, Visitor};
use crate::model::Monitor;

#[derive(Default, Serialize)]
pub struct Listing {
    pub media: Vec<TapeInfo>,
    pub sets: Vec<SetListing>,
    pub losses: Vec<String>,
    #[serde(skip)]
    originals: Originals,
}

#[derive(Default, Serialize)]
pub struct SetListing {
    #[serde(flatten)]
    pub info: SetInfo,
    pub device: String,
    pub machine: String,
    pub files: Vec<File>,
    /// Blocks that are neither folders nor files.
    pub blocks: Vec<OtherBlock>,
}

pub fn list(request: &Request, monitor: &dyn Monitor) -> Result<Listing> {
    let mut listing = Listing::default();
    walk(request, &mut listing, monitor)?;
    Ok(listing)
}

impl Listing {
    /// The set that is being read. It has no name if the start of the first set is lost.
    fn current_set(&mut self) -> &mut SetListing {
        if self.sets.is_empty() {
            self.sets.push(SetListing::default());
        }
        let last = self.sets.len() - 1;
        &mut self.sets[last]
    }
}

impl Visitor for Listing {
    fn wants_data(&self) -> bool {
        false
    }

    fn write_at(&mut self, _offset: u64, _bytes: &[u8]) -> Result<()> {
        Ok(())
    }

    fn found(&mut self, found: Found) -> Result<()> {
        match found {
            Found::Medium(tape) => self.media.push(tape),
            Found::Set(info) => self.sets.push(SetListing { info, ..SetListing::default() }),
            Found::Volume { device, machine } => {
                let set = self.current_set();
                set.device = device;
                set.machine = machine;
            }
            Found::File(file) if !file.is_dump => {
                self.originals.add(&file);
                self.current_set().files.push(file);
            }
            Found::Copy { file, original } => {
                let size = self.originals.size_of(&original).unwrap_or(0);
                self.current_set().files.push(File { size, ..file });
            }
            Found::Other(block) => self.current_set().blocks.push(block),
            Found::Loss(loss) => self.losses.push(loss),
            Found::File(_) | Found::Folder(..) => {}
        }
        Ok(())
    }
}
