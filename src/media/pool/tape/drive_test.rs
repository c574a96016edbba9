//! Checks on a real drive, with a scratch cartridge, each thing that the tape code takes for granted.

use std::time::Instant;

use serde::Serialize;

use crate::error::{Error, Kind, Result};
use crate::media::device::{Device, Record, Room, Tape};
use crate::model::{Monitor, words};

/// The most that a backup writes past the early warning: the allowance, and the write that was under way.
const NEEDED_PAST_WARNING: u64 = Tape::ALLOWANCE + (4 << 20);
const SPEED_SAMPLE: u64 = 256 << 20;

#[derive(Serialize)]
pub struct Check {
    pub name: &'static str,
    pub passed: bool,
    pub detail: String,
}

struct DriveTest<'a> {
    tape: &'a mut Tape,
    block_size: usize,
    monitor: &'a dyn Monitor,
}

type Step = fn(&mut DriveTest) -> Result<String>;

/// Destroys what is on the cartridge, and leaves it blank. Stops at the first check that fails, since each
/// builds on the one before. With `fill` it writes to the end of the tape, which takes hours.
pub fn test_drive(tape: &mut Tape, block_size: usize, fill: bool, monitor: &dyn Monitor) -> Result<Vec<Check>> {
    let steps: [(&str, Step); 8] = [
        ("erasing leaves a blank tape", |test| test.erase()),
        ("positions count blocks and filemarks", |test| test.write_files()),
        ("blocks and filemarks read back", |test| test.read_files()),
        ("seeking is exact", |test| test.seek_about()),
        ("a set can be appended at the end of the data", |test| test.append()),
        ("a write ends the data", |test| test.overwrite()),
        ("the drive streams", |test| test.stream(Some(SPEED_SAMPLE))),
        ("there is room to finish after the early warning", |test| test.stream(None)),
    ];
    let mut test = DriveTest { tape, block_size, monitor };
    let mut checks = Vec::new();
    // Only the last step fills the tape.
    let count = if fill { steps.len() } else { steps.len() - 1 };
    for (name, step) in steps.into_iter().take(count) {
        monitor.task(&format!("Checking that {name}"), None);
        match step(&mut test) {
            Ok(detail) => checks.push(Check { name, passed: true, detail }),
            Err(error) if error.kind == Kind::Cancelled => return Err(error),
            Err(error) => {
                checks.push(Check { name, passed: false, detail: error.message });
                return Ok(checks);
            }
        }
    }
    test.erase()?;
    Ok(checks)
}

fn expect<T: PartialEq + std::fmt::Debug>(what: &str, actual: T, expected: T) -> Result<()> {
    if actual == expected { Ok(()) } else { Err(Error::failed(format!("{what} is {actual:?}, not {expected:?}"))) }
}

impl DriveTest<'_> {
    /// Bytes that no drive can compress, different for each block.
    fn block(&self, number: u64) -> Vec<u8> {
        let mut bytes = vec![0; self.block_size];
        blake3::Hasher::new().update(&number.to_le_bytes()).finalize_xof().fill(&mut bytes);
        bytes
    }

    fn write_file(&mut self, blocks: u64) -> Result<()> {
        for _ in 0..blocks {
            self.tape.write(&self.block(self.tape.position()))?;
        }
        self.tape.write_filemark()
    }

    fn expect_record(&mut self, expected: Record) -> Result<()> {
        let at = self.tape.position();
        let mut bytes = Vec::new();
        expect(&format!("block {at}"), self.tape.read(&mut bytes)?, expected)?;
        if expected == Record::Data && bytes != self.block(at) {
            return Err(Error::failed(format!("block {at} reads back as other bytes ({} of them)", bytes.len())));
        }
        Ok(())
    }

    fn expect_records(&mut self, expected: &[Record]) -> Result<()> {
        for record in expected {
            self.expect_record(*record)?;
        }
        Ok(())
    }

    fn erase(&mut self) -> Result<String> {
        self.tape.start_afresh(self.block_size)?;
        self.tape.erase()?;
        expect("the end of the data", self.tape.seek_end()?, 0)?;
        self.expect_record(Record::EndOfData)?;
        Ok(String::new())
    }

    fn write_files(&mut self) -> Result<String> {
        self.write_file(3)?;
        self.write_file(2)?;
        self.tape.seek(0)?;
        expect("the end of the data", self.tape.seek_end()?, 7)?;
        Ok(format!("with blocks of {}", words::size(self.block_size as u64)))
    }

    fn read_files(&mut self) -> Result<String> {
        use Record::*;
        self.tape.seek(0)?;
        self.expect_records(&[Data, Data, Data, Filemark, Data, Data, Filemark, EndOfData, EndOfData])?;
        Ok(String::new())
    }

    fn seek_about(&mut self) -> Result<String> {
        for (block, record) in [(5, Record::Data), (1, Record::Data), (3, Record::Filemark), (9, Record::EndOfData)] {
            self.tape.seek(block)?;
            self.expect_record(record)?;
        }
        self.tape.seek(1)?;
        self.tape.skip_file()?;
        expect("the start of the second file", self.tape.position(), 4)?;
        Ok(String::new())
    }

    fn append(&mut self) -> Result<String> {
        self.tape.seek_end()?;
        self.write_file(1)?;
        self.tape.seek(5)?;
        self.expect_records(&[Record::Data, Record::Filemark, Record::Data, Record::Filemark])?;
        Ok(String::new())
    }

    fn overwrite(&mut self) -> Result<String> {
        self.tape.seek(4)?;
        self.write_file(1)?;
        self.tape.seek(0)?;
        expect("the end of the data", self.tape.seek_end()?, 6)?;
        Ok(String::new())
    }

    /// Writes `most` bytes. With no limit, it writes to the early warning and as far beyond that as a backup may.
    fn stream(&mut self, most: Option<u64>) -> Result<String> {
        let size = self.block_size as u64;
        let burst: Vec<u8> = (0..(1u64 << 20).div_ceil(size)).flat_map(|number| self.block(number)).collect();
        self.tape.seek(0)?;
        let started = Instant::now();
        let mut written = 0;
        while self.tape.room() == Room::Plenty && most.is_none_or(|most| written < most) {
            self.monitor.check()?;
            self.tape.write(&burst)?;
            written += burst.len() as u64;
        }
        if most.is_some() {
            self.tape.write_filemark()?;
            let bytes_per_second = (written as f64 / started.elapsed().as_secs_f64()) as u64;
            return Ok(format!("{}/s, written and flushed", words::size(bytes_per_second)));
        }
        self.write_file(NEEDED_PAST_WARNING / size)?;
        self.tape.seek(self.tape.position() - 2)?;
        self.expect_record(Record::Data)?;
        Ok(format!("the warning came after {}", words::size(written)))
    }
}
