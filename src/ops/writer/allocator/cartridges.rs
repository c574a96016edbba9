//! Chooses the cartridge for a set. What is on a cartridge decides whether it is written to, never its barcode.

use super::PoolAllocator;
use crate::error::Result;
use crate::media;
use crate::media::{Cartridge, Device, Examination, Identity, LoadedMedium, Tape, TapePool, Wanted};
use crate::model::{EventKind, Label, Location, Medium, Monitor, Volume, words};
use crate::ops::gate::{Gate, Purpose};

impl PoolAllocator<'_> {
    pub(super) fn mount_cartridge(
        &self,
        pool: TapePool,
        previous: Option<&Volume>,
        monitor: &dyn Monitor,
    ) -> Result<(Medium, LoadedMedium)> {
        self.store.take_drive(pool)?;
        let (known, writable) = (self.workspace.catalog.media()?, self.writable(previous.is_some())?);
        // Lower is better: one in use that lacks the waiting logs, an empty or expired one, one never seen, and last one
        // that has those logs.
        let rank =
            |cartridge: &Cartridge| match writable.iter().position(|(medium, _)| medium.has_barcode_of(cartridge)) {
                Some(index) if self.avoid.contains(&writable[index].0.id) => Some((3, index)),
                Some(index) => Some((u8::from(!writable[index].1), index)),
                None => (pool.may_claim(cartridge) && !known.iter().any(|medium| medium.has_barcode_of(cartridge)))
                    .then_some((2, 0)),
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
        let filled = previous.map(|volume| format!(" (volume {} of the set)", volume.sequence + 1)).unwrap_or_default();
        let description = format!("a blank cartridge for pool `{}`{others}{filled}", pool.name);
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
        let (catalog, block_size) = (&self.workspace.catalog, pool.settings.block_size);
        let refuse = |reason: String| Ok(Examination::Refused(reason));
        let mut tape = pool.mount(cartridge, true, block_size as usize, monitor)?;
        if tape.status().write_protected {
            return refuse("is write-protected".into());
        }
        let expected = catalog.media()?.into_iter().find(|medium| medium.has_barcode_of(cartridge));
        let mut identity = media::identify(&mut tape)?;
        let expected = match self.recycle(&mut tape, &identity, monitor)? {
            Examination::Accepted(Some(fresh)) => {
                identity = Identity::Blank;
                Some(fresh)
            }
            Examination::Accepted(None) => expected,
            Examination::Refused(reason) => return refuse(reason),
        };
        let medium = match (&identity, expected) {
            (Identity::Blank, None) => {
                let name = cartridge
                    .barcode
                    .clone()
                    .filter(|barcode| catalog.medium(barcode).is_ok_and(|taken| taken.is_none()));
                let name = name.map_or_else(|| self.numbered_name(|_| Ok(false)), Ok)?;
                self.workspace.event(
                    EventKind::MediumLabelled,
                    None,
                    None,
                    format!("a blank cartridge is now {name} of pool {}", pool.name),
                );
                if cartridge.barcode.is_none() {
                    monitor.notice(&format!("the blank cartridge is now {name}: write that on it"));
                }
                Medium::new(Label::new(name, pool.name, block_size), Location::Cartridge, None)
            }
            // Its first write failed, so not even the label reached it.
            (Identity::Blank, Some(medium)) if catalog.last_set_on(medium.id)?.is_none() => medium,
            (Identity::Blank, Some(medium)) => return self.workspace.mark_behind(&medium, 0).map(Examination::Refused),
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

        let mut after = None;
        if identity != Identity::Blank {
            let name = &medium.label.name;
            if !self.writable(previous.is_some())?.iter().any(|(writable, _)| writable.id == medium.id) {
                return refuse(format!("is {name}, which {}", self.why_not(&medium)?));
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
            tape.start_afresh(block_size as usize)?;
        }
        let barcode = cartridge.barcode.clone().or(medium.barcode.clone());
        let medium = catalog.put_medium(Medium { label: label.clone(), barcode, ..medium })?;
        Ok(Examination::Accepted((medium, LoadedMedium { device: Box::new(tape), label, after })))
    }

    /// Forgets a cartridge whose sets have all expired, and returns it as a new medium of the same name.
    fn recycle(
        &self,
        tape: &mut Tape,
        identity: &Identity,
        monitor: &dyn Monitor,
    ) -> Result<Examination<Option<Medium>>> {
        let (catalog, keep) = (&self.workspace.catalog, Ok(Examination::Accepted(None)));
        let Identity::Ours { label, .. } = identity else { return keep };
        let (name, barcode) = match catalog.medium_of(label)? {
            Some(old) if self.is_to_be_recycled(&old)? => {
                let is_ahead = !old.is_full && tape.seek_end()? > old.known_end;
                if is_ahead && let Some(reason) = self.adopt(tape, &old, old.known_end, monitor)? {
                    return Ok(Examination::Refused(reason));
                }
                let mut gate =
                    Gate::new(self.workspace, self.store, Purpose::Expiry { waits_for_grace: true }, monitor);
                if let Err(refusal) = gate.release(&old, tape, identity) {
                    monitor.check()?;
                    // If its sets count again, it may still have room behind them.
                    if !self.is_to_be_recycled(&old)? {
                        return keep;
                    }
                    return Ok(Examination::Refused(format!("cannot be written anew: {}", refusal.into_error(&old))));
                }
                (old.label.name, old.barcode)
            }
            // A run was killed between the catalog and the new label.
            None if catalog.was_erased(label)? && label.pool == self.pool.name => match catalog.medium(&label.name)? {
                Some(fresh) if catalog.last_set_on(fresh.id)?.is_none() && fresh.is_cartridge() => {
                    return Ok(Examination::Accepted(Some(fresh)));
                }
                Some(_) => return keep,
                None => (label.name.clone(), None),
            },
            _ => return keep,
        };
        self.workspace.event(
            EventKind::MediumRecycled,
            None,
            None,
            format!("medium {name} has expired, and is written anew"),
        );
        Ok(Examination::Accepted(Some(Medium::new(
            Label::new(name, &self.pool.name, label.block_size),
            Location::Cartridge,
            barcode,
        ))))
    }

    fn is_to_be_recycled(&self, medium: &Medium) -> Result<bool> {
        let is_writable = self.writable(false)?.iter().any(|(writable, _)| writable.id == medium.id);
        Ok(is_writable && self.workspace.catalog.spent_media()?.contains(&medium.id))
    }

    fn why_not(&self, medium: &Medium) -> Result<String> {
        let sets = self.workspace.catalog.sets_on(medium.id)?;
        Ok(if self.used.iter().any(|used| used.id == medium.id) {
            "this set has just filled".to_owned()
        } else if self.banned.contains(&medium.id) {
            "the copy is meant to outlive".to_owned()
        } else if medium.label.pool != self.pool.name {
            format!("belongs to pool `{}`", medium.label.pool)
        } else if medium.state() != crate::model::MediumState::Good {
            format!("is marked {}", medium.state())
        } else if self.workspace.is_in_grace(medium)? {
            "holds expired sets whose grace has not ended".to_owned()
        } else {
            format!(
                "{}holds {} not expired",
                if medium.is_full { "is full and " } else { "" },
                words::count(sets.len(), "set that has", "sets that have")
            )
        })
    }
}
