//! The pages of one database that may have changed since the last generation, each as it was last seen.
//!
//! They wait in a sparse scratch file, since one transaction can rewrite the whole database.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::error::{IoContext, Result};

pub struct Changes {
    folder: PathBuf,
    /// None while there are no pages.
    file: Option<File>,
    page_size: usize,
    numbers: BTreeSet<u32>,
}

impl Changes {
    pub fn new(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), file: None, page_size: 0, numbers: BTreeSet::new() }
    }

    pub fn clear(&mut self) {
        self.file = None;
        self.numbers.clear();
    }

    pub fn is_empty(&self) -> bool {
        self.numbers.is_empty()
    }

    pub fn contains(&self, number: u32) -> bool {
        self.numbers.contains(&number)
    }

    pub fn numbers(&self) -> impl DoubleEndedIterator<Item = u32> {
        self.numbers.iter().copied()
    }

    pub fn page_size(&self) -> usize {
        self.page_size
    }

    /// All pages until the next [`Self::clear`] have one size.
    pub fn put(&mut self, number: u32, page: &[u8]) -> Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(tempfile::tempfile_in(&self.folder).or_cannot("create a file in", &self.folder)?),
        };
        self.page_size = page.len();
        file.write_all_at(page, u64::from(number) * page.len() as u64).or_cannot("write a file in", &self.folder)?;
        self.numbers.insert(number);
        Ok(())
    }

    /// A page that was never put is all zeros.
    pub fn read(&self, number: u32, page: &mut [u8]) -> Result<()> {
        let Some(file) = self.file.as_ref().filter(|_| self.contains(number)) else {
            page.fill(0);
            return Ok(());
        };
        file.read_exact_at(page, u64::from(number) * page.len() as u64).or_cannot("read a file in", &self.folder)
    }
}
