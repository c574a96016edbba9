//! The frame that logs and page hashes share. Their description is known last, so it is a footer:
//!
//! `magic(8) version(4) body footer(JSON) footer_length(4) footer_crc32(4) blake3_of_all_before(32)`

use std::fs::File;
use std::io::{BufWriter, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Code, Error, IoContext, Result};
use crate::model::Digest;
use crate::sys::durable::Draft;

const VERSION: u32 = 1;
const HEAD: u64 = 12;
const TAIL: u64 = 40;
const LARGEST_FOOTER: u64 = 16 << 20;
const BUFFER: usize = 256 << 10;

pub type Magic = [u8; 8];

struct Hashing {
    file: File,
    hasher: blake3::Hasher,
}

impl Write for Hashing {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        let written = self.file.write(bytes)?;
        self.hasher.update(&bytes[..written]);
        Ok(written)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

pub struct Writer {
    out: BufWriter<Hashing>,
    draft: Draft,
}

impl Writer {
    pub fn create(path: PathBuf, magic: &Magic) -> Result<Self> {
        let (draft, file) = Draft::create(path)?;
        let mut writer =
            Self { out: BufWriter::with_capacity(BUFFER, Hashing { file, hasher: blake3::Hasher::new() }), draft };
        writer.write(magic)?;
        writer.write(&VERSION.to_le_bytes())?;
        Ok(writer)
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.out.write_all(bytes).or_cannot("write", self.draft.path())
    }

    /// Closes and syncs the file, still under its draft name.
    pub fn finish(mut self, footer: &impl Serialize) -> Result<(Draft, Digest)> {
        let footer = serde_json::to_vec(footer).or_cannot("describe", self.draft.path())?;
        self.write(&footer)?;
        self.write(&(footer.len() as u32).to_le_bytes())?;
        self.write(&crc32fast::hash(&footer).to_le_bytes())?;
        self.out.flush().or_cannot("write", self.draft.path())?;
        let Hashing { file, hasher } = self.out.get_mut();
        let digest = Digest::from(hasher.finalize());
        file.write_all(&digest.0).and_then(|()| file.sync_all()).or_cannot("write", self.draft.path())?;
        Ok((self.draft, digest))
    }
}

pub struct Envelope<T> {
    pub footer: T,
    /// As the file states it; [`Envelope::verify`] checks it.
    pub digest: Digest,
    pub size: u64,
    pub body_size: u64,
    pub path: PathBuf,
    file: File,
}

pub fn damaged(path: &Path, finding: &str) -> Error {
    Error::damaged(format!("{} is damaged: {finding}", path.display())).code(Code::ReadVerifyFailure)
}

impl<T: DeserializeOwned> Envelope<T> {
    /// Reads the two ends only.
    pub fn open(path: &Path, magic: &Magic) -> Result<Self> {
        let file = File::open(path).or_cannot("open", path)?;
        let size = file.metadata().or_cannot("read", path)?.len();
        let inner = size.checked_sub(HEAD + TAIL).ok_or_else(|| damaged(path, &format!("it has only {size} bytes")))?;
        let read = |offset: u64, length: u64| {
            let mut bytes = vec![0; length as usize];
            file.read_exact_at(&mut bytes, offset).map(|()| bytes).map_err(|cause| damaged(path, &cause.to_string()))
        };
        let number = |bytes: &[u8]| bytes.first_chunk().map_or(0, |word| u32::from_le_bytes(*word));
        let (head, tail) = (read(0, HEAD)?, read(size - TAIL, TAIL)?);
        if !head.starts_with(magic) {
            return Err(damaged(path, "it does not begin as it should"));
        }
        let length = u64::from(number(&tail));
        if length > inner.min(LARGEST_FOOTER) {
            return Err(damaged(path, "its end is cut off or overwritten"));
        }
        let footer = read(size - TAIL - length, length)?;
        if crc32fast::hash(&footer) != number(&tail[4..]) {
            return Err(damaged(path, "its footer fails its checksum"));
        }
        let digest = Digest(tail.last_chunk().copied().unwrap_or_default());
        let version = number(&head[8..]);
        if version != VERSION {
            // A flipped bit is far likelier than a newer writer, and only the digest tells them apart.
            Envelope { footer: (), digest, size, body_size: 0, path: path.to_owned(), file }.verify()?;
            return Err(Error::failed(format!(
                "{} has format version {version}, and this lastset reads {VERSION}",
                path.display()
            ))
            .hint("Upgrade lastset."));
        }
        let footer = serde_json::from_slice(&footer).map_err(|cause| damaged(path, &format!("its footer: {cause}")))?;
        Ok(Self { footer, digest, size, body_size: inner - length, path: path.to_owned(), file })
    }
}

impl<T> Envelope<T> {
    pub fn verify(&self) -> Result<()> {
        let mut hasher = blake3::Hasher::new();
        hasher
            .update_reader(self.from(0)?.take(self.size - 32))
            .map_err(|cause| damaged(&self.path, &cause.to_string()))?;
        if Digest::from(hasher.finalize()) == self.digest {
            return Ok(());
        }
        Err(damaged(&self.path, "its contents do not match its digest"))
    }

    /// Reads the body from `offset` on. Only one such reader may be in use at a time.
    pub fn body(&self, offset: u64) -> Result<impl Read + use<'_, T>> {
        Ok(std::io::BufReader::with_capacity(BUFFER, self.from(HEAD + offset)?))
    }

    fn from(&self, offset: u64) -> Result<&File> {
        (&self.file).seek(SeekFrom::Start(offset)).map(|_| &self.file).or_cannot("read", &self.path)
    }
}
