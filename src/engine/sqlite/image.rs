//! The digest of a database image: BLAKE3 over the BLAKE3 of each page.
//!
//! Built from page hashes, it costs a roll nothing extra, and it vouches for the saved hashes too.

use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::error::{IoContext, Result};
use crate::model::{Digest, Monitor};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Image {
    pub page_size: u32,
    pub page_count: u32,
    pub digest: Digest,
}

impl Image {
    pub fn size(&self) -> u64 {
        u64::from(self.page_size) * u64::from(self.page_count)
    }

    pub fn is_plausible(&self) -> bool {
        self.page_size.is_power_of_two() && (512..=65536).contains(&self.page_size)
    }

    /// Whether the file is this image, bit for bit.
    pub fn is_in(&self, path: &Path, monitor: &dyn Monitor) -> Result<bool> {
        let file = File::open(path).or_cannot("open", path)?;
        if !self.is_plausible() || file.metadata().or_cannot("read", path)?.len() != self.size() {
            return Ok(false);
        }
        let mut reader = BufReader::with_capacity(1 << 20, file);
        let (mut page, mut hasher) = (vec![0; self.page_size as usize], ImageHasher::default());
        for _ in 0..self.page_count {
            monitor.check()?;
            reader.read_exact(&mut page).or_cannot("read", path)?;
            hasher.add_page(&page);
            monitor.advance(page.len() as u64);
        }
        Ok(hasher.finish() == self.digest)
    }
}

#[derive(Default)]
pub struct ImageHasher(blake3::Hasher);

impl ImageHasher {
    /// Returns the page's own hash.
    pub fn add_page(&mut self, page: &[u8]) -> Digest {
        let hash = blake3::hash(page).into();
        self.add_hash(hash);
        hash
    }

    pub fn add_hash(&mut self, hash: Digest) {
        self.0.update(&hash.0);
    }

    pub fn finish(&self) -> Digest {
        self.0.finalize().into()
    }
}
