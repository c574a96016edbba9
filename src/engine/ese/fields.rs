//! The small structures that ESE's headers share, shown as its operators know them. A field that lies beyond the
//! bytes at hand reads as zero.

use std::fmt;

use chrono::{Local, NaiveDateTime};
use serde::{Serialize, Serializer};

use crate::model::Timestamp;

fn bytes_at<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    bytes.get(offset..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
}

pub fn u16_at(bytes: &[u8], offset: usize) -> u16 {
    u16::from_le_bytes(bytes_at(bytes, offset))
}

pub fn u32_at(bytes: &[u8], offset: usize) -> u32 {
    u32::from_le_bytes(bytes_at(bytes, offset))
}

pub fn u64_at(bytes: &[u8], offset: usize) -> u64 {
    u64::from_le_bytes(bytes_at(bytes, offset))
}

/// A single-byte string up to its NUL.
pub fn text_at(bytes: &[u8], offset: usize, length: usize) -> String {
    let field = bytes.get(offset..offset + length).unwrap_or_default();
    let before_nul = field.split(|byte| *byte == 0).next().unwrap_or_default();
    let (text, _) = encoding_rs::WINDOWS_1252.decode_without_bom_handling(before_nul);
    text.into_owned()
}

/// A place in the log stream. It sorts as a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(pub u64);

impl Position {
    pub fn at(bytes: &[u8], offset: usize) -> Self {
        Self(u64_at(bytes, offset))
    }

    pub fn new(generation: u32, sector: u32) -> Self {
        Self(u64::from(generation) << 32 | u64::from(sector & 0xFFFF) << 16)
    }

    pub fn generation(self) -> u32 {
        (self.0 >> 32) as u32
    }

    pub fn sector(self) -> u32 {
        u32::from((self.0 >> 16) as u16)
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "({:#X},{:X},{:X})", self.generation(), self.sector(), self.0 as u16)
    }
}

/// A time in a header. It is kept as its raw bytes, which is how the engine compares two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LogTime([u8; 8]);

impl LogTime {
    pub fn at(bytes: &[u8], offset: usize) -> Self {
        Self(bytes_at(bytes, offset))
    }

    pub fn is_set(self) -> bool {
        self.0 != [0; 8]
    }

    pub fn raw(self) -> u64 {
        u64::from_le_bytes(self.0)
    }

    /// A local time is taken to be in this machine's zone.
    pub fn instant(self) -> Option<Timestamp> {
        let shown = self.to_string();
        let time = NaiveDateTime::parse_from_str(shown.trim_end_matches('Z'), "%F %T%.3f").ok()?;
        if shown.ends_with('Z') {
            Some(time.and_utc())
        } else {
            Some(time.and_local_timezone(Local).earliest()?.to_utc())
        }
    }
}

/// A time in UTC ends in `Z`. Old engines write their local time.
impl fmt::Display for LogTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.is_set() {
            return f.write_str("-");
        }
        let [second, minute, hour, day, month, year, low, high] = self.0.map(u32::from);
        let millisecond = low >> 1 | (high >> 1 & 7) << 7;
        let zone = if low & 1 == 1 { "Z" } else { "" };
        write!(f, "{}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}.{millisecond:03}{zone}", 1900 + year)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Signature([u8; 28]);

impl Signature {
    /// The signature as one word, which names a log stream.
    pub fn word(self) -> String {
        format!("{}-{:016X}", u32_at(&self.0, 0), u64_at(&self.0, 4))
    }

    pub fn at(bytes: &[u8], offset: usize) -> Self {
        Self(bytes_at(bytes, offset))
    }
}

impl fmt::Display for Signature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} / {}", u32_at(&self.0, 0), LogTime::at(&self.0, 4))?;
        let computer = text_at(&self.0, 12, 16);
        if !computer.is_empty() {
            write!(f, " / {computer}")?;
        }
        Ok(())
    }
}

macro_rules! serialize_as_shown {
    ($($name:ty),+) => {
        $(impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        })+
    };
}

serialize_as_shown!(Position, LogTime, Signature);

/// What a log and a checkpoint both say of the instance that wrote them.
#[derive(Clone, Debug, Serialize)]
pub struct Parameters {
    pub system_path: String,
    pub log_path: String,
    pub circular_logging: bool,
}

impl Parameters {
    pub fn at(bytes: &[u8], offset: usize) -> Self {
        Self {
            system_path: text_at(bytes, offset, 261),
            log_path: text_at(bytes, offset + 261, 261),
            circular_logging: u32_at(bytes, offset + 522) & 1 == 1,
        }
    }
}

/// The offset of the field that says whether a file is a database, a log or a checkpoint. Old engines leave it zero.
pub const FILE_TYPE: usize = 667;
