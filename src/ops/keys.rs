//! `lastset key new`, and what keys add to a catalog that was built from encrypted media.

use std::io::Write;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::Workspace;
use crate::durable;
use crate::error::{Error, IoContext, Result};
use crate::media::{Keyring, veil};
use crate::model::{History, SetId};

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

pub fn check_key_files(files: &[PathBuf]) -> Result<()> {
    Keyring::load(files).map(drop)
}

impl Workspace {
    /// The streams of a source, once every alias has been taken back that `known` names or a key can.
    pub(super) fn revealed_streams(&self, source: &str, known: &[String]) -> Result<History> {
        let history = self.catalog.streams(source)?;
        let members = || history.streams.iter().flat_map(|stream| &stream.members).map(|member| &member.database);
        let (mut names, mut opened) =
            (Vec::from_iter(members().chain(known).filter(|name| !veil::is_alias(name)).cloned()), Vec::new());
        if !self.keys.is_empty() {
            for (item, base) in self.catalog.sealed_bases(source)? {
                if let Some((name, detail)) =
                    veil::is_sealed(&base).then(|| veil::open_base(&base, &self.keys).ok()).flatten()
                {
                    names.push(name);
                    opened.push((item, detail));
                }
            }
        }
        let mut is_changed = false;
        for stream in &history.streams {
            for alias in stream.members.iter().map(|member| &member.database).filter(|name| veil::is_alias(name)) {
                if let Some(name) = names.iter().find(|name| veil::alias(name, &stream.name) == *alias) {
                    self.catalog.rename_database(stream.id, alias, name)?;
                    is_changed = true;
                }
            }
        }
        // Last, since these are the only record of the names until then.
        opened.iter().try_for_each(|(item, detail)| self.catalog.set_detail(item, detail))?;
        if is_changed { self.catalog.streams(source) } else { Ok(history) }
    }

    /// Says so if a set takes a key that was not given.
    pub(super) fn check_key(&self, set: SetId) -> Result<()> {
        self.keys.check(&self.head_of(set)?)
    }
}
