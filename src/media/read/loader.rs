//! What a reader needs from its caller: the media that a set lies on, and a way to load them.

use uuid::Uuid;

use crate::error::Result;
use crate::media::crypto::keys::Keyring;
use crate::media::device::Device;
use crate::model::{Layout, Medium, SetHead, Volume};

/// Loads media for reading, and is told what reading finds wrong with them.
pub trait MediaLoader: Send + Sync {
    /// Fails with `Kind::Unavailable` if the medium cannot be reached.
    fn load(&self, medium: &Medium) -> Result<Box<dyn Device>>;

    fn keys(&self) -> &Keyring {
        const NONE: &Keyring = &Keyring::EMPTY;
        NONE
    }

    /// Called when parity has repaired bytes of the medium.
    fn note_repair(&self, _medium: &Medium, _bytes: u64) {}

    /// Called when another medium was found where this medium should be.
    fn note_mix_up(&self, _medium: &Medium) {}
}

/// A set and the media that it lies on.
pub struct SetOnMedia {
    pub uuid: Uuid,
    pub layout: Layout,
    pub is_encrypted: bool,
    pub volumes: Vec<(Volume, Medium)>,
}

impl SetOnMedia {
    pub fn new(head: &SetHead, volumes: Vec<(Volume, Medium)>) -> Self {
        Self { uuid: head.uuid, layout: head.layout(), is_encrypted: !head.recipients.is_empty(), volumes }
    }
}
