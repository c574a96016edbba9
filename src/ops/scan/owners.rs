//! Keeps apart sources of the same name in a bucket that several installations share. The source of another
//! installation is called `NAME@OWNER` in this catalog.

use tracing::debug;

use super::Scanner;
use crate::config::{is_name, is_source_name};
use crate::engine::files::Listings;
use crate::error::Result;
use crate::media::Backend;
use crate::model::{Medium, SetHead};
use crate::ops::keys;

fn without_owner(name: &str) -> &str {
    name.split('@').next().unwrap_or(name)
}

impl Scanner<'_> {
    /// The name that a set's source has in this catalog.
    pub(super) fn local_name(&self, head: &SetHead, medium: &Medium) -> Result<String> {
        let workspace = self.workspace;
        let name = without_owner(&head.source);
        if let Some((known, _)) = workspace.catalog.set_status(head.uuid)? {
            return workspace.head_of(known).map(|head| head.source);
        }
        let qualified = format!("{name}@{}", head.owner);
        let is_shared = workspace
            .config
            .pool(&medium.label.pool)
            .is_ok_and(|pool| Backend::of(&workspace.config, pool).is_shared());
        let is_ours = workspace.catalog.owner_of(name)?.flatten().unwrap_or_else(|| workspace.owner()) == head.owner;
        let needs_owner =
            is_name(&head.owner) && !is_ours && (is_shared || workspace.catalog.owner_of(&qualified)?.is_some());
        Ok(if needs_owner { qualified } else { name.to_owned() })
    }

    /// Drops the owner from the name of a source that turns out to be the only one of that name. Also replaces the
    /// aliases of databases with their real names, where a key or the config reveals those.
    pub(super) fn resolve_source_names(&self) -> Result<()> {
        let catalog = &self.workspace.catalog;
        let config = &self.workspace.config;
        let names: Vec<String> =
            catalog.sources()?.into_iter().map(|(name, _)| name).filter(|name| is_source_name(name)).collect();
        for mut name in names.iter().map(String::as_str) {
            let short_name = without_owner(name);
            let is_alone = names.iter().filter(|other| without_owner(other) == short_name).count() == 1;
            // A config that sets `owner` does not take the sets of another owner for those of its own source.
            if name != short_name && is_alone && (config.owner.is_none() || config.source(short_name).is_err()) {
                Listings::new(&config.state, name).move_to(&Listings::new(&config.state, short_name))?;
                catalog.rename_source(name, short_name)?;
                debug!(from = name, to = short_name, "renamed a source");
                name = short_name;
            }
            let source = self.workspace.source(name)?;
            keys::revealed_streams(self.workspace, name, &self.workspace.engine(&source).databases())?;
        }
        Ok(())
    }
}
