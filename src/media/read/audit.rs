//! For `verify`: checks what a set has on a medium beside its items.

use super::objects::Portion;
use super::set_reader::{SetOnMedia, SetReader};
use crate::error::{Error, Result};
use crate::media::identify::{Identity, unless_damaged};
use crate::media::mtf::{Entry, Id};
use crate::media::vendor_streams;
use crate::media::vendor_streams::{Role, VolumeNote};
use crate::model::{Manifest, Monitor};

impl SetReader<'_> {
    /// The label, and the descriptors that a volume begins with. On a file, parity has its say on every byte too.
    pub fn check_start(&mut self, set: &SetOnMedia, sequence: u16) -> Result<()> {
        let start = self.go_to(set, sequence, None)?;
        let reader = self.reader()?;
        let is_first = start <= 3 * reader.block_size();
        let has_label = !is_first || matches!(reader.identify()?, Identity::Ours { is_intact: true, .. });
        reader.seek(start)?;
        let note = match unless_damaged(reader.next_block())? {
            Some(Entry::Block(block)) if block.id == Id::SSET => {
                unless_damaged(vendor_streams::read_note::<VolumeNote>(reader, &block))?
            }
            _ => None,
        };
        let mut is_whole = true;
        // The volume and the folder, which no item's walk begins early enough to meet.
        for _ in 0..2 {
            is_whole &= unless_damaged(reader.next_block())?.is_some();
        }
        if let Some(end) = reader.length().filter(|_| note.as_ref().is_none_or(|note| note.has_parity)) {
            self.mend(if is_first { 0 } else { start }, end)?;
        }
        match note.filter(|note| note.set.uuid == set.uuid && is_whole) {
            Some(_) if has_label => Ok(()),
            Some(_) => Err(Error::damaged("its label is damaged")),
            None => Err(Error::damaged("a descriptor that the set begins with is damaged")),
        }
    }

    /// Reads the end of a set. Beside the manifest it returns any damage to the parity that follows that.
    pub fn check_manifest(&mut self, set: &SetOnMedia, monitor: &dyn Monitor) -> Result<(Manifest, Option<Error>)> {
        let place = self
            .find_manifest(set)?
            .ok_or_else(|| Error::damaged("the descriptor that the set ends with is missing"))?;
        let beside = self.check(set, Portion::whole(Role::Manifest, place), true, monitor)?.cause;
        Ok((
            self.read_record(set, Role::Manifest, place, monitor).map_err(|error| error.within("its manifest"))?,
            beside,
        ))
    }
}
