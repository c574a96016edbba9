//! Reed-Solomon parity over the bytes of a medium, whatever they are: label, descriptors, data or manifest.
//!
//! A *group* is a stretch of the medium, cut into shards. Its parity follows it as `table, shards, table`, each on a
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
    /// The least for a group. It never falls within a set, so that a short last group stands the same burst.
    least: u64,
}

/// The sizes of one group's parity.
#[derive(Clone, Copy)]
pub struct Geometry {
    shard: u64,
    shards: u64,
    table: u64,
}

impl Policy {
    /// `block` is what one read error costs on the medium.
    pub fn new(per_mille: u16, block: u64) -> Self {
        Self { per_mille: per_mille.into(), least: 2 * block.max(4096) + 4 * COLUMN as u64 }
    }

    /// A group has to close before its parity outgrows what a tape takes past its early warning.
    pub fn is_full(self, length: u64) -> bool {
        length >= GROUP.min(GROUP * 100 / self.per_mille.max(1))
    }

    /// For a group of about this length.
    pub fn geometry(self, length: u64) -> Geometry {
        let bytes = self.least.max(length * self.per_mille / 1000);
        let shard = (length.max(8 * bytes) / 2048).next_power_of_two().max(COLUMN as u64);
        let shards = bytes.div_ceil(shard);
        // The descriptors of the parity itself still join the group.
        let covered = (length + 16 * FLB).div_ceil(shard);
        Geometry { shard, shards, table: (TABLE_HEAD as u64 + 4 * (covered + shards + 1)).next_multiple_of(FLB) }
    }

    pub fn keep_up_with(&mut self, geometry: Geometry) {
        self.least = geometry.shard * geometry.shards;
    }
}

fn coder_failed(cause: reed_solomon_simd::Error) -> Error {
    Error::failed(format!("the parity coder failed: {cause}"))
}

impl Geometry {
    pub fn size(self) -> u64 {
        2 * self.table + self.shard * self.shards
    }

    /// What follows the group that began at `start`.
    pub fn encode(self, start: u64, group: &mut Vec<u8>) -> Result<Vec<u8>> {
        let (end, shard, table) = (start + group.len() as u64, self.shard as usize, self.table as usize);
        group.resize(group.len().next_multiple_of(shard), 0);
        let mut out = vec![0; self.size() as usize];
        let parity = &mut out[table..][..shard * self.shards as usize];
        let mut coder =
            ReedSolomonEncoder::new(group.len() / shard, self.shards as usize, COLUMN).map_err(coder_failed)?;
        for column in (0..shard).step_by(COLUMN) {
            group
                .chunks(shard)
                .try_for_each(|own| coder.add_original_shard(&own[column..][..COLUMN]))
                .map_err(coder_failed)?;
            for (into, coded) in parity.chunks_mut(shard).zip(coder.encode().map_err(coder_failed)?.recovery_iter()) {
                into[column..][..COLUMN].copy_from_slice(coded);
            }
        }
        let sums: Vec<u8> = group
            .chunks(shard)
            .chain(parity.chunks(shard))
            .flat_map(|own| crc32fast::hash(own).to_le_bytes())
            .collect();
        for at in [0, out.len() - table] {
            let places = [end + at as u64, start, end, end + self.table].map(u64::to_le_bytes).concat();
            let sizes =
                [self.shard, self.shards, sums.len() as u64 / 4].map(|size| (size as u32).to_le_bytes()).concat();
            let mut bytes = [&MAGIC[..], &places, &sizes, &sums].concat();
            bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
            out[at..][..bytes.len()].copy_from_slice(&bytes);
        }
        Ok(out)
    }
}

/// A stretch of a medium as it is, with zeros for filemarks and for what cannot be read.
struct Raw {
    bytes: Vec<u8>,
    /// From and to, within `bytes`.
    holes: Vec<(usize, usize)>,
}

fn read_raw(device: &mut dyn Device, start: u64, length: u64) -> Result<Raw> {
    let block = device.block_size();
    device.seek(start / block as u64)?;
    let (before, mut bytes, mut holes) = ((start % block as u64) as usize, Vec::new(), Vec::new());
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

/// Bytes, and their offset on the medium.
type Patch = (u64, Vec<u8>);

pub struct Table {
    pub start: u64,
    end: u64,
    shards_at: u64,
    shard: usize,
    shards: usize,
    sums: Vec<u32>,
}

impl Table {
    fn read(device: &mut dyn Device, at: u64, head: &[u8]) -> Result<Option<Self>> {
        let [own, start, end, shards_at] = [8, 16, 24, 32].map(|offset| u64::from_le_bytes(field(head, offset)));
        let [shard, shards, count] = [40, 44, 48].map(|offset| u64::from(u32::from_le_bytes(field(head, offset))));
        let is_sane = own == at
            && (start < end && end <= at && at - end <= LARGEST_PARITY && end - start <= LARGEST_GROUP)
            && (end..end + (1 << 20)).contains(&shards_at)
            && (shard >= COLUMN as u64 && shard.is_power_of_two() && (1..=LARGEST_PARITY).contains(&(shard * shards)))
            && count == (end - start).div_ceil(shard) + shards;
        if !is_sane {
            return Ok(None);
        }
        let bytes = read_raw(device, at, TABLE_HEAD as u64 + 4 * count + 4)?.bytes;
        let sound = bytes.split_last_chunk().filter(|(body, crc)| crc32fast::hash(body).to_le_bytes() == **crc);
        let sums = sound.and_then(|(body, _)| body.get(TABLE_HEAD..)).filter(|sums| sums.len() as u64 == 4 * count);
        let sums = sums.map(|sums| sums.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect());
        Ok(sums.map(|sums| Self { start, end, shards_at, shard: shard as usize, shards: shards as usize, sums }))
    }

    /// The first that is of a group which ends after `from`. Otherwise, up to where there is sure to be no group.
    pub fn find(device: &mut dyn Device, from: u64) -> Result<Result<Self, u64>> {
        const REACH: u64 = 2 * LARGEST_GROUP;
        let block = device.block_size() as u64;
        let step = (1u64 << 20).next_multiple_of(block);
        for start in (from / block * block..from + REACH).step_by(step as usize) {
            let bytes = read_raw(device, start, step)?.bytes;
            for (at, head) in (start..)
                .step_by(FLB as usize)
                .zip(bytes.chunks(FLB as usize))
                .filter(|(_, head)| head.starts_with(MAGIC))
            {
                if let Some(table) = Self::read(device, at, head)?.filter(|table| table.end > from) {
                    return Ok(Ok(table));
                }
            }
            if (bytes.len() as u64) < step {
                return Ok(Err(u64::MAX));
            }
        }
        Ok(Err(from + REACH - LARGEST_GROUP))
    }

    /// Where the next group would begin.
    pub fn next(&self) -> u64 {
        2 * self.shards_at - self.end + (self.shard * self.shards) as u64
    }

    /// The right bytes for each damaged shard of its group, by offset. None if there is too much damage.
    pub fn patches(&self, device: &mut dyn Device) -> Result<Option<Vec<Patch>>> {
        let (shard, length) = (self.shard, (self.end - self.start) as usize);
        let Raw { bytes: mut group, holes } = read_raw(device, self.start, length as u64)?;
        group.resize(length.next_multiple_of(shard), 0);
        let (own_sums, parity_sums) = self.sums.split_at(group.len() / shard);
        let is_sound = |(_, (bytes, sum)): &(usize, (&[u8], &u32))| crc32fast::hash(bytes) == **sum;
        let (sound, lost): (Vec<_>, Vec<_>) = group.chunks(shard).zip(own_sums).enumerate().partition(is_sound);
        // Zeros that could not be read are right as they stand, and have to get past the read error all the same.
        let is_in_hole =
            |index: usize| holes.iter().any(|(from, to)| *from < (index + 1) * shard && *to > index * shard);
        let mut patches: Vec<(usize, Vec<u8>)> = lost.iter().map(|(index, _)| (*index, Vec::new())).collect();
        if !lost.is_empty() {
            let parity = read_raw(device, self.shards_at, (shard * self.shards) as u64)?.bytes;
            let spare: Vec<_> = parity.chunks_exact(shard).zip(parity_sums).enumerate().filter(is_sound).collect();
            let Some(mut coder) =
                ReedSolomonDecoder::new(own_sums.len(), self.shards, COLUMN).ok().filter(|_| spare.len() >= lost.len())
            else {
                return Ok(None);
            };
            for column in (0..shard).step_by(COLUMN) {
                sound
                    .iter()
                    .try_for_each(|(index, (own, _))| coder.add_original_shard(*index, &own[column..][..COLUMN]))
                    .map_err(coder_failed)?;
                spare
                    .iter()
                    .try_for_each(|(index, (own, _))| coder.add_recovery_shard(*index, &own[column..][..COLUMN]))
                    .map_err(coder_failed)?;
                let decoded = coder.decode().map_err(coder_failed)?;
                patches
                    .iter_mut()
                    .for_each(|(index, bytes)| bytes.extend(decoded.restored_original(*index).unwrap_or_default()));
            }
        }
        if patches.iter().any(|(index, bytes)| crc32fast::hash(bytes) != own_sums[*index]) {
            return Ok(None);
        }
        patches.extend(
            sound.iter().filter(|(index, _)| is_in_hole(*index)).map(|(index, (own, _))| (*index, own.to_vec())),
        );
        let place = |(index, mut bytes): (usize, Vec<u8>)| {
            bytes.truncate(length - index * shard);
            (self.start + (index * shard) as u64, bytes)
        };
        Ok(Some(patches.into_iter().map(place).collect()))
    }
}
