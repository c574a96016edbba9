//! Walks the blocks and streams of one medium, ours or anybody's. It trusts no length: nothing is allocated for
//! stream data.

use super::addressing::Addressing;
use super::block::HEADER;
use super::input::{Stop, listed_filemarks};
use super::{Block, Id, Input, StreamHeader};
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

pub struct Reader<'a> {
    pub(super) input: Input<'a>,
    pub(super) addressing: Addressing,
    /// Where the current block began, while its streams are being read.
    pub(super) block_start: Option<u64>,
    /// What is left of the current stream.
    pub(super) remaining: u64,
}

fn block_id_at(bytes: &[u8], at: usize) -> Option<Id> {
    let (id, _) = Block::recognise(bytes.get(at..)?)?;
    Some(id)
}

impl<'a> Reader<'a> {
    pub fn new(input: Input<'a>) -> Self {
        Self { input, addressing: Addressing::default(), block_start: None, remaining: 0 }
    }

    pub fn offset(&self) -> u64 {
        self.input.offset()
    }

    pub fn block_size(&self) -> u64 {
        self.input.block_size()
    }

    pub fn length(&self) -> Option<u64> {
        self.input.length()
    }

    /// Whether the medium has filled in the middle of the current stream.
    pub fn is_cut(&self) -> bool {
        self.remaining > 0 && self.block_start.is_none()
    }

    /// As [`Input::repair`]. A block has to begin at `from`.
    pub fn repair(&mut self, from: u64, to: u64) -> Result<bool> {
        let is_repaired = self.input.repair(from, to.max(from))?;
        if is_repaired {
            self.leave_block();
        }
        Ok(is_repaired)
    }

    /// How many bytes parity has restored since this was last asked.
    pub fn take_repaired(&mut self) -> u64 {
        std::mem::take(&mut self.input.repairer.repaired)
    }

    pub fn remaining(&self) -> u64 {
        self.remaining
    }

    pub fn has_data(&mut self) -> Result<bool> {
        Ok(!self.input.peek(1)?.is_empty())
    }

    pub fn is_at_end(&mut self) -> Result<bool> {
        Ok(self.input.peek(HEADER)?.len() < HEADER && self.input.stop() == Stop::End)
    }

    /// The blocks of the soft filemarks up to the one at `block`, as far as that one lists them.
    pub fn soft_filemarks_to(&mut self, block: u64) -> Result<Vec<u32>> {
        let size = self.block_size();
        if !self.input.is_random_access() {
            return Ok(Vec::new());
        }
        self.seek(block.saturating_mul(size))?;
        let mut marks = listed_filemarks(self.input.peek(size as usize)?, size as usize);
        marks.reverse();
        marks.push(block as u32);
        Ok(marks)
    }

    fn leave_block(&mut self) {
        self.block_start = None;
        self.remaining = 0;
    }

    pub fn seek(&mut self, offset: u64) -> Result<()> {
        self.leave_block();
        self.input.seek(offset)
    }

    /// Winds on past the next filemark. False on a medium where that takes a walk through the blocks.
    pub fn skip_file(&mut self) -> Result<bool> {
        let skipped = self.input.skip_file()?;
        if skipped {
            self.leave_block();
            self.addressing.pass_filemark(self.offset());
        }
        Ok(skipped)
    }

    /// The offset behind the next soft filemark, going by the list in the file's last filemark.
    pub fn next_file_start(&self) -> Option<u64> {
        self.input.file_starts.iter().copied().filter(|start| *start > self.offset()).min()
    }

    /// Skips whatever is left of the current block, and reads the next block or filemark.
    pub fn next_block(&mut self) -> Result<Entry> {
        while self.next_stream()?.is_some() {}
        while !self.has_data()? {
            match self.input.stop() {
                Stop::End => return Ok(Entry::End),
                Stop::Unreadable(_) => return Err(self.damage("a block")),
                Stop::SoftEnd => self.input.pass_stop(),
                Stop::Filemark => {
                    self.input.pass_stop();
                    self.addressing.pass_filemark(self.offset());
                    return Ok(Entry::Filemark);
                }
            }
        }
        let offset = self.offset();
        let Some((id, length)) = Block::recognise(self.input.peek(HEADER)?) else { return Err(self.damage("a block")) };
        let Some(bytes) = self.input.peek(length)?.get(..length).map(<[u8]>::to_vec) else {
            return Err(self.damage("a whole block"));
        };
        self.input.skip(length as u64)?;
        self.block_start = (id != Id::SFMB).then_some(offset);
        self.remaining = 0;
        if id == Id::SFMB {
            self.addressing.pass_filemark(self.offset());
            return Ok(Entry::Filemark);
        }
        let block = Block { id, offset, bytes };
        self.addressing.pass_block(&block);
        Ok(Entry::Block(block))
    }

    /// Skips whatever is left of the current stream, and moves to the next stream of the block that is not padding.
    pub fn next_stream(&mut self) -> Result<Option<StreamHeader>> {
        let Some(start) = self.block_start else { return Ok(None) };
        if matches!(self.skip_data()?, Data::Cut) {
            return Ok(None);
        }
        let Some(header) = self.find_stream(start)? else {
            self.block_start = None;
            return Ok(None);
        };
        self.input.skip(StreamHeader::SIZE as u64)?;
        if header.is_continuation() {
            self.input.skip(self.distance(start, self.addressing.flb) as u64)?;
        }
        self.remaining = header.length;
        if header.id != Id::SPAD {
            return Ok(Some(header));
        }
        self.skip_data()?;
        self.block_start = None;
        Ok(None)
    }

    /// Bytes to the next multiple of `boundary` within the block that began at `start`.
    fn distance(&self, start: u64, boundary: u64) -> usize {
        let into_block = self.offset() - start;
        (into_block.next_multiple_of(boundary) - into_block) as usize
    }

    /// Moves to the next stream header. None if the block ends with no padding, as those of older writers do.
    fn find_stream(&mut self, start: u64) -> Result<Option<StreamHeader>> {
        let to_alignment = self.distance(start, 4);
        let to_boundary = self.distance(start, self.addressing.flb);
        let bytes = self.input.peek(to_alignment + HEADER)?;
        // A stream header with zeros behind it passes for a block too, so only a known id outranks it.
        let is_known_block =
            to_boundary == to_alignment && block_id_at(bytes, to_alignment).is_some_and(Id::is_known_block);
        // Backup Exec leaves out the alignment at times.
        let stream = [to_alignment, 0].into_iter().find_map(|at| Some((at, StreamHeader::read(bytes.get(at..)?)?)));
        if !is_known_block && let Some((at, header)) = stream {
            self.input.skip(at as u64)?;
            return Ok(Some(header));
        }

        let bytes = self.input.peek(to_boundary + HEADER)?;
        let available = bytes.len();
        let is_padded = bytes.get(..to_boundary).is_some_and(|padding| padding.iter().all(|byte| *byte == 0));
        if is_padded && block_id_at(bytes, to_boundary).is_some() {
            self.input.skip(to_boundary as u64)?;
            return Ok(None);
        }
        // A header that was cut by the end of the medium is written whole on the next.
        let is_header_cut = available < to_alignment + StreamHeader::SIZE;
        if (is_padded || is_header_cut) && available == to_boundary {
            self.input.skip(available as u64)?;
            match self.input.stop() {
                Stop::Filemark | Stop::SoftEnd => return Ok(None),
                Stop::End if is_padded => return Ok(None),
                Stop::End | Stop::Unreadable(_) => {}
            }
        }
        Err(self.damage("a stream"))
    }

    /// Reads the next bytes of the current stream, no more than `most`.
    pub fn data(&mut self, most: usize) -> Result<Data<'_>> {
        if self.remaining == 0 {
            return Ok(Data::Done);
        }
        if !self.has_data()? {
            return self.meet_stop();
        }
        let bytes = self.input.take(self.remaining.min(most as u64))?;
        self.remaining -= bytes.len() as u64;
        Ok(Data::Bytes(bytes))
    }

    /// Passes the rest of the current stream.
    pub fn skip_data(&mut self) -> Result<Data<'static>> {
        self.remaining = self.input.skip(self.remaining)?;
        if self.remaining == 0 {
            return Ok(Data::Done);
        }
        self.has_data()?;
        self.meet_stop()
    }

    /// Skips an unreadable range, if it lies within the current stream. Returns whether it did.
    pub fn skip_unreadable(&mut self) -> Result<bool> {
        if !self.has_data()?
            && let Stop::Unreadable(bytes) = self.input.stop()
            && bytes <= self.remaining
        {
            self.input.pass_stop();
            self.remaining -= bytes;
            return Ok(true);
        }
        Ok(false)
    }

    /// The first bytes of the current stream.
    pub fn leading_bytes<const N: usize>(&mut self) -> Result<[u8; N]> {
        let bytes = match self.input.peek(N)?.first_chunk() {
            Some(bytes) if self.remaining >= N as u64 => *bytes,
            _ => return Err(self.damage("a longer stream")),
        };
        self.input.skip(N as u64)?;
        self.remaining -= N as u64;
        Ok(bytes)
    }

    /// All of the next stream, which has to be an `id` of at most `most` bytes.
    pub fn small_stream(&mut self, id: Id, most: u64) -> Result<Vec<u8>> {
        match self.next_stream()? {
            Some(header) if header.id == id => self.whole_stream(most),
            _ => Err(Error::damaged(format!("the {id} stream before byte {} is missing", self.offset()))),
        }
    }

    /// All of the current stream, which may have `most` bytes at most.
    pub fn whole_stream(&mut self, most: u64) -> Result<Vec<u8>> {
        let at = self.offset();
        let length = self.remaining;
        let too_long =
            || Error::damaged(format!("the stream at byte {at} cannot have the {length} bytes that it claims"));
        if length > most {
            return Err(too_long());
        }
        let mut all = Vec::new();
        loop {
            match self.data(usize::MAX)? {
                Data::Bytes(bytes) => all.extend_from_slice(bytes),
                Data::Done => return Ok(all),
                Data::Cut => return Err(too_long()),
            }
        }
    }

    /// A filemark in the middle of a stream is the end of the medium; any other stop there is damage.
    fn meet_stop(&mut self) -> Result<Data<'static>> {
        if !matches!(self.input.stop(), Stop::Filemark | Stop::SoftEnd) {
            return Err(self.damage("more data"));
        }
        self.block_start = None;
        Ok(Data::Cut)
    }

    /// The error for finding something else than `expected` at the current offset.
    fn damage(&mut self, expected: &str) -> Error {
        let at = self.offset();
        let is_short = self.input.peek(HEADER).is_ok_and(|bytes| bytes.len() < HEADER);
        Error::damaged(match self.input.stop() {
            Stop::Unreadable(_) if is_short => format!("read error at byte {at}"),
            Stop::End if is_short => format!("it ends at byte {at}, where {expected} should be"),
            _ => format!("byte {at} should be the start of {expected}, and is not"),
        })
    }
}
