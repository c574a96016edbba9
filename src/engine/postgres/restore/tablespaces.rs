//! Decides where the tablespaces of a restored cluster go.
//!
//! A location from a medium is never enough. It is used only if it lies inside the data directory, or if this machine
//! names it too: by a link in the old cluster, in the config, or on the command line. Any other tablespace stays under
//! `pg_tblspc`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Component, Path, PathBuf};

use super::install::Journal;
use super::replay::ReplayPlan;
use crate::engine::postgres::Postgres;
use crate::engine::postgres::cluster::layout::List;
use crate::engine::postgres::cluster::volumes::{self, version_folders};
use crate::engine::{Recovery, Relocation};
use crate::error::{Error, Result};
use crate::model::words;
use crate::sys::durable;

pub struct Tablespaces {
    /// By OID, the location of each tablespace that does not stay under `pg_tblspc`.
    pub locations: BTreeMap<String, PathBuf>,
    /// The former locations of the tablespaces that now stay under `pg_tblspc`.
    pub moved_inside: BTreeSet<PathBuf>,
}

/// The locations that a data directory links to, or did before a restore that was cut short.
fn linked_from(root: &Path) -> Vec<PathBuf> {
    let present = volumes::tablespace_links(root).into_iter().map(|link| link.target);
    present.chain(Journal::read(root).into_iter().flat_map(|journal| journal.homes)).collect()
}

impl Postgres<'_> {
    /// The locations that this machine names for the cluster in `data_dir`.
    pub fn tablespace_locations(&self, data_dir: &Path) -> Vec<PathBuf> {
        let named = linked_from(data_dir).into_iter().chain(self.settings.tablespaces.iter().cloned());
        named.filter(|location| location.is_absolute() && location.is_dir()).collect()
    }

    /// Decides where each tablespace goes, and takes out of the WAL each location that replay must not use.
    pub fn place_tablespaces(
        &self,
        list: &List,
        replay: &ReplayPlan,
        recovery: &Recovery,
        version: u32,
    ) -> Result<Tablespaces> {
        let named = if recovery.is_in_place { self.tablespace_locations(recovery.destination) } else { Vec::new() };
        let linked = linked_from(recovery.destination);
        let mut on_source =
            BTreeMap::from_iter(list.tablespaces.iter().map(|(oid, path)| (oid.clone(), Path::new(path))));
        on_source.extend(replay.created.iter().map(|created| (created.oid.to_string(), created.location.as_path())));
        // A tablespace without an absolute location was under `pg_tblspc` on the source too.
        on_source.retain(|_, location| location.is_absolute());
        for relocation in recovery.tablespace_map {
            check_relocation(relocation, &BTreeSet::from_iter(on_source.values().copied()), recovery, version)?;
        }
        let mut tablespaces = Tablespaces { locations: BTreeMap::new(), moved_inside: BTreeSet::new() };
        for (oid, location) in &on_source {
            // If the old cluster has this tablespace elsewhere, the folder that the config names is another node's.
            let link = recovery.destination.join("pg_tblspc").join(oid);
            let is_elsewhere_here = link.is_symlink() && link.is_dir() && !linked.iter().any(|path| path == location);
            let allowed: &[PathBuf] = if is_elsewhere_here { &[] } else { &named };
            if let Some(chosen) = choose_location(location, allowed, recovery) {
                tablespaces.locations.insert(oid.clone(), chosen);
            } else {
                tablespaces.moved_inside.insert(location.to_path_buf());
            }
        }
        check_apart(&tablespaces.locations, &on_source)?;
        for created in &replay.created {
            if tablespaces.locations.get(&created.oid.to_string()) != Some(&created.location) {
                replay.erase_location(created)?;
            }
        }
        Ok(tablespaces)
    }
}

/// Where to restore a tablespace that was at `location` on the source. None if it has to stay under `pg_tblspc`.
fn choose_location(location: &Path, named: &[PathBuf], recovery: &Recovery) -> Option<PathBuf> {
    if let Some(relocation) = recovery.tablespace_map.iter().find(|relocation| relocation.old == location) {
        return Some(relocation.new.clone());
    }
    let real = durable::resolve(location);
    let is_plain = !location.components().any(|part| part == Component::ParentDir);
    if recovery.is_in_place && is_plain && real.starts_with(recovery.destination) {
        return Some(location.to_owned());
    }
    // If the way there leads through a link in the data directory, that link is about to be displaced.
    let chosen = if location.starts_with(recovery.destination) { real } else { location.to_owned() };
    named.iter().any(|path| path == location).then_some(chosen)
}

fn check_relocation(relocation: &Relocation, known: &BTreeSet<&Path>, recovery: &Recovery, version: u32) -> Result<()> {
    let Relocation { old, new } = relocation;
    if !known.contains(old.as_path()) {
        let locations = Vec::from_iter(known.iter().map(|location| location.display().to_string()));
        let hint = match locations.len() {
            0 => "It has none, so leave out --tablespace-map.".to_owned(),
            _ => format!("It has {}.", words::list(&locations)),
        };
        return Err(
            Error::usage(format!("the cluster has no tablespace at {} at that point", old.display())).hint(hint)
        );
    }
    let is_replaced = linked_from(recovery.destination).iter().any(|linked| durable::resolve(linked) == *new);
    if !is_replaced && !new.starts_with(recovery.destination) && !version_folders(new, version)?.is_empty() {
        return Err(Error::refused(format!("{} holds a tablespace of another cluster", new.display()))
            .hint("Name an empty folder in --tablespace-map."));
    }
    Ok(())
}

/// Tablespaces of one cluster may share a location only if they did on the source, one after the other.
fn check_apart(chosen: &BTreeMap<String, PathBuf>, on_source: &BTreeMap<String, &Path>) -> Result<()> {
    let mut taken = BTreeMap::new();
    for (oid, location) in chosen {
        let former = on_source.get(oid);
        let taken_by = *taken.entry(durable::resolve(location)).or_insert(former);
        if taken_by != former {
            return Err(Error::usage(format!("two tablespaces would be restored to {}", location.display()))
                .hint("Give each a folder of its own with --tablespace-map."));
        }
    }
    Ok(())
}
