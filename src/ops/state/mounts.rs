//! Remembers where a source has file systems mounted. A mount point is still there when its share is not, and would
//! look like a folder whose files have all been deleted.

use std::collections::BTreeSet;
use std::path::Path;

use crate::config::Source;
use crate::error::{Error, Result};
use crate::model::FilePath;
use crate::ops::Workspace;
use crate::ops::state::baseline;
use crate::sys::durable;

/// The mount points in the baseline of a source on which nothing is mounted now.
#[derive(Default)]
pub struct Unmounted {
    /// The mount points that a path of the source lies on.
    pub above: Vec<FilePath>,
    /// The mount points inside a tree.
    pub below: Vec<FilePath>,
}

pub fn unmounted(workspace: &Workspace, source: &Source) -> Result<Unmounted> {
    let paths: Vec<FilePath> = source.paths().iter().map(|path| FilePath::of(&durable::resolve(path))).collect();
    let engine = workspace.engine(source);
    let mut unmounted = Unmounted::default();
    for mount in baseline::baseline(workspace, &source.name)?.mounts {
        if durable::is_mount_point(mount.as_path()) {
            continue;
        }
        if paths.iter().any(|path| path.is_within(&mount)) {
            unmounted.above.push(mount);
        } else if engine.would_enter(&mount) {
            unmounted.below.push(mount);
        }
    }
    Ok(unmounted)
}

/// Refuses a source whose own disk is not mounted, since what lies under the mount point is not the source.
pub fn check_mounted(workspace: &Workspace, source: &Source) -> Result<()> {
    let name = &source.name;
    let Some(mount) = unmounted(workspace, source)?.above.pop() else { return Ok(()) };
    Err(Error::failed(format!("nothing is mounted on {mount}, as there was when `{name}` was last backed up"))
        .hint(format!("Mount it. If the data has moved off that disk for good: lastset acknowledge {name}")))
}

/// Saves the mount points of the source in its baseline. `entered` are the mounts in which the walk of a tree found
/// files. Mount points that are unmounted now stay in the baseline.
pub fn remember_mounts(workspace: &Workspace, source: &Source, entered: &[FilePath]) -> Result<()> {
    let mut mounts: BTreeSet<FilePath> = entered.iter().cloned().collect();
    mounts.extend(source.paths().iter().filter_map(|path| mount_of(path)));
    let unmounted = unmounted(workspace, source)?;
    mounts.extend(unmounted.above.into_iter().chain(unmounted.below));
    baseline::change_baseline(workspace, &source.name, |baseline| baseline.mounts = mounts)
}

/// Removes the unmounted mount points from the baseline. Returns a message for each.
pub fn forget_unmounted(workspace: &Workspace, source: &Source) -> Result<Vec<String>> {
    let Unmounted { above, below } = unmounted(workspace, source)?;
    let gone = [above, below].concat();
    baseline::change_baseline(workspace, &source.name, |baseline| {
        baseline.mounts.retain(|mount| !gone.contains(mount))
    })?;
    let line = |mount| format!("`{}` no longer expects anything to be mounted on {mount}", source.name);
    Ok(gone.iter().map(line).collect())
}

/// The mount point of the file system that `path` lies on, unless that is the root.
fn mount_of(path: &Path) -> Option<FilePath> {
    let real = durable::resolve(path);
    real.ancestors()
        .filter(|folder| folder.parent().is_some())
        .find(|folder| folder.is_dir() && durable::is_mount_point(folder))
        .map(FilePath::of)
}
