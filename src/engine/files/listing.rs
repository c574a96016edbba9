//! A listing names all that one backup of a tree took, a line of JSON each, in the order of the walk. It ends its
//! item on the medium, and a copy under its digest in the state folder saves loading that medium to look.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::entry::Entry;
use super::merge::{HasPath, Sorted, overlay};
use crate::error::{Error, IoContext, Result};
use crate::model::{Digest, FileInfo, FilePath, Sink, StreamName};
use crate::sys::durable;
use crate::sys::durable::Draft;

pub const FORMAT: u32 = 1;
const LONGEST_LINE: u64 = 64 << 20;
/// How many listings are open at a time.
const FAN_IN: usize = 48;

/// The first line.
#[derive(Clone, Serialize, Deserialize)]
pub struct Header {
    pub format: u32,
    #[serde(flatten)]
    pub stream: StreamName,
    pub number: u64,
    /// The listing that this one has the changes since. None for a whole tree.
    pub parent: Option<Digest>,
    /// With its parents it has every deletion after this generation.
    pub deletions_since: u64,
    pub roots: Vec<FilePath>,
}

impl HasPath for Entry {
    fn path(&self) -> &FilePath {
        &self.path
    }
}

#[derive(Clone)]
pub struct Listings {
    pub(super) folder: PathBuf,
}

impl Listings {
    pub fn new(state: &Path, source: &str) -> Self {
        Self { folder: state.join("listings").join(source) }
    }

    fn path(&self, digest: Digest) -> PathBuf {
        self.folder.join(format!("{digest}.jsonl.zst"))
    }

    fn head_path(&self) -> PathBuf {
        self.folder.join("head")
    }

    /// `expected` is the digest of one that comes from a medium.
    pub fn create(&self, expected: Option<Digest>) -> Result<Writer> {
        durable::create_folder(&self.folder)?;
        let name = expected.map_or("open.new".to_owned(), |_| format!("{}.new", std::process::id()));
        let (draft, file) = Draft::create(self.folder.join(name))?;
        let out = BufWriter::with_capacity(1 << 16, encoder(file).or_cannot("write", draft.path())?);
        Ok(Writer {
            listings: self.clone(),
            draft,
            out,
            hasher: blake3::Hasher::new(),
            size: 0,
            line: Vec::new(),
            expected,
        })
    }

    pub(super) fn plain(&self, digest: Digest) -> Result<impl Read + use<>> {
        let path = self.path(digest);
        File::open(&path).and_then(zstd::Decoder::new).or_cannot("open", &path)
    }

    /// Reads it through.
    pub fn is_sound(&self, digest: Digest) -> bool {
        let hash = |plain| blake3::Hasher::new().update_reader(plain).map(|hasher| hasher.finalize());
        self.plain(digest).is_ok_and(|plain| hash(plain).is_ok_and(|hash| digest == hash.into()))
    }

    pub fn open(&self, digest: Digest) -> Result<(Header, Sorted<'static, Entry>)> {
        let mut lines = Lines::new(self.plain(digest)?, self.path(digest));
        let header: serde_json::Value = lines.next()?.unwrap_or_default();
        if let Some(format) = header["format"].as_u64().filter(|format| *format > FORMAT.into()) {
            return Err(Error::failed(format!("a listing has format {format}, and this lastset reads up to {FORMAT}"))
                .hint("Upgrade lastset."));
        }
        Ok((serde_json::from_value(header).map_err(|cause| lines.broken(&cause))?, lines.entries()))
    }

    /// A listing with its parents, oldest first. None unless all are here and sound.
    pub fn lineage(&self, newest: Digest) -> Option<Vec<Digest>> {
        let mut chain = vec![newest];
        while let Some(digest) = chain.last().copied().filter(|digest| self.is_sound(*digest)) {
            match self.open(digest).ok()?.0.parent {
                Some(parent) => chain.push(parent),
                None => return Some(chain.into_iter().rev().collect()),
            }
        }
        None
    }

    /// Whether each of these listings, oldest first, has the changes since the one before it.
    pub fn is_lineage(&self, chain: &[Digest]) -> Result<bool> {
        for pair in chain.windows(2) {
            if self.open(pair[1])?.0.parent != Some(pair[0]) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Deletes all that none of `wanted` is made from.
    pub fn keep_only(&self, wanted: impl IntoIterator<Item = Digest>) -> Result<()> {
        let mut kept = std::collections::HashSet::new();
        for newest in wanted.into_iter().chain(self.head()) {
            let mut next = Some(newest);
            while let Some(digest) = next.filter(|digest| kept.insert(self.path(*digest))) {
                next = self.open(digest).ok().and_then(|(header, _)| header.parent);
            }
        }
        let is_spare = |path: &&PathBuf| path.extension().is_some_and(|end| end == "zst") && !kept.contains(*path);
        durable::list(&self.folder)?.iter().filter(is_spare).try_for_each(|path| durable::remove(path))
    }

    /// The one that was written last, which may be of a set that the catalog has yet to hear of.
    pub(super) fn head(&self) -> Option<Digest> {
        Digest::try_from(std::fs::read_to_string(self.head_path()).ok()?).ok()
    }

    pub fn move_to(&self, other: &Self) -> Result<()> {
        if self.folder.exists() && !other.folder.exists() {
            durable::rename(&self.folder, &other.folder)
        } else {
            Ok(())
        }
    }

    /// The tree that a chain leads to, with its deletions.
    pub fn fold(&self, chain: &[Digest]) -> Result<Sorted<'static, Entry>> {
        let mut newer: Sorted<Entry> = Box::new(std::iter::empty());
        for (opened, digest) in chain.iter().rev().enumerate() {
            if opened % FAN_IN == FAN_IN - 1 {
                newer = spill(newer)?;
            }
            let entries = self.open(*digest)?.1;
            newer = if opened == 0 { entries } else { overlay(entries, newer) };
        }
        Ok(newer)
    }
}

fn encoder(file: File) -> std::io::Result<zstd::Encoder<'static, File>> {
    zstd::Encoder::new(file, 1)
}

/// The same entries from one scratch file.
fn spill(entries: Sorted<Entry>) -> Result<Sorted<'static, Entry>> {
    let folder = std::env::temp_dir();
    let failed = |cause: std::io::Error| Error::io("use a scratch file in", &folder, cause);
    let mut out = BufWriter::new(tempfile::tempfile().and_then(encoder).map_err(failed)?);
    for entry in entries {
        serde_json::to_writer(&mut out, &entry?)
            .map_err(Into::into)
            .and_then(|()| out.write_all(b"\n"))
            .map_err(failed)?;
    }
    let mut file =
        out.into_inner().map_err(|cause| cause.into_error()).and_then(zstd::Encoder::finish).map_err(failed)?;
    let plain = file.rewind().and_then(|()| zstd::Decoder::new(file)).map_err(failed)?;
    Ok(Lines::new(plain, folder).entries())
}

struct Lines {
    input: BufReader<Box<dyn Read>>,
    path: PathBuf,
    line: Vec<u8>,
}

impl Lines {
    fn new(plain: impl Read + 'static, path: PathBuf) -> Self {
        Self { input: BufReader::with_capacity(1 << 16, Box::new(plain)), path, line: Vec::new() }
    }

    fn broken(&self, cause: &dyn std::fmt::Display) -> Error {
        Error::damaged(format!("the listing {} makes no sense: {cause}", self.path.display()))
            .hint("Delete that file; `lastset media scan` reads it from its medium again.")
    }

    fn next<T: serde::de::DeserializeOwned>(&mut self) -> Result<Option<T>> {
        self.line.clear();
        match (&mut self.input)
            .take(LONGEST_LINE)
            .read_until(b'\n', &mut self.line)
            .map_err(|cause| self.broken(&cause))?
        {
            0 => Ok(None),
            _ => serde_json::from_slice(&self.line).map(Some).map_err(|cause| self.broken(&cause)),
        }
    }

    fn entries(mut self) -> Sorted<'static, Entry> {
        let mut last: Option<FilePath> = None;
        Box::new(std::iter::from_fn(move || {
            let checked = self.next::<Entry>().transpose()?.and_then(|entry| match last.replace(entry.path.clone()) {
                Some(before) if before >= entry.path => Err(self.broken(&format!("{} is out of order", entry.path))),
                _ => Ok(entry),
            });
            Some(checked)
        }))
    }
}

pub struct Writer {
    listings: Listings,
    draft: Draft,
    out: BufWriter<zstd::Encoder<'static, File>>,
    hasher: blake3::Hasher,
    size: u64,
    line: Vec<u8>,
    expected: Option<Digest>,
}

impl Writer {
    pub(super) fn add(&mut self, value: &impl Serialize) -> Result<()> {
        serde_json::to_writer(&mut self.line, value).or_cannot("write", self.draft.path())?;
        self.line.push(b'\n');
        if self.line.len() < 1 << 16 { Ok(()) } else { self.flush_lines() }
    }

    fn flush_lines(&mut self) -> Result<()> {
        let mut lines = std::mem::take(&mut self.line);
        self.write(&lines)?;
        lines.clear();
        self.line = lines;
        Ok(())
    }

    /// For a listing that comes from a medium.
    pub fn finish(self) -> Result<()> {
        let listings = self.listings.clone();
        let (digest, _) = self.close()?;
        durable::sync_parent(&listings.path(digest))
    }

    /// For the listing of a new backup, which becomes the head. Returns its digest and its plain size.
    pub(super) fn finish_as_head(self) -> Result<(Digest, u64)> {
        let head = self.listings.head_path();
        let (digest, size) = self.close()?;
        // This syncs the folder, and so both names. A head that a power cut leaves without its listing is ignored.
        durable::write(&head, digest.to_string().as_bytes())?;
        Ok((digest, size))
    }

    /// Syncs the file and names it. The name lasts only once the folder has been synced.
    fn close(mut self) -> Result<(Digest, u64)> {
        self.flush_lines()?;
        let digest = Digest::from(self.hasher.finalize());
        if self.expected.is_some_and(|expected| expected != digest) {
            return Err(Error::damaged("its listing is not the one that the catalog knows"));
        }
        let file = self.out.into_inner().map_err(|cause| cause.into_error()).and_then(zstd::Encoder::finish);
        file.and_then(|file| file.sync_all()).or_cannot("write", self.draft.path())?;
        let path = self.listings.path(digest);
        std::fs::rename(self.draft.path(), &path).or_cannot("create", &path)?;
        self.draft.keep();
        Ok((digest, self.size))
    }
}

impl Sink for Writer {
    fn begin(&mut self, _file: &FileInfo) -> Result<()> {
        Ok(())
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.hasher.update(bytes);
        self.size += bytes.len() as u64;
        self.out.write_all(bytes).or_cannot("write", self.draft.path())
    }

    fn end(&mut self) -> Result<()> {
        Ok(())
    }
}
