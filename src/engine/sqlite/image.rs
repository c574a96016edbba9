//! The digest of a database image: BLAKE3 over the BLAKE3 of each page.
//!
//! Built from page hashes, it costs a roll nothing extra, and it vouches for the saved hashes too.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::error::{IoContext, Result};
use crate::model::{Digest, Monitor};
use crate::sys::pipeline::{self, Feed};

/// How much is hashed at a time. It is a whole number of pages of any size, and stays in a core's cache.
const STEP: usize = 256 << 10;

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
        let hash_pages = |buffer: &mut Vec<u8>, offset: u64| {
            buffer.resize((self.size() - offset).min(STEP as u64) as usize, 0);
            file.read_exact_at(buffer, offset).or_cannot("read", path)?;
            monitor.advance(buffer.len() as u64);
            Ok(buffer.chunks(self.page_size as usize).map(|page| blake3::hash(page).into()).collect())
        };
        let produce = |feed: Feed<u64, Result<Vec<Digest>>>| {
            for offset in (0..self.size()).step_by(STEP) {
                monitor.check()?;
                feed.push(STEP, offset)?;
            }
            Ok(())
        };
        let ((), digest) = pipeline::run(produce, hash_pages, |steps| {
            let mut hasher = ImageHasher::default();
            for hashes in steps {
                for hash in hashes? {
                    hasher.add_hash(hash);
                }
            }
            Ok(hasher.finish())
        })?;
        Ok(digest == self.digest)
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

    fn add_hash(&mut self, hash: Digest) {
        self.0.update(&hash.0);
    }

    pub fn finish(&self) -> Digest {
        self.0.finalize().into()
    }
}
