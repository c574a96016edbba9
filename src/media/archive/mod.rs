//! Reads any MTF medium as sets, folders and files, with no catalog: ours, NTBackup's, Backup Exec's or SQL Server's.
//!
//! After damage the reader finds the next true block, goes on from there, and reports what was lost.

mod bundle;
mod file;
#[cfg(any(test, fuzzing))]
mod fuzz;
mod names;
#[cfg(test)]
mod tests;

use chrono::{DateTime, FixedOffset};
use serde::Serialize;

use super::Keyring;
use super::device::Device;
use super::mtf::offsets::{dirb, entry, volb};
use super::mtf::{Block, CodePage, DeviceRef, Entry, Id, Input, Reader, SetInfo, TapeInfo};
use crate::error::{Error, Kind, Result};
use crate::model::{Monitor, words};
use bundle::Unbundler;
use file::OpenFile;
#[cfg(any(test, fuzzing))]
pub use fuzz::read_anything;
pub use names::SafePath;

/// The longest name or path that is read from a stream.
const LONGEST_NAME: u64 = 128 << 10;
/// No file system here takes more, so a larger offset is damage.
const LARGEST_FILE: u64 = 1 << 44;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "kind", content = "cause", rename_all = "snake_case")]
pub enum FileDamage {
    /// What was read of the file is not what was written.
    Damaged(String),
    /// The program that made the backup could not read all of the file, and filled in zeros.
    CorruptAtSource,
    /// The file ended early, or could not be read to its end, while the backup read it.
    CutShort,
    /// Some or all of its content had been backed up before, so this set does not have it. It has no data.
    InEarlierSets,
}

#[derive(Clone, Debug, Serialize)]
pub struct File {
    pub path: SafePath,
    pub size: u64,
    pub modified: Option<DateTime<FixedOffset>>,
    pub flaw: Option<FileDamage>,
    /// Whether this is a stream of a block that is not a file.
    #[serde(skip)]
    pub is_dump: bool,
}

/// A block of a kind that MTF does not define.
#[derive(Clone, Debug, Serialize)]
pub struct OtherBlock {
    pub id: String,
    pub offset: u64,
    pub streams: Vec<StreamInfo>,
}

#[derive(Clone, Debug, Serialize)]
pub struct StreamInfo {
    pub id: String,
    pub length: u64,
}

pub enum Found {
    Medium(TapeInfo),
    Set(SetInfo),
    Volume {
        device: String,
        machine: String,
    },
    Folder(SafePath, Option<DateTime<FixedOffset>>),
    /// A file is reported after its data has been written.
    File(File),
    /// A file that has the content of an earlier one, and no data or size of its own.
    Copy {
        file: File,
        original: SafePath,
    },
    Other(OtherBlock),
    Loss(String),
}

pub trait Visitor {
    /// Whether to read the data of the current set's files.
    fn wants_data(&self) -> bool;

    /// Whether to read as much as it takes to name them.
    fn wants_names(&self) -> bool {
        true
    }

    /// Data of the next [`Found::File`]. What is never written is a hole.
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> Result<()>;

    fn found(&mut self, found: Found) -> Result<()>;
}

/// Damage that is reported once the next block shows how much it took.
struct PendingLoss {
    message: String,
    /// The control id of the last block before the damage.
    last_control_id: u32,
}

pub struct Archive<'a> {
    visitor: &'a mut dyn Visitor,
    monitor: &'a dyn Monitor,
    code_page: CodePage,
    /// The set that has begun and not ended.
    set: Option<SetInfo>,
    device: SafePath,
    folder: SafePath,
    /// The directory id of `folder`.
    folder_id: u32,
    file: Option<OpenFile>,
    unbundler: Unbundler,
    loss: Option<PendingLoss>,
    has_met_damage: bool,
    is_continued: bool,
    decompressor: zstd::bulk::Decompressor<'static>,
    /// With no keys, encrypted parts are given out as they are.
    pub keys: Keyring,
    has_met_encrypted: bool,
}

impl<'a> Archive<'a> {
    pub fn new(visitor: &'a mut dyn Visitor, code_page: CodePage, monitor: &'a dyn Monitor) -> Self {
        Self {
            visitor,
            monitor,
            code_page,
            set: None,
            device: SafePath::default(),
            folder: SafePath::default(),
            folder_id: 0,
            file: None,
            unbundler: Unbundler::default(),
            loss: None,
            has_met_damage: false,
            is_continued: false,
            decompressor: Default::default(),
            keys: Keyring::EMPTY,
            has_met_encrypted: false,
        }
    }

    /// Reads the label of a medium, by which the media of a spanned set can be put in order.
    pub fn label_of(device: &mut dyn Device, code_page: CodePage) -> Option<TapeInfo> {
        let mut reader = Reader::new(Input::new(DeviceRef::Borrowed(device)).ok()?);
        match reader.next_block().ok()? {
            Entry::Block(block) if block.id == Id::TAPE => Some(TapeInfo::read(&block, code_page)),
            _ => None,
        }
    }

    /// Whether the last medium said that there is another.
    pub fn is_continued(&self) -> bool {
        self.is_continued
    }

    /// Reads the next medium. Returns whether there was any MTF on it.
    pub fn read(&mut self, device: &mut dyn Device) -> Result<bool> {
        let mut reader = Reader::new(Input::new(DeviceRef::Borrowed(device))?);
        reader.repair_all()?;
        let repaired = reader.take_repaired();
        if repaired > 0 {
            let size = words::size(repaired);
            self.monitor.notice(&format!("parity has repaired {size} of this medium, which should be replaced"));
        }
        let mut has_blocks = false;
        self.is_continued = false;
        loop {
            self.monitor.check()?;
            let before = reader.offset();
            let control_id = reader.control_id();
            let outcome = match reader.next_block() {
                Ok(Entry::End) => {
                    self.report_loss(None)?;
                    return Ok(has_blocks);
                }
                Ok(Entry::Filemark) => self.report_loss(None),
                Ok(Entry::Block(block)) => {
                    has_blocks = true;
                    self.report_loss(Some(&block))?;
                    let outcome = self.read_block(&mut reader, &block);
                    if let Err(error) = &outcome {
                        self.mark_incomplete_file_damaged(&error.message);
                    }
                    outcome
                }
                Err(error) => Err(error),
            };
            match outcome {
                Err(error) if error.kind == Kind::Damaged => self.skip_damage(&mut reader, &error, control_id)?,
                outcome => outcome?,
            }
            self.monitor.advance(reader.offset().saturating_sub(before));
        }
    }

    pub fn finish(mut self) -> Result<()> {
        self.close_file()?;
        let Some(SetInfo { number, .. }) = self.set else { return Ok(()) };
        let problem = if self.is_continued {
            "continues on a medium that was not given"
        } else {
            "has no end, so its last part may be missing"
        };
        self.visitor.found(Found::Loss(format!("set {number} {problem}")))
    }

    /// Moves on to the next true block. `control_id` is that of the last block before the one that failed.
    fn skip_damage(&mut self, reader: &mut Reader, damage: &Error, control_id: u32) -> Result<()> {
        let last_control_id = control_id.max(reader.control_id());
        reader.resync()?;
        self.report_loss(None)?;
        let message = format!("{}; reading went on at byte {}", damage.message, reader.offset());
        self.loss = Some(PendingLoss { message, last_control_id });
        self.has_met_damage = true;
        Ok(())
    }

    /// Reports pending damage. Control ids count the blocks of a set, so the `next` block shows how many were lost.
    fn report_loss(&mut self, next: Option<&Block>) -> Result<()> {
        let Some(PendingLoss { mut message, last_control_id }) = self.loss.take() else { return Ok(()) };
        let lost_blocks = match next {
            Some(block) if block.id.is_within_set() => {
                block.control_id().saturating_sub(last_control_id).saturating_sub(1)
            }
            _ => 0,
        };
        if lost_blocks > 0 {
            let lost = words::count(lost_blocks as usize, "file or folder was", "files or folders were");
            message += &format!(", and {lost} lost in between");
        }
        self.visitor.found(Found::Loss(message))
    }

    fn read_block(&mut self, reader: &mut Reader, block: &Block) -> Result<()> {
        let code_page = self.code_page;
        match block.id {
            Id::TAPE => self.visitor.found(Found::Medium(TapeInfo::read(block, code_page)))?,
            Id::SSET => self.begin_set(SetInfo::read(block, code_page), block.is_continuation())?,
            Id::VOLB => {
                let device = block.text(volb::DEVICE, code_page);
                let machine = block.text(volb::MACHINE, code_page);
                self.device = SafePath::default().join(&device);
                self.visitor.found(Found::Volume { device, machine })?;
            }
            Id::DIRB => self.directory(reader, block)?,
            Id::FILE => return self.file_block(reader, block),
            Id::CFIL => {
                if let Some(file) = &mut self.file {
                    file.flag(FileDamage::CorruptAtSource);
                }
            }
            Id::ESET => {
                self.close_file()?;
                self.set = None;
            }
            Id::EOTM => self.is_continued = true,
            Id::ESPB => {}
            _ => return self.other_block(reader, block),
        }
        Ok(())
    }

    fn begin_set(&mut self, set: SetInfo, is_continuation: bool) -> Result<()> {
        let open = self.set.as_ref().map(|open| open.number);
        if is_continuation && open == Some(set.number) {
            return Ok(());
        }
        self.close_file()?;
        if !self.has_met_damage
            && let Some(number) = open
        {
            self.visitor.found(Found::Loss(format!("set {number} has no end, so its last part may be missing")))?;
        }
        self.device = SafePath::default();
        self.folder = SafePath::default();
        self.folder_id = 0;
        self.set = Some(set.clone());
        let number = set.number;
        self.visitor.found(Found::Set(set))?;
        if is_continuation {
            self.visitor.found(Found::Loss(format!("set {number} begins on a medium that was not given")))?;
        }
        Ok(())
    }

    fn directory(&mut self, reader: &mut Reader, block: &Block) -> Result<()> {
        let mut path = block.text(dirb::PATH, self.code_page);
        if reader.next_stream()?.is_some_and(|stream| stream.id == Id::PNAM) {
            path = block.decode(&reader.whole_stream(LONGEST_NAME)?, self.code_page);
        }
        self.folder = self.device.join(&path);
        self.folder_id = block.u32(entry::DIRECTORY_ID);
        if block.is_continuation() {
            return Ok(());
        }
        self.visitor.found(Found::Folder(self.folder.clone(), self.time(block)))
    }

    fn time(&self, block: &Block) -> Option<DateTime<FixedOffset>> {
        let local = block.date(entry::MODIFIED);
        match &self.set {
            Some(set) => set.time(local),
            None => SetInfo::default().time(local),
        }
    }

    /// A file whose folder's block was lost must not land in the folder before it.
    fn folder_of(&self, block: &Block) -> SafePath {
        let id = block.u32(entry::DIRECTORY_ID);
        if self.has_met_damage && id != self.folder_id {
            return self.device.join(&format!("lost+found/folder-{id}"));
        }
        self.folder.clone()
    }
}
