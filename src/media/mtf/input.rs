//! A medium as a run of bytes with look-ahead, up to the next thing that is not data. Repairs from parity are applied
//! as the bytes are read.

use super::fields::field;
use super::offsets::sfmb;
use super::repair::Repairer;
use super::{Block, Id};
use crate::error::Result;
use crate::media::device::{Device, Record};

/// An offset that is far beyond any medium, and still safe to add to.
pub const LARGEST_OFFSET: u64 = 1 << 62;

/// What ends a run of data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    Filemark,
    /// The closing blocks of a file that filled up.
    SoftEnd,
    End,
    Unreadable(u64),
}

/// A device that the reader owns or borrows.
pub enum DeviceRef<'a> {
    Owned(Box<dyn Device>),
    Borrowed(&'a mut dyn Device),
}

impl DeviceRef<'_> {
    fn get(&self) -> &dyn Device {
        match self {
            Self::Owned(device) => &**device,
            Self::Borrowed(device) => &**device,
        }
    }

    fn get_mut(&mut self) -> &mut dyn Device {
        match self {
            Self::Owned(device) => &mut **device,
            Self::Borrowed(device) => &mut **device,
        }
    }
}

pub struct Input<'a> {
    device: DeviceRef<'a>,
    buffer: Vec<u8>,
    /// How much of the buffer has been consumed.
    used: usize,
    /// Bytes from the start of the medium. A filemark on tape counts as a block.
    offset: u64,
    /// What comes after the buffer.
    stop: Option<Stop>,
    /// In a file that filled up, where its closing `SFMB EOTM SFMB` begins. That may be in the middle of a
    /// stream, where nothing else tells it from data.
    soft_end: Option<u64>,
    is_past_soft_end: bool,
    /// The offsets just behind the soft filemarks that the file's last one lists.
    pub(super) file_starts: Vec<u64>,
    pub(super) repairer: Repairer,
}

impl<'a> Input<'a> {
    pub fn new(device: DeviceRef<'a>) -> Result<Self> {
        let mut input = Self {
            device,
            buffer: Vec::new(),
            used: 0,
            offset: 0,
            stop: None,
            soft_end: None,
            is_past_soft_end: false,
            file_starts: Vec::new(),
            repairer: Repairer::default(),
        };
        input.read_tail()?;
        input.reposition(0)?;
        Ok(input)
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    pub fn block_size(&self) -> u64 {
        self.device.get().block_size() as u64
    }

    pub fn length(&self) -> Option<u64> {
        self.device.get().length()
    }

    pub fn is_random_access(&self) -> bool {
        self.length().is_some()
    }

    /// Repairs what parity can between two offsets. If that changes anything, the result is true and reading continues
    /// at `from`. Otherwise reading continues where it was.
    pub fn repair(&mut self, from: u64, to: u64) -> Result<bool> {
        let offset = self.offset;
        let position = self.device.get().position();
        let is_past_soft_end = self.is_past_soft_end;
        let is_repaired = self.repairer.repair(self.device.get_mut(), from, to)?;
        if is_repaired {
            self.read_tail()?;
            self.reposition(from)?;
        } else if self.is_random_access() || self.device.get().position() != position {
            self.reposition(offset)?;
            self.is_past_soft_end = is_past_soft_end;
        }
        Ok(is_repaired)
    }

    /// The soft end, if it is still to come.
    fn limit(&self) -> Option<u64> {
        self.soft_end.filter(|end| *end >= self.offset && !self.is_past_soft_end)
    }

    fn buffered(&self) -> &[u8] {
        let bytes = &self.buffer[self.used..];
        match self.limit() {
            Some(end) => &bytes[..(end - self.offset).min(bytes.len() as u64) as usize],
            None => bytes,
        }
    }

    /// At least `count` bytes, or all that there are before a stop.
    pub fn peek(&mut self, count: usize) -> Result<&[u8]> {
        while self.buffer.len() - self.used < count && self.stop.is_none() {
            self.buffer.drain(..std::mem::take(&mut self.used));
            let start = self.buffer.len();
            let at = self.offset + start as u64;
            self.stop = match self.device.get_mut().read(&mut self.buffer)? {
                Record::Data => None,
                Record::Filemark => Some(Stop::Filemark),
                Record::EndOfData => Some(Stop::End),
                // The bytes that parity has not restored then read as zeros, which fail their checks.
                Record::Unreadable(bytes) if self.repairer.covers_any(at, bytes) => {
                    self.buffer.resize(start + bytes as usize, 0);
                    None
                }
                Record::Unreadable(bytes) => Some(Stop::Unreadable(bytes)),
            };
            self.repairer.apply(at, &mut self.buffer[start..]);
        }
        Ok(self.buffered())
    }

    /// Takes up to `count` bytes; none means that a stop is next.
    pub fn take(&mut self, count: u64) -> Result<&[u8]> {
        let count = (self.peek(1)?.len() as u64).min(count) as usize;
        self.used += count;
        self.offset += count as u64;
        Ok(&self.buffer[self.used - count..self.used])
    }

    /// Passes up to `count` bytes, and returns how many of them lie beyond a stop.
    pub fn skip(&mut self, mut count: u64) -> Result<u64> {
        if let Some(length) = self.length()
            && count > self.buffered().len() as u64
        {
            let step = count.min(self.limit().unwrap_or(length).saturating_sub(self.offset));
            let is_past_soft_end = self.is_past_soft_end;
            self.reposition(self.offset + step)?;
            self.is_past_soft_end = is_past_soft_end;
            return Ok(count - step);
        }
        while count > 0 {
            match self.take(count)?.len() {
                0 => break,
                taken => count -= taken as u64,
            }
        }
        Ok(count)
    }

    /// The stop that is next, once no data is left before it.
    pub fn stop(&self) -> Stop {
        if self.limit() == Some(self.offset) { Stop::SoftEnd } else { self.stop.unwrap_or(Stop::End) }
    }

    /// Moves past the stop that is next.
    pub fn pass_stop(&mut self) {
        self.buffer.drain(..std::mem::take(&mut self.used));
        match self.stop() {
            Stop::SoftEnd => self.is_past_soft_end = true,
            Stop::Filemark => {
                self.stop = None;
                self.offset += self.block_size();
            }
            Stop::Unreadable(bytes) => {
                self.stop = None;
                self.offset += bytes;
            }
            Stop::End => {}
        }
    }

    /// Winds on past the next filemark without reading. False on a medium that cannot.
    pub fn skip_file(&mut self) -> Result<bool> {
        if self.stop != Some(Stop::Filemark) && !self.device.get_mut().skip_file()? {
            return Ok(false);
        }
        self.reposition(self.device.get().position() * self.block_size())?;
        Ok(true)
    }

    pub fn seek(&mut self, offset: u64) -> Result<()> {
        // Readers look at the block after theirs, and a drive must not have to back up for that.
        if let Some(backward) = self.offset.checked_sub(offset)
            && backward <= self.used as u64
            && !self.is_past_soft_end
        {
            self.used -= backward as usize;
            self.offset = offset;
            return Ok(());
        }
        if let Some(forward) = offset.checked_sub(self.offset)
            && forward <= self.buffered().len() as u64
        {
            self.skip(forward)?;
            return Ok(());
        }
        self.reposition(offset)
    }

    fn reposition(&mut self, offset: u64) -> Result<()> {
        let offset = offset.min(LARGEST_OFFSET);
        let block_size = self.block_size();
        self.device.get_mut().seek(offset / block_size)?;
        self.buffer.clear();
        let within = (offset % block_size) as usize;
        self.used = 0;
        self.offset = offset - within as u64;
        self.stop = None;
        self.is_past_soft_end = false;
        self.peek(within)?;
        self.used = within.min(self.buffer.len());
        self.offset += self.used as u64;
        Ok(())
    }

    /// Finds the soft end and the soft filemarks from the last blocks of a file, whatever their sizes.
    fn read_tail(&mut self) -> Result<()> {
        const LONGEST: u64 = 3 * 65536;
        let Some(length) = self.length().filter(|length| length % SMALLEST_BLOCK as u64 == 0) else { return Ok(()) };
        let start = length.saturating_sub(LONGEST);
        self.reposition(start)?;
        let tail = Tail::parse(self.peek(LONGEST as usize)?, length - start);
        self.soft_end = tail.soft_end.map(|end| start + end as u64);
        self.file_starts = tail.file_starts;
        Ok(())
    }
}

const SMALLEST_BLOCK: usize = 512;

/// What the last blocks of a file say about it.
#[derive(Default)]
struct Tail {
    /// Where the closing blocks of a full medium begin, counted from the start of the tail.
    soft_end: Option<usize>,
    file_starts: Vec<u64>,
}

impl Tail {
    /// `length` is the length of the tail in the file. `bytes` is shorter if not all of the tail could be read.
    fn parse(bytes: &[u8], length: u64) -> Self {
        let block_at = |at: usize| bytes.get(at..).and_then(Block::recognise);
        let mut blocks = (0..bytes.len()).step_by(SMALLEST_BLOCK).rev().filter_map(|at| Some((at, block_at(at)?)));
        let Some((last, (id, size))) = blocks.next() else { return Self::default() };
        if id == Id::SFMB && (last + size) as u64 == length {
            let soft_end = match blocks.next() {
                Some((at, (Id::EOTM, _))) => at.checked_sub(size).filter(|at| block_at(*at) == Some((Id::SFMB, size))),
                _ => None,
            };
            let filemarks = listed_filemarks(&bytes[last..], size);
            let file_starts = filemarks.into_iter().map(|block| (u64::from(block) + 1) * size as u64).collect();
            return Self { soft_end, file_starts };
        }
        // A dump of a tape has the tape's files joined with no filemarks, so it ends with the EOTM.
        if id == Id::EOTM && bytes.iter().skip(last + SMALLEST_BLOCK).all(|byte| *byte == 0) {
            return Self { soft_end: Some(last), file_starts: Vec::new() };
        }
        Self::default()
    }
}

/// The blocks of the earlier filemarks that a soft filemark of `size` bytes lists, newest first.
pub fn listed_filemarks(mark: &[u8], size: usize) -> Vec<u32> {
    let word = |at: usize| u32::from_le_bytes(field(mark, at));
    (sfmb::LIST..size).step_by(4).take(word(sfmb::COUNT) as usize).map(word).collect()
}
