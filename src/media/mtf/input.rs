//! A medium as bytes that can be looked ahead in, up to the next thing that is not data.

use super::fields::field;
use super::mend::Mender;
use super::{Block, Id};
use crate::error::Result;
use crate::media::device::{Device, Record};

/// What the data ran into.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    Filemark,
    /// The closing blocks of a file that filled up.
    SoftEnd,
    End,
    Unreadable(u64),
}

pub enum Held<'a> {
    Owned(Box<dyn Device>),
    Borrowed(&'a mut dyn Device),
}

impl Held<'_> {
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
    device: Held<'a>,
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
    pub(super) mender: Mender,
}

impl<'a> Input<'a> {
    pub fn new(device: Held<'a>) -> Result<Self> {
        let (buffer, file_starts) = Default::default();
        let mut input = Self {
            device,
            buffer,
            used: 0,
            offset: 0,
            stop: None,
            soft_end: None,
            is_past_soft_end: false,
            file_starts,
            mender: Mender::default(),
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

    /// Has parity repair what it can between two offsets. If that changes anything, reading goes on at the first;
    /// otherwise it goes on where it was.
    pub fn mend(&mut self, from: u64, to: u64) -> Result<bool> {
        let (offset, position, is_past_soft_end) = (self.offset, self.device.get().position(), self.is_past_soft_end);
        let is_mended = self.mender.mend(self.device.get_mut(), from, to)?;
        if is_mended {
            self.read_tail()?;
            self.reposition(from)?;
        } else if self.is_random_access() || self.device.get().position() != position {
            self.reposition(offset)?;
            self.is_past_soft_end = is_past_soft_end;
        }
        Ok(is_mended)
    }

    fn limit(&self) -> Option<u64> {
        self.soft_end.filter(|end| *end >= self.offset && !self.is_past_soft_end)
    }

    fn buffered(&self) -> &[u8] {
        let bytes = &self.buffer[self.used..];
        &bytes[..self.limit().map_or(bytes.len(), |end| (end - self.offset).min(bytes.len() as u64) as usize)]
    }

    /// At least `count` bytes, or all that there are before a stop.
    pub fn peek(&mut self, count: usize) -> Result<&[u8]> {
        while self.buffer.len() - self.used < count && self.stop.is_none() {
            self.buffer.drain(..std::mem::take(&mut self.used));
            let (start, at) = (self.buffer.len(), self.offset + self.buffer.len() as u64);
            self.stop = match self.device.get_mut().read(&mut self.buffer)? {
                Record::Data => None,
                Record::Filemark => Some(Stop::Filemark),
                Record::EndOfData => Some(Stop::End),
                // Any of it that parity has not restored is then zeros, which fail their checks.
                Record::Unreadable(bytes) if self.mender.covers_any(at, bytes) => {
                    self.buffer.resize(start + bytes as usize, 0);
                    None
                }
                Record::Unreadable(bytes) => Some(Stop::Unreadable(bytes)),
            };
            self.mender.apply(at, &mut self.buffer[start..]);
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
        if let Some(length) = self.device.get().length().filter(|_| count > self.buffered().len() as u64) {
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
            Stop::Filemark => (self.stop, self.offset) = (None, self.offset + self.block_size()),
            Stop::Unreadable(bytes) => (self.stop, self.offset) = (None, self.offset + bytes),
            Stop::End => {}
        }
    }

    /// Winds on past the next filemark without reading. False on a medium that cannot.
    pub fn skip_file(&mut self) -> Result<bool> {
        if self.stop != Some(Stop::Filemark) && !self.device.get_mut().skip_file()? {
            return Ok(false);
        }
        self.reposition(self.device.get().position() * self.block_size()).map(|()| true)
    }

    pub fn seek(&mut self, offset: u64) -> Result<()> {
        // Readers look at the block after theirs, and a drive must not have to back up for that.
        if let Some(behind) =
            self.offset.checked_sub(offset).filter(|behind| *behind <= self.used as u64 && !self.is_past_soft_end)
        {
            (self.used, self.offset) = (self.used - behind as usize, offset);
            return Ok(());
        }
        match offset.checked_sub(self.offset).filter(|ahead| *ahead <= self.buffered().len() as u64) {
            Some(ahead) => self.skip(ahead).map(drop),
            None => self.reposition(offset),
        }
    }

    fn reposition(&mut self, offset: u64) -> Result<()> {
        // Far beyond any medium, and safe to add to.
        let (offset, block_size) = (offset.min(1 << 62), self.block_size());
        self.device.get_mut().seek(offset / block_size)?;
        self.buffer.clear();
        let within = (offset % block_size) as usize;
        (self.used, self.offset, self.stop, self.is_past_soft_end) = (0, offset - within as u64, None, false);
        self.peek(within)?;
        self.used = within.min(self.buffer.len());
        self.offset += self.used as u64;
        Ok(())
    }

    /// Looks at the last blocks of a file, whatever their sizes.
    fn read_tail(&mut self) -> Result<()> {
        const STEP: usize = 512;
        const LONGEST: u64 = 3 * 65536;
        let Some(length) = self.device.get().length().filter(|length| length % STEP as u64 == 0) else { return Ok(()) };
        let start = length.saturating_sub(LONGEST);
        self.reposition(start)?;
        let tail = self.peek(LONGEST as usize)?;
        let block_at = |at: usize| tail.get(at..).and_then(Block::recognise);
        let mut blocks = (0..tail.len()).step_by(STEP).rev().filter_map(|at| Some((at, block_at(at)?)));
        let (end, starts) = match blocks.next() {
            Some((last, (Id::SFMB, size))) if start + (last + size) as u64 == length => {
                let before =
                    blocks.next().filter(|(_, (id, _))| *id == Id::EOTM).and_then(|(at, _)| at.checked_sub(size));
                let listed = listed_filemarks(&tail[last..], size);
                let starts = listed.into_iter().map(|block| (u64::from(block) + 1) * size as u64).collect();
                (before.filter(|first| block_at(*first) == Some((Id::SFMB, size))), starts)
            }
            // The files of a tape, joined with no filemarks.
            Some((last, (Id::EOTM, _))) if tail.iter().skip(last + STEP).all(|byte| *byte == 0) => {
                (Some(last), Vec::new())
            }
            _ => (None, Vec::new()),
        };
        (self.soft_end, self.file_starts) = (end.map(|end| start + end as u64), starts);
        Ok(())
    }
}

/// The blocks of the earlier filemarks that a soft filemark of `size` bytes lists, newest first.
pub fn listed_filemarks(mark: &[u8], size: usize) -> Vec<u32> {
    let word = |at: usize| u32::from_le_bytes(field(mark, at));
    (60..size).step_by(4).take(word(56) as usize).map(word).collect()
}
