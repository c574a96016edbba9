//! A medium as bytes that can be looked ahead in, up to the next thing that is not data.

use super::{Block, Id};
use crate::error::Result;
use crate::media::device::{Device, Record};

/// What the data ran into.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    Filemark,
    End,
    Unreadable(u64),
}

pub struct Input {
    device: Box<dyn Device>,
    buffer: Vec<u8>,
    /// How much of the buffer has been consumed.
    used: usize,
    offset: u64,
    /// What comes after the buffer.
    stop: Option<Stop>,
    /// In a file that filled up, where its closing `SFMB EOTM SFMB` begins. That may be in the middle of a
    /// stream, where nothing else tells it from data.
    soft_end: Option<u64>,
}

impl Input {
    pub fn new(device: Box<dyn Device>) -> Result<Self> {
        let mut input = Self { device, buffer: Vec::new(), used: 0, offset: 0, stop: None, soft_end: None };
        input.soft_end = input.find_soft_end()?;
        input.reposition(0)?;
        Ok(input)
    }

    /// Bytes from the start of the medium.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    fn buffered(&self) -> &[u8] {
        let bytes = &self.buffer[self.used..];
        let limit = self.soft_end.and_then(|end| end.checked_sub(self.offset)).unwrap_or(u64::MAX);
        &bytes[..(bytes.len() as u64).min(limit) as usize]
    }

    /// At least `count` bytes, or all that there are before a stop.
    pub fn peek(&mut self, count: usize) -> Result<&[u8]> {
        while self.buffer.len() - self.used < count && self.stop.is_none() {
            self.buffer.drain(..std::mem::take(&mut self.used));
            self.stop = match self.device.read(&mut self.buffer)? {
                Record::Data => None,
                Record::EndOfData => Some(Stop::End),
                Record::Unreadable(bytes) => Some(Stop::Unreadable(bytes)),
            };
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
        if let Some(length) = self.device.length().filter(|_| count > self.buffered().len() as u64) {
            let end = self.soft_end.filter(|end| *end >= self.offset).unwrap_or(length);
            let step = count.min(end.saturating_sub(self.offset));
            self.reposition(self.offset + step)?;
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
        if self.soft_end == Some(self.offset) { Stop::Filemark } else { self.stop.unwrap_or(Stop::End) }
    }

    /// Moves past the stop that is next.
    pub fn pass_stop(&mut self) -> Stop {
        let stop = self.stop();
        match stop {
            // The soft filemark's own block is still to be read.
            Stop::Filemark => self.soft_end = None,
            Stop::Unreadable(bytes) => (self.stop, self.offset) = (None, self.offset + bytes),
            Stop::End => {}
        }
        stop
    }

    pub fn seek(&mut self, offset: u64) -> Result<()> {
        match offset.checked_sub(self.offset).filter(|ahead| *ahead <= self.buffered().len() as u64) {
            Some(ahead) => self.skip(ahead).map(drop),
            None => self.reposition(offset),
        }
    }

    fn reposition(&mut self, offset: u64) -> Result<()> {
        let block_size = self.device.block_size() as u64;
        self.device.seek(offset / block_size)?;
        self.buffer.clear();
        let within = (offset % block_size) as usize;
        (self.used, self.offset, self.stop) = (0, offset - within as u64, None);
        self.peek(within)?;
        self.used = within.min(self.buffer.len());
        self.offset += self.used as u64;
        Ok(())
    }

    /// Looks for the three closing blocks at the end of a file, whatever their sizes.
    fn find_soft_end(&mut self) -> Result<Option<u64>> {
        const STEP: usize = 512;
        const LONGEST: u64 = 3 * 65536;
        let Some(length) = self.device.length().filter(|length| length % STEP as u64 == 0) else { return Ok(None) };
        let start = length.saturating_sub(LONGEST);
        self.reposition(start)?;
        let tail = self.peek(LONGEST as usize)?;
        let block_at = |at: usize| tail.get(at..).and_then(Block::recognise);
        let mut blocks = (0..tail.len()).step_by(STEP).rev().filter_map(|at| Some((at, block_at(at)?)));
        let (Some((last, (Id::SFMB, size))), Some((end, (Id::EOTM, _)))) = (blocks.next(), blocks.next()) else {
            return Ok(None);
        };
        let first = end.checked_sub(size).filter(|first| block_at(*first) == Some((Id::SFMB, size)));
        Ok(first.filter(|_| start + (last + size) as u64 == length).map(|first| start + first as u64))
    }
}
