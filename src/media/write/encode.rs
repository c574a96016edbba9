//! Encodes one part for a medium: it is compressed, then encrypted, then checksummed. The name under which it is
//! stored shows what was done.

use zstd::zstd_safe::CParameter;

use super::writer_stage::Piece;
use crate::error::{Error, Result};
use crate::media::crypto::keys::Recipients;
use crate::media::mtf::LONGEST_FOLDER;
use crate::media::vendor_streams::{Encryption, ObjectNote, PART_SIZE};
use crate::model::Compression;

/// No bundle of an archive is smaller than this, but for the last. So it bounds how many there can be.
const SMALLEST_BUNDLE: u64 = 512 << 10;

/// The level of zstd for each kind of data.
#[derive(Clone, Copy, PartialEq)]
pub enum Level {
    /// On pages, level 2 with a window of a whole part is a third faster than level 3, for under 2% more bytes.
    Pages = 2,
    Bundle = 3,
    /// A higher level partly makes up for compressing files one by one.
    SingleFile = 5,
}

#[derive(Default)]
pub struct EncodeOptions {
    /// None for no compression.
    pub level: Option<Level>,
    pub encrypts: bool,
    /// The real name of the file, which goes into the part's note encrypted.
    pub name: Option<String>,
}

pub struct EncodeTask {
    pub piece: Piece,
    pub bytes: Vec<u8>,
    pub options: EncodeOptions,
}

type Compressor = zstd::bulk::Compressor<'static>;

pub fn encode(
    compressor: &mut Option<Compressor>,
    recipients: &Recipients,
    task: EncodeTask,
) -> Result<(Piece, Vec<u8>)> {
    let EncodeTask { mut piece, mut bytes, options } = task;
    if let Some(level) = options.level {
        bytes = compress(compressor, &bytes, level)
            .map_err(|cause| Error::failed(format!("zstd failed: {cause}")).caused_by(cause))?;
    }
    if options.encrypts
        && let Some(object) = &mut piece.object
    {
        bytes = recipients.encrypt(&bytes)?;
        let name = match &options.name {
            Some(name) => Some(recipients.encrypt_text(name)?),
            None => None,
        };
        object.note.sealed = Some(Encryption { digest: blake3::hash(&bytes).into(), name });
    }
    piece.crc.update(&bytes);
    Ok((piece, bytes))
}

fn compress(compressor: &mut Option<Compressor>, bytes: &[u8], wanted: Level) -> std::io::Result<Vec<u8>> {
    let compressor = match compressor {
        Some(compressor) => compressor,
        None => compressor.insert(Compressor::new(wanted as i32)?),
    };
    let level =
        if wanted == Level::SingleFile && is_incompressible(compressor, bytes)? { Level::Pages } else { wanted };
    compressor.set_parameter(CParameter::CompressionLevel(level as i32))?;
    compressor.set_parameter(CParameter::WindowLog(PART_SIZE.ilog2()))?;
    // With its own checksum, a part that other tools extract is checked by `zstd -d`.
    compressor.include_checksum(true)?;
    compressor.compress(bytes)
}

/// Whether samples of a large part do not compress, as with photos and archives. The quick level passes those fastest.
fn is_incompressible(compressor: &mut Compressor, bytes: &[u8]) -> std::io::Result<bool> {
    const SAMPLE: usize = 4096;
    if bytes.len() < 64 * SAMPLE {
        return Ok(false);
    }
    compressor.set_parameter(CParameter::CompressionLevel(Level::Pages as i32))?;
    let samples: Vec<u8> =
        bytes.chunks_exact(bytes.len() / 4).flat_map(|quarter| &quarter[..SAMPLE]).copied().collect();
    Ok(compressor.compress(&samples)?.len() > samples.len() / 100 * 97)
}

/// Shortens a folder that is too long for its block. A digest of the whole path keeps such folders apart.
pub fn stored_folder(folder: &str) -> String {
    if folder.len() <= LONGEST_FOLDER || folder.encode_utf16().count() <= LONGEST_FOLDER {
        return folder.to_owned();
    }
    let start: String = folder.chars().take(LONGEST_FOLDER / 2 - 9).collect();
    format!("{start}~{:.16}", blake3::hash(folder.as_bytes()).to_hex().as_str())
}

/// Parts are numbered with as many digits as the last needs, so that a shell's `*` gives them in order. The bundles of
/// one archive are numbered like the parts of a file.
pub fn stored_name(name: &str, note: &ObjectNote, is_encrypted: bool, part_size: u64) -> String {
    let number = |part: u64, last: u64| format!(".{part:0digits$}", digits = last.to_string().len().max(6));
    let mut numbers = String::new();
    if let Some(bundle) = note.bundle.filter(|bundle| bundle.part > 0) {
        numbers += &number(bundle.part, bundle.archive_size / SMALLEST_BUNDLE + 3);
    }
    let parts = note.file.size.div_ceil(part_size);
    if parts > 1 {
        numbers += &number(note.offset / part_size + 1, parts);
    }
    let suffix = if is_encrypted { ".age" } else { "" };
    match note.encoding {
        Compression::None if numbers.is_empty() => format!("{name}{suffix}"),
        Compression::None => format!("{name}.lastset-part{numbers}{suffix}"),
        Compression::Zstd => format!("{name}.zst{numbers}{suffix}"),
    }
}
