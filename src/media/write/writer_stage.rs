//! The end of the pipeline: encoded pieces go to the set's writer, directly or through a drive's buffer.

use std::collections::BTreeMap;
use std::time::Duration;

use super::set_writer::{Object, SetWriter, Watcher};
use super::tape_buffer::TapeBuffer;
use crate::error::{Kind, Result};
use crate::media::item_extent::Packed;
use crate::media::vendor_streams::Role;
use crate::model::{Answer, Monitor};

/// A stretch of one object. A compressed object is always a single piece.
pub struct Piece {
    pub role: Role,
    /// On its first piece.
    pub object: Option<Object>,
    pub is_last: bool,
    pub crc: crc32fast::Hasher,
}

type Pieces<'a> = &'a mut dyn Iterator<Item = Result<(Piece, Vec<u8>)>>;

pub fn write(writer: &mut SetWriter, pieces: Pieces, watcher: &dyn Watcher) -> Result<BTreeMap<Role, Packed>> {
    let mut placed: BTreeMap<Role, Packed> = BTreeMap::new();
    let mut object_crc = crc32fast::Hasher::new();
    for encoded in pieces {
        let (piece, bytes) = encoded?;
        watcher.check()?;
        let packed = placed.entry(piece.role).or_default();
        if let Some(object) = &piece.object {
            let size = if piece.is_last { bytes.len() as u64 } else { object.note.length };
            let address = writer.begin_object(object, size, watcher)?;
            packed.begin_object(&object.note, writer.volume(), address);
        }
        writer.write(&bytes, watcher)?;
        object_crc.combine(&piece.crc);
        if piece.is_last {
            writer.end_object(std::mem::take(&mut object_crc).finalize())?;
        }
        packed.extend(bytes.len() as u64, writer.volume());
    }
    Ok(placed)
}

/// The same, with the writer on a thread of its own behind the reservoir.
pub fn write_through(
    tape_buffer: &TapeBuffer<Piece>,
    writer: &mut SetWriter,
    pieces: Pieces,
    watcher: &Buffered,
) -> Result<BTreeMap<Role, Packed>> {
    std::thread::scope(|scope| {
        let draining = scope.spawn(|| {
            match write(writer, &mut std::iter::from_fn(|| tape_buffer.pop()), watcher) {
                // Whatever failed upstream is the error to report.
                Err(error) if error.kind == Kind::Cancelled && tape_buffer.is_abandoned() => Ok(BTreeMap::new()),
                outcome => outcome.inspect_err(|_| tape_buffer.abandon()),
            }
        });
        let stopped = pieces
            .map(|piece| piece.and_then(|(piece, bytes)| tape_buffer.push(piece, bytes)))
            .find(|went| !matches!(went, Ok(true)));
        if stopped.is_some() {
            tape_buffer.abandon()
        } else {
            tape_buffer.close()
        }
        let placed = draining.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        stopped.transpose().map(|_| placed)
    })
}

/// The monitor as the writer sees it: a wait for a cartridge also ends when the source has failed.
pub struct Buffered<'a> {
    pub monitor: &'a dyn Monitor,
    pub tape_buffer: Option<&'a TapeBuffer<'a, Piece>>,
}

impl Watcher for Buffered<'_> {
    fn set_waiting(&self, is_waiting: bool) {
        self.tape_buffer.into_iter().for_each(|tape_buffer| tape_buffer.set_drive_waiting(is_waiting));
    }
}

impl Monitor for Buffered<'_> {
    fn notice(&self, message: &str) {
        self.monitor.notice(message);
    }

    fn is_attended(&self) -> bool {
        self.monitor.is_attended()
    }

    fn request(&self, message: &str) {
        self.monitor.request(message);
    }

    fn end_request(&self) {
        self.monitor.end_request();
    }

    fn answer(&self, patience: Duration) -> Option<Answer> {
        self.monitor.answer(patience)
    }

    fn is_cancelled(&self) -> bool {
        self.monitor.is_cancelled() || self.tape_buffer.is_some_and(TapeBuffer::is_abandoned)
    }
}
