//! Puts a restored data directory in its place.
//!
//! Whatever can fail for want of room or rights is done before the first rename. The directory itself is often a mount
//! point, so its entries are moved one by one. `global`, with `pg_control`, is the first to leave and the last to
//! arrive, so half a restore cannot start.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use rustix::fs::Access;
use serde::{Deserialize, Serialize};
use tracing::{debug, debug_span};

use super::incoming::Transfer;
use crate::engine::Delivered;
use crate::engine::postgres::Detail;
use crate::engine::postgres::cluster::layout::{LIST, RECOVERY_FOLDER, is_version_folder};
use crate::engine::postgres::cluster::lock_file;
use crate::engine::postgres::cluster::neighbours::Neighbours;
use crate::engine::postgres::cluster::volumes::{Link, Volumes, contents, tablespace_links, version_folders};
use crate::engine::postgres::slot::SlotLoss;
use crate::error::{IoContext, Result};
use crate::model::Timestamp;
use crate::sys::durable;

const PLACEMENT: &str = "placement.json";
const JOURNAL: &str = ".lastset-swap";

/// A record that is kept in the data directory during a swap, so that a swap which is cut short can be resumed.
#[derive(Serialize, Deserialize)]
pub struct Journal {
    /// When the swap first began. The folders of the displaced cluster are named after it.
    time: Timestamp,
    /// The tablespace locations of the old cluster and of the new.
    pub homes: Vec<PathBuf>,
    /// The old cluster is all out of the way, so whatever is there is half a restore.
    is_vacated: bool,
}

impl Journal {
    /// None if there is no journal, or if it is out of date because the directory holds a cluster again.
    pub fn read(root: &Path) -> Option<Self> {
        let bytes = fs::read(root.join(JOURNAL)).ok()?;
        let journal = serde_json::from_slice(&bytes).ok()?;
        if root.join("global").exists() { None } else { Some(journal) }
    }

    fn write(&self, root: &Path) -> Result<()> {
        durable::write(&root.join(JOURNAL), &serde_json::to_vec(self).or_cannot("describe", root)?)
    }
}

/// What the preparation of a staged base has decided about its delivery.
#[derive(Serialize, Deserialize)]
pub struct Placement {
    /// By OID, the locations of the tablespaces that do not stay under `pg_tblspc`.
    pub homes: BTreeMap<String, PathBuf>,
    pub is_in_place: bool,
    pub is_standby: bool,
}

impl Placement {
    pub fn write(&self, folder: &Path) -> Result<()> {
        durable::write(&folder.join(PLACEMENT), &serde_json::to_vec(self).or_cannot("describe", folder)?)
    }

    fn read(staged: &Path) -> Result<Self> {
        let path = staged.join(RECOVERY_FOLDER).join(PLACEMENT);
        serde_json::from_slice(&fs::read(&path).or_cannot("read", &path)?).or_cannot("read", &path)
    }
}

pub fn is_occupied(destination: &Path) -> Result<bool> {
    lock_file::check_stopped(destination)?;
    let volumes = Volumes::of(destination, true)?;
    Neighbours::find().check_spared(destination)?;
    volumes.has_contents(destination)
}

/// A tree that is on the right disk, and the folder that gets its entries.
struct PendingMove {
    ready: PathBuf,
    place: PathBuf,
}

/// A restored cluster whose files are all on their final disks, ready for the swap.
pub struct Delivery {
    staged: PathBuf,
    destination: PathBuf,
    volumes: Volumes,
    /// By OID, the locations of the tablespaces that do not stay under `pg_tblspc`.
    locations: BTreeMap<String, PathBuf>,
    version: u32,
    transfer: Transfer,
    /// The tree that goes to the data directory's own disk.
    main: PathBuf,
    for_volumes: Vec<PendingMove>,
    for_tablespaces: Vec<PendingMove>,
    /// Set if the source's primary is replaced, and its slot with it.
    slot_loss: Option<SlotLoss>,
}

/// Brings each part of a staged cluster to its final disk. The old cluster is not touched.
pub fn deliver(detail: &Detail, staged: &Path, destination: &Path, slot_loss: Option<SlotLoss>) -> Result<Delivery> {
    let Placement { homes: locations, is_in_place, is_standby } = Placement::read(staged)?;
    let mut transfer = Transfer::new(destination, detail);
    lock_file::check_stopped(destination)?;
    let volumes = Volumes::of(destination, is_in_place)?;
    let outer_locations = locations.values().filter(|location| !is_inside(location, destination)).map(PathBuf::as_path);
    for folder in outer_locations.chain([destination]).chain(volumes.kept.iter().map(PathBuf::as_path)) {
        fs::create_dir_all(folder).or_cannot("create the folder", folder)?;
        rustix::fs::access(folder, Access::WRITE_OK | Access::EXEC_OK).or_cannot("write to", folder)?;
    }

    let mut elsewhere = Vec::new();
    let mut for_tablespaces = Vec::new();
    for (oid, location) in &locations {
        let tree = staged.join("pg_tblspc").join(oid);
        // A tablespace that is created during replay has no files yet.
        if !tree.exists() {
            continue;
        }
        let disk =
            if is_inside(location, destination) { disk_for(location, destination, &volumes) } else { location.clone() };
        let ready = transfer.bring(&tree, &disk, oid, &[])?;
        for_tablespaces.push(PendingMove { ready, place: location.clone() });
        elsewhere.push(tree);
    }
    let staged_of = |volume: &PathBuf| staged.join(volume.strip_prefix(destination).unwrap_or(volume));
    elsewhere.extend(volumes.kept.iter().map(staged_of));
    let mut for_volumes = Vec::new();
    for volume in volumes.kept.iter().filter(|volume| staged_of(volume).is_dir()) {
        let ready = transfer.bring(&staged_of(volume), volume, "", &elsewhere)?;
        for_volumes.push(PendingMove { ready, place: volume.clone() });
    }
    let main = transfer.bring(staged, destination, "", &elsewhere)?;
    let destination = destination.to_owned();
    Ok(Delivery {
        staged: staged.to_owned(),
        destination,
        volumes,
        locations,
        version: detail.version,
        transfer,
        main,
        for_volumes,
        for_tablespaces,
        slot_loss: slot_loss.filter(|_| is_in_place && !is_standby),
    })
}

fn is_inside(location: &Path, destination: &Path) -> bool {
    durable::resolve(location).starts_with(destination)
}

/// The nearest folder that stays where it is, above a location inside the data directory.
fn disk_for(location: &Path, destination: &Path, volumes: &Volumes) -> PathBuf {
    durable::resolve(location).ancestors().find(|folder| volumes.is_kept(folder)).unwrap_or(destination).to_owned()
}

impl Delivery {
    fn make_folder(&self, folder: &Path) -> Result<()> {
        if !folder.exists() {
            self.make_folder(durable::parent(folder))?;
            durable::create_folder(folder)?;
            self.transfer.set_owner(folder)?;
        }
        Ok(())
    }

    fn link(&self, link: &Path, target: &Path) -> Result<()> {
        debug!(link = %link.display(), target = %target.display(), "linking");
        durable::remove(link)?;
        symlink(target, link).or_cannot("create the link", link)?;
        self.transfer.set_owner(link)?;
        durable::sync_parent(link)
    }

    fn move_into(&self, entry: &Path, folder: &Path) -> Result<()> {
        self.make_folder(folder)?;
        let target = folder.join(entry.file_name().unwrap_or_default());
        debug!(from = %entry.display(), to = %target.display(), "renaming");
        durable::rename(entry, &target)
    }

    /// Moves the old cluster's entries from `folder` to `aside`, `global` first. The contents of a volume stay on that
    /// volume, in a folder which the displaced cluster links to.
    fn vacate(&self, folder: &Path, aside: &Path, time: Timestamp) -> Result<()> {
        let mut entries = contents(folder)?;
        entries.sort_by_key(|path| !path.ends_with("global"));
        for entry in entries {
            let entry_aside = aside.join(entry.file_name().unwrap_or_default());
            if !self.volumes.stays(&entry) {
                self.move_into(&entry, aside)?;
            } else if !self.volumes.is_kept(&entry) {
                self.vacate(&entry, &entry_aside, time)?;
            } else {
                let on_volume = durable::displaced_name(&durable::resolve(&entry).join(".lastset"), time);
                self.vacate(&entry, &on_volume, time)?;
                if on_volume.exists() {
                    self.make_folder(aside)?;
                    self.link(&entry_aside, &on_volume)?;
                }
            }
        }
        Ok(())
    }

    /// Moves the old tablespaces aside, and points the displaced cluster's links at them. That cluster can then never
    /// reach the restored tablespaces.
    fn vacate_tablespaces(&self, aside: &Path, time: Timestamp) -> Result<()> {
        for Link { path, target } in tablespace_links(aside) {
            let is_relinked = target.is_relative() || target.to_string_lossy().contains(".lastset.displaced-");
            let real = durable::resolve(&target);
            if let Ok(inner) = target.strip_prefix(&self.destination).or(real.strip_prefix(&self.destination))
                && !is_relinked
            {
                // A relative link still holds if the directory is put back.
                self.link(&path, &Path::new("..").join(inner))?;
            }
        }
        for location in self.locations.values().filter(|location| !is_inside(location, &self.destination)) {
            let location_aside = durable::displaced_name(&location.join(".lastset"), time);
            for folder in version_folders(location, self.version)? {
                self.move_into(&folder, &location_aside)?;
            }
            for Link { path, .. } in tablespace_links(aside) {
                if durable::resolve(&path) == durable::resolve(location) {
                    self.link(&path, &location_aside)?;
                }
            }
        }
        Ok(())
    }

    /// Moves the entries of `ready` into `place`, `global` last. Only volumes and tablespaces have folders there yet.
    fn fill(&self, ready: &Path, place: &Path) -> Result<()> {
        let is_tablespace =
            |path: &Path| self.locations.values().any(|location| durable::resolve(location) == durable::parent(path));
        let mut entries = contents(ready)?;
        entries.sort_by_key(|path| path.ends_with("global"));
        for entry in entries {
            let target = place.join(entry.file_name().unwrap_or_default());
            // Version 0.1.0 stored a tablespace that lies inside the data directory a second time.
            let is_repeat = is_version_folder(&target, self.version) && is_tablespace(&target);
            if !target.exists() {
                self.move_into(&entry, place)?;
            } else if !self.volumes.is_kept(&target) && !is_repeat {
                self.fill(&entry, &target)?;
            }
        }
        Ok(())
    }

    /// Moves the restored cluster into place: its tablespaces, then its volumes, and last the data directory's entries.
    fn move_in(&self) -> Result<()> {
        for location in self.locations.values() {
            self.make_folder(location)?;
            self.transfer.make_private(location)?;
        }
        for PendingMove { ready, place } in &self.for_tablespaces {
            for entry in contents(ready)? {
                self.move_into(&entry, place)?;
            }
        }
        let links = self.destination.join("pg_tblspc");
        self.make_folder(&links)?;
        for (oid, location) in &self.locations {
            // The tablespace's files have been moved or copied.
            durable::remove(&self.staged.join("pg_tblspc").join(oid))?;
            self.link(&links.join(oid), location)?;
        }
        for PendingMove { ready, place } in &self.for_volumes {
            self.fill(ready, place)?;
        }
        self.fill(&self.main, &self.destination)
    }
}

impl Delivered for Delivery {
    fn swap(self: Box<Self>, time: Timestamp) -> Result<Option<PathBuf>> {
        let destination = &self.destination;
        let _span = debug_span!("swap", path = %destination.display()).entered();
        // Copying to another disk may have taken hours, in which a supervisor may have started the old server again.
        lock_file::check_stopped(destination)?;
        Neighbours::find().check_restore(destination, &self.volumes, &self.locations, self.version)?;
        if let Some(loss) = &self.slot_loss {
            loss.record()?;
        }
        for folder in self.volumes.kept.iter().chain([destination]) {
            self.transfer.make_private(folder)?;
        }
        // The old cluster goes beside the data directory if a rename can take it there, and otherwise inside.
        let is_beside = !durable::is_mount_point(destination)
            && rustix::fs::access(durable::parent(destination), Access::WRITE_OK).is_ok();
        let aside_stem = if is_beside { destination.clone() } else { destination.join(".lastset") };
        let aside_at = |time: Timestamp| durable::displaced_name(&aside_stem, time);
        let old_locations = tablespace_links(destination).into_iter().map(|link| link.target).collect();
        let mut journal =
            Journal::read(destination).unwrap_or(Journal { time, homes: old_locations, is_vacated: false });
        journal.homes.extend(self.locations.values().cloned());
        journal.write(destination)?;
        // A resumed swap adds the rest of the old cluster to its folder. Half a restore gets a folder of its own.
        let time = if journal.is_vacated { time } else { journal.time };
        let aside = aside_at(time);
        self.vacate(destination, &aside, time)?;
        self.vacate_tablespaces(&aside, time)?;
        journal.is_vacated = true;
        journal.write(destination)?;

        // From here on the tree is no longer a whole base, and a second try has to fetch it again.
        durable::remove(&self.staged.join(LIST))?;
        durable::remove(&self.main.join(LIST))?;
        self.move_in()?;
        durable::remove(&destination.join(JOURNAL))?;
        Ok([aside_at(journal.time), aside].into_iter().find(|aside| aside.exists()))
    }
}
