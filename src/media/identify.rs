//! Finds out what is on a medium from its label, or from the copy of the label that its first set carries.

use std::fmt;

use super::device::Device;
use super::mtf::{DeviceRef, Entry, Id, Input, Reader, TapeInfo};
use super::vendor_streams::{self, VolumeNote};
use crate::error::{Error, Kind, Result};
use crate::model::{Label, words};

#[derive(Clone, Debug, PartialEq)]
pub enum Identity {
    /// The drive has confirmed that its data ends where it begins.
    Blank,
    /// If the label is not intact, this is the copy that its first set carries.
    Ours {
        label: Label,
        is_intact: bool,
    },
    /// Another program's data. If it is MTF, this names the software that wrote it.
    Foreign(Option<String>),
    Unreadable,
}

/// Completes "the cartridge ...".
impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Blank => f.write_str("is blank"),
            Self::Ours { label, .. } => {
                write!(f, "holds {} of pool `{}`, labelled {}", label.name, label.pool, words::time(label.created))
            }
            Self::Foreign(Some(software)) => write!(f, "holds another program's backup ({software})"),
            Self::Foreign(None) => f.write_str("holds another program's data"),
            Self::Unreadable => f.write_str("has a start that cannot be read"),
        }
    }
}

/// Leaves the medium rewound.
pub fn identify(device: &mut dyn Device) -> Result<Identity> {
    let mut reader = Reader::new(Input::new(DeviceRef::Borrowed(&mut *device))?);
    let identity = reader.identify()?;
    drop(reader);
    device.seek(0)?;
    Ok(identity)
}

/// Turns damage into `None`, for callers to whom damage is an answer. Any other error stays an error.
pub(super) fn unless_damaged<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Ok(value) => Ok(Some(value)),
        Err(error) if error.kind == Kind::Damaged => Ok(None),
        Err(error) => Err(error),
    }
}

impl Reader<'_> {
    pub(super) fn identify(&mut self) -> Result<Identity> {
        let identity = self.read_label()?;
        let may_be_damaged = !matches!(identity, Identity::Blank | Identity::Ours { is_intact: true, .. });
        if !may_be_damaged || !self.repair(0, 0)? {
            return Ok(identity);
        }
        // A label that parity has repaired is still damaged on the medium.
        Ok(match self.read_label()? {
            Identity::Ours { label, .. } => Identity::Ours { label, is_intact: false },
            other => other,
        })
    }

    /// Repairs all that can be repaired of a file whose first set has parity. This is for reading with no catalog.
    pub(super) fn repair_all(&mut self) -> Result<()> {
        if let Some(length) = self.length()
            && matches!(self.identify()?, Identity::Ours { .. })
        {
            let note = unless_damaged(self.first_volume_note())?;
            if note.is_none_or(|note| note.has_parity) {
                self.repair(0, length)?;
            }
        }
        self.seek(0)
    }

    fn read_label(&mut self) -> Result<Identity> {
        self.seek(0)?;
        let has_data = self.has_data()?;
        let identity = match unless_damaged(self.next_block())? {
            Some(Entry::End) => return Ok(Identity::Blank),
            Some(Entry::Block(block)) if block.id == Id::TAPE => {
                if let Some(label) = unless_damaged(vendor_streams::read_note(self, &block))? {
                    return Ok(Identity::Ours { label, is_intact: true });
                }
                let software = TapeInfo::read(&block, encoding_rs::WINDOWS_1252).software;
                let is_foreign = !software.starts_with("lastset") && unless_damaged(self.lacks_note())? == Some(true);
                if is_foreign { Identity::Foreign(Some(software)) } else { Identity::Unreadable }
            }
            None if !has_data => Identity::Unreadable,
            _ => Identity::Foreign(None),
        };
        // The first set carries a copy of the label.
        Ok(match unless_damaged(self.first_volume_note())? {
            Some(note) => Identity::Ours { label: note.volume.label, is_intact: false },
            None => identity,
        })
    }

    /// Whether the label's streams are whole, and none is ours. No checksum covers the name of the software, so damage
    /// can make one of our labels name another.
    fn lacks_note(&mut self) -> Result<bool> {
        self.seek(0)?;
        self.next_block()?;
        while let Some(stream) = self.next_stream()? {
            if stream.id == vendor_streams::NOTE {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// A label and its filemark take two blocks, or three if the label's name is very long.
    fn first_volume_note(&mut self) -> Result<VolumeNote> {
        for position in [2, 3] {
            self.seek(position * self.block_size())?;
            if let Some(Entry::Block(block)) = unless_damaged(self.next_block())?
                && block.id == Id::SSET
            {
                return vendor_streams::read_note(self, &block);
            }
        }
        Err(Error::damaged("no set follows the label"))
    }
}
