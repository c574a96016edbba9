//! All pools of a config, for the length of one command.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use super::changer::Cartridge;
use super::device::{Device, DiskFile, St};
use super::disk_pool::DiskPool;
use super::identify::{Identity, identify};
use super::operator::{Verdict, Wanted};
use super::set_reader::Shelf;
use super::tape_pool::{TapePool, device_lock};
use crate::config::{Config, Pool, Storage};
use crate::error::{Error, Result};
use crate::lock::Lock;
use crate::model::{Medium, Monitor};

pub enum Home<'a> {
    Disk(DiskPool<'a>),
    Tape(TapePool<'a>),
}

impl<'a> Home<'a> {
    pub fn of_pool(config: &'a Config, pool: &'a Pool) -> Self {
        match &pool.storage {
            Storage::Disk(settings) => Self::Disk(DiskPool { name: &pool.name, settings }),
            Storage::Tape(settings) => Self::Tape(TapePool { name: &pool.name, settings, config }),
        }
    }

    /// What is wrong with the pool, as far as can be told without using it.
    pub fn check(&self) -> Result<()> {
        match self {
            Self::Disk(pool) => pool.check(),
            Self::Tape(pool) => St::check_node(&pool.settings.drive),
        }
    }
}

fn home<'a>(config: &'a Config, medium: &Medium) -> Result<Home<'a>> {
    let name = &medium.label.pool;
    config.pool(name).map(|pool| Home::of_pool(config, pool)).map_err(|_| {
        Error::unavailable(format!("its pool `{name}` is not in the config"))
            .hint(format!("Add [pools.{name}] again, or find the medium with `lastset media scan`."))
    })
}

/// Where a medium that is a file should be; None for a cartridge. It is an error if its folder cannot be reached.
pub fn file_of(config: &Config, medium: &Medium) -> Result<Option<PathBuf>> {
    match &medium.file {
        None => Ok(None),
        // Scanned from outside any pool.
        Some(file) if file.starts_with('/') => Ok(Some(file.into())),
        Some(file) => match home(config, medium)? {
            Home::Disk(pool) => pool.check().map(|()| Some(pool.path(file))),
            Home::Tape(pool) => {
                Err(Error::unavailable(format!("it is a file, and pool `{}` is now on tape", pool.name)))
            }
        },
    }
}

/// The pool of a cartridge.
pub fn tape_pool_of<'a>(config: &'a Config, medium: &Medium) -> Result<TapePool<'a>> {
    match home(config, medium)? {
        Home::Tape(pool) => Ok(pool),
        Home::Disk(pool) => {
            Err(Error::unavailable(format!("it is a cartridge, and pool `{}` is now on disk", pool.name)))
        }
    }
}

impl Medium {
    pub fn has_barcode_of(&self, cartridge: &Cartridge) -> bool {
        let own = self.barcode.as_ref().unwrap_or(&self.label.name);
        self.file.is_none() && cartridge.barcode.as_ref().is_some_and(|barcode| barcode.eq_ignore_ascii_case(own))
    }
}

pub struct Store<'a> {
    config: &'a Config,
    monitor: &'a dyn Monitor,
    /// What a run that has to wait for a drive is told.
    doing: &'a str,
    /// The catalog's media as they are now.
    known: Box<dyn Fn() -> Vec<Medium> + Send + Sync + 'a>,
    /// A drive is kept until the command ends, so that nobody changes the cartridge between two steps.
    /// Each has the name of the pool that took it.
    drives: Mutex<BTreeMap<PathBuf, (Lock, String)>>,
}

impl<'a> Store<'a> {
    pub fn new(
        config: &'a Config,
        doing: &'a str,
        known: impl Fn() -> Vec<Medium> + Send + Sync + 'a,
        monitor: &'a dyn Monitor,
    ) -> Self {
        Self { config, monitor, doing, known: Box::new(known), drives: Mutex::default() }
    }

    pub fn take_drive(&self, pool: TapePool) -> Result<()> {
        let drive = &pool.settings.drive;
        St::check_node(drive)?;
        let mut drives = self.drives.lock().unwrap_or_else(PoisonError::into_inner);
        if let std::collections::btree_map::Entry::Vacant(entry) = drives.entry(crate::durable::resolve(drive)) {
            entry.insert((
                device_lock(self.config, "drive", drive).lock(self.doing, self.monitor)?,
                pool.name.to_owned(),
            ));
        }
        Ok(())
    }

    /// Gets a cartridge of the catalog into its drive, and has checked that it is that one.
    pub fn mount(&self, medium: &Medium, for_writing: bool) -> Result<super::device::Tape> {
        let pool = tape_pool_of(self.config, medium)?;
        self.take_drive(pool)?;
        let name = &medium.label.name;
        let is_written_off = || {
            (self.known)()
                .iter()
                .any(|now| now.id == medium.id && now.state != medium.state && !now.state.is_readable())
        };
        let wanted = Wanted {
            description: format!("cartridge {name}"),
            label: Some(name),
            for_writing,
            is_written_off: &is_written_off,
        };
        let known = (self.known)();
        let choose = |mut cartridges: Vec<Cartridge>| {
            let by_barcode = cartridges.iter().any(|cartridge| medium.has_barcode_of(cartridge));
            // With no barcode to go by, it may be any cartridge that is not known to be another.
            let could_be = |cartridge: &Cartridge| {
                let is_unknown = medium.barcode.is_none() && !known.iter().any(|other| other.has_barcode_of(cartridge));
                pool.may_claim(cartridge) && (cartridge.barcode.is_none() || is_unknown)
            };
            cartridges
                .retain(|cartridge| if by_barcode { medium.has_barcode_of(cartridge) } else { could_be(cartridge) });
            cartridges
        };
        let mut examine = |cartridge: &Cartridge| {
            let mut tape = pool.mount(cartridge, for_writing, medium.label.block_size as usize, self.monitor)?;
            Ok(match identify(&mut tape)? {
                _ if for_writing && tape.status().write_protected => Verdict::Refused("is write-protected".into()),
                Identity::Ours { label, .. } if label.uuid == medium.label.uuid => Verdict::Accepted(tape),
                Identity::Blank if medium.has_barcode_of(cartridge) => Verdict::Accepted(tape),
                // The right cartridge with its start destroyed: each object will speak for itself.
                Identity::Unreadable if !for_writing && medium.has_barcode_of(cartridge) => Verdict::Accepted(tape),
                other => Verdict::Refused(other.to_string()),
            })
        };
        pool.obtain(&wanted, &choose, &mut examine, self.monitor)
    }
}

impl Shelf for Store<'_> {
    fn load(&self, medium: &Medium) -> Result<Box<dyn Device>> {
        Ok(match file_of(self.config, medium)? {
            Some(path) => Box::new(DiskFile::open(&path)?),
            None => Box::new(self.mount(medium, false)?),
        })
    }
}

impl Drop for Store<'_> {
    fn drop(&mut self) {
        let drives = std::mem::take(self.drives.get_mut().unwrap_or_else(PoisonError::into_inner));
        for pool in drives.values().filter_map(|(_lock, name)| self.config.pool(name).ok()) {
            if let Home::Tape(pool) = Home::of_pool(self.config, pool)
                && pool.settings.eject
                && let Err(error) = pool.put_away(self.monitor)
            {
                self.monitor.notice(&format!("the cartridge stays in the drive: {error}"));
            }
        }
    }
}
