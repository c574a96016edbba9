//! A log file, in either format: what `eseutil /ml` shows.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::fields::{FILE_TYPE, LogTime, Parameters, Position, Signature, text_at, u16_at, u32_at, u64_at};
use super::sums::{correcting_sum, has_plain_sum, xor};
use crate::error::{Code, Error, IoContext, Result};

const HEADER: usize = 4096;
const RECORD: usize = 22;
/// Marks the copy of a partly filled last sector in version 7.
const SHADOW: u32 = 0x5AD0_5EC7;

/// What a file's name says that it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The log that is still being written. Only its header has its generation.
    Current,
    Closed(u32),
    /// The next log in the making, or reserved space. The former may be a recycled log with a sound header.
    Spare,
    /// A name that the engine would not give.
    Other,
}

impl Role {
    /// The name is split by length, since prefixes like `E00` are themselves hexadecimal.
    pub fn of(path: &Path) -> Self {
        let stem = path.file_stem().unwrap_or_default().to_string_lossy().to_lowercase();
        match stem.get(3..) {
            Some("") => Self::Current,
            Some("tmp") => Self::Spare,
            Some("1" | "2") if stem.starts_with("res") => Self::Spare,
            Some(digits) if matches!(digits.len(), 5 | 8) => {
                u32::from_str_radix(digits, 16).map_or(Self::Other, Self::Closed)
            }
            _ => Self::Other,
        }
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Attachment {
    pub dbid: u8,
    pub path: String,
    pub signature: Signature,
}

/// What a log repeats of the one before it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Link {
    created: u64,
    accumulated: Option<String>,
}

impl Link {
    pub fn fits(&self, other: &Self) -> bool {
        self.created == other.created
            && self.accumulated.as_ref().zip(other.accumulated.as_ref()).is_none_or(|(a, b)| a == b)
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Log {
    pub generation: u32,
    pub is_current: bool,
    pub version: String,
    pub sector_size: usize,
    pub sectors: usize,
    pub created: LogTime,
    pub previous_created: LogTime,
    pub signature: Signature,
    pub checkpoint: Position,
    #[serde(flatten)]
    pub parameters: Parameters,
    /// The databases that were attached when the log was created. So the absence of a database proves nothing.
    pub attached: Vec<Attachment>,
    /// How many parts are used: checksum records in version 7, data segments in version 8.
    pub used: usize,
    /// In version 8: the XOR of its segments' checksums, which the next log repeats.
    pub accumulated: Option<String>,
    /// In version 7: its last record points to a sector that had not been written yet, which is healthy.
    pub has_open_end: bool,
    pub problem: Option<String>,
    /// The sector and checksum of each used part, by which two logs of one generation are compared.
    #[serde(skip)]
    pub parts: Vec<(u32, u64)>,
    #[serde(skip)]
    previous_accumulated: Option<String>,
    #[serde(skip)]
    is_version_7: bool,
}

/// A checksum record of version 7.
struct Record {
    /// The range checksum that the record should have.
    expected_sum: u32,
    /// The number of bytes between this record and the next, or 0 if it is the last.
    distance_to_next: usize,
}

fn read_at_most(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let file = File::open(path).or_cannot("read", path)?;
    let mut bytes = Vec::new();
    file.take(limit).read_to_end(&mut bytes).or_cannot("read", path)?;
    Ok(bytes)
}

/// A log has no magic number. Two of three signs are enough, so that a log with a damaged header is still recognised.
pub fn is_log(path: &Path) -> bool {
    if !path.is_file() {
        return false;
    }
    let Ok(header) = read_at_most(path, HEADER as u64) else { return false };
    let has_layout = usize::from(u16_at(&header, 8)) * usize::from(u16_at(&header, 10)) == HEADER;
    let has_version = (6..=9).contains(&u32_at(&header, 32));
    let has_sum_and_type = has_plain_sum(&header) && matches!(u32_at(&header, FILE_TYPE), 0 | 3);
    [has_layout, has_version, has_sum_and_type].into_iter().filter(|sign| *sign).count() >= 2
}

fn attachments(mut list: &[u8]) -> Vec<Attachment> {
    let mut attached = Vec::new();
    while let [dbid @ 1..=255, flags, ..] = *list {
        let end = 64 + usize::from(u16_at(list, 2));
        let Some(name) = list.get(64..end) else { break };
        let wide = || encoding_rs::UTF_16LE.decode_without_bom_handling(name).0.trim_end_matches('\0').to_owned();
        attached.push(Attachment {
            dbid,
            path: if flags & 0x20 != 0 { wide() } else { text_at(name, 0, name.len()) },
            signature: Signature::at(list, 36),
        });
        list = &list[end..];
    }
    attached
}

/// Whether `bytes` are the pattern that the engine fills a new log with.
fn is_fill(bytes: &[u8]) -> bool {
    bytes.iter().enumerate().all(|(at, byte)| *byte == if at % 16 == 0 { 0xDAu8.wrapping_add(at as u8) } else { 0xDA })
}

impl Log {
    /// Reads and checks only the header, so the result says nothing of the body.
    pub fn read_header(path: &Path) -> Result<Self> {
        let header = read_at_most(path, HEADER as u64)?;
        if header.len() < HEADER || !has_plain_sum(&header) {
            return Err(Error::damaged(format!("the header of {} fails its checksum", path.display()))
                .code(Code::ReadVerifyFailure)
                .hint("Take that log from a backup."));
        }
        let [major, minor, update, minor_update] = [32, 36, 40, 648].map(|offset| u32_at(&header, offset));
        let version = format!("{major}.{minor}.{update}.{minor_update}");
        let sector_size = usize::from(u16_at(&header, 8));
        let sectors = usize::from(u16_at(&header, 12));
        if !matches!((major, minor, sector_size), (7, 3704.., 512 | 4096) | (8, _, 4096)) {
            return Err(Error::failed(format!(
                "{} is a log of version {version}, which is not supported",
                path.display()
            ))
            .hint("Only eseutil can check it."));
        }
        Ok(Self {
            generation: u32_at(&header, 4),
            is_current: Role::of(path) == Role::Current,
            version,
            sector_size,
            sectors,
            created: LogTime::at(&header, 16),
            previous_created: LogTime::at(&header, 24),
            signature: Signature::at(&header, 44),
            checkpoint: Position::at(&header, 640),
            parameters: Parameters::at(&header, 72),
            attached: attachments(&header[671..671 + 2048]),
            used: 0,
            accumulated: None,
            has_open_end: false,
            problem: None,
            parts: Vec::new(),
            previous_accumulated: Some(u64_at(&header, 653))
                .filter(|sum| *sum != 0 && major == 8 && minor_update >= 13)
                .map(|sum| format!("{sum:016X}")),
            is_version_7: major == 7,
        })
    }

    /// Reads the whole log. Damage to the body is given in `problem`, while a damaged header is an error.
    pub fn read(path: &Path) -> Result<Self> {
        Self::load(path).map(|(log, _)| log)
    }

    /// Reads the whole log, and returns its bytes too. Any damage is an error.
    pub fn read_sound(path: &Path) -> Result<(Self, Vec<u8>)> {
        let (log, bytes) = Self::load(path)?;
        if let Some(problem) = &log.problem {
            return Err(Error::damaged(format!("{} is damaged: {problem}", path.display()))
                .code(Code::ReadVerifyFailure)
                .hint("Take that log from a backup."));
        }
        Ok((log, bytes))
    }

    fn load(path: &Path) -> Result<(Self, Vec<u8>)> {
        let mut log = Self::read_header(path)?;
        // One byte more shows whether the file is too long.
        let bytes = read_at_most(path, log.size() as u64 + 1)?;
        log.problem = log.check_body(&bytes, Role::of(path)).err();
        log.used = log.parts.len();
        if !log.is_version_7 {
            let accumulated = log.parts.iter().fold(0, |all, (_, sum)| all ^ sum);
            log.accumulated = Some(format!("{accumulated:016X}"));
        }
        Ok((log, bytes))
    }

    /// The size that the header states for the file.
    fn size(&self) -> usize {
        self.sectors * self.sector_size
    }

    /// Fills in `parts`, up to the first problem.
    fn check_body(&mut self, bytes: &[u8], role: Role) -> Result<(), String> {
        if bytes.len() != self.size() {
            return Err(format!("it should have {} bytes", self.size()));
        }
        if let Role::Closed(named) = role
            && named != self.generation
        {
            return Err(format!("it is named as generation {named}, and is {}", self.generation));
        }
        if self.is_version_7 {
            let may_be_open = !matches!(role, Role::Closed(_));
            self.walk_records(bytes, may_be_open)
        } else {
            self.walk_segments(bytes)
        }
    }

    pub fn link(&self) -> Link {
        Link { created: self.created.raw(), accumulated: self.accumulated.clone() }
    }

    pub fn previous_link(&self) -> Link {
        Link { created: self.previous_created.raw(), accumulated: self.previous_accumulated.clone() }
    }

    /// Whether this log was created straight after `before`, and not after another log with the same number.
    pub fn follows(&self, before: &Self) -> bool {
        self.previous_link().fits(&before.link())
    }

    /// Whether `later` is what this log became. Its last part may have been rewritten as that filled.
    pub fn is_start_of(&self, later: &Self) -> bool {
        (self.signature, self.generation, self.created) == (later.signature, later.generation, later.created)
            && self.used <= later.used
            && later.parts.starts_with(&self.parts[..self.used.saturating_sub(1)])
    }

    /// Version 8: a run of data segments, and then only empty ones.
    fn walk_segments(&mut self, bytes: &[u8]) -> Result<(), String> {
        for (sector, segment) in (0u32..).zip(bytes.chunks(self.sector_size)).skip(1) {
            let position = Position::at(segment, 8);
            let expected = Position::new(self.generation, sector);
            let summed_for = u64_at(segment, 0) ^ correcting_sum(segment, 0, true);
            let is_data = summed_for == u64::from(sector) && position == expected;
            let is_shadow = summed_for == u64::from(sector - 1) && position.sector() == sector - 1;
            let is_recycled = summed_for == u64::from(sector) && position < expected;
            if is_data {
                if self.parts.len() + 1 != sector as usize {
                    return Err(format!("sector {sector} holds data after an empty one"));
                }
                self.parts.push((sector, u64_at(segment, 0)));
                continue;
            }
            let is_empty = is_shadow || is_recycled || segment.iter().all(|byte| *byte == 0) || is_fill(segment);
            if !is_empty {
                return Err(format!("sector {sector} fails its checksum"));
            }
        }
        Ok(())
    }

    /// The checksum record at `at`, if its fields make sense and its short checksum is right.
    fn record_at(&self, bytes: &[u8], at: usize) -> Option<Record> {
        let record = bytes.get(at..at + RECORD).filter(|record| record[0] == 42)?;
        let [back, forward, next] = [1, 5, 9].map(|offset| u32_at(record, offset));
        let mode = record[21];
        let end = at + RECORD;
        // The range begins either at the record or at the start of its sector.
        if back != 0 && back as usize != at % self.sector_size {
            return None;
        }
        let before = bytes.get(at.checked_sub(back as usize)?..at)?;
        let common = back ^ forward ^ next ^ u32::from(mode) ^ self.generation ^ xor(before);
        let short_sum = match mode {
            0x9A => 0xDEAD_C0DE ^ common ^ xor(bytes.get(end..(at + 1).next_multiple_of(self.sector_size))?),
            0xD1 => 0,
            _ => return None,
        };
        if short_sum != u32_at(record, 17) {
            return None;
        }
        let after = bytes.get(end..end + forward as usize)?;
        Some(Record { expected_sum: 0xFEED_BEAF ^ common ^ xor(after), distance_to_next: next as usize })
    }

    /// Version 7: a chain of checksum records, each covering the bytes around it.
    fn walk_records(&mut self, bytes: &[u8], may_be_open: bool) -> Result<(), String> {
        let mut at = HEADER;
        let mut last = None;
        loop {
            let sector = at / self.sector_size;
            let record = self.record_at(bytes, at).filter(|record| record.expected_sum == u32_at(bytes, at + 13));
            let Some(record) = record else {
                self.has_open_end = may_be_open && last.is_some_and(|last| self.is_open_end(bytes, sector, last));
                if self.has_open_end {
                    return Ok(());
                }
                return Err(format!("the checksum record in sector {sector} fails"));
            };
            self.parts.push((sector as u32, record.expected_sum.into()));
            if record.distance_to_next == 0 {
                return Ok(());
            }
            last = Some(at);
            at += RECORD + record.distance_to_next;
        }
    }

    /// Whether the sector is fill or a stale shadow of the record at `last`, and all that follows it is fill.
    fn is_open_end(&self, bytes: &[u8], sector: usize, last: usize) -> bool {
        let start = sector * self.sector_size;
        let end = start + self.sector_size;
        let Some(sector_bytes) = bytes.get(start..end) else { return false };
        let Some(rest) = bytes.get(end..) else { return false };
        let shadow = start + last % self.sector_size;
        let is_shadow = |record: Record| record.expected_sum ^ SHADOW == u32_at(bytes, shadow + 13);
        is_fill(rest) && (is_fill(sector_bytes) || self.record_at(bytes, shadow).is_some_and(is_shadow))
    }
}
