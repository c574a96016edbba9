//! Runs the reader on arbitrary bytes, for the mutation test and the fuzzer.

use super::loader::{MediaLoader, SetOnMedia};
use super::set_reader::SetReader;
use crate::error::Result;
use crate::media::device::Device;
use crate::media::device::memory::Memory;
use crate::media::identify::{Identity, identify};
use crate::media::vendor_streams::Role;
use crate::model::{Location, Medium, Silent};

/// Loads the same bytes for every medium.
struct FixedLoader<'a>(&'a [u8]);

impl MediaLoader for FixedLoader<'_> {
    fn load(&self, _medium: &Medium) -> Result<Box<dyn Device>> {
        Ok(Memory::holding(self.0))
    }
}

/// Does everything that `media scan` and a restore do with a medium.
pub fn scan_anything(bytes: &[u8]) {
    let loader = FixedLoader(bytes);
    let mut device = Memory::holding(bytes);
    let Ok(Identity::Ours { label, .. }) = identify(&mut *device) else { return };
    let medium = Medium::new(label, Location::Cartridge, None);
    let Ok(mut reader) = SetReader::on(&loader, &medium, &mut *device) else { return };
    for found in reader.find_sets(0, &Silent).unwrap_or_default().volumes {
        let set = SetOnMedia::new(&found.set, vec![(found.volume, medium.clone())]);
        let _ = reader.read_manifest(&set, &Silent);
        for salvaged in reader.salvage(&set, &Silent).unwrap_or_default().items {
            let role = Role::Item(salvaged.position);
            let _ = reader.read_record::<serde_json::Value>(&set, role, salvaged.item.place, &Silent);
        }
    }
}
