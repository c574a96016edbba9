//! Writes a log file into a set.

use std::fs::File;
use std::io::Read;

use crate::engine::LogFile;
use crate::error::{IoContext, Result};
use crate::media::Packer;
use crate::model::{FileInfo, Monitor, Sink};

const MAX_BUFFER_SIZE: u64 = 1 << 20;

pub fn stream_log(packer: &mut Packer, log: &LogFile, monitor: &dyn Monitor) -> Result<()> {
    let mut file = File::open(&log.path).or_cannot("open", &log.path)?;
    let name = log.path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    packer.begin_log(&log.generation)?;
    packer.begin(&FileInfo { name, size: log.size, modified: log.generation.closed })?;
    let mut buffer = vec![0; log.size.clamp(1, MAX_BUFFER_SIZE) as usize];
    loop {
        monitor.check()?;
        let count = file.read(&mut buffer).or_cannot("read", &log.path)?;
        if count == 0 {
            return packer.end();
        }
        packer.write(&buffer[..count])?;
        monitor.advance(count as u64);
    }
}
