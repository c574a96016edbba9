//! Chooses the cartridge for a set. What is on a cartridge decides whether it is written to, never its barcode.

use tracing::debug;

use super::PoolAllocator;
use crate::error::Result;
use crate::media::{self, Cartridge, Device, Examination, Identity, LoadedMedium, Tape, TapePool, Wanted};
use crate::model::{EventKind, Label, Location, Medium, MediumState, Monitor, Volume, words};
use crate::ops::gate::{Gate, Purpose};
use crate::ops::scan;

/// How well a cartridge suits a new set, best first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Preference {
    InUse,
    EmptyOrExpired,
    NeverSeen,
    /// It holds logs that are waiting for a second copy, which this set would not give them.
    HoldsWaitingLogs,
}

/// What has come of the attempt to recycle a cartridge.
enum Recycling {
    /// The catalog has forgotten the old sets. The cartridge counts as blank, and becomes this medium.
    Recycled(Box<Medium>),
    NotDue,
    Refused(String),
}

impl PoolAllocator<'_> {
    pub(super) fn mount_cartridge(
        &self,
        pool: TapePool,
        previous: Option<&Volume>,
        monitor: &dyn Monitor,
    ) -> Result<(Medium, LoadedMedium)> {
        self.pools.take_drive(pool)?;
        let known = self.workspace.catalog.media()?;
        let writable = self.writable(previous.is_some())?;
        // Among cartridges of equal preference, the order of `writable` decides.
        let rank = |cartridge: &Cartridge| {
            let listed = writable.iter().enumerate().find(|(_, (medium, _))| medium.has_barcode_of(cartridge));
            let Some((index, (medium, has_sets))) = listed else {
                let is_new = pool.may_claim(cartridge) && !known.iter().any(|medium| medium.has_barcode_of(cartridge));
                return is_new.then_some((Preference::NeverSeen, 0));
            };
            let preference = if self.avoid.contains(&medium.id) {
                Preference::HoldsWaitingLogs
            } else if *has_sets {
                Preference::InUse
            } else {
                Preference::EmptyOrExpired
            };
            Some((preference, index))
        };
        let choose = |mut cartridges: Vec<Cartridge>| {
            cartridges.retain(|cartridge| rank(cartridge).is_some());
            cartridges.sort_by_key(rank);
            cartridges
        };
        let preferred = writable.iter().map(|(medium, _)| medium).filter(|medium| !self.avoid.contains(&medium.id));
        let names: Vec<&str> = preferred.map(|medium| medium.label.name.as_str()).take(3).collect();
        let others =
            if names.is_empty() { String::new() } else { format!(" or one of its own ({})", names.join(", ")) };
        let volume = previous.map(|volume| format!(" (volume {} of the set)", volume.sequence + 1)).unwrap_or_default();
        let description = format!("a blank cartridge for pool `{}`{others}{volume}", pool.name);
        let wanted =
            Wanted { description, label: names.first().copied(), for_writing: true, is_written_off: &|| false };
        pool.obtain(&wanted, &choose, &mut |cartridge| self.try_cartridge(pool, cartridge, previous, monitor), monitor)
    }

    fn try_cartridge(
        &self,
        pool: TapePool,
        cartridge: &Cartridge,
        previous: Option<&Volume>,
        monitor: &dyn Monitor,
    ) -> Result<Examination<(Medium, LoadedMedium)>> {
        let catalog = &self.workspace.catalog;
        let block_size = pool.settings.block_size;
        let refuse = |reason: String| Ok(Examination::Refused(reason));
        debug!(cartridge = %cartridge.title(), "trying a cartridge");
        let mut tape = pool.mount(cartridge, true, block_size as usize, monitor)?;
        if tape.status().write_protected {
            return refuse("is write-protected".into());
        }
        let mut expected = catalog.media()?.into_iter().find(|medium| medium.has_barcode_of(cartridge));
        let mut identity = media::identify(&mut tape)?;
        match self.recycle(&mut tape, &identity, monitor)? {
            Recycling::Recycled(fresh) => {
                identity = Identity::Blank;
                expected = Some(*fresh);
            }
            Recycling::NotDue => {}
            Recycling::Refused(reason) => return refuse(reason),
        }
        let medium = match self.medium_on(pool, cartridge, &identity, expected, monitor)? {
            Examination::Accepted(medium) => medium,
            Examination::Refused(reason) => return refuse(reason),
        };

        let mut after = None;
        if identity != Identity::Blank {
            let name = &medium.label.name;
            if !self.writable(previous.is_some())?.iter().any(|(writable, _)| writable.id == medium.id) {
                return refuse(format!("is {name}, which {}", self.why_not_writable(&medium)?));
            }
            match self.examine(&mut tape, &medium, monitor)? {
                Examination::Accepted(Some(_)) if previous.is_some() || !self.pool.append => {
                    return refuse(format!("is {name}, which is not empty"));
                }
                Examination::Accepted(earlier) => after = earlier,
                Examination::Refused(reason) => return refuse(reason),
            }
        }
        let mut label = medium.label.clone();
        if after.is_none() {
            label = Label { block_size, ..label }.after(previous.map(|volume| &volume.label));
            debug!(medium = %label.name, "writing the cartridge from its start");
            tape.start_afresh(block_size as usize)?;
        }
        let barcode = cartridge.barcode.clone().or(medium.barcode.clone());
        let medium = catalog.put_medium(Medium { label: label.clone(), barcode, ..medium })?;
        Ok(Examination::Accepted((medium, LoadedMedium { device: Box::new(tape), label, after })))
    }

    /// Tells which medium a loaded cartridge is. `expected` is the medium that the catalog has under its barcode.
    fn medium_on(
        &self,
        pool: TapePool,
        cartridge: &Cartridge,
        identity: &Identity,
        expected: Option<Medium>,
        monitor: &dyn Monitor,
    ) -> Result<Examination<Medium>> {
        let catalog = &self.workspace.catalog;
        let refuse = |reason: String| Ok(Examination::Refused(reason));
        let medium = match (identity, expected) {
            (Identity::Blank, None) => self.name_blank_cartridge(pool, cartridge, monitor)?,
            // The first write to it failed, so not even the label reached it.
            (Identity::Blank, Some(medium)) if catalog.last_set_on(medium.id)?.is_none() => medium,
            (Identity::Blank, Some(medium)) => return refuse(scan::mark_behind(self.workspace, &medium, 0)?),
            (Identity::Ours { label, .. }, expected) => match catalog.medium_of(label)? {
                Some(medium) if expected.is_none_or(|expected| expected.id == medium.id) => medium,
                Some(_) => return refuse(format!("{identity}, which does not go with its barcode")),
                None => {
                    return refuse(format!(
                        "{identity}, which this catalog does not know; `lastset media scan` adds it"
                    ));
                }
            },
            _ => return refuse(format!("{identity}; `lastset media label --overwrite` would give that up")),
        };
        Ok(Examination::Accepted(medium))
    }

    /// Names a blank cartridge after its barcode, or by a number if it has none or that name is taken.
    fn name_blank_cartridge(&self, pool: TapePool, cartridge: &Cartridge, monitor: &dyn Monitor) -> Result<Medium> {
        let name = match &cartridge.barcode {
            Some(barcode) if matches!(self.workspace.catalog.medium(barcode), Ok(None)) => barcode.clone(),
            _ => self.numbered_name(|_| Ok(false))?,
        };
        let message = format!("a blank cartridge is now {name} of pool {}", pool.name);
        self.workspace.event(EventKind::MediumLabelled, None, None, message);
        if cartridge.barcode.is_none() {
            monitor.notice(&format!("the blank cartridge is now {name}: write that on it"));
        }
        Ok(Medium::new(Label::new(name, pool.name, pool.settings.block_size), Location::Cartridge, None))
    }

    /// Forgets a cartridge whose sets have all expired, and returns it as a new medium of the same name.
    fn recycle(&self, tape: &mut Tape, identity: &Identity, monitor: &dyn Monitor) -> Result<Recycling> {
        let catalog = &self.workspace.catalog;
        let Identity::Ours { label, .. } = identity else { return Ok(Recycling::NotDue) };
        let recycled = |name: String, barcode: Option<String>| {
            debug!(medium = %name, "recycling the cartridge");
            let message = format!("medium {name} has expired, and is written anew");
            self.workspace.event(EventKind::MediumRecycled, None, None, message);
            let new_label = Label::new(name, &self.pool.name, label.block_size);
            Recycling::Recycled(Box::new(Medium::new(new_label, Location::Cartridge, barcode)))
        };
        match catalog.medium_of(label)? {
            Some(old) if self.is_to_be_recycled(&old)? => {
                let has_unknown_data = !old.is_full && tape.seek_end()? > old.known_end;
                if has_unknown_data && let Some(reason) = self.adopt(tape, &old, old.known_end, monitor)? {
                    return Ok(Recycling::Refused(reason));
                }
                let mut gate =
                    Gate::new(self.workspace, self.pools, Purpose::Expiry { waits_for_grace: true }, monitor);
                if let Err(refusal) = gate.release(&old, tape, identity) {
                    monitor.check()?;
                    // If its sets count again, the cartridge may still have room after them.
                    if !self.is_to_be_recycled(&old)? {
                        return Ok(Recycling::NotDue);
                    }
                    return Ok(Recycling::Refused(format!("cannot be written anew: {}", refusal.into_error(&old))));
                }
                drop(gate);
                Ok(recycled(old.label.name, old.barcode))
            }
            // A run was killed after the catalog forgot the cartridge, and before it wrote the new label.
            None if catalog.was_erased(label)? && label.pool == self.pool.name => match catalog.medium(&label.name)? {
                Some(fresh) if catalog.last_set_on(fresh.id)?.is_none() && fresh.is_cartridge() => {
                    Ok(Recycling::Recycled(Box::new(fresh)))
                }
                Some(_) => Ok(Recycling::NotDue),
                None => Ok(recycled(label.name.clone(), None)),
            },
            _ => Ok(Recycling::NotDue),
        }
    }

    fn is_to_be_recycled(&self, medium: &Medium) -> Result<bool> {
        let is_writable = self.writable(false)?.iter().any(|(writable, _)| writable.id == medium.id);
        Ok(is_writable && self.workspace.catalog.spent_media()?.contains(&medium.id))
    }

    /// Completes the sentence "the cartridge is NAME, which ...".
    fn why_not_writable(&self, medium: &Medium) -> Result<String> {
        let sets = self.workspace.catalog.sets_on(medium.id)?;
        Ok(if self.used.iter().any(|used| used.id == medium.id) {
            "this set has just filled".to_owned()
        } else if self.banned.contains(&medium.id) {
            "the copy is meant to outlive".to_owned()
        } else if medium.label.pool != self.pool.name {
            format!("belongs to pool `{}`", medium.label.pool)
        } else if medium.state() != MediumState::Good {
            format!("is marked {}", medium.state())
        } else if super::is_in_grace(self.workspace, medium)? {
            "holds expired sets whose grace has not ended".to_owned()
        } else {
            let full = if medium.is_full { "is full and " } else { "" };
            format!("{full}holds {} not expired", words::count(sets.len(), "set that has", "sets that have"))
        })
    }
}
