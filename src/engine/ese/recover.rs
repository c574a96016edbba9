//! Checks a staged database with its streaming file, and puts the two in place.

use std::fs::File;
use std::path::{Path, PathBuf};

use super::detail::{Detail, Part};
use super::handover::logs_in;
use super::{Ese, database, find_file, handover};
use crate::engine::displace::{Move, displace};
use crate::engine::incoming::Incoming;
use crate::engine::recovery::destination_among;
use crate::engine::{
    Checked, Delivered, DrillChecks, ExpectedRecovery, ExternalReplay, Handover, LogFile, Recoverer, Recovery,
    TableFilter, in_use,
};
use crate::error::{Code, Error, Result};
use crate::model::{Base, Digest, Monitor, Timestamp};
use crate::sys::durable;

/// A stale streaming file, patch file or flush map would not fit the restored database, so they are displaced with the
/// old database.
const COMPANION_EXTENSIONS: [&str; 3] = ["stm", "pat", "jfm"];

impl Ese<'_> {
    fn is_in_place(&self, destination: &Path) -> bool {
        self.settings.databases.iter().any(|database| durable::resolve(&database.path) == destination)
    }

    /// Where the file with this extension belongs, under the name that it has there if it exists.
    fn companion_of(&self, destination: &Path, extension: &str) -> PathBuf {
        let folder = match &self.settings.streaming_dir {
            Some(folder) if extension.eq_ignore_ascii_case("stm") && self.is_in_place(destination) => folder,
            _ => durable::parent(destination),
        };
        let name = format!("{}.{extension}", destination.file_stem().unwrap_or_default().display());
        find_file(folder, &name).unwrap_or_else(|| folder.join(name))
    }

    /// The existing files of the database at `destination`, which itself comes last. It is an error if any is in use.
    fn existing_files(&self, destination: &Path) -> Result<Vec<PathBuf>> {
        let mut files: Vec<PathBuf> =
            COMPANION_EXTENSIONS.iter().map(|extension| self.companion_of(destination, extension)).collect();
        files.push(destination.to_owned());
        files.retain(|path| path.symlink_metadata().is_ok());
        if destination.is_dir() {
            return Err(Error::failed(format!("{} is a folder", destination.display())).hint("Move it out of the way."));
        }
        match in_use::find(|_, target| files.iter().any(|file| file == target)) {
            None => Ok(files),
            Some(open) => Err(Error::failed(format!("{} is in use by {}", open.path.display(), open.process))
                .hint("Dismount it first, or restore a second copy with --into DIR.")),
        }
    }
}

/// None if the file cannot be read.
fn digest_of(path: &Path) -> Option<Digest> {
    let mut hasher = blake3::Hasher::new();
    hasher.update_reader(File::open(path).ok()?).ok()?;
    Some(hasher.finalize().into())
}

impl Recoverer for Ese<'_> {
    fn destination(&self, base: &Base, into: Option<&Path>) -> Result<PathBuf> {
        let detail = Detail::of(base)?;
        destination_among(&self.settings.databases, &self.source, base, &detail.parts[0].name, &detail.path, into)
    }

    fn is_occupied(&self, base: &Base, destination: &Path) -> Result<bool> {
        let folder = durable::parent(destination);
        let prefix = Detail::of(base)?.prefix;
        let is_copy = !self.is_in_place(destination);
        if is_copy && self.log_folders().iter().any(|log_folder| log_folder == folder) {
            return Err(Error::failed(format!(
                "{} holds the logs of the running source `{}`",
                folder.display(),
                self.source
            ))
            .hint("Choose another folder for --into."));
        }
        Ok(!self.existing_files(destination)?.is_empty() || is_copy && !logs_in(folder, &prefix).is_empty())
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
            let path = staged.join(name);
            let actual = digest_of(&path);
            monitor.check()?;
            if actual != Some(*digest) {
                let message =
                    format!("{} is damaged: it does not have the digest that was recorded for it", path.display());
                return Err(Error::damaged(message).code(Code::ReadVerifyFailure));
            }
        }
        Ok(ExpectedRecovery::default())
    }

    fn deliver(&self, base: &Base, staged: &Path, destination: &Path) -> Result<Box<dyn Delivered>> {
        let detail = Detail::of(base)?;
        let mut incoming = Vec::new();
        for (index, part) in detail.parts.iter().enumerate() {
            let extension = Path::new(&part.name).extension().unwrap_or_default().to_string_lossy();
            let to = if index == 0 { destination.to_owned() } else { self.companion_of(destination, &extension) };
            incoming.push((Incoming::bring(&staged.join(&part.name), &to, detail.owner)?, to));
        }
        let old = self.existing_files(destination)?;
        Ok(Box::new(Delivery { incoming, destination: destination.to_owned(), old }))
    }

    fn external_replay(&self) -> Option<&dyn ExternalReplay> {
        Some(self)
    }

    fn table_filter(&self) -> Option<&dyn TableFilter> {
        None
    }

    fn check_copy(
        &self,
        base: &Base,
        copy: &Path,
        _expected_recovery: &ExpectedRecovery,
        monitor: &dyn Monitor,
    ) -> Result<DrillChecks> {
        let report = database::inspect(copy, monitor)?;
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
    /// The restored files with their destinations, beginning with the database.
    incoming: Vec<(Incoming, PathBuf)>,
    destination: PathBuf,
    /// The files that will be displaced, ending with the database.
    old: Vec<PathBuf>,
}

impl Delivered for Delivery {
    /// The old database goes first and the new one comes last, so that neither is ever beside the wrong streaming file.
    fn swap(self: Box<Self>, time: Timestamp) -> Result<Option<PathBuf>> {
        let move_aside = |old: &PathBuf| Move { from: old.clone(), to: durable::displaced_name(old, time) };
        let companions: Vec<Move> = self.old.iter().filter(|old| **old != self.destination).map(move_aside).collect();
        let has_moved = displace(&move_aside(&self.destination), &companions)?;
        for (incoming, to) in self.incoming.iter().rev() {
            incoming.put(to)?;
        }
        Ok(self.old.last().filter(|_| has_moved).map(|old| durable::displaced_name(old, time)))
    }
}
