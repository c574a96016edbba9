//! Puts a restored data directory in its place.
//!
//! The directory itself is often a mount point, so its entries are moved one by one. `global`, with `pg_control`,
//! is the first to leave and the last to arrive: half a restore cannot start.

use std::collections::BTreeMap;
use std::fs;
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::layout::{LIST, List, RECOVERY_FOLDER};
use super::{Detail, Postgres, lock_file};
use crate::durable;
use crate::engine::Delivered;
use crate::error::{IoContext, Result};
use crate::model::Timestamp;

const INCOMING: &str = ".lastset-incoming";
const PLACEMENT: &str = "placement.json";
const JOURNAL: &str = ".lastset-swap";

/// Kept in the data directory during a swap, so that one which is cut short can be taken up.
#[derive(Serialize, Deserialize)]
struct Journal {
    time: Timestamp,
    /// The tablespace locations that the old cluster linked to.
    homes: Vec<PathBuf>,
    /// The old cluster is all out of the way, so whatever is there is half a restore.
    is_vacated: bool,
}

impl Journal {
    /// It is out of date once the directory holds a cluster again.
    fn read(root: &Path) -> Option<Self> {
        serde_json::from_slice(&fs::read(root.join(JOURNAL)).ok()?).ok().filter(|_| !root.join("global").exists())
    }

    fn write(&self, root: &Path) -> Result<()> {
        durable::write(&root.join(JOURNAL), &serde_json::to_vec(self).or_cannot("describe", root)?)
    }
}

/// The folders outside the data directory that the restored cluster will use.
#[derive(Default, Serialize, Deserialize)]
pub struct Placement {
    /// By OID, the tablespaces of the base that go back where they were.
    moved: BTreeMap<String, PathBuf>,
    /// Where replay will create others.
    created: Vec<PathBuf>,
}

impl Placement {
    pub fn new(list: &List, homes: &[PathBuf], created: &[PathBuf]) -> Self {
        let home = |(oid, path): (&String, &String)| {
            Some((oid.clone(), homes.iter().find(|home| *home == Path::new(path))?.clone()))
        };
        Self { moved: list.tablespaces.iter().filter_map(home).collect(), created: created.to_vec() }
    }

    pub fn write(&self, folder: &Path) -> Result<()> {
        durable::write(&folder.join(PLACEMENT), &serde_json::to_vec(self).or_cannot("describe", folder)?)
    }
}

/// The links in a data directory's `pg_tblspc`, with their targets.
fn tablespace_links(root: &Path) -> Vec<(PathBuf, PathBuf)> {
    let links = durable::list(&root.join("pg_tblspc")).unwrap_or_default();
    links
        .into_iter()
        .filter_map(|link| Some((fs::read_link(&link).ok()?, link)))
        .map(|(target, link)| (link, target))
        .collect()
}

/// Without what a file system or an earlier restore keeps there.
fn contents(folder: &Path) -> Result<Vec<PathBuf>> {
    let is_own = |path: &PathBuf| {
        path.file_name().is_some_and(|name| name != "lost+found" && !name.as_encoded_bytes().starts_with(b".lastset"))
    };
    Ok(durable::list(folder)?.into_iter().filter(is_own).collect())
}

pub fn is_occupied(destination: &Path) -> Result<bool> {
    lock_file::check_stopped(destination)?;
    Ok(!contents(destination)?.is_empty())
}

pub struct Delivery {
    ready: PathBuf,
    destination: PathBuf,
    /// For each tablespace outside: its OID, its files beside their place, and that place.
    tablespaces: Vec<(String, PathBuf, PathBuf)>,
    placement: Placement,
    version: u32,
    owner: Option<(u32, u32)>,
    /// Copies that are removed again if the swap never happens.
    copies: Vec<PathBuf>,
}

impl Postgres {
    /// Where tablespaces may be restored to. A path on a medium is never enough: this machine has to name it too.
    pub(super) fn tablespace_homes(&self, data_dir: &Path) -> Vec<PathBuf> {
        let linked = tablespace_links(data_dir).into_iter().map(|(_, target)| target);
        let earlier = Journal::read(data_dir).into_iter().flat_map(|journal| journal.homes);
        linked.chain(earlier).chain(self.settings.tablespaces.iter().cloned()).filter(|home| home.is_dir()).collect()
    }
}

/// Root's files would be of no use to a server, which refuses to run as root.
fn owner_for(destination: &Path, detail: &Detail) -> Option<(u32, u32)> {
    let postgres = || {
        let id = |flag: &str| {
            String::from_utf8(std::process::Command::new("id").args([flag, "postgres"]).output().ok()?.stdout)
                .ok()?
                .trim()
                .parse()
                .ok()
        };
        id("-u").zip(id("-g"))
    };
    let present = destination.metadata().ok().map(|folder| (folder.uid(), folder.gid())).filter(|(uid, _)| *uid != 0);
    let is_known = |(uid, _): &(u32, u32)| {
        std::process::Command::new("id").arg(uid.to_string()).output().is_ok_and(|id| id.status.success())
    };
    rustix::process::geteuid()
        .is_root()
        .then(|| present.or_else(|| detail.owner.filter(is_known)).or_else(postgres).or(detail.owner))
        .flatten()
}

pub fn deliver(detail: &Detail, staged: &Path, destination: &Path) -> Result<Delivery> {
    let note = staged.join(RECOVERY_FOLDER).join(PLACEMENT);
    let placement: Placement =
        serde_json::from_slice(&fs::read(&note).or_cannot("read", &note)?).or_cannot("read", &note)?;
    let (owner, ready) = (owner_for(destination, detail), staged.to_owned());
    is_occupied(destination)?;
    fs::create_dir_all(destination).or_cannot("create the folder", destination)?;
    let mut delivery = Delivery {
        ready,
        destination: destination.to_owned(),
        tablespaces: Vec::new(),
        placement,
        version: detail.version,
        owner,
        copies: Vec::new(),
    };
    let mut outside = Vec::new();
    for (oid, home) in delivery.placement.moved.clone() {
        let own = staged.join("pg_tblspc").join(&oid);
        if own.exists() {
            let ready = delivery.bring(&own, &home, &[])?;
            delivery.tablespaces.push((oid, ready, home));
            outside.push(own);
        }
    }
    delivery.ready = delivery.bring(staged, destination, &outside)?;
    Ok(delivery)
}

/// Copies if `to` is given, and either way makes each file the owner's alone.
fn settle(from: &Path, to: Option<&Path>, skip: &[PathBuf], owner: Option<(u32, u32)>) -> io::Result<()> {
    let path = to.unwrap_or(from);
    if from.is_dir() {
        fs::create_dir_all(path)?;
        for entry in
            fs::read_dir(from)?.collect::<io::Result<Vec<_>>>()?.iter().filter(|entry| !skip.contains(&entry.path()))
        {
            settle(&entry.path(), to.map(|to| to.join(entry.file_name())).as_deref(), skip, owner)?;
        }
    } else if to.is_some() {
        fs::copy(from, path)?;
    }
    fs::set_permissions(path, fs::Permissions::from_mode(if from.is_dir() { 0o700 } else { 0o600 }))?;
    lchown(path, owner.map(|owner| owner.0), owner.map(|owner| owner.1))
}

impl Delivery {
    /// Returns the tree on `folder`'s file system, synced.
    fn bring(&mut self, tree: &Path, folder: &Path, skip: &[PathBuf]) -> Result<PathBuf> {
        let copy = (!durable::can_rename(tree, folder)).then(|| folder.join(INCOMING));
        copy.iter().try_for_each(|copy| durable::remove(copy))?;
        self.copies.extend(copy.clone());
        settle(tree, copy.as_deref(), skip, self.owner).or_cannot("write to", folder)?;
        durable::sync_file_system(folder).map(|()| copy.unwrap_or_else(|| tree.to_owned()))
    }

    /// Moves this version's folder out of a tablespace's location. Returns where to.
    fn vacate(&self, home: &Path, time: Timestamp) -> Result<PathBuf> {
        let aside = durable::displaced_name(&home.join(".lastset"), time);
        let prefix = format!("PG_{}_", self.version);
        let old: Vec<PathBuf> = contents(home)?
            .into_iter()
            .filter(|path| path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(&prefix)))
            .collect();
        self.move_all(&old, &aside).map(|()| aside)
    }

    fn move_all(&self, entries: &[PathBuf], into: &Path) -> Result<()> {
        if !entries.is_empty() && !into.exists() {
            durable::create_folder(into)?;
            self.give(into)?;
        }
        entries.iter().try_for_each(|entry| durable::rename(entry, &into.join(entry.file_name().unwrap_or_default())))
    }

    fn give(&self, path: &Path) -> Result<()> {
        lchown(path, self.owner.map(|owner| owner.0), self.owner.map(|owner| owner.1)).or_cannot("give away", path)
    }

    fn link(&self, link: &Path, target: &Path) -> Result<()> {
        durable::remove(link)?;
        symlink(target, link).or_cannot("create the link", link)?;
        self.give(link)
    }
}

impl Delivered for Delivery {
    fn swap(self: Box<Self>, time: Timestamp) -> Result<Option<PathBuf>> {
        let destination = &self.destination;
        // Copying to another disk may have taken hours, in which a supervisor may have started the old server again.
        lock_file::check_stopped(destination)?;
        let is_beside = !durable::is_mount_point(destination)
            && rustix::fs::access(durable::parent(destination), rustix::fs::Access::WRITE_OK).is_ok();
        let aside_at = |time: Timestamp| {
            durable::displaced_name(&if is_beside { destination.clone() } else { destination.join(".lastset") }, time)
        };
        let homes = tablespace_links(destination).into_iter().map(|(_, target)| target).collect();
        let mut journal = Journal::read(destination).unwrap_or(Journal { time, homes, is_vacated: false });
        journal.write(destination)?;
        let time = if journal.is_vacated { time } else { journal.time };
        let (aside, mut old) = (aside_at(time), contents(destination)?);
        old.sort_by_key(|path| !path.ends_with("global"));
        self.move_all(&old, &aside)?;

        for home in self.placement.moved.values().chain(&self.placement.created) {
            let moved_to = self.vacate(home, time)?;
            // The displaced cluster follows its files, and so can never reach the restored ones.
            for (link, _) in tablespace_links(&aside).iter().filter(|(_, target)| target == home) {
                self.link(link, &moved_to)?;
            }
        }
        journal.is_vacated = true;
        journal.write(destination)?;
        // From here on the tree is no longer a whole base, and a second try has to fetch it again.
        durable::remove(&self.ready.join(LIST))?;
        for (oid, ready, home) in &self.tablespaces {
            self.move_all(&contents(ready)?, home)?;
            self.give(home)?;
            self.link(&self.ready.join("pg_tblspc").join(oid), home)?;
        }
        self.give(destination)?;
        fs::set_permissions(destination, fs::Permissions::from_mode(0o700))
            .or_cannot("set the permissions of", destination)?;
        let mut new = contents(&self.ready)?;
        new.sort_by_key(|path| path.ends_with("global"));
        self.move_all(&new, destination)?;
        durable::remove(&destination.join(JOURNAL))?;
        Ok([aside_at(journal.time), aside].into_iter().find(|aside| aside.exists()))
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        self.copies.iter().for_each(|copy| drop(durable::remove(copy)));
    }
}
