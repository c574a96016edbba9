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

struct Bench<'a> {
    tape: &'a mut Tape,
    block_size: usize,
    monitor: &'a dyn Monitor,
}

type Step = fn(&mut Bench) -> Result<String>;

/// Destroys what is on the cartridge, and leaves it blank. Stops at the first check that fails, since each
/// builds on the one before. With `fill` it writes to the end of the tape, which takes hours.
pub fn test_drive(tape: &mut Tape, block_size: usize, fill: bool, monitor: &dyn Monitor) -> Result<Vec<Check>> {
    let steps: [(&str, Step); 8] = [
        ("erasing leaves a blank tape", |bench| bench.erase()),
        ("positions count blocks and filemarks", |bench| bench.write_files()),
        ("blocks and filemarks read back", |bench| bench.read_files()),
        ("seeking is exact", |bench| bench.seek_about()),
        ("a set can be appended at the end of the data", |bench| bench.append()),
        ("a write ends the data", |bench| bench.overwrite()),
        ("the drive streams", |bench| bench.stream(Some(SPEED_SAMPLE))),
        ("there is room to finish after the early warning", |bench| bench.stream(None)),
    ];
    let mut bench = Bench { tape, block_size, monitor };
    let mut checks = Vec::new();
    for (name, step) in steps.into_iter().take(if fill { 8 } else { 7 }) {
        monitor.task(&format!("Checking that {name}"), None);
        match step(&mut bench) {
            Ok(detail) => checks.push(Check { name, passed: true, detail }),
            Err(error) if error.kind == Kind::Cancelled => return Err(error),
            Err(error) => {
                checks.push(Check { name, passed: false, detail: error.message });
                return Ok(checks);
            }
        }
    }
    bench.erase().map(|_| checks)
}

fn expect<T: PartialEq + std::fmt::Debug>(what: &str, found: T, expected: T) -> Result<()> {
    if found == expected { Ok(()) } else { Err(Error::failed(format!("{what} is {found:?}, not {expected:?}"))) }
}

impl Bench<'_> {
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
        let (at, mut bytes) = (self.tape.position(), Vec::new());
        expect(&format!("block {at}"), self.tape.read(&mut bytes)?, expected)?;
        if expected == Record::Data && bytes != self.block(at) {
            return Err(Error::failed(format!("block {at} reads back as other bytes ({} of them)", bytes.len())));
        }
        Ok(())
    }

    fn erase(&mut self) -> Result<String> {
        self.tape.start_afresh(self.block_size)?;
        self.tape.erase()?;
        expect("the end of the data", self.tape.seek_end()?, 0)?;
        self.expect_record(Record::EndOfData).map(|()| String::new())
    }

    fn write_files(&mut self) -> Result<String> {
        self.write_file(3)?;
        self.write_file(2)?;
        self.tape.seek(0)?;
        expect("the end of the data", self.tape.seek_end()?, 7)
            .map(|()| format!("with blocks of {}", words::size(self.block_size as u64)))
    }

    fn read_files(&mut self) -> Result<String> {
        use Record::*;
        self.tape.seek(0)?;
        [Data, Data, Data, Filemark, Data, Data, Filemark, EndOfData, EndOfData]
            .into_iter()
            .try_for_each(|record| self.expect_record(record))?;
        Ok(String::new())
    }

    fn seek_about(&mut self) -> Result<String> {
        for (block, record) in [(5, Record::Data), (1, Record::Data), (3, Record::Filemark), (9, Record::EndOfData)] {
            self.tape.seek(block)?;
            self.expect_record(record)?;
        }
        self.tape.seek(1)?;
        self.tape.skip_file()?;
        expect("the start of the second file", self.tape.position(), 4).map(|()| String::new())
    }

    fn append(&mut self) -> Result<String> {
        self.tape.seek_end()?;
        self.write_file(1)?;
        self.tape.seek(5)?;
        [Record::Data, Record::Filemark, Record::Data, Record::Filemark]
            .into_iter()
            .try_for_each(|record| self.expect_record(record))?;
        Ok(String::new())
    }

    fn overwrite(&mut self) -> Result<String> {
        self.tape.seek(4)?;
        self.write_file(1)?;
        self.tape.seek(0)?;
        expect("the end of the data", self.tape.seek_end()?, 6).map(|()| String::new())
    }

    /// Writes so many bytes, or to the early warning and as far beyond as a backup may.
    fn stream(&mut self, most: Option<u64>) -> Result<String> {
        let size = self.block_size as u64;
        let burst: Vec<u8> = (0..(1u64 << 20).div_ceil(size)).flat_map(|number| self.block(number)).collect();
        self.tape.seek(0)?;
        let (started, mut written) = (Instant::now(), 0);
        while self.tape.room() == Room::Plenty && most.is_none_or(|most| written < most) {
            self.monitor.check()?;
            self.tape.write(&burst)?;
            written += burst.len() as u64;
        }
        if most.is_some() {
            self.tape.write_filemark()?;
            return Ok(format!(
                "{}/s, written and flushed",
                words::size((written as f64 / started.elapsed().as_secs_f64()) as u64)
            ));
        }
        self.write_file(NEEDED_PAST_WARNING / size)?;
        self.tape.seek(self.tape.position() - 2)?;
        self.expect_record(Record::Data).map(|()| format!("the warning came after {}", words::size(written)))
    }
}
