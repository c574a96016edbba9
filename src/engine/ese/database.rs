//! A database or streaming file: what `eseutil /mh` and `/k` show.

use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;

use serde::Serialize;

use super::fields::{LogTime, Position, Signature, u32_at, u64_at};
use super::sums::{correcting_sum, has_plain_sum};
use crate::error::{Code, Error, IoContext, Result};
use crate::model::{Monitor, Range};

const MAGIC: u32 = 0x89AB_CDEF;
const PAGE_SIZES: [usize; 5] = [2048, 4096, 8192, 16384, 32768];
const NEW_CHECKSUM: u32 = 0x2000;
const MAX_PROBLEMS: usize = 100;

#[derive(Clone, Debug, Serialize)]
pub struct Header {
    /// `clean` or `dirty`; `state_name` tells the kinds of dirty apart.
    pub state: &'static str,
    pub state_name: &'static str,
    pub is_streaming_file: bool,
    pub page_size: usize,
    pub version: u32,
    pub revision: u32,
    pub dbtime: u64,
    pub dbid: u32,
    pub signature: Signature,
    pub log_signature: Signature,
    /// The signature of the database's streaming file, if it has one.
    pub streaming_signature: Option<Signature>,
    pub log_required: Option<Range>,
    pub log_committed: u32,
    /// When the log `log_committed` was created.
    #[serde(skip)]
    pub log_committed_created: LogTime,
    pub last_consistent: Mark,
    pub last_attach: Mark,
    pub last_detach: Mark,
    pub repair_count: u32,
    pub os_version: String,
    /// Only the engine's own backup API fills these in.
    pub backups: Vec<Backup>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Mark {
    pub position: Position,
    pub time: LogTime,
}

#[derive(Clone, Debug, Serialize)]
pub struct Backup {
    pub kind: &'static str,
    pub generations: Range,
    pub mark: Mark,
}

const CURRENT_FULL: &str = "Current Full Backup";
/// Each kind of backup, with the offset of its record in the header.
const BACKUPS: [(&str, usize); 6] = [
    ("Previous Full Backup", 136),
    ("Previous Incremental Backup", 160),
    ("Previous Copy Backup", 420),
    ("Previous Differential Backup", 444),
    (CURRENT_FULL, 184),
    ("Current Shadow copy backup", 316),
];

/// The states of a database, by their number in the header, which counts from 1.
const STATE_NAMES: [&str; 8] = [
    "Just Created",
    "Dirty Shutdown",
    "Clean Shutdown",
    "Being Converted",
    "Force Detach",
    "Incremental Reseed",
    "Dirty and Patched",
    "Reverting",
];

impl Header {
    pub fn is_dirty(&self) -> bool {
        self.state != "clean"
    }

    fn parse(page: &[u8]) -> Self {
        let word = |offset: usize| u32_at(page, offset);
        let mark = |position: usize, time: usize| Mark {
            position: Position::at(page, position),
            time: LogTime::at(page, time),
        };
        let range =
            |offset: usize| (word(offset) != 0).then(|| Range::new(word(offset).into(), word(offset + 4).into()));
        Self {
            state: if word(52) == 3 { "clean" } else { "dirty" },
            state_name: STATE_NAMES.get(word(52).wrapping_sub(1) as usize).unwrap_or(&"Unknown"),
            is_streaming_file: word(12) == 1,
            page_size: page.len(),
            version: word(8),
            revision: word(232),
            dbtime: u64_at(page, 16),
            dbid: word(104),
            signature: Signature::at(page, 24),
            log_signature: Signature::at(page, 108),
            streaming_signature: (word(208) & 4 != 0).then(|| Signature::at(page, 252)),
            log_required: range(296),
            log_committed: word(416),
            log_committed_created: LogTime::at(page, 348),
            last_consistent: mark(56, 64),
            last_attach: mark(80, 72),
            last_detach: mark(96, 88),
            repair_count: word(240),
            os_version: format!("{}.{}.{} SP {}", word(216), word(220), word(224), word(228)),
            backups: BACKUPS
                .into_iter()
                .filter_map(|(kind, at)| Some(Backup { kind, generations: range(at + 16)?, mark: mark(at, at + 8) }))
                .collect(),
        }
    }

    /// The sum alone cannot give the page size, since a header is zero beyond its fields.
    fn is_sound(page: &[u8]) -> bool {
        let stated = match u32_at(page, 236) {
            0 => 4096,
            size => size as usize,
        };
        u32_at(page, 4) == MAGIC && stated == page.len() && has_plain_sum(page)
    }

    /// The first header, or else its shadow.
    pub fn read(path: &Path) -> Result<Self> {
        let start = start_of(path)?;
        for index in [0, 1] {
            for size in PAGE_SIZES {
                if let Some(page) = start.get(index * size..(index + 1) * size)
                    && Self::is_sound(page)
                {
                    return Ok(Self::parse(page));
                }
            }
        }
        Err(Error::damaged(format!("both headers of {} fail their checksums", path.display()))
            .code(Code::ReadVerifyFailure)
            .hint("Restore it from a backup."))
    }
}

/// Enough of the file to hold both headers at the largest page size.
fn start_of(path: &Path) -> Result<Vec<u8>> {
    let file = File::open(path).or_cannot("read", path)?;
    let mut start = Vec::new();
    file.take(2 * 32768).read_to_end(&mut start).or_cannot("read", path)?;
    Ok(start)
}

/// The extension says nothing, so this goes by the magic number of either header.
pub fn is_database(path: &Path) -> bool {
    if !path.is_file() {
        return false;
    }
    let Ok(start) = start_of(path) else { return false };
    let is_header_at = |offset: usize| u32_at(&start, offset + 4) == MAGIC && u32_at(&start, offset + 8) >> 16 == 0;
    is_header_at(0) || PAGE_SIZES.into_iter().any(is_header_at)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PageState {
    Sound,
    Uninitialized,
    /// The page is intact, but belongs elsewhere.
    WrongNumber,
    Bad,
}

fn check_page(page: &[u8], number: u32) -> PageState {
    if page.iter().all(|byte| *byte == 0) {
        return PageState::Uninitialized;
    }
    match number_if_intact(page) {
        None => PageState::Bad,
        Some(stated) if stated == number => PageState::Sound,
        Some(_) => PageState::WrongNumber,
    }
}

/// The number that a page says it has, or None if it fails its checksum. The format is chosen page by page, since an
/// upgraded database converts a page only when it rewrites it.
fn number_if_intact(page: &[u8]) -> Option<u32> {
    if u32_at(page, 36) & NEW_CHECKSUM == 0 {
        return has_plain_sum(page).then_some(u32_at(page, 4));
    }
    if page.len() <= 8192 {
        // The number is mixed into the low half of the sum and stored nowhere else.
        let difference = u64_at(page, 0) ^ correcting_sum(page, 0, true);
        return (difference >> 32 == 0).then_some(difference as u32);
    }
    // A large page has a sum for each quarter.
    let stated = u32_at(page, 64);
    let mut quarters = page.chunks(page.len() / 4).zip([0, 40, 48, 56]);
    let is_intact = quarters.all(|(block, at)| u64_at(page, at) == correcting_sum(block, stated, at == 0));
    is_intact.then_some(stated)
}

/// The last page of a database that the engine's backup API wrote has the plain sum and no number.
fn is_trailer(page: &[u8]) -> bool {
    [4, 8, 12, 24].iter().all(|at| u32_at(page, *at) == 0) && has_plain_sum(page)
}

/// `index` counts from the start of the file, where two headers come before page 1.
fn page_name(index: u64) -> String {
    match index {
        0 => "the header".to_owned(),
        1 => "the shadow header".to_owned(),
        _ => format!("page {}", index - 1),
    }
}

#[derive(Default, Serialize)]
pub struct PageCounts {
    /// This includes the two headers, as eseutil's count does.
    pub seen: u64,
    pub uninitialized: u64,
    pub bad: u64,
    pub wrong_number: u64,
}

#[derive(Serialize)]
pub struct Report {
    #[serde(flatten)]
    pub header: Header,
    pub pages: PageCounts,
    /// The first hundred things that are wrong.
    pub problems: Vec<String>,
}

pub fn inspect(path: &Path, monitor: &dyn Monitor) -> Result<Report> {
    scan(path, monitor, |_, _| Ok(()))
}

/// `visit` gets each page once it has been checked, with the problems so far.
pub fn scan(
    path: &Path,
    monitor: &dyn Monitor,
    mut visit: impl FnMut(&[u8], &[String]) -> Result<()>,
) -> Result<Report> {
    let header = Header::read(path)?;
    let file = File::open(path).or_cannot("open", path)?;
    let length = file.metadata().or_cannot("read", path)?.len();
    let size = header.page_size as u64;
    let mut pages = PageCounts { seen: length / size, ..PageCounts::default() };
    let mut problems = Vec::new();
    if length % size != 0 {
        problems.push(format!("it ends {} bytes into a page", length % size));
    }
    let has_trailer = header.backups.iter().any(|backup| backup.kind == CURRENT_FULL);
    let mut reader = BufReader::with_capacity(1 << 20, file);
    let mut page = vec![0; header.page_size];
    monitor.task(&format!("Checking the pages of {}", path.file_name().unwrap_or_default().display()), Some(length));
    for index in 0..pages.seen {
        monitor.check()?;
        reader.read_exact(&mut page).or_cannot("read", path)?;
        monitor.advance(size);
        let state = match index {
            0 | 1 if Header::is_sound(&page) => PageState::Sound,
            0 | 1 => PageState::Bad,
            _ if has_trailer && index + 1 == pages.seen && is_trailer(&page) => PageState::Sound,
            // A streaming file's own pages have no checksums; those are in its database.
            _ if header.is_streaming_file => PageState::Sound,
            _ => check_page(&page, (index - 1) as u32),
        };
        pages.uninitialized += u64::from(state == PageState::Uninitialized);
        pages.wrong_number += u64::from(state == PageState::WrongNumber);
        pages.bad += u64::from(state == PageState::Bad);
        let finding = match state {
            PageState::Sound | PageState::Uninitialized => None,
            PageState::WrongNumber => Some("has another page's number"),
            PageState::Bad => Some("fails its checksum"),
        };
        if let Some(finding) = finding
            && problems.len() < MAX_PROBLEMS
        {
            problems.push(format!("{} {finding}", page_name(index)));
        }
        visit(&page, &problems)?;
    }
    Ok(Report { header, pages, problems })
}
