//! Any MTF medium as sets, folders and files, with no catalog: ours, NTBackup's, Backup Exec's or SQL Server's.
//!
//! After damage it finds the next true block and goes on, and says what was lost.

mod file;
mod names;
#[cfg(test)]
mod tests;

use chrono::{DateTime, FixedOffset};
use serde::Serialize;

use super::Keyring;
use super::device::Device;
use super::mtf::{Block, CodePage, Entry, Held, Id, Input, Reader, SetInfo, TapeInfo};
use crate::error::{Kind, Result};
use crate::model::Monitor;
use file::OpenFile;
pub use names::SafePath;

/// The longest name or path that is read from a stream.
const LONGEST_NAME: u64 = 128 << 10;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "kind", content = "cause", rename_all = "snake_case")]
pub enum DamagedRange {
    /// What was read of it is not what was written.
    Damaged(String),
    /// The program that made the backup could not read all of it, and filled in zeros.
    CorruptAtSource,
}

#[derive(Clone, Debug, Serialize)]
pub struct File {
    pub path: SafePath,
    pub size: u64,
    pub modified: Option<DateTime<FixedOffset>>,
    pub flaw: Option<DamagedRange>,
    /// Whether it is a stream of a block that is not a file.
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
    /// Follows its data.
    File(File),
    Other(OtherBlock),
    Loss(String),
}

pub trait Visitor {
    /// Whether to read the data of the current set's files.
    fn wants_data(&self) -> bool;

    /// Data of the next [`Found::File`]. What is never written is a hole.
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> Result<()>;

    fn found(&mut self, found: Found) -> Result<()>;
}

pub struct Archive<'a> {
    visitor: &'a mut dyn Visitor,
    monitor: &'a dyn Monitor,
    code_page: CodePage,
    /// The set that has begun and not ended.
    set: Option<SetInfo>,
    device: SafePath,
    /// With its directory id.
    folder: (SafePath, u32),
    file: Option<OpenFile>,
    /// Damage that is reported once the next block shows how much it took, and the last control id before it.
    loss: Option<(String, u32)>,
    has_met_damage: bool,
    is_continued: bool,
    decompressor: zstd::bulk::Decompressor<'static>,
    /// With none, encrypted parts are given out as they are.
    pub keys: Keyring,
    has_met_encrypted: bool,
}

impl<'a> Archive<'a> {
    pub fn new(visitor: &'a mut dyn Visitor, code_page: CodePage, monitor: &'a dyn Monitor) -> Self {
        let (set, device, folder, file, loss, has_met_damage, is_continued, decompressor) = Default::default();
        Self {
            visitor,
            monitor,
            code_page,
            set,
            device,
            folder,
            file,
            loss,
            has_met_damage,
            is_continued,
            decompressor,
            keys: Keyring::EMPTY,
            has_met_encrypted: false,
        }
    }

    /// The label's account of a medium, by which spanned ones can be put in order.
    pub fn label_of(device: &mut dyn Device, code_page: CodePage) -> Option<TapeInfo> {
        match Reader::new(Input::new(Held::Borrowed(device)).ok()?).next_block().ok()? {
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
        let mut reader = Reader::new(Input::new(Held::Borrowed(device))?);
        reader.mend_all()?;
        if let repaired @ 1.. = reader.take_repaired() {
            let size = crate::model::words::size(repaired);
            self.monitor.notice(&format!("parity has repaired {size} of this medium, which should be replaced"));
        }
        let mut has_blocks = false;
        self.is_continued = false;
        loop {
            self.monitor.check()?;
            let (before, control_id) = (reader.offset(), reader.control_id());
            let outcome = match reader.next_block() {
                Ok(Entry::End) => return self.report_loss(None).map(|()| has_blocks),
                Ok(Entry::Filemark) => self.report_loss(None),
                Ok(Entry::Block(block)) => {
                    has_blocks = true;
                    self.report_loss(Some(&block))?;
                    self.block(&mut reader, &block).inspect_err(|error| self.spoil_file(&error.message))
                }
                Err(error) => Err(error),
            };
            match outcome {
                Err(error) if error.kind == Kind::Damaged => {
                    let control_id = control_id.max(reader.control_id());
                    reader.resync()?;
                    self.report_loss(None)?;
                    self.loss =
                        Some((format!("{}; reading went on at byte {}", error.message, reader.offset()), control_id));
                    self.has_met_damage = true;
                }
                outcome => outcome?,
            }
            self.monitor.advance(reader.offset().saturating_sub(before));
        }
    }

    pub fn finish(mut self) -> Result<()> {
        self.close_file()?;
        let Some(SetInfo { number, .. }) = self.set else { return Ok(()) };
        let fate = if self.is_continued {
            "continues on a medium that was not given"
        } else {
            "has no end, so its last part may be missing"
        };
        self.visitor.found(Found::Loss(format!("set {number} {fate}")))
    }

    fn report_loss(&mut self, next: Option<&Block>) -> Result<()> {
        let Some((mut message, last)) = self.loss.take() else { return Ok(()) };
        let missing =
            next.filter(|block| block.id.is_within_set()).and_then(|block| block.control_id().checked_sub(last));
        if let Some(count) = missing.and_then(|step| step.checked_sub(1)).filter(|count| *count > 0) {
            message += &format!(
                ", and {} lost in between",
                crate::model::words::count(count as usize, "file or folder was", "files or folders were")
            );
        }
        self.visitor.found(Found::Loss(message))
    }

    fn block(&mut self, reader: &mut Reader, block: &Block) -> Result<()> {
        let code_page = self.code_page;
        match block.id {
            Id::TAPE => self.visitor.found(Found::Medium(TapeInfo::read(block, code_page)))?,
            Id::SSET => self.begin_set(SetInfo::read(block, code_page), block.is_continuation())?,
            Id::VOLB => {
                let (device, machine) = (block.text(56, code_page), block.text(64, code_page));
                self.device = SafePath::default().join(&device);
                self.visitor.found(Found::Volume { device, machine })?;
            }
            Id::DIRB => self.directory(reader, block)?,
            Id::FILE => return self.file_block(reader, block),
            Id::CFIL => self.file.iter_mut().for_each(|file| file.flag(DamagedRange::CorruptAtSource)),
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
        if let Some(number) = open.filter(|_| !self.has_met_damage) {
            self.visitor.found(Found::Loss(format!("set {number} has no end, so its last part may be missing")))?;
        }
        (self.device, self.folder, self.set) = (SafePath::default(), Default::default(), Some(set.clone()));
        let number = set.number;
        self.visitor.found(Found::Set(set))?;
        if is_continuation {
            self.visitor.found(Found::Loss(format!("set {number} begins on a medium that was not given")))?;
        }
        Ok(())
    }

    fn directory(&mut self, reader: &mut Reader, block: &Block) -> Result<()> {
        let mut path = block.text(80, self.code_page);
        if reader.next_stream()?.is_some_and(|stream| stream.id == Id::PNAM) {
            path = block.decode(&reader.whole_stream(LONGEST_NAME)?, self.code_page);
        }
        self.folder = (self.device.join(&path), block.u32(76));
        if block.is_continuation() {
            return Ok(());
        }
        self.visitor.found(Found::Folder(self.folder.0.clone(), self.time(block)))
    }

    fn time(&self, block: &Block) -> Option<DateTime<FixedOffset>> {
        self.set.as_ref().map_or_else(|| SetInfo::default().time(block.date(56)), |set| set.time(block.date(56)))
    }

    /// A file whose folder's block was lost must not land in the folder before it.
    fn folder_of(&self, block: &Block) -> SafePath {
        match block.u32(76) {
            id if self.has_met_damage && id != self.folder.1 => self.device.join(&format!("lost+found/folder-{id}")),
            _ => self.folder.0.clone(),
        }
    }
}

/// Reads bytes as a medium in every way there is, for the mutation test and the fuzzer.
#[cfg(any(test, fuzzing))]
pub fn read_anything(bytes: &[u8]) {
    use super::device::memory::Memory;

    struct Discard(bool);

    impl Visitor for Discard {
        fn wants_data(&self) -> bool {
            self.0
        }

        fn write_at(&mut self, _offset: u64, _bytes: &[u8]) -> Result<()> {
            Ok(())
        }

        fn found(&mut self, found: Found) -> Result<()> {
            if let Found::File(File { path, .. }) | Found::Folder(path, _) = found {
                assert!(path.parts().iter().all(|part| crate::model::is_file_name(part)), "{path}");
            }
            Ok(())
        }
    }

    for wants_data in [true, false] {
        let mut visitor = Discard(wants_data);
        let mut archive = Archive::new(&mut visitor, encoding_rs::WINDOWS_1252, &crate::model::Silent);
        // Twice, so that it is also its own continuation.
        let _ = (0..2)
            .try_for_each(|_| archive.read(&mut *Memory::holding(bytes)).map(drop))
            .and_then(|()| archive.finish());
    }
    super::read::scan::scan_anything(bytes);
}
