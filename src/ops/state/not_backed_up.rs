//! Finds the databases and paths that were added to a source in the config and are in no backup yet. Plans and drills
//! look only at the backups, so they would not notice the gap.

use crate::config::Source;
use crate::error::Result;
use crate::ops::{Engine, Workspace};

/// The names of the databases or paths that are in no backup. Empty while the source has no backup at all.
pub fn not_backed_up(workspace: &Workspace, source: &Source) -> Result<Vec<String>> {
    let history = workspace.catalog.streams(&source.name)?;
    let Some(latest) = history.latest() else { return Ok(Vec::new()) };
    match workspace.engine(source) {
        Engine::Databases(engine) => {
            let Some(stream) = history.stream(latest.stream) else { return Ok(Vec::new()) };
            let mut names = engine.databases();
            names.retain(|name| stream.members_at(latest.number).all(|member| member.database != *name));
            Ok(names)
        }
        Engine::Tree(tree) => {
            let Some(generation) = workspace.catalog.generation(latest)? else { return Ok(Vec::new()) };
            Ok(tree.roots_outside(generation.digest).iter().map(ToString::to_string).collect())
        }
    }
}
