//! `lastset ls`, `extract` and `export`: any MTF file or tape, with no config and no catalog.

mod export;
mod extract;
mod list;

use std::collections::HashMap;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Serialize;
use tracing::debug_span;

pub use export::export;
pub use extract::extract;
pub use list::{Listing, SetListing, list};

pub use crate::media::{CodePage, File, FileDamage, OtherBlock};

use crate::error::{Error, Result};
use crate::media::{self, Archive, Found, Keyring, SafePath, St, TapeInfo, Visitor};
use crate::model::{Answer, Monitor, words};

/// Where the name of a damaged file is cut, in bytes, so that it stays a valid name with `.damaged` added.
const DAMAGED_NAME_LENGTH: usize = 240;

pub struct Request<'a> {
    /// Files in any order, or one drive.
    pub media: &'a [PathBuf],
    /// Only the set with this number on the medium.
    pub set: Option<u16>,
    pub code_page: CodePage,
    /// Files with secret keys. With none, encrypted parts are given out as they are.
    pub identities: &'a [PathBuf],
}

#[derive(Default, Serialize)]
pub struct Summary {
    pub files: u64,
    pub bytes: u64,
    /// Files that a later set had too, and replaced.
    pub replaced: u64,
    /// Files that are not as they should be, or were left out.
    pub problems: Vec<String>,
    /// The parts of the media from which nothing could be read.
    pub losses: Vec<String>,
}

impl Summary {
    /// Counts a file, and returns the name to write it under. A damaged file never gets its real name, and one that is
    /// not in this set gets none.
    fn add_file(&mut self, file: &File) -> Option<String> {
        let name = file.path.parts().last().cloned().unwrap_or_default();
        let written_as = match &file.flaw {
            None => name,
            Some(FileDamage::InEarlierSets) => {
                self.problems.push(format!(
                    "{} is left out: earlier sets have some or all of its content, which `lastset restore` joins",
                    file.path
                ));
                return None;
            }
            Some(FileDamage::CutShort) => {
                self.problems.push(format!("{}: it ended early while the backup read it", file.path));
                name
            }
            Some(FileDamage::CorruptAtSource) => {
                self.problems
                    .push(format!("{}: the backup could not read all of it, and has zeros for the rest", file.path));
                name
            }
            Some(FileDamage::Damaged(cause)) => {
                let start = name.char_indices().take_while(|(offset, _)| *offset < DAMAGED_NAME_LENGTH);
                let start: String = start.map(|(_, character)| character).collect();
                let name = format!("{start}.damaged");
                self.problems.push(format!("{}: {cause}; what could be read is in {name}", file.path));
                name
            }
        };
        self.files += 1;
        self.bytes = self.bytes.saturating_add(file.size);
        Some(written_as)
    }

    fn add_lost_copy(&mut self, copy: &File, original: &SafePath) {
        self.problems.push(format!("{} is left out: it has the content of {original}, which is not whole", copy.path));
    }

    pub fn is_clean(&self) -> bool {
        self.problems.is_empty() && self.losses.is_empty()
    }
}

/// The sizes of the files that have been given out whole, which later files may be copies of.
#[derive(Default)]
struct Originals(HashMap<u128, u64>);

impl Originals {
    /// A digest takes less memory than the path.
    fn key(path: &SafePath) -> u128 {
        let digest = blake3::hash(path.to_string().as_bytes());
        u128::from_le_bytes(digest.as_bytes().first_chunk().copied().unwrap_or_default())
    }

    fn add(&mut self, file: &File) {
        match file.flaw {
            None => self.0.insert(Self::key(&file.path), file.size),
            Some(_) => self.0.remove(&Self::key(&file.path)),
        };
    }

    fn size_of(&self, path: &SafePath) -> Option<u64> {
        self.0.get(&Self::key(path)).copied()
    }
}

/// Passes on only what belongs to the chosen set.
struct SetFilter<'a> {
    visitor: &'a mut dyn Visitor,
    wanted: Option<u16>,
    /// Whether the set that is being read is passed on.
    is_chosen: bool,
    /// The numbers of all sets so far.
    numbers: Vec<String>,
}

impl Visitor for SetFilter<'_> {
    fn wants_data(&self) -> bool {
        self.is_chosen && self.visitor.wants_data()
    }

    fn wants_names(&self) -> bool {
        self.is_chosen
    }

    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.visitor.write_at(offset, bytes)
    }

    fn found(&mut self, found: Found) -> Result<()> {
        if let Found::Set(set) = &found {
            self.is_chosen = self.wanted.is_none_or(|wanted| wanted == set.number);
            self.numbers.push(set.number.to_string());
        }
        if self.is_chosen || matches!(found, Found::Medium(_)) { self.visitor.found(found) } else { Ok(()) }
    }
}

/// Puts the files of each media family in their sequence. The families stay in the order in which they were given.
fn in_reading_order(request: &Request) -> Vec<PathBuf> {
    let paths = request.media;
    if paths.len() <= 1 || paths.iter().any(|path| St::is_tape(path)) {
        return paths.to_vec();
    }
    let read_label = |path: &PathBuf| Archive::label_of(&mut *media::open_path(path).ok()?, request.code_page);
    let labels: Vec<Option<TapeInfo>> = paths.iter().map(read_label).collect();
    let family = |label: &Option<TapeInfo>| label.as_ref().map(|label| label.family);
    let mut labelled: Vec<(&PathBuf, &Option<TapeInfo>)> = paths.iter().zip(&labels).collect();
    labelled.sort_by_key(|(_, label)| {
        let first_of_family = labels.iter().position(|other| family(other) == family(label));
        (first_of_family, label.as_ref().map(|label| label.sequence))
    });
    labelled.into_iter().map(|(path, _)| path.clone()).collect()
}

/// Reads the media, and shows `visitor` what is on them.
fn walk(request: &Request, visitor: &mut dyn Visitor, monitor: &dyn Monitor) -> Result<()> {
    let paths = in_reading_order(request);
    let mut filter = SetFilter { visitor, wanted: request.set, is_chosen: request.set.is_none(), numbers: Vec::new() };
    let mut archive = Archive::new(&mut filter, request.code_page, monitor);
    archive.keys = Keyring::load(request.identities)?;
    for path in &paths {
        let _span = debug_span!("read_archive", path = %path.display()).entered();
        loop {
            let mut device = media::open_path(path)?;
            monitor.task(&format!("Reading {}", path.display()), device.length());
            if !archive.read(&mut *device)? {
                return Err(not_mtf(path));
            }
            drop(device);
            if !(archive.is_continued() && St::is_tape(path) && has_next_cartridge(path, monitor)?) {
                break;
            }
        }
    }
    archive.finish()?;
    if let Some(wanted) = request.set
        && !filter.numbers.contains(&wanted.to_string())
    {
        let hint = format!("Its sets are numbered {}.", words::list(&filter.numbers));
        return Err(Error::usage(format!("there is no set {wanted} on it")).hint(hint));
    }
    Ok(())
}

/// Asks the operator for the next cartridge, and waits. With nobody to ask, there is none.
fn has_next_cartridge(drive: &Path, monitor: &dyn Monitor) -> Result<bool> {
    if monitor.is_attended() {
        monitor.request(&format!("The set goes on. Load the next cartridge into {}", drive.display()));
    }
    while monitor.is_attended() {
        monitor.check()?;
        if let Some(answer) = monitor.answer(Duration::from_secs(1)) {
            return Ok(answer == Answer::Loaded);
        }
    }
    Ok(false)
}

fn not_mtf(path: &Path) -> Error {
    let hint = if is_compressed_sql_server_backup(path) {
        "It is a compressed SQL Server backup, which only SQL Server can open."
    } else {
        "It is empty or in another format. `file` may know which."
    };
    Error::failed(format!("there is no Microsoft Tape Format on {}", path.display())).hint(hint)
}

fn is_compressed_sql_server_backup(path: &Path) -> bool {
    if !path.is_file() {
        return false;
    }
    let Ok(mut file) = std::fs::File::open(path) else { return false };
    let mut start = [0; 8];
    file.read_exact(&mut start).is_ok() && start == *b"MSSQLBAK"
}
