//! A generation on disk: for each database in turn, its changed pages as `number(4) page`.
//!
//! A log of following has the pages of one step after another, and then a list of the footers of those steps.

use std::io::Read;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::envelope::{Envelope, Magic, Writer, damaged};
use super::image::Image;
use crate::config::Database;
use crate::engine::LogFile;
use crate::error::{IoContext, Result};
use crate::model::{Digest, Generation, Member, Parent, Span, StreamName, Timestamp, total};
use crate::sys::durable::Draft;

pub const MAGIC: &Magic = b"LASTSETL";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Footer {
    pub source: String,
    pub signature: String,
    pub number: u64,
    pub parent: Option<Parent>,
    pub closed: Timestamp,
    pub databases: Vec<Section>,
    /// Whether a follower has closed the generation.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub followed: bool,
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
            detail: if self.followed { Generation::followed_detail() } else { Default::default() },
            span: None,
            piece: None,
            unread: self.databases.iter().filter(|db| db.unread).map(|db| db.name.clone()).collect(),
            members: self.databases.iter().map(|db| Member { name: db.name.clone(), since: db.since }).collect(),
        }
    }

    /// How many bytes its pages take in a log.
    fn size(&self) -> u64 {
        total(self.databases.iter().map(Section::size))
    }

    /// Whether the generation has an image of each of these databases, and of no other.
    pub fn has_images_of(&self, databases: &[Database]) -> bool {
        let has_image = |database: &Database| self.section(&database.name).is_some_and(|db| db.after.is_some());
        self.databases.len() == databases.len() && databases.iter().all(has_image)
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

/// What a log of following has in its footer beside the description of its last generation.
#[derive(Serialize, Deserialize)]
pub struct SpanFooter {
    pub after: Parent,
    pub is_folded: bool,
    /// The digest of the last generation, which is the same in every file that has it.
    pub digest: Digest,
    /// Where the pages end, and the list of the steps begins.
    pub steps_offset: u64,
}

#[derive(Serialize, Deserialize)]
pub struct FileFooter {
    #[serde(flatten)]
    pub last: Footer,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub span: Option<SpanFooter>,
}

/// Pages that lead from one restore point to the next.
pub struct Step {
    /// The generation that the step applies to.
    pub after: u64,
    pub footer: Footer,
    /// Where its pages begin in the body.
    offset: u64,
}

pub struct Log(pub Envelope<FileFooter>);

impl Log {
    pub fn open(path: &Path) -> Result<Self> {
        let envelope = Envelope::<FileFooter>::open(path, MAGIC)?;
        let FileFooter { last, span } = &envelope.footer;
        let fits_body = match span {
            None => last.size() == envelope.body_size,
            Some(span) => span.after.number < last.number && span.steps_offset <= envelope.body_size,
        };
        if !last.is_plausible() || !fits_body {
            return Err(damaged(path, "its footer does not describe its contents"));
        }
        Ok(Self(envelope))
    }

    pub fn file(&self) -> LogFile {
        let Envelope { footer, digest, size, path, .. } = &self.0;
        let generation = match &footer.span {
            None => footer.last.generation(*digest, true),
            Some(span) => Generation {
                span: Some(Span { after: span.after, is_folded: span.is_folded, earlier: Vec::new() }),
                ..footer.last.generation(span.digest, true)
            },
        };
        LogFile { generation, path: path.clone(), size: *size }
    }

    /// The steps, oldest first. Only a batch has more than one.
    pub fn steps(&self) -> Result<Vec<Step>> {
        let Envelope { footer: FileFooter { last, span }, path, body_size, .. } = &self.0;
        let Some(span) = span else {
            return Ok(vec![Step { after: last.number - 1, footer: last.clone(), offset: 0 }]);
        };
        let list = self.0.body(span.steps_offset, body_size - span.steps_offset)?;
        let footers: Vec<Footer> =
            serde_json::from_reader(list).map_err(|cause| damaged(path, &format!("its list of steps: {cause}")))?;
        let mut steps = Vec::new();
        let mut after = span.after.number;
        let mut offset: u64 = 0;
        for footer in footers {
            let follows = if span.is_folded { footer.number > after } else { footer.number == after + 1 };
            if !footer.is_plausible() || !follows {
                return Err(damaged(path, "its steps do not follow one another"));
            }
            let step = Step { after, footer, offset };
            after = step.footer.number;
            offset = offset.saturating_add(step.footer.size());
            steps.push(step);
        }
        if after != last.number || offset != span.steps_offset {
            return Err(damaged(path, "its steps do not describe its contents"));
        }
        Ok(steps)
    }

    /// Visits the pages that a step holds for `database`, each with its number.
    pub fn pages(&self, step: &Step, database: &str, mut visit: impl FnMut(u32, &[u8]) -> Result<()>) -> Result<()> {
        let path = &self.0.path;
        let Some(section @ Section { after: Some(image), .. }) = step.footer.section(database) else { return Ok(()) };
        let earlier = step.footer.databases.iter().take_while(|section| section.name != database);
        let mut body = self.0.body(step.offset + total(earlier.map(Section::size)), section.size())?;
        let mut number = [0; 4];
        let mut page = vec![0; image.page_size as usize];
        for _ in 0..section.pages {
            body.read_exact(&mut number).or_cannot("read", path)?;
            body.read_exact(&mut page).or_cannot("read", path)?;
            let number = u32::from_le_bytes(number);
            if !(1..=image.page_count).contains(&number) {
                return Err(damaged(path, &format!("it holds page {number} of a database of {}", image.page_count)));
            }
            visit(number, &page)?;
        }
        Ok(())
    }
}

pub fn write_page(log: &mut Writer, number: u32, page: &[u8]) -> Result<()> {
    log.write(&number.to_le_bytes())?;
    log.write(page)
}

/// Ends a log of following, whose pages have been written. `last` and `digest` describe the generation that it ends
/// with. The file is synced, and still has its draft name.
pub fn finish_span(mut log: Writer, steps: &[Footer], span: &Span, last: Footer, digest: Digest) -> Result<Draft> {
    let list = serde_json::to_vec(steps).or_cannot("describe", Path::new(&last.source))?;
    log.write(&list)?;
    let steps_offset = total(steps.iter().map(Footer::size));
    let span = SpanFooter { after: span.after, is_folded: span.is_folded, digest, steps_offset };
    let (draft, _) = log.finish(&FileFooter { last, span: Some(span) })?;
    Ok(draft)
}
