//! `lastset ls`, `extract` and `export`: any MTF file or tape, with no config and no catalog.

mod export;
mod extract;
mod list;

use std::io::Read;
use std::path::PathBuf;
use std::time::Duration;

use serde::Serialize;

pub use export::export;
pub use extract::extract;
pub use list::{Listing, SetListing, list};

pub use crate::media::{CodePage, DamagedRange, File, OtherBlock};

use crate::error::{Error, Result};
use crate::media::{self, Archive, Found, St, Visitor};
use crate::model::{Answer, Monitor};

pub struct Request<'a> {
    /// Files in any order, or one drive.
    pub media: &'a [PathBuf],
    /// Only the set with this number on the medium.
    pub set: Option<u16>,
    pub code_page: CodePage,
    /// With none, encrypted parts are given out as they are.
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
    /// Stretches of the media that gave nothing.
    pub losses: Vec<String>,
}

impl Summary {
    /// Counts a file, and gives the name it gets. What is damaged never goes by its real one.
    fn take(&mut self, file: &File) -> String {
        let name = file.path.parts().last().cloned().unwrap_or_default();
        (self.files, self.bytes) = (self.files + 1, self.bytes.saturating_add(file.size));
        match &file.flaw {
            None => name,
            Some(DamagedRange::CorruptAtSource) => {
                self.problems
                    .push(format!("{}: the backup could not read all of it, and has zeros for the rest", file.path));
                name
            }
            Some(DamagedRange::Damaged(cause)) => {
                let name = format!(
                    "{}.damaged",
                    name.char_indices().take_while(|(at, _)| *at < 240).map(|(_, c)| c).collect::<String>()
                );
                self.problems.push(format!("{}: {cause}; what could be read is in {name}", file.path));
                name
            }
        }
    }

    pub fn is_clean(&self) -> bool {
        self.problems.is_empty() && self.losses.is_empty()
    }
}

/// Passes on only what belongs to the chosen set.
struct Chooser<'a> {
    visitor: &'a mut dyn Visitor,
    wanted: Option<u16>,
    is_chosen: bool,
    numbers: Vec<String>,
}

impl Visitor for Chooser<'_> {
    fn wants_data(&self) -> bool {
        self.is_chosen && self.visitor.wants_data()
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

fn walk(request: &Request, visitor: &mut dyn Visitor, monitor: &dyn Monitor) -> Result<()> {
    let mut paths = request.media.to_vec();
    if paths.len() > 1 && !paths.iter().any(|path| St::is_tape(path)) {
        let label = |path: &PathBuf| Archive::label_of(&mut *media::open_path(path).ok()?, request.code_page);
        let labels: Vec<_> = paths.iter().map(|path| label(path).map(|tape| (tape.family, tape.sequence))).collect();
        // Families stay in the order given; the media of each are put in theirs.
        let first_of = |index: usize| labels.iter().position(|other| other.map(|l| l.0) == labels[index].map(|l| l.0));
        let mut order: Vec<usize> = (0..paths.len()).collect();
        order.sort_by_key(|index| (first_of(*index), labels[*index].map(|label| label.1)));
        paths = order.into_iter().map(|index| request.media[index].clone()).collect();
    }
    let mut chooser = Chooser { visitor, wanted: request.set, is_chosen: request.set.is_none(), numbers: Vec::new() };
    let mut archive = Archive::new(&mut chooser, request.code_page, monitor);
    archive.keys = media::Keyring::load(request.identities)?;
    for path in &paths {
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
    match request.set.filter(|wanted| !chooser.numbers.contains(&wanted.to_string())) {
        Some(wanted) => Err(Error::usage(format!("there is no set {wanted} on it"))
            .hint(format!("Its sets are numbered {}.", crate::model::words::list(&chooser.numbers)))),
        None => Ok(()),
    }
}

fn has_next_cartridge(drive: &std::path::Path, monitor: &dyn Monitor) -> Result<bool> {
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

fn not_mtf(path: &std::path::Path) -> Error {
    let mut start = [0; 8];
    let is_sql = path.is_file()
        && std::fs::File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && start == *b"MSSQLBAK";
    Error::failed(format!("there is no Microsoft Tape Format on {}", path.display())).hint(match is_sql {
        true => "It is a compressed SQL Server backup, which only SQL Server can open.",
        false => "It is empty or in another format. `file` may know which.",
    })
}
