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
    /// Still being written; only its header has its generation.
    Current,
    Closed(u32),
    /// The next log in the making, or reserved space. The former may be a recycled log with a sound header.
    Spare,
    /// A name that the engine would not give.
    Other,
}

impl Role {
    /// By length, since prefixes like `E00` are themselves hexadecimal.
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
    /// What was attached when it was created, so a database's absence proves nothing.
    pub attached: Vec<Attachment>,
    /// Checksum records in version 7, data segments in version 8.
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
}

fn read(path: &Path, most: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path).and_then(|file| file.take(most).read_to_end(&mut bytes)).or_cannot("read", path).map(|_| bytes)
}

/// A log has no magic number. Two of three signs are enough, so that one with a damaged header is still known.
pub fn is_log(path: &Path) -> bool {
    let signs = |header: Vec<u8>| {
        let has_layout = usize::from(u16_at(&header, 8)) * usize::from(u16_at(&header, 10)) == HEADER;
        [
            has_layout,
            (6..=9).contains(&u32_at(&header, 32)),
            has_plain_sum(&header) && matches!(u32_at(&header, FILE_TYPE), 0 | 3),
        ]
    };
    path.is_file()
        && read(path, HEADER as u64).is_ok_and(|header| signs(header).into_iter().filter(|sign| *sign).count() >= 2)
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

fn is_fill(bytes: &[u8]) -> bool {
    bytes.iter().enumerate().all(|(at, byte)| *byte == if at % 16 == 0 { 0xDAu8.wrapping_add(at as u8) } else { 0xDA })
}

impl Log {
    /// Says nothing of the body.
    pub fn read_header(path: &Path) -> Result<Self> {
        let header = read(path, HEADER as u64)?;
        if header.len() < HEADER || !has_plain_sum(&header) {
            return Err(Error::damaged(format!("the header of {} fails its checksum", path.display()))
                .code(Code::ReadVerifyFailure)
                .hint("Take that log from a backup."));
        }
        let [major, minor, update, minor_update] = [32, 36, 40, 648].map(|offset| u32_at(&header, offset));
        let version = format!("{major}.{minor}.{update}.{minor_update}");
        let (sector_size, sectors) = (usize::from(u16_at(&header, 8)), usize::from(u16_at(&header, 12)));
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
        })
    }

    /// Damage to the body is in `problem`; with a damaged header there is nothing to show.
    pub fn read(path: &Path) -> Result<Self> {
        Self::load(path).map(|(log, _)| log)
    }

    /// With its bytes. Any damage is an error.
    pub fn read_sound(path: &Path) -> Result<(Self, Vec<u8>)> {
        match Self::load(path)? {
            (Self { problem: Some(problem), .. }, _) => {
                Err(Error::damaged(format!("{} is damaged: {problem}", path.display()))
                    .code(Code::ReadVerifyFailure)
                    .hint("Take that log from a backup."))
            }
            sound => Ok(sound),
        }
    }

    fn load(path: &Path) -> Result<(Self, Vec<u8>)> {
        let (mut log, role) = (Self::read_header(path)?, Role::of(path));
        let (sectors, sector_size, is_version_7) = (log.sectors, log.sector_size, log.version.starts_with("7."));
        let bytes = read(path, (sectors * sector_size) as u64 + 1)?;
        log.problem = match role {
            _ if bytes.len() != sectors * sector_size => {
                Some(format!("it should have {} bytes", sectors * sector_size))
            }
            Role::Closed(named) if named != log.generation => {
                Some(format!("it is named as generation {named}, and is {}", log.generation))
            }
            _ if is_version_7 => log.walk_records(&bytes, !matches!(role, Role::Closed(_))).err(),
            _ => log.walk_segments(&bytes).err(),
        };
        log.used = log.parts.len();
        log.accumulated =
            (!is_version_7).then(|| format!("{:016X}", log.parts.iter().fold(0, |all, (_, sum)| all ^ sum)));
        Ok((log, bytes))
    }

    pub fn link(&self) -> Link {
        Link { created: self.created.raw(), accumulated: self.accumulated.clone() }
    }

    pub fn previous_link(&self) -> Link {
        Link { created: self.previous_created.raw(), accumulated: self.previous_accumulated.clone() }
    }

    /// Whether this log was created straight after that very one, and not after another of its number.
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
            let (position, own) = (Position::at(segment, 8), Position::new(self.generation, sector));
            let summed_for = u64_at(segment, 0) ^ correcting_sum(segment, 0, true);
            let is_data = summed_for == u64::from(sector) && position == own;
            let is_shadow = summed_for == u64::from(sector - 1) && position.sector() == sector - 1;
            let is_recycled = summed_for == u64::from(sector) && position < own;
            match is_data {
                true if self.parts.len() + 1 == sector as usize => self.parts.push((sector, u64_at(segment, 0))),
                true => return Err(format!("sector {sector} holds data after an empty one")),
                false if is_shadow || is_recycled || segment.iter().all(|byte| *byte == 0) || is_fill(segment) => {}
                false => return Err(format!("sector {sector} fails its checksum")),
            }
        }
        Ok(())
    }

    /// The range checksum that the record at `at` should have, and the distance to the next, if its fields make sense.
    fn range_sum(&self, bytes: &[u8], at: usize) -> Option<(u32, usize)> {
        let record = bytes.get(at..at + RECORD).filter(|record| record[0] == 42)?;
        let [back, forward, next] = [1, 5, 9].map(|offset| u32_at(record, offset));
        let (end, mode) = (at + RECORD, record[21]);
        let before = bytes
            .get(at.checked_sub(back as usize).filter(|_| back == 0 || back as usize == at % self.sector_size)?..at)?;
        let common = back ^ forward ^ next ^ u32::from(mode) ^ self.generation ^ xor(before);
        let short = match mode {
            0x9A => 0xDEAD_C0DE ^ common ^ xor(bytes.get(end..(at + 1).next_multiple_of(self.sector_size))?),
            0xD1 => 0,
            _ => return None,
        };
        Some((0xFEED_BEAF ^ common ^ xor(bytes.get(end..end + forward as usize)?), next as usize))
            .filter(|_| short == u32_at(record, 17))
    }

    /// Version 7: a chain of checksum records, each covering the bytes around it.
    fn walk_records(&mut self, bytes: &[u8], may_be_open: bool) -> Result<(), String> {
        let (mut at, mut last) = (HEADER, None);
        loop {
            let sector = at / self.sector_size;
            let Some((sum, next)) = self.range_sum(bytes, at).filter(|(sum, _)| *sum == u32_at(bytes, at + 13)) else {
                self.has_open_end = may_be_open && last.is_some_and(|last| self.is_open_end(bytes, sector, last));
                return if self.has_open_end {
                    Ok(())
                } else {
                    Err(format!("the checksum record in sector {sector} fails"))
                };
            };
            self.parts.push((sector as u32, sum.into()));
            if next == 0 {
                return Ok(());
            }
            (last, at) = (Some(at), at + RECORD + next);
        }
    }

    /// The sector is fill, or a stale shadow of the record at `last`, and all that follows is fill.
    fn is_open_end(&self, bytes: &[u8], sector: usize, last: usize) -> bool {
        let (start, size) = (sector * self.sector_size, self.sector_size);
        let (Some(own), Some(rest)) = (bytes.get(start..start + size), bytes.get(start + size..)) else { return false };
        let shadow = start + last % size;
        is_fill(rest)
            && (is_fill(own)
                || self.range_sum(bytes, shadow).is_some_and(|(sum, _)| sum ^ SHADOW == u32_at(bytes, shadow + 13)))
    }
}
