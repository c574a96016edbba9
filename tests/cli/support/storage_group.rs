//! Writes ESE files by the format's rules, as an engine would that does nothing but number its transactions.
//!
//! Each transaction is one segment of a log. A database page names the last one that has reached the database.

use std::fs;
use std::path::Path;

use super::site::Site;

const PAGE: usize = 4096;
const SECTORS: usize = 12;

fn put(bytes: &mut [u8], offset: usize, value: &[u8]) {
    bytes[offset..offset + value.len()].copy_from_slice(value);
}

fn word(bytes: &[u8], offset: usize) -> u32 {
    u32::from_le_bytes(bytes[offset..offset + 4].try_into().unwrap())
}

fn xor(bytes: &[u8]) -> u32 {
    (0..bytes.len()).step_by(4).fold(0, |sum, at| sum ^ word(bytes, at))
}

/// Builds a page from these offsets and values, and gives it the plain XOR checksum.
fn checksummed_page(fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut page = vec![0; PAGE];
    for (offset, value) in fields {
        put(&mut page, *offset, value);
    }
    let sum = 0x89AB_CDEF ^ xor(&page);
    put(&mut page, 0, &sum.to_le_bytes());
    page
}

/// Computes ESE's error-correcting checksum, bit by bit, for the block with this number.
fn correcting_sum(block: &[u8], number: u32) -> u64 {
    let ones: Vec<u64> =
        (0..block.len() as u64 * 8).filter(|bit| block[*bit as usize / 8] >> (bit % 8) & 1 == 1).collect();
    let low = ones.iter().fold(0, |all, bit| all ^ bit);
    let high = if ones.len().is_multiple_of(2) { low } else { low ^ (block.len() as u64 * 8 - 1) };
    high << 48 | low << 32 | u64::from(xor(block) ^ number)
}

fn time(minute: u32) -> [u8; 8] {
    [0, (minute % 60) as u8, (minute / 60) as u8, 4, 3, 124, 1, 0]
}

fn signature(number: u32) -> Vec<u8> {
    [&number.to_le_bytes()[..], &time(0), &[0; 16]].concat()
}

#[derive(Clone)]
pub struct Group {
    pub signature: u32,
    pub database_signature: u32,
    pub is_circular: bool,
    pub is_mounted: bool,
    /// The generation of the open log.
    pub generation: u32,
    /// When the open log and the one before it were created, in minutes.
    pub created: [u32; 2],
    segments: Vec<Vec<u8>>,
    previous_sum: u64,
    /// The number of the last transaction.
    pub last: u32,
    /// The last transaction that has reached the databases.
    flushed_transaction: u32,
    /// The generation that was open at the last flush.
    checkpoint: u32,
}

impl Group {
    /// Sets up source `sg1`, with the databases `priv1` and `pub1` in the folder `mdb`, and pool `disk`.
    pub fn create(site: &Site, source: &str) -> Self {
        let group = Self {
            signature: 7,
            database_signature: 100,
            is_circular: false,
            is_mounted: true,
            generation: 1,
            created: [1, 0],
            segments: Vec::new(),
            previous_sum: 0,
            last: 0,
            flushed_transaction: 0,
            checkpoint: 1,
        };
        fs::create_dir_all(site.path("mdb")).unwrap();
        group.save(site);
        let lines =
            "engine = 'ese'\ndatabases = ['mdb/priv1.edb', 'mdb/pub1.edb']\nlog_dir = 'mdb'\nlog_prefix = 'E00'";
        fs::write(
            site.path("lastset.toml"),
            format!("[sources.sg1]\n{lines}\n{source}\n[pools.disk]\nkind = 'disk'\npath = 'media'\n"),
        )
        .unwrap();
        site.ok("init");
        group
    }

    /// Adds a transaction to the open log, and returns its number.
    pub fn commit(&mut self, site: &Site) -> u32 {
        self.last += 1;
        let mut segment = vec![0; PAGE];
        let sector = self.segments.len() as u32 + 1;
        put(&mut segment, 8, &(u64::from(self.generation) << 32 | u64::from(sector) << 16).to_le_bytes());
        put(&mut segment, 40, &self.last.to_le_bytes());
        let sum = correcting_sum(&segment, sector);
        put(&mut segment, 0, &sum.to_le_bytes());
        self.segments.push(segment);
        self.save(site);
        self.last
    }

    /// Closes the open log.
    pub fn roll(&mut self, site: &Site) {
        fs::write(site.path(&format!("mdb/E00{:05X}.log", self.generation)), self.log()).unwrap();
        self.previous_sum =
            self.segments.drain(..).fold(0, |all, segment| all ^ u64::from_le_bytes(segment[..8].try_into().unwrap()));
        self.generation += 1;
        self.created = [self.created[0] + 1, self.created[0]];
        self.save(site);
    }

    /// Brings the databases up to date, and the checkpoint into the open log.
    pub fn flush(&mut self, site: &Site) {
        self.flushed_transaction = self.last;
        self.checkpoint = self.generation;
        self.save(site);
    }

    /// Commits a transaction, closes its log, and moves the checkpoint past it. Returns the transaction's number.
    pub fn step(&mut self, site: &Site) -> u32 {
        self.commit(site);
        self.roll(site);
        self.flush(site);
        self.last
    }

    fn log(&self) -> Vec<u8> {
        let name = b"C:\\mdbdata\\priv1.edb\0";
        let header = checksummed_page(&[
            (4, &self.generation.to_le_bytes()),
            (8, &[0, 16, 1, 0, SECTORS as u8, 0]),
            (16, &time(self.created[0])),
            (24, &time(self.created[1])),
            (32, &[8, 0, 0, 0, 0xA0, 0x0F]),
            (44, &signature(self.signature)),
            (72 + 522, &[self.is_circular.into()]),
            (648, &[13]),
            (653, &self.previous_sum.to_le_bytes()),
            (667, &[3]),
            (671, &[1, 0, name.len() as u8]),
            (671 + 64, name),
        ]);
        let mut log = [header, self.segments.concat()].concat();
        log.resize(SECTORS * PAGE, 0);
        log
    }

    fn database(&self, number: u32, is_streaming: bool) -> Vec<u8> {
        let required = if self.is_mounted { [self.checkpoint, self.generation] } else { [0, 0] };
        let header = checksummed_page(&[
            (4, &0x89AB_CDEFu32.to_le_bytes()),
            (8, &[0x20, 6, 0, 0, is_streaming.into()]),
            (24, &signature(self.database_signature + number)),
            (52, &[if self.is_mounted { 2 } else { 3 }]),
            (108, &signature(self.signature)),
            (208, &[4]),
            (252, &signature(200 + number)),
            (296, &required.map(u32::to_le_bytes).concat()),
        ]);
        let page = if is_streaming {
            vec![number as u8; PAGE]
        } else {
            checksummed_page(&[(4, &[1]), (100, &self.flushed_transaction.to_le_bytes())])
        };
        [header.clone(), header, page, vec![0; PAGE]].concat()
    }

    pub fn save(&self, site: &Site) {
        let write = |name: &str, bytes: &[u8]| fs::write(site.path("mdb").join(name), bytes).unwrap();
        for (number, name) in (0..).zip(["priv1", "pub1"]) {
            write(&format!("{name}.edb"), &self.database(number, false));
            write(&format!("{name}.stm"), &self.database(number, true));
        }
        write("E00.log", &self.log());
        let checkpoint =
            checksummed_page(&[(16, &self.checkpoint.to_le_bytes()), (20, &signature(self.signature)), (667, &[4])]);
        write("E00.chk", &checkpoint.repeat(2));
    }
}

/// The last transaction that replay would bring the databases in `folder` to, with the logs in `logs`.
pub fn replayed(folder: &Path, logs: &Path) -> u32 {
    let mut names: Vec<String> =
        fs::read_dir(logs).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.retain(|name| name.ends_with(".log"));
    // The open log is replayed last.
    names.sort_by_key(|name| (name == "E00.log", name.clone()));
    let mut transactions = Vec::new();
    for name in &names {
        let log = fs::read(logs.join(name)).unwrap();
        transactions.extend(log.chunks(PAGE).skip(1).map(|segment| word(segment, 40)));
    }
    let replay = |database: &str| {
        let mut last = word(&fs::read(folder.join(database)).unwrap(), 2 * PAGE + 100);
        for &next in &transactions {
            assert!(next <= last + 1, "transaction {next} comes after {last}");
            last = last.max(next);
        }
        last
    };
    let first = replay("priv1.edb");
    let second = replay("pub1.edb");
    assert_eq!(first, second);
    first
}
