//! What every device has to do, and what only a tape can get wrong.

use std::path::Path;

use super::fake::{Entry, Fake};
use super::*;

/// Makes a blank medium of one kind, and loads it again.
pub trait Rig {
    fn blank(&self) -> Box<dyn Device>;
    fn reload(&self) -> Box<dyn Device>;
}

fn blocks(device: &dyn Device, fills: &[u8]) -> Vec<u8> {
    fills.iter().flat_map(|fill| vec![*fill; device.block_size()]).collect()
}

/// Everything from here to the end of the data, and where the filemarks were.
fn rest(device: &mut dyn Device) -> (Vec<u8>, Vec<u64>) {
    let mut bytes = Vec::new();
    let mut marks = Vec::new();
    loop {
        match device.read(&mut bytes).unwrap() {
            Record::Data => {}
            Record::Filemark => marks.push(device.position() - 1),
            Record::EndOfData => return (bytes, marks),
            Record::Unreadable(_) => panic!("unreadable at {}", device.position()),
        }
    }
}

pub fn conforms(rig: &dyn Rig) {
    let mut device = rig.blank();
    // The blocks that a filemark takes: one on tape, and none where filemarks are soft.
    let mark = u64::from(device.length().is_none());
    assert_eq!((rest(&mut *device), device.seek_end().unwrap()), ((vec![], vec![]), 0));
    device.write(&blocks(&*device, &[1, 2, 3])).unwrap();
    device.write_filemark().unwrap();
    device.write(&blocks(&*device, &[4, 5])).unwrap();
    device.write_filemark().unwrap();
    assert_eq!((device.position(), device.room()), (5 + 2 * mark, Room::Plenty));
    device.finish().unwrap();

    let mut device = rig.reload();
    assert_eq!(rest(&mut *device), (blocks(&*device, &[1, 2, 3, 4, 5]), if mark == 1 { vec![3, 6] } else { vec![] }));
    assert_eq!(device.read(&mut Vec::new()).unwrap(), Record::EndOfData, "the end stays the end");
    for (block, fills) in [(4 + mark, &[5][..]), (1, &[2, 3, 4, 5]), (99, &[])] {
        device.seek(block).unwrap();
        assert_eq!(rest(&mut *device).0, blocks(&*device, fills), "from block {block}");
    }
    device.seek(1).unwrap();
    assert_eq!((device.skip_file().unwrap(), device.position()), (mark == 1, 1 + 3 * mark));

    assert_eq!(device.seek_end().unwrap(), 5 + 2 * mark);
    device.write(&blocks(&*device, &[6])).unwrap();
    device.finish().unwrap();
    let mut device = rig.reload();
    assert_eq!(rest(&mut *device).0, blocks(&*device, &[1, 2, 3, 4, 5, 6]), "appended");

    device.seek(2).unwrap();
    device.write(&blocks(&*device, &[7])).unwrap();
    device.finish().unwrap();
    let mut device = rig.reload();
    assert_eq!(rest(&mut *device), (blocks(&*device, &[1, 2, 7]), vec![]), "a write ends the data");
}

impl Rig for tempfile::TempDir {
    fn blank(&self) -> Box<dyn Device> {
        Box::new(DiskFile::create(&self.path().join("m.bkf"), None).unwrap())
    }

    fn reload(&self) -> Box<dyn Device> {
        Box::new(DiskFile::open_to_append(&self.path().join("m.bkf"), None).unwrap())
    }
}

impl Rig for Fake {
    fn blank(&self) -> Box<dyn Device> {
        Box::new(self.load(2 << 20).unwrap())
    }

    /// Loads with the wrong block size, so that the right one has to be found from the medium.
    fn reload(&self) -> Box<dyn Device> {
        Box::new(self.load(1024).unwrap())
    }
}

struct RealDrive;

impl RealDrive {
    fn load(block_size: usize) -> Tape {
        let path = std::env::var("TAPE").expect("this test runs inside the tape lab");
        Tape::new(Box::new(St::open(Path::new(&path), true).unwrap()), Path::new(&path), block_size).unwrap()
    }
}

impl Rig for RealDrive {
    fn blank(&self) -> Box<dyn Device> {
        Box::new(Self::load(2 << 20))
    }

    fn reload(&self) -> Box<dyn Device> {
        Box::new(Self::load(1024))
    }
}

#[test]
fn a_disk_file_conforms() {
    conforms(&tempfile::tempdir().unwrap());
}

#[test]
fn the_fake_drive_conforms() {
    conforms(&Fake::default());
}

#[test]
#[ignore = "needs QEMU"]
fn the_st_driver_conforms() {
    if std::env::var_os("LASTSET_IN_LAB").is_some() {
        return conforms(&RealDrive);
    }
    let script = "mtx load 1 && LASTSET_IN_LAB=1 \"$0\" --ignored the_st_driver_conforms";
    let folder = tempfile::tempdir().unwrap();
    let mut lab = std::process::Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/tape-lab/tape-lab"));
    let output = lab
        .args(["--", "sh", "-c", script])
        .arg(std::env::current_exe().unwrap())
        .current_dir(&folder)
        .output()
        .unwrap();
    assert!(output.status.success() && String::from_utf8_lossy(&output.stdout).contains("1 passed"), "{output:?}");
}

#[test]
fn a_read_error_is_never_a_blank_tape_or_the_end() {
    for moves_on in [true, false] {
        let fake = Fake::default();
        fake.state().tape = vec![Entry::Bad { moves_on }, Entry::Block(vec![1; 512]), Entry::Bad { moves_on }];
        let mut tape = fake.load(1024).unwrap();
        let records: Vec<Record> = (0..4).map(|_| tape.read(&mut Vec::new()).unwrap()).collect();
        assert_eq!(records, [Record::Unreadable(1024), Record::Data, Record::Unreadable(512), Record::EndOfData]);
    }
}

#[test]
fn past_the_early_warning_each_block_is_written_once() {
    let fake = Fake::default();
    fake.state().capacity = Some(3);
    let mut tape: Box<dyn Device> = Box::new(fake.load(1024).unwrap());
    let written = blocks(&*tape, &[1, 2, 3, 4, 5, 6, 7]);
    tape.write(&written).unwrap();
    assert_eq!(tape.room(), Room::Warned(Tape::ALLOWANCE - 3 * 1024));
    tape.finish().unwrap();
    assert_eq!(rest(&mut fake.load(1024).unwrap()).0, written);
}

#[test]
fn a_cartridge_swapped_in_mid_write_is_left_as_it_was() {
    let fake = Fake::default();
    let mut tape = fake.load(1024).unwrap();
    tape.write(&[1; 1024]).unwrap();
    let precious = vec![Entry::Block(vec![9; 1024]), Entry::Filemark];
    fake.swap(precious.clone());
    assert!(tape.write(&[2; 1024]).is_err() && tape.write(&[2; 1024]).is_err() && tape.write_filemark().is_err());
    drop(tape);
    assert_eq!(fake.state().tape, precious);
}
