//! Takes the WAL that a server's `archive_command` brings.

use std::path::Path;

use chrono::SubsecRound;

use super::collect::since;
use super::continuity::Junction;
use super::describe::{FileTime, SegmentFile};
use super::scanner::{Header, Scanner};
use super::store::different;
use super::timeline::{Timeline, history_name};
use crate::engine::postgres::cluster::control::Control;
use crate::engine::postgres::cluster::files::Files;
use crate::engine::postgres::{Postgres, file_names};
use crate::error::{Code, Error, IoContext, Result};
use crate::model::{Generation, Timestamp};

impl Postgres<'_> {
    /// Takes a file from `archive_command`. `recorded` gives the catalog's generation of that name, if it has one.
    /// Returns None for a file that is not a segment.
    pub fn archive(
        &self,
        path: &Path,
        known: Option<&Generation>,
        recorded: &dyn Fn(&Generation) -> Result<Option<Generation>>,
    ) -> Result<Option<Generation>> {
        let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let file = path.metadata().or_cannot("read", path)?;
        let beside = Files::Local(crate::sys::durable::parent(path));
        let control = self.settings.data_dir.as_deref().and_then(|root| Control::read(Files::Local(root)).ok()?);
        let local = control.map(|control| control.system());
        let ours = local.or_else(|| {
            self.store.cursor().map(|cursor| cursor.newest).or(known.cloned())?.stream.signature.parse().ok()
        });
        let ours = ours.map_or_else(|| self.hosts().map(|hosts| hosts.primary.system), Ok)?;
        if let Some(id) = name.strip_suffix(".history").and_then(|id| u32::from_str_radix(id, 16).ok()) {
            let text = beside.text(&name)?.unwrap_or_default();
            return Timeline::new(ours, 1 << 20, id, &text)
                .and_then(|_| self.store.add_history(ours, id, text.as_bytes()))
                .map(|()| None);
        }
        // A backup's own record is in its set, and a partial segment is repeated at the start of the next timeline.
        if name.ends_with(".backup") || name.ends_with(".partial") {
            return Ok(None);
        }
        let not_wal = || {
            Error::failed(format!("{} is not a WAL file", path.display()))
                .hint("Use it as archive_command = 'lastset archive-wal SOURCE %p'.")
        };
        let id = file_names::timeline_of(&name).ok_or_else(not_wal)?;
        let bytes = beside.read(&name, 0, file.len().min(1 << 30))?.unwrap_or_default();
        let header = Header::read(&bytes).ok_or_else(|| not_wal().code(Code::ReadVerifyFailure))?;
        let stored = std::fs::read_to_string(self.store.history_path(ours, id)).ok();
        let history = stored.map_or_else(|| beside.text(&history_name(id)), |text| Ok(Some(text)))?;
        let timeline = Timeline::new(ours, header.segment_size, id, &history.unwrap_or_default())?;
        let number = header.number();
        if header.system == ours && timeline.file_name(number) != name {
            return Err(Error::failed(format!("{name} holds segment {}", timeline.file_name(number)))
                .code(Code::BrokenSequence)
                .hint("It has been recycled or renamed."));
        }

        // So that the record that runs from the last segment into this one is checked too.
        let mut scanner = Scanner::default();
        let before =
            self.store.logs.join(timeline.owner_of(number.saturating_sub(1)).file_name(number.saturating_sub(1)));
        let _ = std::fs::read(before).map(|bytes| scanner.scan(&bytes, |_| {}));
        let first_ever = known.filter(|known| known.stream.signature == ours.to_string()).map_or(number, since);
        let written = file.modified().map(Timestamp::from).unwrap_or_default().trunc_subsecs(6);
        // The command runs in the data directory. A promoted standby also archives what it was sent before.
        let may_be_received =
            Path::new("standby.signal").exists() || beside.text(&history_name(id.saturating_add(1)))?.is_some();
        let time = FileTime { latest: written, in_use: (!may_be_received).then_some(written) };
        let refuse = |error: Error| {
            if error.hint.is_some() {
                error
            } else {
                error.hint("Nothing was stored. Check which server runs this archive_command.")
            }
        };
        let file = SegmentFile { bytes: &bytes, number, time, since: first_ever };
        let mut described = timeline.describe(&mut scanner, &file).map_err(refuse)?;
        if let Some(flaw) = described.flaw {
            return Err(refuse(flaw));
        }
        let begins_timeline = timeline.forks.last().is_some_and(|fork| fork.next == number);
        if let Some(newest) = known.filter(|_| begins_timeline) {
            let files = Files::Local(crate::sys::durable::parent(crate::sys::durable::parent(path)));
            self.check_continuity(
                &Junction { files, timeline: &timeline, newest, is_slot_behind: false },
                &mut described,
            )?;
        }
        let generation = described.generation;
        match recorded(&generation)? {
            Some(old) if old.digest == generation.digest => Ok(Some(old)),
            Some(_) => Err(different(&name)),
            None => self.store.add(generation, &bytes).map(Some),
        }
    }
}
