//! Recovers from interrupted backups: adopts the sets that were finished, and deletes the remains of the others.
//!
//! The caller holds the source's lock, so a set that is still `running` has no run. That does not make it unfinished:
//! the state folder may be a copy that was made while the set was being written. So its files are deleted only when the
//! last of them shows that the set stopped there.

use tracing::debug;

use crate::catalog::SetStatus;
use crate::error::{Kind, Result};
use crate::media::{MediumFile, Pools, SetEnd, SetOnMedia, SetReader};
use crate::model::{EventKind, Manifest, Medium, Monitor, SetHead, Silent, Volume};
use crate::ops::gate::{Gate, Purpose, Refusal};
use crate::ops::verify::read_back;
use crate::ops::{Workspace, scan};

/// What the media show about an interrupted set.
enum Finding {
    Finished(Box<Manifest>),
    NeverFinished,
    /// The set may continue on a medium that the catalog does not know of.
    Unknown,
}

/// Adopts the sets that were finished, and deletes what is left of those that were not.
pub fn recover_interrupted_sets(
    workspace: &Workspace,
    pools: &Pools,
    source: &str,
    monitor: &dyn Monitor,
) -> Result<()> {
    for head in resolve_interrupted_sets(workspace, pools, source, monitor)? {
        if let Err(error) = delete_files(workspace, pools, &head) {
            monitor.notice(&format!("what is left of set {} stays for now: {error}", head.id));
        }
    }
    Ok(())
}

/// Like [`recover_interrupted_sets`], but deletes nothing. This is for commands that read or restore.
pub fn adopt_finished(workspace: &Workspace, pools: &Pools, source: &str, monitor: &dyn Monitor) -> Result<()> {
    resolve_interrupted_sets(workspace, pools, source, monitor)?;
    Ok(())
}

/// For a source's follower: like [`recover_interrupted_sets`], for the followed sets in one pool that have failed.
pub fn recover_followed_sets(
    workspace: &Workspace,
    pools: &Pools,
    source: &str,
    pool: &str,
    monitor: &dyn Monitor,
) -> Result<()> {
    let mut heads = Vec::new();
    for head in workspace.catalog.interrupted_sets(source)?.into_iter().filter(|head| head.followed) {
        let is_in_pool = workspace.catalog.volumes(head.id)?.iter().any(|(_, medium)| medium.is_in(pool));
        if is_in_pool && !workspace.catalog.running_sets(source)?.contains(&head) {
            heads.push(head);
        }
    }
    for head in resolve(workspace, pools, source, heads, monitor)? {
        delete_files(workspace, pools, &head)?;
    }
    Ok(())
}

/// Gives up a set whose own run has failed, and deletes its files.
pub fn abandon(workspace: &Workspace, pools: &Pools, head: &SetHead, reason: &str) -> Result<()> {
    let record = || workspace.catalog.fail_set(head.id, reason, true);
    // On a full disk there is no room to record the failure until the files are gone.
    let recorded = record();
    let deleted = delete_files(workspace, pools, head);
    if recorded.is_err() {
        record()?;
    }
    deleted
}

/// Records how each interrupted set has ended. Returns the sets that are known never to have been finished.
///
/// No cartridge is loaded for this. If such a set is whole on tape, it is adopted when that tape is next written.
fn resolve_interrupted_sets(
    workspace: &Workspace,
    pools: &Pools,
    source: &str,
    monitor: &dyn Monitor,
) -> Result<Vec<SetHead>> {
    let mut heads = workspace.catalog.interrupted_sets(source)?;
    // A follower writes without the source's lock, and sees to its own sets. One that starts later has none of these.
    if workspace.follow_locks(source).has_follower() {
        heads.retain(|head| !head.followed);
    }
    let given_up = resolve(workspace, pools, source, heads, monitor)?;
    scan::catch_up(workspace, pools, source, monitor)?;
    Ok(given_up)
}

fn resolve(
    workspace: &Workspace,
    pools: &Pools,
    source: &str,
    heads: Vec<SetHead>,
    monitor: &dyn Monitor,
) -> Result<Vec<SetHead>> {
    let catalog = &workspace.catalog;
    let running = catalog.running_sets(source)?;
    let mut given_up = Vec::new();
    for head in heads {
        match catalog.set_status(head.uuid)? {
            Some((_, SetStatus::GivenUp)) => {
                given_up.push(head);
                continue;
            }
            Some((_, SetStatus::Unfinished | SetStatus::PartlyKnown)) => {}
            // A follower has ended the set since it was listed.
            Some((_, SetStatus::Complete | SetStatus::Expired)) | None => continue,
        }
        let finding = match examine(workspace, pools, &workspace.on_media(&head)?, monitor) {
            Ok(finding) => finding,
            Err(error) if error.kind == Kind::Cancelled => return Err(error),
            Err(error) if error.kind == Kind::Damaged => Finding::Unknown,
            // While its pool is out of reach, nothing can be decided about the set.
            Err(_) => continue,
        };
        if let Finding::Finished(manifest) = finding {
            match adopt(workspace, pools, &head, *manifest, monitor) {
                // The set cannot be read back just now, so a later run adopts it.
                Err(error) if error.is_medium_fault() => {}
                outcome => outcome?,
            }
            continue;
        }
        let was_never_finished = matches!(finding, Finding::NeverFinished);
        debug!(set = head.id, was_never_finished, "found an interrupted set");
        if running.contains(&head) {
            catalog.fail_set(head.id, "the run was killed", was_never_finished)?;
            report_kill(workspace, &head);
        } else if was_never_finished {
            catalog.fail_set(head.id, "the run was killed", true)?;
        }
        if was_never_finished {
            given_up.push(head);
        }
    }
    Ok(given_up)
}

fn examine(workspace: &Workspace, pools: &Pools, set: &SetOnMedia, monitor: &dyn Monitor) -> Result<Finding> {
    let Some((volume, medium)) = set.volumes.last() else { return Ok(Finding::Unknown) };
    let Some(file) = MediumFile::of(&workspace.config, medium)?.map(MediumFile::without_retries) else {
        return Ok(Finding::Unknown);
    };
    if file.size()?.is_none() {
        let has_stopped = match file.draft() {
            // Without a draft, the file may be on a disk that is away, unless it was never begun.
            Some(draft) => draft.size()?.is_some() || !volume.is_placed(),
            // An object appears only when it is whole, and a bucket is not swapped for another.
            None => true,
        };
        return Ok(if has_stopped { Finding::NeverFinished } else { Finding::Unknown });
    }
    if let Some(manifest) = SetReader::new(pools).read_manifest(set, monitor)? {
        return Ok(Finding::Finished(Box::new(manifest)));
    }
    // A new file gets its name when it is finished, so only one that was appended to can simply stop.
    let Some(end) = workspace.catalog.last_set_on(medium.id)?.and_then(|last| last.end) else {
        return Ok(Finding::Unknown);
    };
    let mut device = file.open()?;
    let rest = SetReader::on(pools, medium, &mut *device)?.find_sets(end.next, monitor)?;
    let has_stopped = rest.problems.is_empty() && rest.volumes.iter().all(|volume| volume.ending == SetEnd::Unfinished);
    Ok(if has_stopped { Finding::NeverFinished } else { Finding::Unknown })
}

/// Catalogs a set whose run was killed after it had finished the media, and before it could tell the catalog.
fn adopt(
    workspace: &Workspace,
    pools: &Pools,
    head: &SetHead,
    mut manifest: Manifest,
    monitor: &dyn Monitor,
) -> Result<()> {
    manifest.set.id = head.id;
    manifest.set.source = head.source.clone();
    manifest.truncates = None;
    if read_back::is_to_be_read_back(workspace, &workspace.on_media(head)?)
        && let Some(problem) = read_back::read_back(workspace, pools, &mut SetReader::new(pools), &manifest, monitor)?
    {
        workspace.event(EventKind::MediumDamaged, Some(&head.source), Some(head.id), problem);
    }
    workspace.catalog.adopt_set(&manifest)?;
    debug!(set = head.id, "adopted an interrupted set that was finished");
    if !head.followed {
        let message = "a backup was cut off after its set was safely written; the set now counts";
        workspace.event(EventKind::SetAdopted, Some(&head.source), Some(head.id), message);
    }
    Ok(())
}

fn report_kill(workspace: &Workspace, head: &SetHead) {
    let (kind, message) = match head.replica {
        // Its logs are simply shipped again.
        _ if head.followed => return,
        Some(_) => (EventKind::CopyFailed, "the copy was killed"),
        None => (EventKind::BackupFailed, "the backup was killed"),
    };
    workspace.event(kind, Some(&head.source), Some(head.id), message);
}

/// Deletes the files that hold nothing but this set. The last file goes last, since it proves that the set was never
/// finished.
fn delete_files(workspace: &Workspace, pools: &Pools, head: &SetHead) -> Result<()> {
    debug!(set = head.id, "deleting the files of an unfinished set");
    // The monitor is silent, because the interrupt that may have ended the set must not stop the clean-up too.
    let mut gate = Gate::new(workspace, pools, Purpose::CleanUp(head.id), &Silent);
    for (volume, medium) in workspace.catalog.volumes(head.id)? {
        if medium.is_cartridge() {
            continue;
        }
        let outcome = match gate.delete(&medium) {
            Err(Refusal::NotYet(_)) if never_existed(workspace, &volume, &medium)? => gate.forget(&medium),
            outcome => outcome,
        };
        if let Err(Refusal::Trouble(error)) = outcome {
            return Err(error);
        }
    }
    Ok(())
}

/// Whether a medium that the gate has not found was never created. Also frees what its upload has left.
fn never_existed(workspace: &Workspace, volume: &Volume, medium: &Medium) -> Result<bool> {
    let Some(file) = MediumFile::of(&workspace.config, medium)?.map(MediumFile::without_retries) else {
        return Ok(false);
    };
    if file.size()?.is_some() {
        return Ok(false);
    }
    file.abort_upload()?;
    Ok(file.draft().is_none() || !volume.is_placed())
}
