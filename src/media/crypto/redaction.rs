//! Metadata redaction: limits what an encrypted set shows in clear.
//!
//! Generations and places stay readable, so that such a set can be cataloged, verified and copied with no key. The name
//! of a database is replaced by an alias, and the detail of its base is encrypted.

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
    for member in members {
        member.name = rename(&member.name, stream);
    }
}

impl Named for Generation {
    fn rename(&mut self, rename: &dyn Fn(&str, &StreamName) -> String) {
        rename_members(&mut self.members, &self.stream, rename);
        let earlier = self.span.iter_mut().flat_map(|span| &mut span.earlier);
        for name in self.unread.iter_mut().chain(earlier.flat_map(|waypoint| &mut waypoint.unread)) {
            *name = rename(name, &self.stream);
        }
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
        for item in &mut self.items {
            item.content.rename(rename);
        }
    }

    fn bases(&mut self) -> Vec<&mut Base> {
        self.items.iter_mut().flat_map(|item| item.content.bases()).collect()
    }
}

/// Returns a copy of `plain` in the form in which it is written to a medium.
pub fn redact<T: Named + Clone>(plain: &T, engine: EngineKind, recipients: &Recipients) -> Result<T> {
    let mut redacted = plain.clone();
    if recipients.is_empty() {
        return Ok(redacted);
    }
    for base in redacted.bases().into_iter().filter(|base| !is_encrypted(base) && base.detail != json!({})) {
        let secret = json!([base.database, base.detail]).to_string();
        base.detail = json!({ "sealed": recipients.encrypt_text(&secret)? });
    }
    if engine.capabilities().has_redacted_names {
        redacted.rename(&alias);
    }
    Ok(redacted)
}

pub fn is_encrypted(base: &Base) -> bool {
    base.detail["sealed"].is_string()
}

/// Decrypts the real name and the detail of a redacted base.
pub fn open_base(base: &Base, keys: &Keyring) -> Result<(String, Value)> {
    let text = keys.decrypt_text(base.detail["sealed"].as_str().unwrap_or_default())?;
    serde_json::from_str(&text).map_err(|cause| {
        Error::damaged(format!("the sealed record of a base makes no sense: {cause}")).caused_by(cause)
    })
}
