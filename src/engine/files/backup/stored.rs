//! The contents that the set which is being written has so far.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io::{BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::engine::files::content::ShortDigest;
use crate::error::{IoContext, Result};
use crate::model::{Digest, FilePath};

pub struct StoredContents {
    /// The files that are stored in one piece, each with the offset of its path in `paths`.
    files: HashMap<ShortDigest, u64>,
    /// A scratch file, since the paths of a large tree would not fit in memory. Each path follows its length.
    paths: BufWriter<File>,
    paths_length: u64,
    folder: PathBuf,
    pub chunks: HashSet<ShortDigest>,
}

impl StoredContents {
    pub fn new(folder: &Path) -> Result<Self> {
        let paths = BufWriter::new(tempfile::tempfile_in(folder).or_cannot("create a scratch file in", folder)?);
        Ok(Self { files: HashMap::new(), paths, paths_length: 0, folder: folder.to_owned(), chunks: HashSet::new() })
    }

    pub fn add_file(&mut self, digest: Digest, path: &FilePath) -> Result<()> {
        let record = [&(path.as_bytes().len() as u64).to_le_bytes(), path.as_bytes()].concat();
        self.paths.write_all(&record).or_cannot("write a scratch file in", &self.folder)?;
        self.files.insert(digest.into(), self.paths_length);
        self.paths_length += record.len() as u64;
        Ok(())
    }

    /// The path of a file that is stored with this content.
    pub fn path_of(&mut self, digest: Digest) -> Result<Option<Vec<u8>>> {
        let Some(&offset) = self.files.get(&digest.into()) else { return Ok(None) };
        self.read_path(offset).map(Some).or_cannot("use a scratch file in", &self.folder)
    }

    fn read_path(&mut self, offset: u64) -> std::io::Result<Vec<u8>> {
        self.paths.flush()?;
        let mut length = [0; 8];
        self.paths.get_ref().read_exact_at(&mut length, offset)?;
        let mut path = vec![0; u64::from_le_bytes(length) as usize];
        self.paths.get_ref().read_exact_at(&mut path, offset + 8)?;
        Ok(path)
    }
}
