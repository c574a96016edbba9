//! Runs every reader on arbitrary bytes, for the mutation test and the fuzzer.

use super::{Archive, File, Found, Visitor};
use crate::error::Result;
use crate::media::device::memory::Memory;
use crate::media::read::fuzz::scan_anything;
use crate::model::{Silent, is_file_name};

/// Discards all data, and asserts that every path is safe.
struct Discard {
    wants_data: bool,
}

impl Visitor for Discard {
    fn wants_data(&self) -> bool {
        self.wants_data
    }

    fn write_at(&mut self, _offset: u64, _bytes: &[u8]) -> Result<()> {
        Ok(())
    }

    fn found(&mut self, found: Found) -> Result<()> {
        if let Found::File(File { path, .. }) | Found::Folder(path, _) = found {
            assert!(path.parts().iter().all(|part| is_file_name(part)), "{path}");
        }
        Ok(())
    }
}

/// Reads bytes as a medium in every way there is.
pub fn read_anything(bytes: &[u8]) {
    for wants_data in [true, false] {
        let _ = read_twice(bytes, wants_data);
    }
    scan_anything(bytes);
}

/// The second time, the medium serves as its own continuation.
fn read_twice(bytes: &[u8], wants_data: bool) -> Result<()> {
    let mut visitor = Discard { wants_data };
    let mut archive = Archive::new(&mut visitor, encoding_rs::WINDOWS_1252, &Silent);
    for _ in 0..2 {
        archive.read(&mut *Memory::holding(bytes))?;
    }
    archive.finish()
}
