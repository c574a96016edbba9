//! Stores the WAL that a server's `archive_command` delivers.

use std::path::Path;

use chrono::SubsecRound;
use tracing::debug;

use super::collect::first_collected;
use super::continuity::Junction;
use super::describe::{FileTime, SegmentFile};
use super::scanner::{Header, LARGEST_SEGMENT, SMALLEST_SEGMENT, Scanner};
use super::store::conflict_error;
use super::timeline::{Timeline, history_name};
use crate::engine::postgres::cluster::control::Control;
use crate::engine::postgres::cluster::files::Files;
use crate::engine::postgres::{Postgres, file_names};
use crate::error::{Code, Error, IoContext, Result};
use crate::model::{Generation, Timestamp};
use crate::sys::durable;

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
        let metadata = path.metadata().or_cannot("read", path)?;
        let pg_wal = Files::Local(durable::parent(path));
        let system = self.expected_system(known)?;
        if let Some(id) = name.strip_suffix(".history").and_then(|id| u32::from_str_radix(id, 16).ok()) {
            let text = pg_wal.text(&name)?.unwrap_or_default();
            // This only checks that the history makes sense, so any segment size will do.
            Timeline::new(system, SMALLEST_SEGMENT, id, &text)?;
            self.store.add_history(system, id, text.as_bytes())?;
            return Ok(None);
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
        let bytes = pg_wal.read(&name, 0, metadata.len().min(LARGEST_SEGMENT))?.unwrap_or_default();
        let header = Header::read(&bytes).ok_or_else(|| not_wal().code(Code::ReadVerifyFailure))?;
        let history = match std::fs::read_to_string(self.store.history_path(system, id)) {
            Ok(stored) => stored,
            Err(_) => pg_wal.text(&history_name(id))?.unwrap_or_default(),
        };
        let timeline = Timeline::new(system, header.segment_size, id, &history)?;
        let number = header.number();
        if header.system == system && timeline.file_name(number) != name {
            return Err(Error::failed(format!("{name} holds segment {}", timeline.file_name(number)))
                .code(Code::BrokenSequence)
                .hint("It has been recycled or renamed."));
        }

        let mut scanner = self.scanner_before(&timeline, number);
        let since = known.filter(|known| known.stream.signature == system.to_string()).map_or(number, first_collected);
        let written = metadata.modified().map(Timestamp::from).unwrap_or_default().trunc_subsecs(6);
        // The command runs in the data directory. A promoted standby also archives the WAL that it received before.
        let may_be_received =
            Path::new("standby.signal").exists() || pg_wal.text(&history_name(id.saturating_add(1)))?.is_some();
        let time = FileTime { latest: written, in_use: (!may_be_received).then_some(written) };
        let file = SegmentFile { bytes: &bytes, number, time, since };
        let mut described = timeline.describe(&mut scanner, &file).map_err(with_refusal_hint)?;
        if let Some(error) = described.scan_error {
            return Err(with_refusal_hint(error));
        }
        let begins_timeline = timeline.forks.last().is_some_and(|fork| fork.next == number);
        if begins_timeline && let Some(newest) = known {
            let files = Files::Local(durable::parent(durable::parent(path)));
            let junction = Junction { files, timeline: &timeline, newest, is_slot_behind: false };
            self.check_continuity(&junction, &mut described)?;
        }
        let generation = described.generation;
        match recorded(&generation)? {
            Some(old) if old.digest == generation.digest => {
                debug!(segment = %name, "the catalog has the segment already");
                Ok(Some(old))
            }
            Some(_) => Err(conflict_error(&name)),
            None => Ok(Some(self.store.add(generation, &bytes)?)),
        }
    }

    /// The system identifier of the source's cluster. The server is asked only if nothing on this machine has it.
    fn expected_system(&self, known: Option<&Generation>) -> Result<u64> {
        if let Some(root) = &self.settings.data_dir
            && let Ok(Some(control)) = Control::read(Files::Local(root))
        {
            return Ok(control.system());
        }
        let newest = self.store.cursor().map(|cursor| cursor.newest);
        if let Some(newest) = newest.as_ref().or(known)
            && let Ok(system) = newest.stream.signature.parse()
        {
            return Ok(system);
        }
        Ok(self.hosts()?.primary.system)
    }

    /// A scanner that has read the segment before `number`, if that is stored. It then also checks the record that
    /// runs from one segment into the other.
    pub fn scanner_before(&self, timeline: &Timeline, number: u64) -> Scanner {
        let mut scanner = Scanner::default();
        let previous = number.saturating_sub(1);
        let path = self.store.logs.join(timeline.owner_of(previous).file_name(previous));
        if let Ok(bytes) = std::fs::read(path) {
            let _ = scanner.scan(&bytes, |_| {});
        }
        scanner
    }
}

fn with_refusal_hint(error: Error) -> Error {
    if error.hint.is_some() {
        return error;
    }
    error.hint("Nothing was stored. Check which server runs this archive_command.")
}
