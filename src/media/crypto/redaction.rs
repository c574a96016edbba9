//! What an encrypted set says of itself in clear.
//!
//! Generations and places stay, so that such a set can be cataloged, verified and copied with no key. A database goes by
//! an alias there, and all that is known of its base is sealed.

use serde_json::{Value, json};

use super::keys::{Keyring, Recipients};
use crate::error::{Error, Result};
use crate::model::{Anchor, Base, Content, EngineKind, Generation, Manifest, Member, StreamName};

const PREFIX: &str = "sealed-";

pub fn is_alias(name: &str) -> bool {
    name.len() == PREFIX.len() + 16 && name.starts_with(PREFIX)
}

pub fn alias(name: &str, stream: &StreamName) -> String {
    if is_alias(name) {
        return name.to_owned();
    }
    format!("{PREFIX}{:.16}", blake3::hash(format!("{}/{name}", stream.signature).as_bytes()).to_hex().as_str())
}

/// Anything that names databases.
pub trait Named {
    fn rename(&mut self, rename: &dyn Fn(&str, &StreamName) -> String);

    fn bases(&mut self) -> Vec<&mut Base> {
        Vec::new()
    }
}

fn rename_members(members: &mut [Member], stream: &StreamName, rename: &dyn Fn(&str, &StreamName) -> String) {
    members.iter_mut().for_each(|member| member.name = rename(&member.name, stream));
}

impl Named for Generation {
    fn rename(&mut self, rename: &dyn Fn(&str, &StreamName) -> String) {
        rename_members(&mut self.members, &self.stream, rename);
        self.unread.iter_mut().for_each(|name| *name = rename(name, &self.stream));
    }
}

impl Named for Content {
    fn rename(&mut self, rename: &dyn Fn(&str, &StreamName) -> String) {
        match self {
            Self::Base(base) => base.database = rename(&base.database, &base.stream),
            Self::Log(generation) => generation.rename(rename),
        }
    }

    fn bases(&mut self) -> Vec<&mut Base> {
        if let Self::Base(base) = self { vec![base] } else { Vec::new() }
    }
}

impl Named for Anchor {
    fn rename(&mut self, rename: &dyn Fn(&str, &StreamName) -> String) {
        rename_members(&mut self.members, &self.base.stream, rename);
        self.base.database = rename(&self.base.database, &self.base.stream);
    }

    fn bases(&mut self) -> Vec<&mut Base> {
        vec![&mut self.base]
    }
}

impl Named for Manifest {
    fn rename(&mut self, rename: &dyn Fn(&str, &StreamName) -> String) {
        self.point.rename(rename);
        self.items.iter_mut().for_each(|item| item.content.rename(rename));
    }

    fn bases(&mut self) -> Vec<&mut Base> {
        self.items.iter_mut().flat_map(|item| item.content.bases()).collect()
    }
}

/// As it goes on a medium.
pub fn redact<T: Named + Clone>(plain: &T, engine: EngineKind, recipients: &Recipients) -> Result<T> {
    let mut redacted = plain.clone();
    if recipients.is_empty() {
        return Ok(redacted);
    }
    for base in redacted.bases().into_iter().filter(|base| !is_encrypted(base) && base.detail != json!({})) {
        base.detail = json!({ "sealed": recipients.encrypt_text(&json!([base.database, base.detail]).to_string())? });
    }
    if engine.capabilities().has_private_names {
        redacted.rename(&alias);
    }
    Ok(redacted)
}

pub fn is_encrypted(base: &Base) -> bool {
    base.detail["sealed"].is_string()
}

/// Its real name, and its detail.
pub fn open_base(base: &Base, keys: &Keyring) -> Result<(String, Value)> {
    let text = keys.decrypt_text(base.detail["sealed"].as_str().unwrap_or_default())?;
    serde_json::from_str(&text)
        .map_err(|cause| Error::damaged(format!("the sealed record of a base makes no sense: {cause}")))
}
