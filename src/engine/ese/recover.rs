//! Checks a staged database with its streaming file, and puts the two in place.

use std::fs::File;
use std::path::{Path, PathBuf};

use super::detail::{Detail, Part};
use super::handover::logs_in;
use super::{Ese, find_file, handover};
use crate::engine::displace::{Move, displace};
use crate::engine::incoming::Incoming;
use crate::engine::{
    Checked, Delivered, DrillChecks, ExpectedRecovery, ExternalReplay, Handover, LogFile, Recoverer, Recovery,
    TableFilter, in_use,
};
use crate::error::{Code, Error, Result};
use crate::model::{Base, Monitor, Timestamp};
use crate::sys::durable;

/// A stale streaming file, patch file or flush map would not fit the restored database, so they go with the old one.
const FAMILY: [&str; 3] = ["stm", "pat", "jfm"];

impl Ese<'_> {
    fn is_in_place(&self, destination: &Path) -> bool {
        self.settings.databases.iter().any(|database| durable::resolve(&database.path) == destination)
    }

    /// Where the file with this extension belongs, under the name that it has there if it exists.
    fn companion_of(&self, destination: &Path, extension: &str) -> PathBuf {
        let elsewhere = self
            .settings
            .streaming_dir
            .as_deref()
            .filter(|_| extension.eq_ignore_ascii_case("stm") && self.is_in_place(destination));
        let folder = elsewhere.unwrap_or(durable::parent(destination));
        let name = format!("{}.{extension}", destination.file_stem().unwrap_or_default().display());
        find_file(folder, &name).unwrap_or_else(|| folder.join(name))
    }

    /// What there is of a database at `destination`. It is an error if any of that is in use.
    fn family(&self, destination: &Path) -> Result<Vec<PathBuf>> {
        let mut files: Vec<PathBuf> =
            FAMILY.iter().map(|extension| self.companion_of(destination, extension)).collect();
        files.push(destination.to_owned());
        files.retain(|path| path.symlink_metadata().is_ok());
        if destination.is_dir() {
            return Err(Error::failed(format!("{} is a folder", destination.display())).hint("Move it out of the way."));
        }
        in_use::find(|_, target| files.iter().any(|file| file == target)).map_or(Ok(files), |(process, file)| {
            Err(Error::failed(format!("{} is in use by {process}", file.display()))
                .hint("Dismount it first, or restore a second copy with --into DIR."))
        })
    }
}

impl Recoverer for Ese<'_> {
    fn destination(&self, base: &Base, into: Option<&Path>) -> Result<PathBuf> {
        let detail = Detail::of(base)?;
        crate::engine::recovery::destination_among(
            &self.settings.databases,
            &self.source,
            base,
            (&detail.parts[0].name, &detail.path),
            into,
        )
    }

    fn is_occupied(&self, base: &Base, destination: &Path) -> Result<bool> {
        let (folder, prefix) = (durable::parent(destination), Detail::of(base)?.prefix);
        let is_copy = !self.is_in_place(destination);
        if is_copy && self.log_folders().iter().any(|own| own == folder) {
            return Err(Error::failed(format!(
                "{} holds the logs of the running source `{}`",
                folder.display(),
                self.source
            ))
            .hint("Choose another folder for --into."));
        }
        Ok(!self.family(destination)?.is_empty() || is_copy && !logs_in(folder, &prefix).is_empty())
    }

    fn replay(
        &self,
        base: &Base,
        staged: &Path,
        _recovery: &Recovery,
        monitor: &dyn Monitor,
    ) -> Result<ExpectedRecovery> {
        let detail = Detail::of(base)?;
        monitor.task(&format!("Verifying {}", base.database), None);
        for Part { name, digest } in detail.parts.iter().chain(&detail.open_log) {
            let (path, mut hasher) = (staged.join(name), blake3::Hasher::new());
            let read = File::open(&path).and_then(|file| hasher.update_reader(file).map(drop));
            monitor.check()?;
            if read.is_err() || *digest != hasher.finalize().into() {
                let message =
                    format!("{} is damaged: it does not have the digest that was recorded for it", path.display());
                return Err(Error::damaged(message).code(Code::ReadVerifyFailure));
            }
        }
        Ok(ExpectedRecovery::default())
    }

    fn deliver(&self, base: &Base, staged: &Path, destination: &Path) -> Result<Box<dyn Delivered>> {
        let detail = Detail::of(base)?;
        let bring = |(index, part): (usize, &Part)| {
            let extension = Path::new(&part.name).extension().unwrap_or_default().to_string_lossy();
            let to = if index == 0 { destination.to_owned() } else { self.companion_of(destination, &extension) };
            Ok((Incoming::bring(&staged.join(&part.name), &to, detail.owner)?, to))
        };
        let incoming = detail.parts.iter().enumerate().map(bring).collect::<Result<_>>()?;
        Ok(Box::new(Delivery { incoming, destination: destination.to_owned(), old: self.family(destination)? }))
    }

    fn external_replay(&self) -> Option<&dyn ExternalReplay> {
        Some(self)
    }

    fn table_filter(&self) -> Option<&dyn TableFilter> {
        None
    }

    fn try_out(
        &self,
        base: &Base,
        copy: &Path,
        _expected_recovery: &ExpectedRecovery,
        monitor: &dyn Monitor,
    ) -> Result<DrillChecks> {
        let report = super::database::inspect(copy, monitor)?;
        match report.problems.first() {
            Some(problem) => Err(Error::failed(format!("the restored `{}` is damaged: {problem}", base.database))
                .code(Code::ReadVerifyFailure)),
            None => Ok(DrillChecks::of([format!(
                "{}: digests, and the checksums of {} pages",
                base.database, report.pages.seen
            )])),
        }
    }

    fn differs(&self, _base: &Base, _displaced: &Path, _monitor: &dyn Monitor) -> Option<bool> {
        None
    }
}

impl ExternalReplay for Ese<'_> {
    fn hand_over(
        &self,
        group: &[Checked],
        logs: &[LogFile],
        into: Option<&Path>,
        rolls_forward: bool,
    ) -> Result<Box<dyn Handover + '_>> {
        Ok(Box::new(handover::prepare(self, group, logs, into, rolls_forward)?))
    }
}

struct Delivery {
    incoming: Vec<(Incoming, PathBuf)>,
    /// The database last.
    destination: PathBuf,
    old: Vec<PathBuf>,
}

impl Delivered for Delivery {
    /// The database goes first and comes last, so that it never stands beside another's streaming file.
    fn swap(self: Box<Self>, time: Timestamp) -> Result<Option<PathBuf>> {
        let to_aside = |old: &PathBuf| Move { from: old.clone(), to: durable::displaced_name(old, time) };
        let companions: Vec<Move> = self.old.iter().filter(|old| **old != self.destination).map(to_aside).collect();
        let has_moved = displace(&to_aside(&self.destination), &companions)?;
        self.incoming.iter().rev().try_for_each(|(incoming, to)| incoming.put(to))?;
        Ok(self.old.last().filter(|_| has_moved).map(|old| durable::displaced_name(old, time)))
    }
}
