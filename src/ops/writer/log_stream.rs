//! Writes a log file into a set.

use std::fs::File;
use std::io::Read;

use crate::engine::{CutPiece, LogFile};
use crate::error::{IoContext, Result};
use crate::media::Packer;
use crate::model::{FileInfo, Monitor, Sink};

const MAX_BUFFER_SIZE: u64 = 1 << 20;

/// A log that can be written into one set, even if its file is removed meanwhile.
pub struct OpenLog<'a> {
    pub log: &'a LogFile,
    contents: Box<dyn Read + Send + 'a>,
}

impl<'a> OpenLog<'a> {
    pub fn open(log: &'a LogFile) -> Result<Self> {
        Ok(Self { log, contents: Box::new(File::open(&log.path).or_cannot("open", &log.path)?) })
    }

    pub fn of_piece(piece: &'a CutPiece) -> Self {
        Self { log: &piece.log, contents: Box::new(piece.bytes.as_slice()) }
    }

    pub fn stream(&mut self, packer: &mut Packer, monitor: &dyn Monitor) -> Result<()> {
        let log = self.log;
        let name = log.path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        packer.begin_log(&log.generation)?;
        packer.begin(&FileInfo { name, size: log.size, modified: log.generation.closed })?;
        let mut buffer = vec![0; log.size.clamp(1, MAX_BUFFER_SIZE) as usize];
        loop {
            monitor.check()?;
            let count = self.contents.read(&mut buffer).or_cannot("read", &log.path)?;
            if count == 0 {
                return packer.end();
            }
            packer.write(&buffer[..count])?;
            monitor.advance(count as u64);
        }
    }
}

pub fn stream_log(packer: &mut Packer, log: &LogFile, monitor: &dyn Monitor) -> Result<()> {
    OpenLog::open(log)?.stream(packer, monitor)
}
