//! The hash of every page as of the last roll or fold, which the next roll compares against.
//!
//! The file's footer repeats the footer of that generation, so the stream can go on after its last log is truncated.

use std::io::Read;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::envelope::{Envelope, Magic, damaged};
use super::image::Image;
use super::log;
use crate::error::{IoContext, Result};
use crate::model::{Digest, Generation};

pub const MAGIC: &Magic = b"LASTSETH";

#[derive(Serialize, Deserialize)]
pub struct Footer {
    pub log: log::Footer,
    pub digest: Digest,
}

pub struct Hashes(pub Envelope<Footer>);

fn size_of_hashes(section: &log::Section) -> u64 {
    32 * section.after.map_or(0, |image| u64::from(image.page_count))
}

impl Hashes {
    pub fn open(path: &Path) -> Result<Self> {
        let envelope = Envelope::<Footer>::open(path, MAGIC)?;
        let log = &envelope.footer.log;
        if !log.is_plausible() || log.databases.iter().map(size_of_hashes).sum::<u64>() != envelope.body_size {
            return Err(damaged(path, "its footer does not describe its contents"));
        }
        Ok(Self(envelope))
    }

    pub fn open_verified(path: &Path) -> Result<Self> {
        let hashes = Self::open(path)?;
        hashes.0.verify()?;
        Ok(hashes)
    }

    pub fn log(&self) -> &log::Footer {
        &self.0.footer.log
    }

    pub fn generation(&self) -> Generation {
        self.log().generation(self.0.footer.digest, true)
    }

    pub fn image(&self, database: &str) -> Option<Image> {
        self.log().section(database)?.after
    }

    /// The hashes of one database, from page 1.
    pub fn of(&self, database: &str) -> Result<impl Iterator<Item = Result<Digest>> + use<'_>> {
        let earlier = self.log().databases.iter().take_while(|section| section.name != database);
        let page_count = self.image(database).map_or(0, |image| image.page_count);
        let mut body = self.0.body(earlier.map(size_of_hashes).sum(), 32 * u64::from(page_count))?;
        Ok((0..page_count).map(move |_| {
            let mut hash = [0; 32];
            body.read_exact(&mut hash).or_cannot("read", &self.0.path)?;
            Ok(Digest(hash))
        }))
    }
}
