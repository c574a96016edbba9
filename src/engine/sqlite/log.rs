//! A generation on disk: for each database in turn, its changed pages as `number(4) page`.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::envelope::{Envelope, Magic, damaged};
use super::image::Image;
use crate::engine::LogFile;
use crate::error::{IoContext, Result};
use crate::model::{Digest, Generation, Member, Monitor, Parent, StreamName, Timestamp, total};

pub const MAGIC: &Magic = b"LASTSETL";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Footer {
    pub source: String,
    pub signature: String,
    pub number: u64,
    pub parent: Option<Parent>,
    pub closed: Timestamp,
    pub databases: Vec<Section>,
}

/// What one generation says of one database.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Section {
    pub name: String,
    pub since: u64,
    /// None in the generation where the database is first seen, which holds no pages of it.
    pub before: Option<Digest>,
    /// None while the database has never been readable.
    pub after: Option<Image>,
    pub pages: u32,
    /// The database was not read, so this section repeats its last known state.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unread: bool,
}

impl Section {
    fn size(&self) -> u64 {
        u64::from(self.pages) * (4 + self.after.map_or(0, |image| u64::from(image.page_size)))
    }
}

impl Footer {
    /// The stream never forks: after a restore in place, the next roll logs the difference like any other.
    pub fn stream(&self) -> StreamName {
        StreamName { signature: self.signature.clone(), branch: 1 }
    }

    pub fn generation(&self, digest: Digest, logged: bool) -> Generation {
        Generation {
            stream: self.stream(),
            number: self.number,
            digest,
            parent: self.parent,
            closed: self.closed,
            logged,
            extent: None,
            forks: Vec::new(),
            detail: Default::default(),
            unread: self.databases.iter().filter(|db| db.unread).map(|db| db.name.clone()).collect(),
            members: self.databases.iter().map(|db| Member { name: db.name.clone(), since: db.since }).collect(),
        }
    }

    pub fn section(&self, database: &str) -> Option<&Section> {
        self.databases.iter().find(|section| section.name == database)
    }

    /// Whether the footer's numbers are safe to compute with.
    pub fn is_plausible(&self) -> bool {
        (1..1 << 62).contains(&self.number)
            && self.parent.is_none_or(|parent| parent.number == self.number - 1)
            && uuid::Uuid::try_parse(&self.signature).is_ok()
            && self
                .databases
                .iter()
                .all(|db| db.since <= self.number && db.after.is_none_or(|image| image.is_plausible()))
    }
}

pub struct Log(pub Envelope<Footer>);

impl Log {
    pub fn open(path: &Path) -> Result<Self> {
        let envelope = Envelope::<Footer>::open(path, MAGIC)?;
        let footer = &envelope.footer;
        if !footer.is_plausible() || total(footer.databases.iter().map(Section::size)) != envelope.body_size {
            return Err(damaged(path, "its footer does not describe its contents"));
        }
        Ok(Self(envelope))
    }

    pub fn file(&self) -> LogFile {
        let Envelope { footer, digest, size, path, .. } = &self.0;
        LogFile { generation: footer.generation(*digest, true), path: path.clone(), size: *size }
    }

    /// Writes the pages that this log holds for `database` into its file.
    pub fn apply(&self, database: &str, target: &File, target_path: &Path, monitor: &dyn Monitor) -> Result<()> {
        let Envelope { footer, path, .. } = &self.0;
        let Some(Section { after: Some(image), pages, .. }) = footer.section(database) else { return Ok(()) };
        let offset = footer.databases.iter().take_while(|section| section.name != database).map(Section::size).sum();
        let mut body = self.0.body(offset)?;
        let mut number = [0; 4];
        let mut page = vec![0; image.page_size as usize];
        for _ in 0..*pages {
            monitor.check()?;
            body.read_exact(&mut number).or_cannot("read", path)?;
            body.read_exact(&mut page).or_cannot("read", path)?;
            let number = u32::from_le_bytes(number);
            if !(1..=image.page_count).contains(&number) {
                return Err(damaged(path, &format!("it holds page {number} of a database of {}", image.page_count)));
            }
            target.write_all_at(&page, u64::from(number - 1) * page.len() as u64).or_cannot("write", target_path)?;
        }
        target.set_len(image.size()).or_cannot("resize", target_path)
    }
}
