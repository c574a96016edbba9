//! A drive, and the changer if it has one: which cartridges can be reached, and getting one into the drive.

use std::path::Path;
use std::time::{Duration, Instant};

use tracing::debug_span;

use super::changer::{Cartridge, Changer, Inventory};
use crate::config::{Config, TapeSettings};
use crate::error::{Error, Result};
use crate::lock::{Lock, Resource};
use crate::media::device::{Drive, Operation, St, Tape};
use crate::model::Monitor;
use crate::sys::durable;

/// How long a drive may take to thread a cartridge.
const LOADING_TIME: Duration = Duration::from_secs(180);

#[derive(Clone, Copy)]
pub struct TapePool<'a> {
    pub name: &'a str,
    pub settings: &'a TapeSettings,
    pub config: &'a Config,
}

/// Pools that name one device by different links still share its lock.
pub fn device_lock<'a>(config: &'a Config, kind: &str, path: &Path) -> Resource<'a> {
    Resource::new(config, kind, &durable::resolve(path).to_string_lossy())
}

impl TapePool<'_> {
    fn changer(&self) -> Option<Changer<'_>> {
        self.settings.changer.as_deref().map(Changer)
    }

    /// With no changer, the inventory is whatever is in the drive.
    pub fn inventory(&self) -> Result<Inventory> {
        if let Some(changer) = self.changer() {
            return changer.inventory();
        }
        let mut inventory = Inventory::default();
        if is_loaded(&self.settings.drive)? {
            inventory.cartridges.push(Cartridge { barcode: None, slot: None, drive: Some(self.settings.drive_index) });
        }
        Ok(inventory)
    }

    /// The data cartridges within reach, the one in our drive first.
    pub fn cartridges(&self) -> Result<Vec<Cartridge>> {
        let mut cartridges = self.inventory()?.cartridges;
        cartridges.retain(|cartridge| !cartridge.is_for_cleaning());
        cartridges.sort_by_key(|cartridge| (!self.is_in_drive(cartridge), cartridge.slot));
        Ok(cartridges)
    }

    pub fn is_in_drive(&self, cartridge: &Cartridge) -> bool {
        cartridge.drive == Some(self.settings.drive_index)
    }

    /// Whether the pool may look at a cartridge that the catalog does not know.
    pub fn may_claim(&self, cartridge: &Cartridge) -> bool {
        let slots = &self.settings.slots;
        slots.is_empty() || cartridge.slot.is_some_and(|slot| slots.iter().any(|range| range.contains(slot.into())))
    }

    /// Gets the cartridge into the drive, rewound. The caller holds the drive's lock.
    pub fn mount(
        &self,
        cartridge: &Cartridge,
        for_writing: bool,
        block_size: usize,
        monitor: &dyn Monitor,
    ) -> Result<Tape> {
        let path = &self.settings.drive;
        let _span =
            debug_span!("mount", drive = %path.display(), cartridge = %cartridge.title(), for_writing).entered();
        let was_moved = self.move_into_drive(cartridge, monitor)?;
        let started = Instant::now();
        loop {
            let mut drive = St::open(path, for_writing)?;
            let status = drive.status().unwrap_or_default();
            if status.online {
                let mut tape = Tape::new(Box::new(drive), path, block_size)?;
                if status.wants_cleaning || tape.status().wants_cleaning {
                    monitor.notice(&format!("the drive {} asks to be cleaned", path.display()));
                }
                return Ok(tape);
            }
            if !was_moved || started.elapsed() > LOADING_TIME {
                return Err(Error::unavailable(format!("there is no tape in {}", path.display()))
                    .hint("Load one. With a changer, check that drive_index is the changer's number for this drive."));
            }
            drop(drive);
            monitor.check()?;
            std::thread::sleep(Duration::from_millis(500));
        }
    }

    /// Takes the cartridge out of the drive: back to its slot, or out to the operator.
    pub fn put_away(&self, monitor: &dyn Monitor) -> Result<()> {
        let Some(changer) = self.changer() else {
            eject(&self.settings.drive);
            return Ok(());
        };
        let _robot = self.lock_robot(&changer, monitor)?;
        unload(&changer, &self.settings.drive, self.settings.drive_index)?;
        Ok(())
    }

    /// Returns whether anything had to be moved.
    fn move_into_drive(&self, wanted: &Cartridge, monitor: &dyn Monitor) -> Result<bool> {
        let Some(changer) = self.changer() else { return Ok(false) };
        let TapeSettings { drive, drive_index, .. } = self.settings;
        let _robot = self.lock_robot(&changer, monitor)?;
        // Others share the robot, so what was true at the last look may not be now.
        let is_same =
            |now: &Cartridge| now.barcode == wanted.barcode && (now.barcode.is_some() || now.slot == wanted.slot);
        let Some(cartridge) = changer.inventory()?.cartridges.into_iter().find(is_same) else {
            return Err(Error::unavailable(format!("{} has left the library", wanted.title())));
        };
        // The changer reports a cartridge that was ejected as still in the drive, so the drive is asked too.
        if self.is_in_drive(&cartridge) && is_loaded(drive)? {
            return Ok(false);
        }
        monitor.task(&format!("Loading {}", cartridge.title()), None);
        let slot = match cartridge.drive {
            None => cartridge.slot,
            Some(index) if index == *drive_index => unload(&changer, drive, index)?,
            Some(index) => self.take_from_other_drive(&changer, &cartridge, index)?,
        };
        unload(&changer, drive, *drive_index)?;
        let slot = slot.ok_or_else(|| Error::unavailable(format!("{} is in no slot", cartridge.title())))?;
        changer.load(slot, *drive_index)?;
        Ok(true)
    }

    /// Unloads another drive, but only if that drive is in the config and idle. Returns the slot of the cartridge.
    fn take_from_other_drive(&self, changer: &Changer, cartridge: &Cartridge, index: u32) -> Result<Option<u32>> {
        let not_free = || Error::unavailable(format!("{} is in drive {index}, which is not free", cartridge.title()));
        let is_that_drive = |tape: &&TapeSettings| tape.changer == self.settings.changer && tape.drive_index == index;
        let other = self.config.tape_pools().map(|(_, tape)| tape).find(is_that_drive).ok_or_else(not_free)?;
        let drive = &other.drive;
        let Some(_lock) = device_lock(self.config, "drive", drive).try_lock("a move to another drive")? else {
            return Err(not_free());
        };
        if St::open(drive, false).is_err() {
            return Err(not_free());
        }
        unload(changer, drive, index)
    }

    fn lock_robot(&self, changer: &Changer, monitor: &dyn Monitor) -> Result<Lock> {
        let _span = debug_span!("wait_for_changer", changer = %changer.0.display()).entered();
        let robot = device_lock(self.config, "changer", changer.0);
        // A move takes a minute or two and always ends, so this wait needs no limit.
        loop {
            if let Some(lock) = robot.try_lock("moving a cartridge")? {
                return Ok(lock);
            }
            monitor.check()?;
            std::thread::sleep(Duration::from_millis(100));
        }
    }
}

fn is_loaded(drive: &Path) -> Result<bool> {
    Ok(St::open(drive, false)?.status().is_ok_and(|status| status.online))
}

/// Errors are ignored: ejecting fails when there is no tape, and if a drive keeps its tape, the next step shows that.
fn eject(drive: &Path) {
    if let Ok(mut drive) = St::open(drive, false) {
        let _ = drive.operate(Operation::Eject);
    }
}

/// Empties a drive, and returns the slot that its cartridge went to.
fn unload(changer: &Changer, drive: &Path, index: u32) -> Result<Option<u32>> {
    let Inventory { cartridges, empty_slots } = changer.inventory()?;
    let Some(loaded) = cartridges.iter().find(|cartridge| cartridge.drive == Some(index)) else { return Ok(None) };
    let slot = loaded.slot.filter(|slot| empty_slots.contains(slot)).or(empty_slots.first().copied());
    let Some(slot) = slot else {
        return Err(Error::unavailable(format!("there is no empty slot for {}", loaded.title()))
            .hint("Take a cartridge out of the library."));
    };
    // This fails while another program has the drive open, whose cartridge must then stay where it is.
    drop(St::open(drive, false)?);
    // Some libraries cannot pull a cartridge that the drive has not let go of.
    eject(drive);
    changer.unload(slot, index)?;
    Ok(Some(slot))
}
