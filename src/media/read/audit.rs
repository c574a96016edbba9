//! For `verify`: checks what a set has on a medium beside its items.

use super::cursor::Cursor;
use super::loader::SetOnMedia;
use super::objects::{ObjectWalker, Portion};
use super::scan::find_manifest;
use super::unpack::Unpacker;
use crate::error::{Error, Result};
use crate::media::identify::{Identity, unless_damaged};
use crate::media::mtf::{Entry, Id};
use crate::media::vendor_streams::{self, Role, VolumeNote};
use crate::model::{Manifest, Monitor};

pub struct Auditor<'r, 'a> {
    cursor: &'r mut Cursor<'a>,
    set: &'r SetOnMedia,
}

impl<'r, 'a> Auditor<'r, 'a> {
    pub fn new(cursor: &'r mut Cursor<'a>, set: &'r SetOnMedia) -> Self {
        Self { cursor, set }
    }

    pub fn check_start(&mut self, sequence: u16) -> Result<()> {
        let start = self.cursor.go_to(self.set, sequence, None)?;
        let reader = self.cursor.reader()?;
        // The label is checked with the first set of the medium. With its filemark it takes three blocks at most.
        let is_first_set = start <= 3 * reader.block_size();
        let is_label_sound = !is_first_set || matches!(reader.identify()?, Identity::Ours { is_intact: true, .. });
        reader.seek(start)?;
        let note = match unless_damaged(reader.next_block())? {
            Some(Entry::Block(block)) if block.id == Id::SSET => {
                unless_damaged(vendor_streams::read_note::<VolumeNote>(reader, &block))?
            }
            _ => None,
        };
        // The blocks of the volume and the folder come next. No walk of an item begins early enough to meet them.
        let mut are_blocks_sound = true;
        for _ in 0..2 {
            are_blocks_sound &= unless_damaged(reader.next_block())?.is_some();
        }
        let may_have_parity = note.as_ref().is_none_or(|note| note.has_parity);
        if may_have_parity && let Some(end) = reader.length() {
            let from = if is_first_set { 0 } else { start };
            self.cursor.repair(from, end)?;
        }
        if !are_blocks_sound || note.is_none_or(|note| note.set.uuid != self.set.uuid) {
            return Err(Error::damaged("a descriptor that the set begins with is damaged"));
        }
        if !is_label_sound {
            return Err(Error::damaged("its label is damaged"));
        }
        Ok(())
    }

    pub fn check_manifest(&mut self, monitor: &dyn Monitor) -> Result<(Manifest, Option<Error>)> {
        let Some(place) = find_manifest(self.cursor, self.set)? else {
            return Err(Error::damaged("the descriptor that the set ends with is missing"));
        };
        let portion = Portion::whole(Role::Manifest, place);
        let damage = ObjectWalker::new(self.cursor, self.set, monitor).check(portion, true)?;
        let manifest = Unpacker::new(self.cursor, self.set, monitor)
            .read_record(Role::Manifest, place)
            .map_err(|error| error.within("its manifest"))?;
        Ok((manifest, damage.cause))
    }
}
