//! The hashes of a database's pages, and the digest of its image, kept up to date page by page.
//!
//! The digest is BLAKE3 over all the hashes, and BLAKE3 is a tree. So only the groups of hashes that have changed are
//! hashed again, and then their way up to the root. The hashes are in a scratch file, and only the tree is in memory.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use blake3::hazmat::{ChainingValue, HasherExt, Mode, merge_subtrees_non_root, merge_subtrees_root};

use crate::engine::sqlite::envelope::Writer;
use crate::error::{IoContext, Result};
use crate::model::Digest;

const HASH_SIZE: u64 = 32;
/// The bytes of the hashes under one leaf of the tree. BLAKE3 needs a power of two from 1 KiB up.
const GROUP_SIZE: u64 = 4 << 10;

pub struct PageHashes {
    file: File,
    folder: PathBuf,
    count: u32,
    /// The leaves first, and then each level above them, up to one with two nodes.
    levels: Vec<Vec<ChainingValue>>,
    /// The groups whose leaves are out of date.
    stale: BTreeSet<usize>,
}

fn offset_of(number: u32) -> u64 {
    u64::from(number - 1) * HASH_SIZE
}

impl PageHashes {
    /// `hashes` are those of the pages from 1 on.
    pub fn new(folder: &Path, hashes: impl Iterator<Item = Result<Digest>>) -> Result<Self> {
        let file = tempfile::tempfile_in(folder).or_cannot("create a file in", folder)?;
        let mut out = BufWriter::new(&file);
        let mut count = 0;
        for hash in hashes {
            out.write_all(&hash?.0).or_cannot("write a file in", folder)?;
            count += 1;
        }
        out.flush().or_cannot("write a file in", folder)?;
        drop(out);
        let mut page_hashes =
            Self { file, folder: folder.to_owned(), count, levels: Vec::new(), stale: BTreeSet::new() };
        page_hashes.stale.extend(0..page_hashes.groups());
        Ok(page_hashes)
    }

    pub fn count(&self) -> u32 {
        self.count
    }

    fn size(&self) -> u64 {
        u64::from(self.count) * HASH_SIZE
    }

    fn groups(&self) -> usize {
        self.size().div_ceil(GROUP_SIZE) as usize
    }

    fn read(&self, offset: u64, length: u64) -> Result<Vec<u8>> {
        let mut bytes = vec![0; length.min(self.size().saturating_sub(offset)) as usize];
        self.file.read_exact_at(&mut bytes, offset).or_cannot("read a file in", &self.folder)?;
        Ok(bytes)
    }

    /// The hashes of up to `count` pages from `first` on.
    pub fn get(&self, first: u32, count: u32) -> Result<Vec<Digest>> {
        let bytes = self.read(offset_of(first), u64::from(count) * HASH_SIZE)?;
        Ok(bytes.as_chunks().0.iter().copied().map(Digest).collect())
    }

    /// The pages that this adds have no hash until they are set.
    pub fn resize(&mut self, count: u32) -> Result<()> {
        if count == self.count {
            return Ok(());
        }
        // The last group that stays has another length now.
        let first_stale = (offset_of(self.count.min(count).max(1)) / GROUP_SIZE) as usize;
        self.count = count;
        self.stale.extend(first_stale..self.groups());
        self.file.set_len(self.size()).or_cannot("write a file in", &self.folder)
    }

    /// Returns whether the page had another hash before.
    pub fn set(&mut self, number: u32, hash: Digest) -> Result<bool> {
        if self.get(number, 1)? == [hash] {
            return Ok(false);
        }
        self.file.write_all_at(&hash.0, offset_of(number)).or_cannot("write a file in", &self.folder)?;
        self.stale.insert((offset_of(number) / GROUP_SIZE) as usize);
        Ok(true)
    }

    pub fn digest(&mut self) -> Result<Digest> {
        let groups = self.groups();
        if groups <= 1 {
            return Ok(blake3::hash(&self.read(0, GROUP_SIZE)?).into());
        }
        let mut levels = std::mem::take(&mut self.levels).into_iter();
        let mut stale = std::mem::take(&mut self.stale);
        stale.retain(|group| *group < groups);
        let mut nodes = levels.next().unwrap_or_default();
        nodes.resize(groups, ChainingValue::default());
        for group in &stale {
            let offset = *group as u64 * GROUP_SIZE;
            let bytes = self.read(offset, GROUP_SIZE)?;
            nodes[*group] = blake3::Hasher::new().set_input_offset(offset).update(&bytes).finalize_non_root();
        }
        while nodes.len() > 2 {
            let mut parents = levels.next().unwrap_or_default();
            stale = stale.iter().map(|index| index / 2).collect();
            // A level is new, or longer, when the database has grown.
            stale.extend(parents.len()..nodes.len().div_ceil(2));
            parents.resize(nodes.len().div_ceil(2), ChainingValue::default());
            for index in &stale {
                let left = &nodes[2 * index];
                // A node with no neighbour moves up as it is.
                parents[*index] =
                    nodes.get(2 * index + 1).map_or(*left, |right| merge_subtrees_non_root(left, right, Mode::Hash));
            }
            self.levels.push(std::mem::replace(&mut nodes, parents));
        }
        let root = merge_subtrees_root(&nodes[0], &nodes[1], Mode::Hash);
        self.levels.push(nodes);
        Ok(root.into())
    }

    pub fn write_to(&self, writer: &mut Writer) -> Result<()> {
        const STEP: usize = 1 << 20;
        for offset in (0..self.size()).step_by(STEP) {
            writer.write(&self.read(offset, STEP as u64)?)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_digest_is_that_of_all_hashes_after_any_changes() {
        let folder = tempfile::tempdir().unwrap();
        for seed in 0..20 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut plain = vec![Digest([1; 32]); random.usize(1..1500)];
            let mut hashes = PageHashes::new(folder.path(), plain.iter().copied().map(Ok)).unwrap();
            for _ in 0..40 {
                if random.bool() {
                    let count = if random.bool() { random.usize(1..1500) } else { 128 * random.usize(1..10) };
                    plain.resize(count, Digest([0; 32]));
                    hashes.resize(count as u32).unwrap();
                }
                for _ in 0..random.usize(0..4) {
                    let index = random.usize(..plain.len());
                    plain[index] = Digest([random.u8(..); 32]);
                    hashes.set(index as u32 + 1, plain[index]).unwrap();
                }
                let bytes: Vec<u8> = plain.iter().flat_map(|hash| hash.0).collect();
                assert_eq!(hashes.digest().unwrap(), blake3::hash(&bytes).into(), "seed {seed}");
            }
        }
    }
}
