//! `lastset key new`, and what keys add to a catalog that was built from encrypted media.

use std::io::Write;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::Workspace;
use crate::config::Pool;
use crate::config::edit::Editor;
use crate::error::{Error, IoContext, Result};
use crate::media::{Keyring, redaction};
use crate::model::{History, SetId, words};
use crate::sys::durable;

#[derive(Serialize)]
pub struct NewKey {
    pub identity: String,
    pub recipient: String,
}

pub fn new_key(path: &Path, post_quantum: bool) -> Result<NewKey> {
    if path.symlink_metadata().is_ok() {
        return Err(Error::failed(format!("{} exists, and may be the only key to some media", path.display()))
            .hint("Name another file."));
    }
    let ((text, recipient), mut file) = (
        crate::key::generate(post_quantum),
        durable::private_file().create_new(true).open(path).or_cannot("create", path)?,
    );
    file.write_all(text.as_bytes()).and_then(|()| file.sync_all()).or_cannot("write", path)?;
    durable::sync_parent(path)?;
    Ok(NewKey { identity: durable::resolve(path).to_string_lossy().into_owned(), recipient })
}

fn add_recipients(config: &Path, pool: &str, keys: &[String]) -> Result<()> {
    let mut editor = Editor::open(config)?;
    editor.set_recipients(pool, keys)?;
    // They have come from a medium, and may be anything.
    editor.config()?;
    editor.save().map(drop)
}

pub fn check_key_files(files: &[PathBuf]) -> Result<()> {
    Keyring::load(files).map(drop)
}

impl Workspace {
    /// The streams of a source, once every alias has been taken back that `known` names or a key can.
    pub(super) fn revealed_streams(&self, source: &str, known: &[String]) -> Result<History> {
        let history = self.catalog.streams(source)?;
        let members = || history.streams.iter().flat_map(|stream| &stream.members).map(|member| &member.database);
        let (mut names, mut opened) =
            (Vec::from_iter(members().chain(known).filter(|name| !redaction::is_alias(name)).cloned()), Vec::new());
        if !self.keys.is_empty() {
            for (item, base) in self.catalog.encrypted_bases(source)? {
                if let Some((name, detail)) =
                    redaction::is_encrypted(&base).then(|| redaction::open_base(&base, &self.keys).ok()).flatten()
                {
                    names.push(name);
                    opened.push((item, detail));
                }
            }
        }
        let mut is_changed = false;
        for stream in &history.streams {
            for alias in stream.members.iter().map(|member| &member.database).filter(|name| redaction::is_alias(name)) {
                if let Some(name) = names.iter().find(|name| redaction::alias(name, &stream.name) == *alias) {
                    self.catalog.rename_database(stream.id, alias, name)?;
                    is_changed = true;
                }
            }
        }
        // Last, since these are the only record of the names until then.
        opened.iter().try_for_each(|(item, detail)| self.catalog.set_detail(item, detail))?;
        if is_changed { self.catalog.streams(source) } else { Ok(history) }
    }

    /// Says so if a pool would write in clear, although its last backup was encrypted.
    pub(super) fn check_still_encrypted(&self, pool: &Pool) -> Result<Option<Error>> {
        if !pool.recipients.is_empty() {
            return Ok(None);
        }
        let keys = self.catalog.last_recipients(&pool.name, false)?;
        let finding = format!(
            "pool `{}` has no `recipients` and so writes in clear, although its last backup was encrypted",
            pool.name
        );
        let hint = format!("If those are your keys, add to [pools.{}]: recipients = {keys:?}", pool.name);
        Ok((!keys.is_empty()).then(|| Error::failed(finding).hint(hint)))
    }

    /// After a scan, has each pool go on encrypting as its media are. Only a config with no source yet is changed, since
    /// nobody has chosen anything in that. Returns what there is to tell.
    pub(super) fn keep_pools_encrypted(&self) -> Result<Vec<String>> {
        let mut notes = Vec::new();
        for pool in self.config.pools.iter().filter(|pool| pool.recipients.is_empty()) {
            let keys = self.catalog.last_recipients(&pool.name, self.config.sources.is_empty())?;
            if keys.is_empty() {
                continue;
            }
            if self.config.sources.is_empty() && add_recipients(&self.config.path, &pool.name, &keys).is_ok() {
                let keys = words::list(&keys.iter().map(|key| crate::key::abbreviate(key)).collect::<Vec<_>>());
                notes.push(format!(
                    "pool `{}` now encrypts to {keys}, as its media do; make sure that you have the secret key",
                    pool.name
                ));
            } else if let Some(Error { message, hint, .. }) = self.check_still_encrypted(pool)? {
                notes.push(format!("{message}. {}", hint.unwrap_or_default()));
            }
        }
        Ok(notes)
    }

    /// Whether a set takes a key that no pool encrypts to any more, and that the identity lacks. With no identity, or
    /// with a key that is still in use, the key is taken to be kept elsewhere.
    pub(super) fn takes_a_former_key(&self, set: SetId) -> Result<bool> {
        let head = self.head_of(set)?;
        let mut in_use = self.config.pools.iter().flat_map(|pool| &pool.recipients);
        Ok(!self.keys.is_empty() && !self.keys.opens(&head) && !in_use.any(|key| head.recipients.contains(key)))
    }

    /// Says so if a set takes a key that was not given.
    pub(super) fn check_key(&self, set: SetId) -> Result<()> {
        self.keys.check(&self.head_of(set)?)
    }
}
