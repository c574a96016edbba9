//! Finds the media to scan: in pools, in tape libraries, and at the paths that the operator names.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use tracing::debug_span;

use super::{ScannedMedium, Scanner};
use crate::config::{Address, Pool};
use crate::error::{Error, Result};
use crate::media::{self, Backend, Cartridge, FileStore, St, TapePool};
use crate::model::{Label, Location, Medium, words};
use crate::sys::durable;

/// Which cartridges of a tape pool are read.
#[derive(Clone, Copy, PartialEq)]
enum Cartridges {
    All,
    Loaded,
}

impl<'a> Scanner<'a> {
    /// Scans the named pool, or else every pool.
    pub(super) fn scan_pools(&mut self, named: Option<&Pool>) -> Result<()> {
        let workspace = self.workspace;
        for pool in workspace.config.pools.iter().filter(|pool| named.is_none_or(|named| named == *pool)) {
            let outcome = self.scan_pool(pool, Cartridges::All);
            // An empty folder counts as an empty pool only if the operator names it, since its disk may not be mounted.
            if outcome.is_ok() && (named.is_some() || pool.folder().is_none()) {
                workspace.catalog.set_scanned(&pool.name)?;
            }
            // One pool out of reach should not keep the others from being read.
            if named.is_none() && workspace.config.pools.len() > 1 {
                self.tolerate(&pool.name, outcome)?;
            } else {
                outcome?;
            }
        }
        Ok(())
    }

    fn scan_pool(&mut self, pool: &Pool, cartridges: Cartridges) -> Result<()> {
        let _span = debug_span!("scan_pool", pool = %pool.name).entered();
        match Backend::of(&self.workspace.config, pool) {
            Backend::Files(store) => self.scan_store(pool, &*store),
            Backend::Tape(tape) => self.scan_library(tape, cartridges),
        }
    }

    /// Scans the pool at a url, the cartridge in a drive, a file, or the `.bkf` files in a folder.
    pub(super) fn scan_path(&mut self, path: &Path, named: Option<&'a Pool>) -> Result<()> {
        let config = &self.workspace.config;
        if let Some(url) = path.to_str().filter(|text| text.contains("://") && !path.exists()) {
            return match config.pool_at(&Address::Url(url.trim_end_matches('/').to_owned()), None) {
                Some(pool) => self.scan_pool(pool, Cartridges::All),
                None => Err(Error::usage(format!("no pool is in {url}")).hint(how_to_add_pool(url))),
            };
        }
        if St::is_tape(path) {
            St::check_node(path)?;
            return match config.pool_at(&Address::Drive(path), named) {
                Some(pool) => self.scan_pool(pool, Cartridges::Loaded),
                None => Err(Error::usage(format!("no pool has the drive {}", path.display()))
                    .hint(format!("Add one: lastset init --tape {}", words::shell(path)))),
            };
        }
        if !path.is_dir() {
            return self.scan_file(path, named);
        }
        let is_bkf = |file: &&PathBuf| file.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("bkf"));
        for file in durable::list(path)?.iter().filter(is_bkf) {
            let outcome = self.scan_file(file, named);
            self.tolerate(&file.display().to_string(), outcome)?;
        }
        Ok(())
    }

    fn scan_file(&mut self, path: &Path, named: Option<&Pool>) -> Result<()> {
        let folder = durable::resolve(durable::parent(path));
        let containing_pool = self.workspace.config.pool_at(&Address::Folder(&folder), named);
        let name = path.file_name().unwrap_or_default();
        let file = if containing_pool.is_some() { PathBuf::from(name) } else { folder.join(name) };
        let file = file.into_os_string().into_string().map_err(|_| not_utf8())?;
        let mut device = media::open_path(path)?;
        self.scan_medium(&path.display().to_string(), &mut *device, |mut label| {
            if let Some(pool) = containing_pool.or(named) {
                label.pool = pool.name.clone();
            }
            Medium::new(label, Location::from_file(Some(file)), None)
        })
    }

    fn scan_store(&mut self, pool: &Pool, store: &dyn FileStore) -> Result<()> {
        store.check_locally()?;
        let mut immutable_media = BTreeMap::new();
        if store.properties().is_immutable {
            for medium in self.workspace.catalog.media()?.into_iter().filter(|medium| medium.label.pool == pool.name) {
                if let Some(name) = medium.location.file() {
                    immutable_media.insert(name.to_owned(), medium.clone());
                }
            }
        }
        for file in store.list()? {
            let title = store.title_of(&file.name.to_string_lossy());
            let Some(name) = file.name.to_str() else {
                self.tolerate(&title, Err(not_utf8()))?;
                continue;
            };
            if let Some(medium) = immutable_media.get(name)
                && self.report_if_known(medium)?
            {
                continue;
            }
            let outcome = self.scan_stored_file(pool, store, name);
            // In an outage, each of the remaining files would take as long to fail, so the scan of this pool ends.
            if !store.is_local() && outcome.as_ref().is_err_and(Error::is_medium_fault) {
                store.without_retries().check()?;
            }
            self.tolerate(&title, outcome)?;
        }
        Ok(())
    }

    /// Reports an immutable medium without reading it, if the catalog has all that reading would give. Returns whether
    /// it did.
    fn report_if_known(&mut self, medium: &Medium) -> Result<bool> {
        let sets = self.workspace.catalog.sets_on(medium.id)?;
        let [set] = sets[..] else { return Ok(false) };
        // A tree has to be read anyway, since the state folder may lack its listing.
        if !self.workspace.catalog.is_whole(set)? || self.workspace.head_of(set)?.layout().has_listing {
            return Ok(false);
        }
        self.report.media.push(ScannedMedium {
            label: medium.label.name.clone(),
            pool: medium.label.pool.clone(),
            sets,
            followed: medium.is_followed,
        });
        Ok(true)
    }

    pub(super) fn scan_stored_file(&mut self, pool: &Pool, store: &dyn FileStore, name: &str) -> Result<()> {
        let locate =
            |label| Medium::new(Label { pool: pool.name.clone(), ..label }, Location::InPool(name.to_owned()), None);
        self.scan_medium(&store.title_of(name), &mut *store.open(name)?, locate)
    }

    fn scan_library(&mut self, pool: TapePool, which: Cartridges) -> Result<()> {
        self.pools.take_drive(pool)?;
        let mut cartridges = pool.cartridges()?;
        cartridges.retain(|cartridge| match which {
            Cartridges::All => pool.may_claim(cartridge),
            Cartridges::Loaded => pool.is_in_drive(cartridge),
        });
        let mut already_scanned = self.workspace.catalog.media()?;
        if cartridges.is_empty() {
            return Err(Error::unavailable(format!("there is no tape in {}", pool.settings.drive.display()))
                .hint("Load one and run this again."));
        }
        // Pools that share a library need not each go through it.
        already_scanned.retain(|medium| self.report.media.iter().any(|scanned| scanned.label == medium.label.name));
        cartridges.retain(|cartridge| !already_scanned.iter().any(|medium| medium.has_barcode_of(cartridge)));
        for cartridge in cartridges {
            let outcome = self.scan_cartridge(pool, &cartridge);
            self.tolerate(&cartridge.title(), outcome)?;
        }
        Ok(())
    }

    /// A cartridge stays in the pool that its label names, if that is a tape pool of the config. Otherwise it joins
    /// `pool`.
    fn scan_cartridge(&mut self, pool: TapePool, cartridge: &Cartridge) -> Result<()> {
        let config = &self.workspace.config;
        let mut tape = pool.mount(cartridge, false, pool.settings.block_size as usize, self.monitor)?;
        self.scan_medium(&cartridge.title(), &mut tape, |mut label| {
            if !config.tape_pools().any(|(configured, _)| configured.name == label.pool) {
                label.pool = pool.name.to_owned();
            }
            Medium::new(label, Location::Cartridge, cartridge.barcode.clone())
        })
    }
}

fn how_to_add_pool(url: &str) -> String {
    if url.starts_with("s3://") {
        format!("Add one: lastset init --s3 {}", words::shell(url))
    } else {
        "Add one to the config. docs/configuration.md lists the kinds of pool.".to_owned()
    }
}

fn not_utf8() -> Error {
    Error::unavailable("its name is not UTF-8").hint("Rename it.")
}
