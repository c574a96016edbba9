//! `lastset key new`, the checks that concern keys, and revealing the names in a catalog that was built from encrypted
//! media.

use std::io::Write;
use std::path::{Path, PathBuf};

use serde::Serialize;
use tracing::debug;

use super::Workspace;
use crate::config::Pool;
use crate::config::edit::Editor;
use crate::error::{Error, IoContext, Result};
use crate::key;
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
    let (text, recipient) = key::generate(post_quantum);
    let mut file = durable::private_file().create_new(true).open(path).or_cannot("create", path)?;
    file.write_all(text.as_bytes()).or_cannot("write", path)?;
    file.sync_all().or_cannot("write", path)?;
    durable::sync_parent(path)?;
    debug!(path = %path.display(), "created the key file");
    Ok(NewKey { identity: durable::resolve(path).to_string_lossy().into_owned(), recipient })
}

fn add_recipients(config: &Path, pool: &str, keys: &[String]) -> Result<()> {
    let mut editor = Editor::open(config)?;
    editor.set_recipients(pool, keys)?;
    // The keys have come from a medium and may be anything, so the config is checked before it is saved.
    editor.config()?;
    editor.save()?;
    Ok(())
}

pub fn check_key_files(files: &[PathBuf]) -> Result<()> {
    Keyring::load(files)?;
    Ok(())
}

/// The streams of a source, after each alias in the catalog has been replaced by the database's real name, where
/// that name is in `known`, in another stream, or can be decrypted.
pub(super) fn revealed_streams(workspace: &Workspace, source: &str, known: &[String]) -> Result<History> {
    let history = workspace.catalog.streams(source)?;
    let members = history.streams.iter().flat_map(|stream| &stream.members).map(|member| &member.database);
    let mut names: Vec<String> = members.chain(known).filter(|name| !redaction::is_alias(name)).cloned().collect();
    let mut decrypted = Vec::new();
    if !workspace.keys.is_empty() {
        for (item, base) in workspace.catalog.encrypted_bases(source)? {
            if redaction::is_encrypted(&base)
                && let Ok((name, detail)) = redaction::open_base(&base, &workspace.keys)
            {
                names.push(name);
                decrypted.push((item, detail));
            }
        }
    }
    let mut is_changed = false;
    for stream in &history.streams {
        for alias in stream.members.iter().map(|member| &member.database).filter(|name| redaction::is_alias(name)) {
            if let Some(name) = names.iter().find(|name| redaction::alias(name, &stream.name) == *alias) {
                workspace.catalog.rename_database(stream.id, alias, name)?;
                is_changed = true;
            }
        }
    }
    // This comes last, since the encrypted details are the only record of the names until the renames are done.
    for (item, detail) in &decrypted {
        workspace.catalog.set_detail(item, detail)?;
    }
    if is_changed { workspace.catalog.streams(source) } else { Ok(history) }
}

/// Returns a warning if a pool would write in clear, although its last backup was encrypted.
pub(super) fn check_still_encrypted(workspace: &Workspace, pool: &Pool) -> Result<Option<Error>> {
    if !pool.recipients.is_empty() {
        return Ok(None);
    }
    let keys = workspace.catalog.last_recipients(&pool.name, false)?;
    if keys.is_empty() {
        return Ok(None);
    }
    let finding = format!(
        "pool `{}` has no `recipients` and so writes in clear, although its last backup was encrypted",
        pool.name
    );
    let hint = format!("If those are your keys, add to [pools.{}]: recipients = {keys:?}", pool.name);
    Ok(Some(Error::failed(finding).hint(hint)))
}

/// After a scan, makes each pool go on encrypting to the keys of its media. Only a config with no source yet is
/// changed, since nobody has chosen anything in it. Returns notes for the operator.
pub(super) fn keep_pools_encrypted(workspace: &Workspace) -> Result<Vec<String>> {
    let mut notes = Vec::new();
    for pool in workspace.config.pools.iter().filter(|pool| pool.recipients.is_empty()) {
        let keys = workspace.catalog.last_recipients(&pool.name, workspace.config.sources.is_empty())?;
        if keys.is_empty() {
            continue;
        }
        if workspace.config.sources.is_empty() && add_recipients(&workspace.config.path, &pool.name, &keys).is_ok() {
            let abbreviated: Vec<String> = keys.iter().map(|key| key::abbreviate(key)).collect();
            let keys = words::list(&abbreviated);
            notes.push(format!(
                "pool `{}` now encrypts to {keys}, as its media do; make sure that you have the secret key",
                pool.name
            ));
        } else if let Some(Error { message, hint, .. }) = check_still_encrypted(workspace, pool)? {
            notes.push(format!("{message}. {}", hint.unwrap_or_default()));
        }
    }
    Ok(notes)
}

/// Whether a set needs a key that no pool encrypts to any more, and that the identity lacks. With no identity, or
/// with a key that is still in use, the key is taken to be kept elsewhere.
pub(super) fn takes_a_former_key(workspace: &Workspace, set: SetId) -> Result<bool> {
    let head = workspace.head_of(set)?;
    let mut in_use = workspace.config.pools.iter().flat_map(|pool| &pool.recipients);
    Ok(!workspace.keys.is_empty()
        && !workspace.keys.can_decrypt(&head)
        && !in_use.any(|key| head.recipients.contains(key)))
}

/// Fails if a set needs a key that was not given.
pub(super) fn check_key(workspace: &Workspace, set: SetId) -> Result<()> {
    workspace.keys.check(&workspace.head_of(set)?)
}
