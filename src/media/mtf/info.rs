//! Decodes the strings, dates and descriptions in blocks, including those that other programs wrote.

use chrono::{DateTime, FixedOffset, NaiveDate, NaiveDateTime};
use encoding_rs::Encoding;
use serde::Serialize;

use super::Block;
use super::block::STRINGS_SINGLE_BYTE;
use super::fields::field;
use super::offsets::{header, sset, tape};

/// The code page of single-byte names, which a medium does not record.
pub type CodePage = &'static Encoding;

impl Block {
    /// Decodes a string of this block's type. NULs stay, since they separate the folders of a path.
    pub fn decode(&self, bytes: &[u8], code_page: CodePage) -> String {
        let encoding = if self.bytes.get(header::STRING_TYPE) == Some(&STRINGS_SINGLE_BYTE) {
            code_page
        } else {
            encoding_rs::UTF_16LE
        };
        encoding.decode_without_bom_handling(bytes).0.trim_end_matches('\0').to_owned()
    }

    /// The string that the address field at `offset` points to; empty if it points outside the block.
    pub fn text(&self, offset: usize, code_page: CodePage) -> String {
        let size = usize::from(self.u16(offset));
        let start = usize::from(self.u16(offset + 2));
        self.decode(self.bytes.get(start..start + size).unwrap_or_default(), code_page)
    }

    /// The date at `offset`, which is in the time zone of the block's set.
    pub fn date(&self, offset: usize) -> Option<NaiveDateTime> {
        let packed = field::<5>(&self.bytes, offset).iter().fold(0u64, |packed, byte| packed << 8 | u64::from(*byte));
        let bits = |shift: u32, width: u32| (packed >> shift & ((1 << width) - 1)) as u32;
        let day = NaiveDate::from_ymd_opt(bits(26, 14) as i32, bits(22, 4), bits(17, 5))?;
        day.and_hms_opt(bits(12, 5), bits(6, 6), bits(0, 6))
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct TapeInfo {
    pub name: String,
    pub description: String,
    pub software: String,
    pub vendor: u16,
    pub family: u32,
    pub sequence: u16,
    pub logical_block_size: u16,
    /// The time as the medium records it, with no zone.
    pub written: Option<NaiveDateTime>,
}

impl TapeInfo {
    pub fn read(block: &Block, code_page: CodePage) -> Self {
        Self {
            name: block.text(tape::NAME, code_page),
            description: block.text(tape::DESCRIPTION, code_page),
            software: block.text(tape::SOFTWARE, code_page),
            vendor: block.u16(tape::VENDOR),
            family: block.u32(tape::FAMILY),
            sequence: block.u16(tape::SEQUENCE),
            logical_block_size: block.u16(tape::FLB_SIZE),
            written: block.date(tape::WRITTEN),
        }
    }
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct SetInfo {
    pub number: u16,
    #[serde(rename = "type")]
    pub kind: &'static str,
    pub name: String,
    pub description: String,
    pub user: String,
    pub software_version: String,
    pub written: Option<DateTime<FixedOffset>>,
    /// The offset of the set's time zone from UTC.
    #[serde(skip)]
    quarter_hours: i8,
}

impl SetInfo {
    pub fn read(block: &Block, code_page: CodePage) -> Self {
        let kinds = [
            (0x04, "full"),
            (0x02, "copy"),
            (0x08, "differential"),
            (0x10, "incremental"),
            (0x20, "daily"),
            (0x01, "transfer"),
        ];
        // The time zone follows the two bytes of the version.
        let [major, minor, zone] = field(&block.bytes, sset::SOFTWARE_VERSION);
        let set = Self {
            number: block.u16(sset::NUMBER),
            kind: kinds
                .into_iter()
                .find(|(bit, _)| block.u32(sset::ATTRIBUTES) & bit != 0)
                .map_or("unknown", |(_, kind)| kind),
            name: block.text(sset::NAME, code_page),
            description: block.text(sset::DESCRIPTION, code_page),
            user: block.text(sset::USER, code_page),
            software_version: format!("{major}.{minor}"),
            written: None,
            // 127 says that the set's times have nothing to do with UTC, and UTC is as good a reading as any.
            quarter_hours: Some(zone as i8).filter(|zone| (-48..=56).contains(zone)).unwrap_or(0),
        };
        Self { written: set.time(block.date(sset::WRITTEN)), ..set }
    }

    pub fn time(&self, local: Option<NaiveDateTime>) -> Option<DateTime<FixedOffset>> {
        local?.and_local_timezone(FixedOffset::east_opt(i32::from(self.quarter_hours) * 900)?).single()
    }
}
