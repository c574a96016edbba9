//! Writes blocks, streams and filemarks to one medium, with the padding that MTF asks for.

use super::descriptors::soft_filemark;
use super::parity::Geometry;
use super::{FLB, Id, StreamHeader};
use crate::error::Result;
use crate::media::device::{Device, Room};

const FLUSH_AT: usize = 1 << 20;

pub struct Output {
    device: Box<dyn Device>,
    buffer: Vec<u8>,
    /// A block's SPAD is written only once it is known whether a block or a filemark comes next.
    pad_owed: bool,
    filemarks: Vec<u32>,
    /// For parity: where the group that is being written began, and all its bytes.
    group: Option<(u64, Vec<u8>)>,
}

impl Output {
    /// `filemarks` are the blocks of the soft filemarks that are already on the medium.
    pub fn new(device: Box<dyn Device>, filemarks: Vec<u32>) -> Self {
        Self { device, buffer: Vec::new(), pad_owed: false, filemarks, group: None }
    }

    /// From here on, what is written is kept for [`Output::parity`].
    pub fn begin_group(&mut self) {
        self.group = Some((self.offset(), Vec::new()));
    }

    pub fn group_length(&self) -> u64 {
        self.group.as_ref().map_or(0, |(_, bytes)| bytes.len() as u64)
    }

    /// Ends the group with a stream's worth of `geometry.size() + FLB` bytes, and begins the next. Returns their CRC.
    pub fn parity(&mut self, geometry: Geometry) -> Result<u32> {
        // The parity begins on a block boundary. The padding before and after it adds up to one FLB.
        let padding_before = self.offset().next_multiple_of(FLB) - self.offset();
        self.zeros_to(self.offset() + padding_before);
        let (start, mut group) = self.group.take().unwrap_or_default();
        let parity = geometry.encode(start, &mut group)?;
        self.data(&parity)?;
        group.clear();
        self.group = Some((self.offset(), group));
        self.zeros_to(self.offset() + FLB - padding_before);

        let (zeros_before, zeros_after) = [0; FLB as usize].split_at(padding_before as usize);
        let mut crc = crc32fast::Hasher::new();
        crc.update(zeros_before);
        crc.update(&parity);
        crc.update(zeros_after);
        Ok(crc.finalize())
    }

    fn add_zeros_to_group(&mut self, count: u64) {
        if let Some((_, group)) = &mut self.group {
            group.resize(group.len() + count as usize, 0);
        }
    }

    pub fn block_size(&self) -> u64 {
        self.device.block_size() as u64
    }

    pub fn has_soft_filemarks(&self) -> bool {
        self.device.length().is_some()
    }

    /// Bytes from the start of the medium.
    pub fn offset(&self) -> u64 {
        self.device.position() * self.block_size() + self.buffer.len() as u64
    }

    /// Where the next block will begin.
    pub fn next_block_offset(&self) -> u64 {
        self.padded_offset(FLB)
    }

    pub fn room(&self) -> Room {
        self.device.room().less(self.buffer.len() as u64)
    }

    pub fn block(&mut self, block: &[u8]) -> Result<()> {
        self.pad(FLB)?;
        self.pad_owed = true;
        self.data(block)
    }

    pub fn stream_header(&mut self, header: StreamHeader) -> Result<()> {
        self.zeros_to(self.offset().next_multiple_of(4));
        self.data(&header.bytes())?;
        // The rest of a split stream resumes at a boundary, so that it keeps its logical address.
        if header.is_continuation() {
            self.zeros_to(self.offset().next_multiple_of(FLB));
        }
        Ok(())
    }

    pub fn stream(&mut self, id: Id, bytes: &[u8]) -> Result<()> {
        self.stream_header(StreamHeader::new(id, bytes.len() as u64))?;
        self.data(bytes)
    }

    pub fn data(&mut self, mut bytes: &[u8]) -> Result<()> {
        if let Some((_, group)) = &mut self.group {
            group.extend_from_slice(bytes);
        }
        let block = self.device.block_size();
        if self.buffer.len() + bytes.len() >= FLUSH_AT.max(block) {
            // Top up the last buffered block, and send the bulk from where it lies.
            let gap = self.buffer.len().next_multiple_of(block) - self.buffer.len();
            let (top_up, rest) = bytes.split_at(gap.min(bytes.len()));
            self.buffer.extend_from_slice(top_up);
            self.flush()?;
            let (whole, tail) = rest.split_at(rest.len() / block * block);
            self.device.write(whole)?;
            bytes = tail;
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    /// Leaves the current stream unfinished, to be continued on the next medium.
    pub fn cut(&mut self) {
        self.pad_owed = false;
    }

    pub fn filemark(&mut self) -> Result<()> {
        self.pad(self.block_size())?;
        if !self.has_soft_filemarks() {
            self.flush()?;
            self.add_zeros_to_group(self.block_size());
            return self.device.write_filemark();
        }
        let block = self.offset() / self.block_size();
        let mark =
            soft_filemark(self.device.block_size(), &self.filemarks).encode(block, self.filemarks.len() as u32 + 1);
        self.filemarks.push(block as u32);
        self.data(&mark)
    }

    pub fn finish(mut self) -> Result<()> {
        self.flush()?;
        self.device.finish()
    }

    fn flush(&mut self) -> Result<()> {
        let whole = self.buffer.len() / self.device.block_size() * self.device.block_size();
        self.device.write(&self.buffer[..whole])?;
        self.buffer.drain(..whole);
        Ok(())
    }

    fn padded_offset(&self, boundary: u64) -> u64 {
        if !self.pad_owed {
            return self.offset();
        }
        (self.offset().next_multiple_of(4) + StreamHeader::SIZE as u64).next_multiple_of(boundary)
    }

    fn pad(&mut self, boundary: u64) -> Result<()> {
        let end = self.padded_offset(boundary);
        if std::mem::take(&mut self.pad_owed) {
            let length = end - self.offset().next_multiple_of(4) - StreamHeader::SIZE as u64;
            self.stream_header(StreamHeader::new(Id::SPAD, length))?;
        }
        self.zeros_to(end);
        Ok(())
    }

    fn zeros_to(&mut self, end: u64) {
        let length = self.buffer.len() + (end - self.offset()) as usize;
        self.add_zeros_to_group(end - self.offset());
        self.buffer.resize(length, 0);
    }
}
