//! The end of the pipeline: encoded pieces go to the set's writer, directly or through a drive's buffer.

use std::collections::BTreeMap;
use std::time::Duration;

use super::set_writer::{Object, SetWriter, Watcher};
use super::tape_buffer::TapeBuffer;
use crate::error::{Kind, Result};
use crate::media::item_extent::Packed;
use crate::media::vendor_streams::Role;
use crate::model::{Answer, Monitor};

/// A run of the bytes of one object. A compressed object is always a single piece.
pub struct Piece {
    pub role: Role,
    /// Set on the first piece of an object.
    pub object: Option<Object>,
    pub is_last: bool,
    pub crc: crc32fast::Hasher,
}

type Pieces<'a> = &'a mut dyn Iterator<Item = Result<(Piece, Vec<u8>)>>;

/// Writes the pieces, and returns where the objects of each role have gone.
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

/// Like [`write`], but the writer runs on a thread of its own behind the tape buffer.
pub fn write_through(
    tape_buffer: &TapeBuffer<Piece>,
    writer: &mut SetWriter,
    pieces: Pieces,
    watcher: &WriterMonitor,
) -> Result<BTreeMap<Role, Packed>> {
    std::thread::scope(|scope| {
        let writer_thread = scope.spawn(|| empty_buffer(tape_buffer, writer, watcher));
        let filled = fill_buffer(tape_buffer, pieces);
        if matches!(filled, Ok(true)) {
            tape_buffer.close();
        } else {
            tape_buffer.abandon();
        }
        // An error of the writer outranks one of the source.
        let placed = writer_thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        filled?;
        Ok(placed)
    })
}

/// Returns false if the buffer was abandoned before all pieces were in it.
fn fill_buffer(tape_buffer: &TapeBuffer<Piece>, pieces: Pieces) -> Result<bool> {
    for encoded in pieces {
        let (piece, bytes) = encoded?;
        if !tape_buffer.push(piece, bytes)? {
            return Ok(false);
        }
    }
    Ok(true)
}

fn empty_buffer(
    tape_buffer: &TapeBuffer<Piece>,
    writer: &mut SetWriter,
    watcher: &WriterMonitor,
) -> Result<BTreeMap<Role, Packed>> {
    match write(writer, &mut std::iter::from_fn(|| tape_buffer.pop()), watcher) {
        Ok(placed) => Ok(placed),
        // Whatever failed upstream is the error to report.
        Err(error) if error.kind == Kind::Cancelled && tape_buffer.is_abandoned() => Ok(BTreeMap::new()),
        Err(error) => {
            tape_buffer.abandon();
            Err(error)
        }
    }
}

/// The monitor as the writer sees it: a wait for a cartridge also ends when the source has failed.
pub struct WriterMonitor<'a> {
    pub monitor: &'a dyn Monitor,
    pub tape_buffer: Option<&'a TapeBuffer<'a, Piece>>,
}

impl Watcher for WriterMonitor<'_> {
    fn set_waiting(&self, is_waiting: bool) {
        if let Some(tape_buffer) = self.tape_buffer {
            tape_buffer.set_drive_waiting(is_waiting);
        }
    }
}

impl Monitor for WriterMonitor<'_> {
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
