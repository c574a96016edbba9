//! Our own streams, which hold what MTF has no place for. Other readers skip them. docs/media/media-format.md describes each.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::crypto::keys::Keyring;
use super::mtf::{Block, Id, Output, Reader};
use crate::error::{Error, Result};
use crate::model::{Anchor, Bundle, Compression, Digest, FileInfo, Generation, Manifest, Place, SetHead, Volume};

/// On TAPE, SSET, FILE and ESET: a CRC-32 of the block and the JSON, then the JSON.
pub const NOTE: Id = Id(*b"LSNT");
/// On FILE, after the data: a CRC-32 of the stored bytes.
pub const DATA_CRC: Id = Id(*b"LSCK");

/// The plain size of a part of a compressed file.
pub const PART_SIZE: usize = 4 << 20;
/// The most that a reader holds of one part or note, leaving later writers some freedom.
pub const LARGEST_PART: u64 = 64 << 20;

/// The note on SSET.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VolumeNote {
    pub set: SetHead,
    pub volume: Volume,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_parity: bool,
}

/// The note on ESET, which lets a reader find the manifest with one seek, even if SSET is lost.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EndNote {
    #[serde(flatten)]
    pub start: VolumeNote,
    pub manifest: Place,
    /// There is no room for another set.
    pub is_full: bool,
    /// How many bytes the set takes on all its media, up to this block.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub size: Option<u64>,
}

/// The contents of an anchor's object.
#[derive(Serialize, Deserialize)]
pub struct AnchorRecord {
    #[serde(flatten)]
    pub anchor: Anchor,
    /// How many objects the base has.
    pub objects: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Part of the item with this position in the manifest.
    Item(u32),
    /// The [`crate::model::Anchor`] of that item.
    Anchor(u32),
    Manifest,
    /// Parity for the bytes of the medium that come before it.
    Parity,
}

/// The note on FILE, which describes the object without the help of a manifest.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ObjectNote {
    pub set: Uuid,
    pub role: Role,
    /// Counts the objects of one role from 0.
    pub index: u64,
    /// Counts the files of one role from 0.
    #[serde(default)]
    pub ordinal: u64,
    /// What `file.name` is relative to.
    pub folder: String,
    pub file: FileInfo,
    /// With `length`, the range of the file that this object holds.
    pub offset: u64,
    pub length: u64,
    pub encoding: Compression,
    /// Set on the first object of a log, or of a tree's listing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub generation: Option<Generation>,
    /// Set for an encrypted object, whose `file.name` is then only its ordinal.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sealed: Option<Encryption>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bundle: Option<Bundle>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Encryption {
    /// The digest of the ciphertext. It shows without a key whether the ciphertext belongs to this object.
    pub digest: Digest,
    /// The real name, also encrypted, on the first object of a file. A tree has its names in its listing instead.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
}

impl ObjectNote {
    /// Whether the stored bytes are the file's own.
    pub fn is_plain(&self) -> bool {
        self.encoding == Compression::None && self.sealed.is_none()
    }

    /// The name of the file, decrypted if the object carries it encrypted.
    pub fn real_name(&self, keys: &Keyring) -> Result<String> {
        match self.sealed.as_ref().and_then(|encryption| encryption.name.as_deref()) {
            Some(encrypted) => keys.decrypt_text(encrypted),
            None => Ok(self.file.name.clone()),
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    note: T,
}

pub fn to_json(value: &impl Serialize) -> Result<Vec<u8>> {
    serde_json::to_vec(value)
        .map_err(|cause| Error::failed(format!("cannot describe the set: {cause}")).caused_by(cause))
}

pub fn encode_note(note: &impl Serialize) -> Result<Vec<u8>> {
    to_json(&Versioned { format: Manifest::FORMAT, note })
}

pub fn encode_object_note(note: &ObjectNote) -> Result<Vec<u8>> {
    let format = if note.bundle.is_some() {
        Manifest::FORMAT_WITH_BUNDLES
    } else if note.generation.as_ref().is_some_and(Generation::is_of_following) {
        Manifest::FORMAT_WITH_SPANS
    } else {
        Manifest::FORMAT
    };
    to_json(&Versioned { format, note })
}

fn note_crc(block: &[u8], json: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(block);
    hasher.update(json);
    hasher.finalize().to_le_bytes()
}

/// Writes a block with its note. MTF's own checksum leaves a block's fields and names unprotected.
pub fn write_block_with_note(output: &mut Output, block: &[u8], json: &[u8]) -> Result<()> {
    output.block(block)?;
    output.stream(NOTE, &[&note_crc(block, json), json].concat())
}

/// Reads the note that follows `block`.
pub fn read_note<T: DeserializeOwned>(reader: &mut Reader, block: &Block) -> Result<T> {
    check_note(block, &reader.small_stream(NOTE, LARGEST_PART)?)
}

pub fn check_note<T: DeserializeOwned>(block: &Block, bytes: &[u8]) -> Result<T> {
    match bytes.split_first_chunk() {
        Some((crc, json)) if *crc == note_crc(&block.bytes, json) => decode(json),
        _ => Err(Error::damaged(format!("a {} block fails its CRC", block.id))),
    }
}

/// Reads JSON that carries a `format`, and has passed its CRC.
pub fn decode<T: DeserializeOwned>(json: &[u8]) -> Result<T> {
    #[derive(Deserialize)]
    struct Version {
        format: u32,
    }
    let malformed = |cause: serde_json::Error| {
        Error::damaged(format!("a description on it makes no sense: {cause}")).caused_by(cause)
    };
    let Version { format } = serde_json::from_slice(json).map_err(malformed)?;
    let newest = Manifest::FORMAT_WITH_BUNDLES;
    if format > newest {
        let message = format!("it was written in format {format}, and this lastset reads up to {newest}");
        return Err(Error::unavailable(message).hint("Upgrade lastset."));
    }
    serde_json::from_slice(json).map_err(malformed)
}

/// Stored bytes of one object. Only a file that is stored whole comes in several chunks. Its CRC is checked with the
/// last chunk.
pub struct Chunk {
    pub note: Arc<ObjectNote>,
    pub bytes: Vec<u8>,
    pub is_first: bool,
    pub is_last: bool,
    /// Set for what could be read of a damaged bundle. Only the digests of its files can tell which of them are sound.
    pub is_salvaged: bool,
}

impl Chunk {
    /// How much memory the chunk takes once it is decoded.
    pub fn weight(&self) -> usize {
        if self.note.is_plain() { self.bytes.len() } else { self.note.length as usize }
    }

    pub fn begins_file(&self) -> bool {
        self.is_first && self.note.offset == 0
    }

    pub fn ends_file(&self) -> bool {
        self.is_last && self.note.offset.checked_add(self.note.length) == Some(self.note.file.size)
    }
}
