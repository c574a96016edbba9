//! Folds batches into one live log, which has each changed page once, as it last was.
//!
//! That is every page which any of the generations has changed, even one that has changed back. So the log leads to its
//! last generation from any generation on the way. As with a roll, the log is published before the page hashes.

use tracing::debug_span;

use super::batches;
use super::page_hashes::PageHashes;
use crate::engine::LogFile;
use crate::engine::sqlite::Sqlite;
use crate::engine::sqlite::envelope::{VERSION, VERSION_WITH_SPANS, Writer};
use crate::engine::sqlite::hashes::{self, Hashes};
use crate::engine::sqlite::log::{self, Footer, Log, Section};
use crate::error::{Code, Error, Result};
use crate::model::{Digest, Monitor, Span};
use crate::sys::durable;

/// The followed generations since the last roll or fold.
pub struct Unfolded<'a> {
    engine: &'a Sqlite,
    pub hashes: Hashes,
    files: Vec<LogFile>,
    /// The generation that they end with, which is that of the hashes if there are none.
    pub last: Footer,
    pub digest: Digest,
}

impl<'a> Unfolded<'a> {
    /// Goes no further than the generation `limit`.
    pub fn find(engine: &'a Sqlite, hashes: Hashes, limit: u64) -> Result<Self> {
        let from = hashes.generation();
        let files = batches::chain(engine, &from, limit)?;
        let mut last = hashes.log().clone();
        let mut digest = from.digest;
        if let Some(file) = files.last() {
            digest = file.generation.digest;
            for step in Log::open(&file.path)?.steps()?.into_iter().rev() {
                if step.footer.number <= limit {
                    last = step.footer;
                    break;
                }
                digest = step.footer.parent.map_or(digest, |parent| parent.digest);
            }
        }
        Ok(Self { engine, hashes, files, last, digest })
    }

    /// The hashes of a database's pages at the last generation. `visit` gets each page that has changed since the last
    /// fold, once, as it then was.
    pub fn page_hashes(&self, name: &str, mut visit: impl FnMut(u32, &[u8]) -> Result<()>) -> Result<PageHashes> {
        let mut page_hashes = PageHashes::new(self.engine.locks.folder(), self.hashes.of(name)?)?;
        let Some(image) = self.last.section(name).and_then(|section| section.after) else { return Ok(page_hashes) };
        page_hashes.resize(image.page_count)?;
        let wanted = self.hashes.log().number + 1..=self.last.number;
        let mut is_seen = vec![false; image.page_count as usize + 1];
        // The newest steps come first, so the first version of a page is its last.
        for file in self.files.iter().rev() {
            let log = Log::open(&file.path)?;
            for step in log.steps()?.iter().rev().filter(|step| wanted.contains(&step.footer.number)) {
                log.pages(step, name, |number, page| {
                    let is_new = is_seen.get(number as usize) == Some(&false);
                    if !is_new || page.len() != image.page_size as usize {
                        return Ok(());
                    }
                    is_seen[number as usize] = true;
                    page_hashes.set(number, blake3::hash(page).into())?;
                    visit(number, page)
                })?;
            }
        }
        if page_hashes.digest()? != image.digest {
            let message = format!("the followed logs of `{name}` do not lead to generation {}", self.last.number);
            return Err(Error::damaged(message).code(Code::ReadVerifyFailure));
        }
        Ok(page_hashes)
    }
}

/// Folds as far as the batches go on from the page hashes, and no further than the generation `limit`. Without sound
/// hashes there is nothing to fold on to. The caller holds the source's lock, and a pin.
pub fn fold(engine: &Sqlite, limit: u64, monitor: &dyn Monitor) -> Result<()> {
    let Ok(hashes) = Hashes::open_verified(&engine.hashes) else { return Ok(()) };
    let unfolded = Unfolded::find(engine, hashes, limit)?;
    let Unfolded { hashes, last, digest, .. } = &unfolded;
    if last.number == hashes.log().number {
        return Ok(());
    }
    let _span = debug_span!("fold", after = hashes.log().number, last = last.number).entered();
    monitor.task("Folding the followed logs", None);
    durable::create_folder(&engine.log_folder)?;
    let mut log = Writer::create(engine.draft_log(), log::MAGIC, VERSION_WITH_SPANS)?;
    let mut new_hashes = Writer::create(engine.draft_hashes(), hashes::MAGIC, VERSION)?;
    let mut step = Footer { databases: Vec::new(), ..last.clone() };
    for section in &last.databases {
        let mut pages = 0;
        let page_hashes = unfolded.page_hashes(&section.name, |number, page| {
            monitor.check()?;
            pages += 1;
            log::write_page(&mut log, number, page)
        })?;
        page_hashes.write_to(&mut new_hashes)?;
        let before = hashes.image(&section.name).map(|image| image.digest);
        step.databases.push(Section { before, pages, ..section.clone() });
    }
    let span = Span { after: hashes.generation().as_parent(), is_folded: true, earlier: Vec::new() };
    let log = log::finish_span(log, &[step], &span, last.clone(), *digest)?;
    engine.publish(log, new_hashes, hashes::Footer { log: last.clone(), digest: *digest })
}
