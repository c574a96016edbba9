//! Walks the blocks and streams of one medium. It trusts no length: nothing is allocated for stream data.

use super::block::HEADER;
use super::input::Stop;
use super::{Block, FLB, Id, Input, StreamHeader};
use crate::error::{Error, Result};

pub enum Entry {
    Block(Block),
    Filemark,
    End,
}

pub enum Data<'a> {
    Bytes(&'a [u8]),
    Done,
    /// The medium filled here, and the rest is on the next one.
    Cut,
}

pub struct Reader {
    input: Input,
    /// Where the current block began, while its streams are being read.
    block_start: Option<u64>,
    /// What is left of the current stream.
    remaining: u64,
}

impl Reader {
    pub fn new(input: Input) -> Self {
        Self { input, block_start: None, remaining: 0 }
    }

    pub fn remaining(&self) -> u64 {
        self.remaining
    }

    pub fn seek(&mut self, offset: u64) -> Result<()> {
        (self.block_start, self.remaining) = (None, 0);
        self.input.seek(offset)
    }

    /// Passes whatever is left of the current block.
    pub fn next_block(&mut self) -> Result<Entry> {
        while self.next_stream()?.is_some() {}
        let header = self.input.peek(HEADER)?;
        if header.is_empty() {
            return match self.input.stop() {
                Stop::End => Ok(Entry::End),
                Stop::Unreadable(_) => Err(self.damage("a block")),
                Stop::Filemark => {
                    self.input.pass_stop();
                    Ok(Entry::Filemark)
                }
            };
        }
        let Some((id, length)) = Block::recognise(header) else { return Err(self.damage("a block")) };
        let Some(bytes) = self.input.peek(length)?.get(..length).map(<[u8]>::to_vec) else {
            return Err(self.damage("a whole block"));
        };
        self.block_start = (id != Id::SFMB).then_some(self.input.offset());
        self.input.skip(length as u64)?;
        Ok(if id == Id::SFMB { Entry::Filemark } else { Entry::Block(Block { id, bytes }) })
    }

    /// The next stream of the current block, padding apart. Passes whatever is left of the one before.
    pub fn next_stream(&mut self) -> Result<Option<StreamHeader>> {
        let Some(start) = self.block_start else { return Ok(None) };
        if !self.skip_rest()? {
            return Ok(None);
        }
        let into_block = self.input.offset() - start;
        let gap = (into_block.next_multiple_of(4) - into_block) as usize;
        let bytes = self.input.peek(gap + StreamHeader::SIZE)?;
        let Some(header) = bytes.get(gap..).and_then(StreamHeader::read) else { return Err(self.damage("a stream")) };
        self.input.skip((gap + StreamHeader::SIZE) as u64)?;
        if header.is_continuation() {
            let into_block = self.input.offset() - start;
            self.input.skip(into_block.next_multiple_of(FLB) - into_block)?;
        }
        self.remaining = header.length;
        if header.id != Id::SPAD {
            return Ok(Some(header));
        }
        self.skip_rest()?;
        self.block_start = None;
        Ok(None)
    }

    /// The next stretch of the current stream, `most` bytes at most.
    pub fn data(&mut self, most: usize) -> Result<Data<'_>> {
        if self.remaining == 0 {
            return Ok(Data::Done);
        }
        if self.input.peek(1)?.is_empty() {
            return self.meet_stop().map(|()| Data::Cut);
        }
        let bytes = self.input.take(self.remaining.min(most as u64))?;
        self.remaining -= bytes.len() as u64;
        Ok(Data::Bytes(bytes))
    }

    /// All of the next stream, which has to be an `id` of at most `most` bytes.
    pub fn small_stream(&mut self, id: Id, most: u64) -> Result<Vec<u8>> {
        let at = self.input.offset();
        let missing = || Error::damaged(format!("the {id} stream at byte {at} is missing or cut short"));
        self.next_stream()?.filter(|header| header.id == id && header.length <= most).ok_or_else(missing)?;
        let mut all = Vec::new();
        loop {
            match self.data(usize::MAX)? {
                Data::Bytes(bytes) => all.extend_from_slice(bytes),
                Data::Done => return Ok(all),
                Data::Cut => return Err(missing()),
            }
        }
    }

    /// False if the stream turns out to be cut, which also ends its block.
    fn skip_rest(&mut self) -> Result<bool> {
        self.remaining = self.input.skip(self.remaining)?;
        if self.remaining > 0 {
            self.input.peek(1)?;
            self.meet_stop()?;
        }
        Ok(self.block_start.is_some())
    }

    /// A filemark in the middle of a stream is the end of the medium; any other stop there is damage.
    fn meet_stop(&mut self) -> Result<()> {
        if self.input.stop() != Stop::Filemark {
            return Err(self.damage("more data"));
        }
        self.block_start = None;
        Ok(())
    }

    fn damage(&mut self, expected: &str) -> Error {
        let at = self.input.offset();
        let is_short = self.input.peek(HEADER).is_ok_and(|bytes| bytes.len() < HEADER);
        Error::damaged(match self.input.stop() {
            Stop::Unreadable(_) if is_short => format!("read error at byte {at}"),
            Stop::End if is_short => format!("it ends at byte {at}, where {expected} should be"),
            _ => format!("byte {at} should be the start of {expected}, and is not"),
        })
    }
}
