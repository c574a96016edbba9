//! A listing names all that one backup of a tree took, a line of JSON each, in the order of the walk. It ends its
//! item on the medium, and a copy under its digest in the state folder saves loading that medium to look.

use std::collections::{BTreeSet, HashSet};
use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tracing::debug;

use super::content::FileChunk;
use super::entry::Entry;
use super::merge::{HasPath, Sorted, overlay};
use crate::error::{Error, IoContext, Result};
use crate::model::{Digest, FileInfo, FilePath, Sink, StreamName};
use crate::sys::durable::{self, Draft};

/// Format 2 has chunks, and contents that lie in bundles.
pub const FORMAT: u32 = 2;
const LONGEST_LINE: u64 = 64 << 20;
/// That many chunks make a file of more than 16 TiB.
const MOST_CHUNKS: usize = 1 << 25;
/// How many listings are open at a time.
const FAN_IN: usize = 48;

/// The first line of a listing.
#[derive(Clone, Serialize, Deserialize)]
pub struct Header {
    pub format: u32,
    #[serde(flatten)]
    pub stream: StreamName,
    pub number: u64,
    /// The listing that this one has the changes since. None for a whole tree.
    pub parent: Option<Digest>,
    /// Together with its parents, the listing has every deletion after this generation.
    pub deletions_since: u64,
    pub roots: Vec<FilePath>,
    /// The generation that the changes count from. Entries that are no newer only repeat what earlier listings have.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub since: Option<u64>,
    /// The listing has every entry that has changed after this generation. So it also fits the tree of any generation
    /// from there on, if the listing of its parent is lost.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lists_since: Option<u64>,
    /// None in a listing of version 0.1.0, which does not mark mount points either.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rules: Option<Rules>,
}

/// The settings by which a backup has left things out. The config may say otherwise by the time of a restore.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Rules {
    pub exclude: Vec<String>,
    pub exclude_caches: bool,
    pub one_file_system: bool,
    /// What belonged to other sources.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub databases: BTreeSet<FilePath>,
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

    /// Begins a listing. If it comes from a medium, `expected` is the digest that it must have.
    pub fn create(&self, expected: Option<Digest>) -> Result<Writer> {
        durable::create_folder(&self.folder)?;
        let name = match expected {
            Some(_) => format!("{}.new", std::process::id()),
            None => "open.new".to_owned(),
        };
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

    pub(super) fn decompressed(&self, digest: Digest) -> Result<impl Read + use<>> {
        let path = self.path(digest);
        File::open(&path).and_then(zstd::Decoder::new).or_cannot("open", &path)
    }

    /// Reads the whole listing, and compares it with its digest.
    pub fn is_sound(&self, digest: Digest) -> bool {
        let Ok(plain) = self.decompressed(digest) else { return false };
        let mut hasher = blake3::Hasher::new();
        hasher.update_reader(plain).is_ok() && digest == hasher.finalize().into()
    }

    pub fn open(&self, digest: Digest) -> Result<(Header, Sorted<'static, Entry>)> {
        let mut lines = Lines::new(self.decompressed(digest)?, self.path(digest));
        let header: serde_json::Value = lines.next()?.unwrap_or_default();
        if let Some(format) = header["format"].as_u64().filter(|format| *format > FORMAT.into()) {
            return Err(Error::failed(format!("a listing has format {format}, and this lastset reads up to {FORMAT}"))
                .hint("Upgrade lastset."));
        }
        let header = serde_json::from_value(header).map_err(|cause| lines.broken(&cause))?;
        Ok((header, lines.entries()))
    }

    pub fn header(&self, digest: Digest) -> Result<Header> {
        self.open(digest).map(|(header, _)| header)
    }

    /// A listing with its parents, oldest first. None unless all are here and sound.
    pub fn lineage(&self, newest: Digest) -> Option<Vec<Digest>> {
        let mut chain = Vec::new();
        let mut next = Some(newest);
        while let Some(digest) = next {
            if !self.is_sound(digest) {
                return None;
            }
            chain.push(digest);
            next = self.header(digest).ok()?.parent;
        }
        chain.reverse();
        Some(chain)
    }

    /// Whether each of these listings, oldest first, has the changes since the one before it.
    pub fn is_lineage(&self, chain: &[Digest]) -> Result<bool> {
        for pair in chain.windows(2) {
            if self.header(pair[1])?.parent != Some(pair[0]) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Deletes every listing but `wanted`, the head, and the listings that those build on.
    pub fn keep_only(&self, wanted: impl IntoIterator<Item = Digest>) -> Result<()> {
        let mut kept = HashSet::new();
        for newest in wanted.into_iter().chain(self.head()) {
            let mut next = Some(newest);
            while let Some(digest) = next
                && kept.insert(self.path(digest))
            {
                next = self.header(digest).ok().and_then(|header| header.parent);
            }
        }
        for path in durable::list(&self.folder)? {
            if path.extension().is_some_and(|extension| extension == "zst") && !kept.contains(&path) {
                debug!(path = %path.display(), "deleting a listing that is no longer needed");
                durable::remove(&path)?;
            }
        }
        Ok(())
    }

    /// The listing that was written last. The catalog may not have heard of its set yet.
    pub(super) fn head(&self) -> Option<Digest> {
        Digest::try_from(fs::read_to_string(self.head_path()).ok()?).ok()
    }

    pub fn move_to(&self, other: &Self) -> Result<()> {
        if self.folder.exists() && !other.folder.exists() {
            durable::rename(&self.folder, &other.folder)?;
        }
        Ok(())
    }

    /// The tree that a chain leads to, with its deletions.
    pub fn fold(&self, chain: &[Digest]) -> Result<Sorted<'static, Entry>> {
        let mut newer: Sorted<Entry> = Box::new(std::iter::empty());
        for (opened, digest) in chain.iter().rev().enumerate() {
            if opened % FAN_IN == FAN_IN - 1 {
                newer = spill(newer)?;
            }
            let (_, entries) = self.open(*digest)?;
            newer = if opened == 0 { entries } else { overlay(entries, newer) };
        }
        Ok(newer)
    }
}

fn encoder(file: File) -> io::Result<zstd::Encoder<'static, File>> {
    zstd::Encoder::new(file, 1)
}

fn finish_encoder(out: BufWriter<zstd::Encoder<'static, File>>) -> io::Result<File> {
    out.into_inner().map_err(|cause| cause.into_error())?.finish()
}

fn write_line(out: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer(&mut *out, value)?;
    out.write_all(b"\n")
}

/// The chunks of a file follow it on lines of their own, so that no file makes a line too long.
fn write_entry(out: &mut impl Write, entry: &Entry) -> io::Result<()> {
    write_line(out, entry)?;
    for chunk in entry.content.iter().flat_map(|content| &content.chunks) {
        write_line(out, chunk)?;
    }
    Ok(())
}

/// Writes `entries` to a scratch file and reads them from there, so that the listings they came from can be closed.
fn spill(entries: Sorted<Entry>) -> Result<Sorted<'static, Entry>> {
    let folder = std::env::temp_dir();
    let failed = |cause: io::Error| Error::io("use a scratch file in", &folder, cause);
    let mut out = BufWriter::new(tempfile::tempfile().and_then(encoder).map_err(failed)?);
    for entry in entries {
        write_entry(&mut out, &entry?).map_err(failed)?;
    }
    let mut file = finish_encoder(out).map_err(failed)?;
    file.rewind().map_err(failed)?;
    let plain = zstd::Decoder::new(file).map_err(failed)?;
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

    fn broken(&self, cause: &dyn Display) -> Error {
        Error::damaged(format!("the listing {} makes no sense: {cause}", self.path.display()))
            .hint("Delete that file; `lastset media scan` reads it from its medium again.")
    }

    fn next<T: DeserializeOwned>(&mut self) -> Result<Option<T>> {
        self.line.clear();
        let outcome = (&mut self.input).take(LONGEST_LINE).read_until(b'\n', &mut self.line);
        if outcome.map_err(|cause| self.broken(&cause))? == 0 {
            return Ok(None);
        }
        serde_json::from_slice(&self.line).map(Some).map_err(|cause| self.broken(&cause))
    }

    fn is_at_chunk(&mut self) -> Result<bool> {
        match self.input.fill_buf() {
            Ok(ahead) => Ok(ahead.starts_with(b"[")),
            Err(cause) => Err(self.broken(&cause)),
        }
    }

    /// It is an error if the entry does not come after `last`, which is then set to its path.
    fn next_entry(&mut self, last: &mut Option<FilePath>) -> Result<Option<Entry>> {
        let Some(mut entry) = self.next::<Entry>()? else { return Ok(None) };
        if let Some(content) = &mut entry.content {
            while self.is_at_chunk()? {
                if content.chunks.len() == MOST_CHUNKS {
                    return Err(self.broken(&format!("{} has too many chunks", entry.path)));
                }
                content.chunks.extend(self.next::<FileChunk>()?);
            }
        }
        let before = last.replace(entry.path.clone());
        if before.is_some_and(|before| before >= entry.path) {
            return Err(self.broken(&format!("{} is out of order", entry.path)));
        }
        Ok(Some(entry))
    }

    fn entries(mut self) -> Sorted<'static, Entry> {
        let mut last = None;
        Box::new(std::iter::from_fn(move || self.next_entry(&mut last).transpose()))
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
    pub(super) fn add_header(&mut self, header: &Header) -> Result<()> {
        write_line(&mut self.line, header).or_cannot("write", self.draft.path())
    }

    pub(super) fn add(&mut self, entry: &Entry) -> Result<()> {
        write_entry(&mut self.line, entry).or_cannot("write", self.draft.path())?;
        if self.line.len() < 1 << 16 { Ok(()) } else { self.flush_lines() }
    }

    fn flush_lines(&mut self) -> Result<()> {
        let mut lines = std::mem::take(&mut self.line);
        self.write(&lines)?;
        lines.clear();
        self.line = lines;
        Ok(())
    }

    /// Finishes a listing that comes from a medium.
    pub fn finish(self) -> Result<()> {
        let listings = self.listings.clone();
        let (digest, _) = self.close()?;
        durable::sync_parent(&listings.path(digest))
    }

    /// Finishes the listing of a new backup, which becomes the head. Returns its digest and its uncompressed size.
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
        let file = finish_encoder(self.out).or_cannot("write", self.draft.path())?;
        file.sync_all().or_cannot("write", self.draft.path())?;
        drop(file);
        let path = self.listings.path(digest);
        fs::rename(self.draft.path(), &path).or_cannot("create", &path)?;
        self.draft.keep();
        debug!(path = %path.display(), "wrote a listing");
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
