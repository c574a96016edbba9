//! Reed-Solomon parity over the bytes of a medium, whatever they are: label, descriptors, data or manifest.
//!
//! A *group* is a range of the medium, cut into shards. Its parity follows it as `table, shards, table`, each on a
//! 1024-byte boundary. A table has a CRC of every shard, which turns silent damage into known gaps, and says where it
//! lies itself, so that it can be found with no help and is never confused with one in a stored `.bkf`. Any burst that
//! is shorter than the shards leaves one table, and costs no more shards than there are.

use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

use super::FLB;
use super::fields::field;
use crate::error::{Error, Result};
use crate::media::device::{Device, Record};

const MAGIC: &[u8; 8] = b"LSPARIT1";
const TABLE_HEAD: usize = 52;
/// Shards are coded in columns of this width, which keeps the coder's own memory small.
const COLUMN: usize = 4096;
const GROUP: u64 = 32 << 20;
/// Bounds for what a table may claim, and for how far one is looked for.
const LARGEST_GROUP: u64 = 48 << 20;
const LARGEST_PARITY: u64 = 16 << 20;

/// How much parity a set gets.
#[derive(Clone, Copy, Debug)]
pub struct Policy {
    per_mille: u64,
    /// The least parity for a group. It never falls within a set, so that a short last group survives the same burst.
    least_bytes: u64,
}

/// The sizes of one group's parity.
#[derive(Clone, Copy)]
pub struct Geometry {
    shard_size: u64,
    shard_count: u64,
    table_size: u64,
}

impl Policy {
    /// `block` is what one read error costs on the medium.
    pub fn new(per_mille: u16, block: u64) -> Self {
        Self { per_mille: per_mille.into(), least_bytes: 2 * block.max(4096) + 4 * COLUMN as u64 }
    }

    /// A group has to close before its parity outgrows what a tape takes past its early warning.
    pub fn is_full(self, length: u64) -> bool {
        length >= GROUP.min(GROUP * 100 / self.per_mille.max(1))
    }

    /// The geometry for a group of about this length.
    pub fn geometry(self, length: u64) -> Geometry {
        let bytes = self.least_bytes.max(length * self.per_mille / 1000);
        let shard_size = (length.max(8 * bytes) / 2048).next_power_of_two().max(COLUMN as u64);
        let shard_count = bytes.div_ceil(shard_size);
        // The descriptors of the parity itself still join the group.
        let data_shards = (length + 16 * FLB).div_ceil(shard_size);
        // A table has a CRC for each shard, and one for itself.
        let table_size = (TABLE_HEAD as u64 + 4 * (data_shards + shard_count + 1)).next_multiple_of(FLB);
        Geometry { shard_size, shard_count, table_size }
    }

    /// Gives every later group at least as much parity as this one.
    pub fn keep_up_with(&mut self, geometry: Geometry) {
        self.least_bytes = geometry.shard_size * geometry.shard_count;
    }
}

fn coder_failed(cause: reed_solomon_simd::Error) -> Error {
    Error::failed(format!("the parity coder failed: {cause}"))
}

impl Geometry {
    pub fn size(self) -> u64 {
        2 * self.table_size + self.shard_size * self.shard_count
    }

    /// Returns `table, shards, table` for the group that began at `start`. Pads `group` to whole shards.
    pub fn encode(self, start: u64, group: &mut Vec<u8>) -> Result<Vec<u8>> {
        let end = start + group.len() as u64;
        let shard_size = self.shard_size as usize;
        let table_size = self.table_size as usize;
        group.resize(group.len().next_multiple_of(shard_size), 0);
        let mut out = vec![0; self.size() as usize];
        let parity = &mut out[table_size..][..shard_size * self.shard_count as usize];
        self.encode_shards(group, parity)?;
        let shards = group.chunks(shard_size).chain(parity.chunks(shard_size));
        let sums: Vec<u8> = shards.flat_map(|shard| crc32fast::hash(shard).to_le_bytes()).collect();
        for at in [0, out.len() - table_size] {
            let table = self.encode_table(end + at as u64, start, end, &sums);
            out[at..][..table.len()].copy_from_slice(&table);
        }
        Ok(out)
    }

    fn encode_shards(self, group: &[u8], parity: &mut [u8]) -> Result<()> {
        let shard_size = self.shard_size as usize;
        let mut coder = ReedSolomonEncoder::new(group.len() / shard_size, self.shard_count as usize, COLUMN)
            .map_err(coder_failed)?;
        for column in (0..shard_size).step_by(COLUMN) {
            for shard in group.chunks(shard_size) {
                coder.add_original_shard(&shard[column..][..COLUMN]).map_err(coder_failed)?;
            }
            let encoded = coder.encode().map_err(coder_failed)?;
            for (shard, bytes) in parity.chunks_mut(shard_size).zip(encoded.recovery_iter()) {
                shard[column..][..COLUMN].copy_from_slice(bytes);
            }
        }
        Ok(())
    }

    /// The table that will lie at `offset`, for the group from `start` to `end`.
    fn encode_table(self, offset: u64, start: u64, end: u64, sums: &[u8]) -> Vec<u8> {
        let places = [offset, start, end, end + self.table_size].map(u64::to_le_bytes).concat();
        let sizes = [self.shard_size, self.shard_count, sums.len() as u64 / 4];
        let sizes = sizes.map(|size| (size as u32).to_le_bytes()).concat();
        let mut bytes = [&MAGIC[..], &places, &sizes, sums].concat();
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }
}

/// A range of a medium as it is, with zeros for filemarks and for what cannot be read.
struct Raw {
    bytes: Vec<u8>,
    /// The start and the end within `bytes` of each part that could not be read.
    holes: Vec<(usize, usize)>,
}

fn read_raw(device: &mut dyn Device, start: u64, length: u64) -> Result<Raw> {
    let block = device.block_size();
    device.seek(start / block as u64)?;
    let before = (start % block as u64) as usize;
    let mut bytes = Vec::new();
    let mut holes = Vec::new();
    while bytes.len() < before + length as usize {
        let at = bytes.len();
        match device.read(&mut bytes)? {
            Record::Data => {}
            Record::EndOfData => break,
            Record::Filemark => bytes.resize(at + block, 0),
            Record::Unreadable(count) => {
                bytes.resize(at + count as usize, 0);
                holes.push((at.saturating_sub(before), bytes.len().saturating_sub(before)));
            }
        }
    }
    bytes.drain(..before.min(bytes.len()));
    bytes.truncate(length as usize);
    Ok(Raw { bytes, holes })
}

/// An offset on the medium, and the right bytes for that place.
type Patch = (u64, Vec<u8>);

/// The index of a shard, and its bytes.
type Shard<'a> = (usize, &'a [u8]);
type RestoredShard = (usize, Vec<u8>);

/// The result of looking for a table.
pub enum Search {
    Found(Table),
    /// There is sure to be no group before this offset.
    NoGroupBefore(u64),
}

pub struct Table {
    /// The offsets at which the group starts and ends.
    pub start: u64,
    end: u64,
    /// The offset of the first parity shard.
    shards_at: u64,
    shard_size: usize,
    /// The number of parity shards.
    shard_count: usize,
    /// The CRC of each shard of the group, and then of each parity shard.
    sums: Vec<u32>,
}

impl Table {
    /// Reads the table at offset `at`, which begins with `head`. Returns `None` unless it is sound and belongs there.
    fn read(device: &mut dyn Device, at: u64, head: &[u8]) -> Result<Option<Self>> {
        let u64_at = |offset| u64::from_le_bytes(field(head, offset));
        let u32_at = |offset| u64::from(u32::from_le_bytes(field(head, offset)));
        let written_at = u64_at(8);
        let start = u64_at(16);
        let end = u64_at(24);
        let shards_at = u64_at(32);
        let shard_size = u32_at(40);
        let shard_count = u32_at(44);
        let sum_count = u32_at(48);
        // The order matters: the earlier conditions keep the arithmetic of the later ones from overflowing.
        let is_plausible = written_at == at
            && (start < end && end <= at && at - end <= LARGEST_PARITY && end - start <= LARGEST_GROUP)
            && (end..end + (1 << 20)).contains(&shards_at)
            && (shard_size >= COLUMN as u64 && shard_size.is_power_of_two())
            && (1..=LARGEST_PARITY).contains(&(shard_size * shard_count))
            && sum_count == (end - start).div_ceil(shard_size) + shard_count;
        if !is_plausible {
            return Ok(None);
        }
        let bytes = read_raw(device, at, TABLE_HEAD as u64 + 4 * sum_count + 4)?.bytes;
        let Some((body, crc)) = bytes.split_last_chunk() else { return Ok(None) };
        let Some(sums) = body.get(TABLE_HEAD..) else { return Ok(None) };
        if crc32fast::hash(body).to_le_bytes() != *crc || sums.len() as u64 != 4 * sum_count {
            return Ok(None);
        }
        let sums = sums.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect();
        Ok(Some(Self {
            start,
            end,
            shards_at,
            shard_size: shard_size as usize,
            shard_count: shard_count as usize,
            sums,
        }))
    }

    /// Looks for the first table of a group that ends after `from`.
    pub fn find(device: &mut dyn Device, from: u64) -> Result<Search> {
        const REACH: u64 = 2 * LARGEST_GROUP;
        let block = device.block_size() as u64;
        let step = (1u64 << 20).next_multiple_of(block);
        for start in (from / block * block..from + REACH).step_by(step as usize) {
            let bytes = read_raw(device, start, step)?.bytes;
            for (index, head) in bytes.chunks(FLB as usize).enumerate() {
                if head.starts_with(MAGIC)
                    && let Some(table) = Self::read(device, start + index as u64 * FLB, head)?
                    && table.end > from
                {
                    return Ok(Search::Found(table));
                }
            }
            if (bytes.len() as u64) < step {
                return Ok(Search::NoGroupBefore(u64::MAX));
            }
        }
        Ok(Search::NoGroupBefore(from + REACH - LARGEST_GROUP))
    }

    /// The offset behind the second table. Each table takes `shards_at - end` bytes.
    pub fn next_group_start(&self) -> u64 {
        2 * self.shards_at - self.end + (self.shard_size * self.shard_count) as u64
    }

    /// Returns the right bytes for each damaged shard of the group, or `None` if there is too much damage.
    pub fn patches(&self, device: &mut dyn Device) -> Result<Option<Vec<Patch>>> {
        let shard_size = self.shard_size;
        let length = (self.end - self.start) as usize;
        let Raw { bytes: mut group, holes } = read_raw(device, self.start, length as u64)?;
        group.resize(length.next_multiple_of(shard_size), 0);
        let mut sound = Vec::new();
        let mut lost = Vec::new();
        for (index, (shard, sum)) in group.chunks(shard_size).zip(&self.sums).enumerate() {
            if crc32fast::hash(shard) == *sum {
                sound.push((index, shard));
            } else {
                lost.push(index);
            }
        }
        let Some(mut restored) = self.restore(device, &sound, &lost)? else { return Ok(None) };
        // A shard of zeros passes its CRC even if it could not be read. It still needs a patch, to get past the read
        // error.
        for (index, shard) in sound {
            if holes.iter().any(|(from, to)| *from < (index + 1) * shard_size && *to > index * shard_size) {
                restored.push((index, shard.to_vec()));
            }
        }
        let to_patch = |(index, mut bytes): (usize, Vec<u8>)| {
            bytes.truncate(length - index * shard_size);
            (self.start + (index * shard_size) as u64, bytes)
        };
        Ok(Some(restored.into_iter().map(to_patch).collect()))
    }

    /// Rebuilds the `lost` shards of the group from its `sound` shards and its parity. Returns `None` if that fails.
    fn restore(&self, device: &mut dyn Device, sound: &[Shard], lost: &[usize]) -> Result<Option<Vec<RestoredShard>>> {
        if lost.is_empty() {
            return Ok(Some(Vec::new()));
        }
        let (group_sums, parity_sums) = self.sums.split_at(sound.len() + lost.len());
        let parity = read_raw(device, self.shards_at, (self.shard_size * self.shard_count) as u64)?.bytes;
        let mut sound_parity = Vec::new();
        for (index, (shard, sum)) in parity.chunks_exact(self.shard_size).zip(parity_sums).enumerate() {
            if crc32fast::hash(shard) == *sum {
                sound_parity.push((index, shard));
            }
        }
        if sound_parity.len() < lost.len() {
            return Ok(None);
        }
        let Ok(mut coder) = ReedSolomonDecoder::new(group_sums.len(), self.shard_count, COLUMN) else {
            return Ok(None);
        };
        let mut restored: Vec<RestoredShard> = lost.iter().map(|index| (*index, Vec::new())).collect();
        for column in (0..self.shard_size).step_by(COLUMN) {
            for (index, shard) in sound {
                coder.add_original_shard(*index, &shard[column..][..COLUMN]).map_err(coder_failed)?;
            }
            for (index, shard) in &sound_parity {
                coder.add_recovery_shard(*index, &shard[column..][..COLUMN]).map_err(coder_failed)?;
            }
            let decoded = coder.decode().map_err(coder_failed)?;
            for (index, bytes) in &mut restored {
                bytes.extend(decoded.restored_original(*index).unwrap_or_default());
            }
        }
        let are_all_right = restored.iter().all(|(index, bytes)| crc32fast::hash(bytes) == group_sums[*index]);
        Ok(are_all_right.then_some(restored))
    }
}
