//! In a bucket that several installations share, two sources may have one name. Another's is then `NAME@OWNER` here.

use super::{Backend, Scanner};
use crate::config::{is_name, is_source_name};
use crate::engine::files::Listings;
use crate::error::Result;
use crate::model::{Medium, SetHead};

fn plain(name: &str) -> &str {
    name.split('@').next().unwrap_or(name)
}

impl Scanner<'_> {
    pub(super) fn local_name(&self, head: &SetHead, medium: &Medium) -> Result<String> {
        let (workspace, name) = (self.workspace, plain(&head.source));
        if let Some((known, _)) = workspace.catalog.standing(head.uuid)? {
            return workspace.head_of(known).map(|head| head.source);
        }
        let qualified = format!("{name}@{}", head.owner);
        let is_shared = workspace
            .config
            .pool(&medium.label.pool)
            .is_ok_and(|pool| Backend::of(&workspace.config, pool).is_shared());
        let is_ours = workspace.catalog.owner_of(name)?.flatten().unwrap_or_else(|| workspace.owner()) == head.owner;
        let is_apart =
            is_name(&head.owner) && !is_ours && (is_shared || workspace.catalog.owner_of(&qualified)?.is_some());
        Ok(if is_apart { qualified } else { name.to_owned() })
    }

    /// A source that turns out to have no namesake goes by its own name. And where a key or the config tells what
    /// databases are called, their aliases go.
    pub(super) fn settle_names(&self) -> Result<()> {
        let (catalog, config) = (&self.workspace.catalog, &self.workspace.config);
        let names: Vec<String> =
            catalog.sources()?.into_iter().map(|(name, _)| name).filter(|name| is_source_name(name)).collect();
        for mut name in names.iter().map(String::as_str) {
            let is_alone = names.iter().filter(|other| plain(other) == plain(name)).count() == 1;
            // A config that says who it is does not take on another's sets as its own.
            if name != plain(name) && is_alone && (config.owner.is_none() || config.source(plain(name)).is_err()) {
                Listings::new(&config.state, name).move_to(&Listings::new(&config.state, plain(name)))?;
                catalog.rename_source(name, plain(name))?;
                name = plain(name);
            }
            self.workspace.revealed_streams(name, &self.workspace.engine(&self.workspace.source(name)?).databases())?;
        }
        Ok(())
    }
}
