//! A `[pools.NAME]` section: where media are kept, and how they are written.

use std::path::{Path, PathBuf};

use chrono::TimeDelta;

use super::section::{POOL_KEYS, Section};
use super::{BucketSettings, retention};
use crate::error::Result;
use crate::key::{self, PublicKey};
use crate::model::{Compression, Range, Retention, keywords};
use crate::sys::durable;

const DISK_KEYS: &[&str] = &["path", "volume_size", "append"];
const TAPE_KEYS: &[&str] = &[
    "append",
    "drive",
    "changer",
    "drive_index",
    "slots",
    "block_size",
    "buffer_size",
    "spool",
    "eject",
    "load_command",
    "load_wait",
];

/// Room for a label, the descriptors that each volume repeats, and some data.
const SMALLEST_VOLUME: u64 = 32 << 10;
const SMALLEST_VOLUME_WITH_PARITY: u64 = 128 << 10;

keywords! {
    PoolKind {
        Disk = "disk",
        Tape = "tape",
        S3 = "s3",
    }
}

/// The keys of a kind of pool, and its defaults for the keys that all kinds have.
struct KindRules {
    keys: &'static [&'static str],
    appends: bool,
    is_offsite: bool,
}

impl PoolKind {
    fn rules(self) -> KindRules {
        match self {
            Self::Disk => KindRules { keys: DISK_KEYS, appends: false, is_offsite: false },
            Self::Tape => KindRules { keys: TAPE_KEYS, appends: true, is_offsite: false },
            Self::S3 => KindRules { keys: BucketSettings::KEYS, appends: false, is_offsite: true },
        }
    }
}

/// Where a pool is, in the form that an operator would type.
#[derive(Clone, Debug)]
pub enum Address<'a> {
    Folder(&'a Path),
    Drive(&'a Path),
    /// The url has no slash at its end.
    Url(String),
}

impl Address<'_> {
    /// Whether both addresses are the same place. Symbolic links are followed.
    pub fn is_same_as(&self, other: &Address) -> bool {
        match (self, other) {
            (Self::Folder(this), Address::Folder(other)) | (Self::Drive(this), Address::Drive(other)) => {
                durable::resolve(this) == durable::resolve(other)
            }
            (Self::Url(this), Address::Url(other)) => this == other,
            _ => false,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Pool {
    pub name: String,
    pub storage: Storage,
    pub compression: Compression,
    /// Whether the files of a tree are packed into bundles. Otherwise each is stored whole, as a file of its own.
    pub bundles: bool,
    /// Whether a set may follow others on a medium.
    pub append: bool,
    /// How much parity is written, in thousandths of the data.
    pub parity: Option<u16>,
    /// Whether each set is read back before any log is truncated.
    pub verify: bool,
    pub recipients: Vec<String>,
    pub retention: Option<Retention>,
    /// Whether the pool would outlive this site.
    pub offsite: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Storage {
    Disk(DiskSettings),
    Tape(TapeSettings),
    Bucket(BucketSettings),
}

#[derive(Clone, Debug, PartialEq)]
pub struct DiskSettings {
    pub path: PathBuf,
    pub volume_size: Option<u64>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct TapeSettings {
    pub drive: PathBuf,
    pub changer: Option<PathBuf>,
    /// The changer's number for `drive`.
    pub drive_index: u32,
    /// Where the pool may take new cartridges from; empty for anywhere.
    pub slots: Vec<Range>,
    pub block_size: u32,
    pub buffer_size: u64,
    pub spool: Option<PathBuf>,
    pub eject: bool,
    pub load_command: Option<String>,
    pub load_wait: TimeDelta,
}

impl Pool {
    /// The same pool, for a caller that waits out an outage by itself.
    pub fn with_retry_time(&self, time: TimeDelta) -> Self {
        let mut pool = self.clone();
        match &mut pool.storage {
            Storage::Bucket(settings) => settings.retry_time = settings.retry_time.min(time),
            Storage::Disk(_) | Storage::Tape(_) => {}
        }
        pool
    }

    pub(super) fn read(name: &str, section: &Section) -> Result<Self> {
        // The keys of all kinds pass at first, so that a misspelt `kind` is reported as unknown, not as missing.
        let every_key: Vec<&[&str]> = PoolKind::VARIANTS.iter().map(|kind| kind.rules().keys).collect();
        section.allow_only(&[&[POOL_KEYS], &every_key[..]].concat())?;
        let kind: PoolKind = section.required("kind", Section::keyword)?;
        let rules = kind.rules();
        section.allow_only(&[POOL_KEYS, rules.keys])?;
        let parity = section.scalar("parity", per_mille)?.flatten();
        let smallest_volume = if parity.is_some() { SMALLEST_VOLUME_WITH_PARITY } else { SMALLEST_VOLUME };
        let volume_size = section.size("volume_size", smallest_volume)?;
        let storage = match kind {
            PoolKind::Disk => {
                Storage::Disk(DiskSettings { path: section.required("path", Section::path)?, volume_size })
            }
            PoolKind::Tape => Storage::Tape(TapeSettings::read(section)?),
            PoolKind::S3 => Storage::Bucket(BucketSettings::read(section, volume_size)?),
        };
        let recipients = recipients(section)?;
        let compression = section.keyword("compression")?.unwrap_or(Compression::Zstd);
        Ok(Self {
            name: name.to_owned(),
            storage,
            compression,
            bundles: section.flag("bundles")?.unwrap_or(compression != Compression::None),
            append: section.flag("append")?.unwrap_or(rules.appends),
            parity,
            verify: section.flag("verify")?.unwrap_or(false),
            recipients,
            retention: retention::read(section)?,
            offsite: section.flag("offsite")?.unwrap_or(rules.is_offsite),
        })
    }

    pub fn address(&self) -> Address<'_> {
        match &self.storage {
            Storage::Disk(disk) => Address::Folder(&disk.path),
            Storage::Tape(tape) => Address::Drive(&tape.drive),
            Storage::Bucket(bucket) => Address::Url(bucket.url()),
        }
    }

    /// The pool's folder, if it is a folder of this machine.
    pub fn folder(&self) -> Option<&Path> {
        match self.address() {
            Address::Folder(folder) => Some(folder),
            Address::Drive(_) | Address::Url(_) => None,
        }
    }

    /// The pool's drive, if it needs one. Only one run can use a drive at a time.
    pub fn drive(&self) -> Option<&Path> {
        match self.address() {
            Address::Drive(drive) => Some(drive),
            Address::Folder(_) | Address::Url(_) => None,
        }
    }

    /// How much data is buffered in memory, if the pool's drive has to be kept streaming.
    pub fn buffer_size(&self) -> Option<u64> {
        self.tape().map(|tape| tape.buffer_size)
    }

    pub(super) fn tape(&self) -> Option<&TapeSettings> {
        match &self.storage {
            Storage::Tape(tape) => Some(tape),
            Storage::Disk(_) | Storage::Bucket(_) => None,
        }
    }
}

/// The public keys that the pool encrypts to. There are none if it writes in clear.
fn recipients(section: &Section) -> Result<Vec<String>> {
    let Some(keys) = section.list("recipients", public_key)? else { return Ok(Vec::new()) };
    let Some(first) = keys.first() else {
        let hint = "Name a key, or leave the line out to write in clear.";
        return Err(section.error_with_hint("recipients", "recipients: the list is empty", hint));
    };
    if keys.iter().any(|other| key::is_post_quantum(other) != key::is_post_quantum(first)) {
        let message = "recipients: a classic key would undo what the post-quantum ones protect";
        return Err(section.error_with_hint("recipients", message, "Use keys of one kind."));
    }
    Ok(keys)
}

/// Parses a percentage into thousandths, or None for no parity.
///
/// A bare number could be a share or a percentage, so the sign has to be there.
fn per_mille(text: &str) -> Result<Option<u16>, String> {
    let percent = text.trim().strip_suffix('%').and_then(|number| number.trim().replace(',', ".").parse::<f64>().ok());
    if percent == Some(0.0) || ["none", "false", "0"].contains(&text.trim().to_lowercase().as_str()) {
        return Ok(None);
    }
    match percent {
        Some(percent @ 1.0..=50.0) => Ok(Some((percent * 10.0).round() as u16)),
        _ => Err(format!("`{text}` is not a share from \"1%\" to \"50%\"")),
    }
}

fn public_key(text: &str) -> Result<String, String> {
    let lower = text.trim().to_lowercase();
    if lower.contains("secret-key") {
        return Err("that is a secret key, which must not be here; give its public key, which begins age1".to_owned());
    }
    if PublicKey::parse(&lower).is_none() {
        return Err(format!("`{}` is not a public key as `lastset key new` prints it", key::abbreviate(text)));
    }
    Ok(lower)
}

impl TapeSettings {
    pub const BLOCK_SIZE: u32 = 256 << 10;

    fn read(section: &Section) -> Result<Self> {
        let block_size = section.size("block_size", 4 << 10)?.unwrap_or(Self::BLOCK_SIZE.into());
        if block_size % 1024 != 0 || block_size > 1 << 20 {
            let message = format!("block_size: {block_size} is not a whole number of KiB up to 1 MiB");
            return Err(section.error("block_size", &message));
        }
        let load_command = section.text("load_command")?;
        // With nobody to tell, waiting would only keep the source locked.
        let default_wait = if load_command.is_some() { TimeDelta::hours(1) } else { TimeDelta::zero() };
        Ok(Self {
            drive: section.required("drive", Section::path)?,
            changer: section.path("changer")?,
            drive_index: section.number("drive_index", 0..=999)?.unwrap_or(0) as u32,
            slots: section.ranges("slots")?.unwrap_or_default(),
            block_size: block_size as u32,
            buffer_size: section.size("buffer_size", 1 << 20)?.unwrap_or(128 << 20),
            spool: section.path("spool")?,
            eject: section.flag("eject")?.unwrap_or(false),
            load_wait: section.duration("load_wait")?.unwrap_or(default_wait),
            load_command,
        })
    }
}
