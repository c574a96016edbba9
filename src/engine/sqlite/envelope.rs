//! The frame that logs and page hashes share. Their description is known last, so it is a footer:
//!
//! `magic(8) version(4) body footer(JSON) footer_length(4) footer_crc32(4) blake3_of_all_before(32)`

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Code, Error, IoContext, Result};
use crate::model::Digest;
use crate::sys::durable::Draft;

pub const VERSION: u32 = 1;
/// The version of the logs that lead across several generations.
pub const VERSION_WITH_SPANS: u32 = 2;
const HEAD: u64 = 12;
const TAIL: u64 = 40;
const LARGEST_FOOTER: u64 = 16 << 20;
const BUFFER: usize = 256 << 10;

pub type Magic = [u8; 8];

struct HashingFile {
    file: File,
    hasher: blake3::Hasher,
}

impl Write for HashingFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.file.write(bytes)?;
        self.hasher.update(&bytes[..written]);
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub struct Writer {
    out: BufWriter<HashingFile>,
    draft: Draft,
}

impl Writer {
    pub fn create(path: PathBuf, magic: &Magic, version: u32) -> Result<Self> {
        let (draft, file) = Draft::create(path)?;
        let file = HashingFile { file, hasher: blake3::Hasher::new() };
        let mut writer = Self { out: BufWriter::with_capacity(BUFFER, file), draft };
        writer.write(magic)?;
        writer.write(&version.to_le_bytes())?;
        Ok(writer)
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.out.write_all(bytes).or_cannot("write", self.draft.path())
    }

    /// Writes all that `source` has. `path` is where that comes from.
    pub fn copy(&mut self, mut source: impl BufRead, path: &Path) -> Result<()> {
        loop {
            let bytes = source.fill_buf().or_cannot("read", path)?;
            let length = bytes.len();
            if length == 0 {
                return Ok(());
            }
            self.write(bytes)?;
            source.consume(length);
        }
    }

    /// Closes and syncs the file, still under its draft name.
    pub fn finish(mut self, footer: &impl Serialize) -> Result<(Draft, Digest)> {
        let footer = serde_json::to_vec(footer).or_cannot("describe", self.draft.path())?;
        self.write(&footer)?;
        self.write(&(footer.len() as u32).to_le_bytes())?;
        self.write(&crc32fast::hash(&footer).to_le_bytes())?;
        self.out.flush().or_cannot("write", self.draft.path())?;
        let HashingFile { file, hasher } = self.out.get_mut();
        let digest = Digest::from(hasher.finalize());
        file.write_all(&digest.0).or_cannot("write", self.draft.path())?;
        file.sync_all().or_cannot("write", self.draft.path())?;
        Ok((self.draft, digest))
    }
}

pub struct Envelope<T> {
    pub footer: T,
    /// The digest that the file states. [`Envelope::verify`] checks it.
    pub digest: Digest,
    pub size: u64,
    pub body_size: u64,
    pub path: PathBuf,
    file: File,
}

pub fn damaged(path: &Path, finding: &str) -> Error {
    Error::damaged(format!("{} is damaged: {finding}", path.display())).code(Code::ReadVerifyFailure)
}

fn read_at(file: &File, path: &Path, offset: u64, length: u64) -> Result<Vec<u8>> {
    let mut bytes = vec![0; length as usize];
    file.read_exact_at(&mut bytes, offset).map_err(|cause| damaged(path, &cause.to_string()).caused_by(cause))?;
    Ok(bytes)
}

fn first_u32(bytes: &[u8]) -> u32 {
    bytes.first_chunk().map_or(0, |word| u32::from_le_bytes(*word))
}

impl<T: DeserializeOwned> Envelope<T> {
    /// Reads the head and the footer, but not the body.
    pub fn open(path: &Path, magic: &Magic) -> Result<Self> {
        let file = File::open(path).or_cannot("open", path)?;
        let size = file.metadata().or_cannot("read", path)?.len();
        let body_and_footer =
            size.checked_sub(HEAD + TAIL).ok_or_else(|| damaged(path, &format!("it has only {size} bytes")))?;
        let head = read_at(&file, path, 0, HEAD)?;
        let tail = read_at(&file, path, size - TAIL, TAIL)?;
        if !head.starts_with(magic) {
            return Err(damaged(path, "it does not begin as it should"));
        }
        let footer_size = u64::from(first_u32(&tail));
        if footer_size > body_and_footer.min(LARGEST_FOOTER) {
            return Err(damaged(path, "its end is cut off or overwritten"));
        }
        let footer = read_at(&file, path, size - TAIL - footer_size, footer_size)?;
        if crc32fast::hash(&footer) != first_u32(&tail[4..]) {
            return Err(damaged(path, "its footer fails its checksum"));
        }
        let digest = Digest(tail.last_chunk().copied().unwrap_or_default());
        let version = first_u32(&head[8..]);
        if !(VERSION..=VERSION_WITH_SPANS).contains(&version) {
            // A flipped bit is far likelier than a newer writer, and only the digest tells them apart.
            Envelope { footer: (), digest, size, body_size: 0, path: path.to_owned(), file }.verify()?;
            return Err(Error::failed(format!(
                "{} has format version {version}, and this lastset reads up to {VERSION_WITH_SPANS}",
                path.display()
            ))
            .hint("Upgrade lastset."));
        }
        let footer = serde_json::from_slice(&footer).map_err(|cause| damaged(path, &format!("its footer: {cause}")))?;
        Ok(Self { footer, digest, size, body_size: body_and_footer - footer_size, path: path.to_owned(), file })
    }
}

impl<T> Envelope<T> {
    pub fn verify(&self) -> Result<()> {
        let mut hasher = blake3::Hasher::new();
        hasher
            .update_reader(self.seek_to(0)?.take(self.size - 32))
            .map_err(|cause| damaged(&self.path, &cause.to_string()))?;
        if Digest::from(hasher.finalize()) == self.digest {
            return Ok(());
        }
        Err(damaged(&self.path, "its contents do not match its digest"))
    }

    /// Reads a part of the body. Only one such reader may be in use at a time.
    pub fn body(&self, offset: u64, length: u64) -> Result<impl BufRead + use<'_, T>> {
        let capacity = length.min(BUFFER as u64) as usize;
        Ok(BufReader::with_capacity(capacity, self.seek_to(HEAD + offset)?.take(length)))
    }

    fn seek_to(&self, offset: u64) -> Result<&File> {
        let mut file = &self.file;
        file.seek(SeekFrom::Start(offset)).or_cannot("read", &self.path)?;
        Ok(file)
    }
}
