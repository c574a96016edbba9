//! Whole sets through the real framing, on files and on the fake drive.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::device::fake::{Entry, Fake};
use super::packed::Packed;
use super::set_reader::Shelf;
use super::*;
use crate::error::Kind;
use crate::model::*;

const TAPE_BLOCK: usize = 8192;

/// Hands out media of one kind, and loads them again.
#[derive(Default)]
struct Rack {
    /// Files if there is one, else tapes.
    folder: Option<tempfile::TempDir>,
    /// In KiB for a file, in blocks for a tape.
    capacity: Option<usize>,
    tapes: Vec<Fake>,
    volumes: Vec<Volume>,
}

impl Rack {
    fn files(capacity: Option<usize>) -> Self {
        Self { folder: Some(tempfile::tempdir().unwrap()), capacity, ..Self::default() }
    }

    fn tapes(capacity: Option<usize>) -> Self {
        Self { capacity, tapes: vec![Fake::default()], ..Self::default() }
    }

    fn file(&self, sequence: u16) -> PathBuf {
        self.folder.as_ref().unwrap().path().join(format!("{sequence}.bkf"))
    }
}

impl Supply for Rack {
    fn mount(&mut self, previous: Option<&Volume>, _: &dyn Monitor) -> Result<Mounted> {
        let sequence = previous.map_or(1, |volume| volume.sequence + 1);
        let device: Box<dyn Device> = if self.folder.is_some() {
            Box::new(DiskFile::create(&self.file(sequence), self.capacity.map(|size| size as u64 * 1024))?)
        } else {
            self.tapes.resize_with(sequence.into(), Fake::default);
            self.tapes.last().unwrap().state().capacity = self.capacity;
            Box::new(self.tapes.last().unwrap().load(TAPE_BLOCK)?)
        };
        let label = Label::new(format!("M{sequence}"), "p", device.block_size() as u32)
            .after(previous.map(|volume| &volume.label));
        Ok(Mounted { device, label, after: None })
    }

    fn record(&mut self, volume: &Volume, _: Option<VolumeEnd>) -> Result<()> {
        self.volumes.truncate(usize::from(volume.sequence) - 1);
        self.volumes.push(volume.clone());
        Ok(())
    }
}

impl Shelf for Rack {
    fn load(&self, medium: &Medium) -> Result<Box<dyn Device>> {
        Ok(match self.folder {
            Some(_) => Box::new(DiskFile::open(&self.file(medium.label.sequence))?),
            None => Box::new(self.tapes[usize::from(medium.label.sequence) - 1].load(TAPE_BLOCK)?),
        })
    }
}

type Files = Vec<(String, Vec<u8>)>;

#[derive(Default)]
struct Collected(Files);

impl Sink for Collected {
    fn begin(&mut self, file: &FileInfo) -> Result<()> {
        self.0.push((file.name.clone(), Vec::new()));
        Ok(())
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.0.last_mut().unwrap().1.extend_from_slice(bytes);
        Ok(())
    }

    fn end(&mut self) -> Result<()> {
        Ok(())
    }
}

fn items(sizes: &[&[usize]]) -> Vec<Files> {
    let noise = |size: usize| {
        let mut bytes = vec![0; size];
        fastrand::Rng::with_seed(size as u64).fill(&mut bytes);
        bytes
    };
    sizes.iter().map(|sizes| sizes.iter().map(|size| (format!("d/f{size}"), noise(*size))).collect()).collect()
}

struct Written {
    set: SetOnMedia,
    packed: Vec<Packed>,
    manifest: Manifest,
}

fn write(rack: &mut Rack, items: &[Files], compression: Compression) -> Result<Written> {
    let (uuid, source, host) = (uuid::Uuid::new_v4(), "s".to_owned(), "h".to_owned());
    let head =
        SetHead { id: 1, uuid, source, engine: EngineKind::Sqlite, kind: BackupType::Full, started: now(), host };
    let (stream, digest) = (StreamName { signature: "x".into(), branch: 1 }, Digest([1; 32]));
    let buffer = rack.folder.is_none().then_some((64 << 10, Path::new("unused")));
    let mut set = OpenSet::begin(rack, &head, Style { compression, buffer }, &Silent)?;
    let ((), packed) = set.pack(|packer| {
        for files in items {
            packer.begin_base();
            for (name, bytes) in files {
                packer.begin(&FileInfo { name: name.clone(), size: bytes.len() as u64, modified: now() })?;
                packer.write(bytes)?;
                packer.end()?;
            }
            let base =
                Base { database: "d".into(), stream: stream.clone(), start: 1, ready: 1, digest, detail: 0.into() };
            packer.end_base(&Anchor { base, closed: None, logged: true, members: Vec::new() })?;
        }
        Ok(())
    })?;
    let point = Generation {
        stream,
        number: 1,
        digest,
        parent: None,
        closed: now(),
        logged: true,
        members: vec![],
        unread: vec![],
        extent: None,
        forks: vec![],
        detail: Default::default(),
    };
    let manifest = Manifest {
        format: 1,
        set: head.clone(),
        finished: now(),
        point,
        items: vec![],
        volumes: vec![],
        truncates: None,
    };
    set.close(&manifest)?;
    let medium = |volume: &Volume| {
        (volume.clone(), Medium { id: volume.sequence.into(), ..Medium::new(volume.label.clone(), None, None) })
    };
    Ok(Written {
        set: SetOnMedia { uuid, engine: head.engine, volumes: rack.volumes.iter().map(medium).collect() },
        packed,
        manifest,
    })
}

impl Written {
    fn read(&self, rack: &Rack) -> Vec<Result<Files>> {
        let mut reader = SetReader::new(rack);
        let item = |(position, packed): (u32, &Packed)| {
            let mut files = Collected::default();
            reader.read_item(&self.set, position, packed.place, &mut files, &Silent).map(|()| files.0)
        };
        (0..).zip(&self.packed).map(item).collect()
    }

    /// By the catalog's places, by the manifest, and by salvage.
    #[track_caller]
    fn assert_whole(&self, rack: &Rack, items: &[Files]) {
        let context = rack.capacity;
        assert!(self.read(rack).into_iter().map(Result::unwrap).eq(items.iter().cloned()), "{context:?}");
        assert_eq!(
            SetReader::new(rack).read_manifest(&self.set, &Silent).unwrap().as_ref(),
            Some(&self.manifest),
            "{context:?}"
        );
        let salvaged = SetReader::new(rack).salvage(&self.set, &Silent).unwrap();
        let found = salvaged.iter().map(|found| (found.item.place, found.item.size, found.item.stored));
        assert!(found.eq(self.packed.iter().map(|packed| (packed.place, packed.size, packed.stored))), "{context:?}");
    }

    /// How many items are lost. The others have to be right.
    #[track_caller]
    fn losses(&self, rack: &Rack, items: &[Files]) -> usize {
        let is_lost = |(outcome, files): &(Result<Files>, &Files)| match outcome {
            Ok(found) => found != *files && panic!("wrong data"),
            Err(error) => error.kind == Kind::Damaged || panic!("{error}"),
        };
        self.read(rack).into_iter().zip(items).filter(is_lost).count()
    }
}

/// Small media of ours, whole and spanned, as seeds for mutation.
pub fn sample_media() -> Vec<Vec<u8>> {
    let mut media = Vec::new();
    for (compression, sizes) in [(Compression::Zstd, [900, 0]), (Compression::None, [30_000, 5])] {
        let mut rack = Rack::files(Some(32));
        write(&mut rack, &items(&[&sizes]), compression).unwrap();
        media.extend(rack.volumes.iter().map(|volume| std::fs::read(rack.file(volume.sequence)).unwrap()));
    }
    media
}

const BOTH: [Compression; 2] = [Compression::Zstd, Compression::None];

#[test]
fn files_around_the_part_size_come_back() {
    let part = private::PART_SIZE;
    let items = items(&[&[0, 1, part - 1], &[part, part + 1], &[2 * part + 5, 0]]);
    for compression in BOTH {
        let mut rack = Rack::files(None);
        write(&mut rack, &items, compression).unwrap().assert_whole(&rack, &items);
    }
}

#[test]
fn the_volume_boundary_at_every_block_of_a_file_set_restores() {
    let items = items(&[&[70_000, 3], &[0], &[21_000, 1000, 1024], &[40_001]]);
    for (compression, capacity) in
        BOTH.into_iter().flat_map(|compression| (32..170).map(move |size| (compression, size)))
    {
        let mut rack = Rack::files(Some(capacity));
        write(&mut rack, &items, compression).unwrap().assert_whole(&rack, &items);
        let size = |volume: &Volume| std::fs::metadata(rack.file(volume.sequence)).unwrap().len();
        assert!(rack.volumes.iter().all(|volume| size(volume) <= capacity as u64 * 1024), "{capacity}");
    }
}

#[test]
fn the_early_warning_at_every_block_of_a_tape_set_restores() {
    // Large enough to leave the writer's own buffer several times.
    let items = items(&[&[600_000, 3], &[0], &[500_000, 1024], &[1_100_000], &[9]]);
    let mut counts = BTreeSet::new();
    for capacity in 1..285 {
        let mut rack = Rack::tapes(Some(capacity));
        write(&mut rack, &items, BOTH[capacity % 2]).unwrap().assert_whole(&rack, &items);
        counts.insert(rack.volumes.len().min(3));
    }
    assert_eq!(counts, BTreeSet::from([1, 2, 3]));
}

#[test]
fn a_large_plain_file_is_cut_soon_after_the_warning() {
    let items = items(&[&[30 << 20]]);
    let mut rack = Rack::tapes(Some(1000));
    write(&mut rack, &items, Compression::None).unwrap().assert_whole(&rack, &items);
    assert!(
        rack.tapes.len() > 2 && rack.tapes.iter().all(|tape| tape.state().tape.len() < 1000 + (12 << 20) / TAPE_BLOCK)
    );
}

#[test]
fn a_set_that_was_reported_written_survives_the_loss_of_the_drive_s_buffer() {
    let items = items(&[&[20_000], &[9000]]);
    let mut outcomes = BTreeSet::new();
    for calls in 0..60 {
        let mut rack = Rack::tapes(None);
        rack.tapes[0].state().calls_left = Some(calls);
        let outcome = write(&mut rack, &items, Compression::Zstd);
        let mut state = rack.tapes[0].state();
        (state.buffer, state.calls_left) = (Vec::new(), None);
        drop(state);
        outcome.iter().for_each(|written| written.assert_whole(&rack, &items));
        outcomes.insert(outcome.is_ok());
    }
    assert_eq!(outcomes.len(), 2);
}

#[test]
fn a_write_error_that_comes_late_still_fails_the_set() {
    let items = items(&[&[20_000], &[9000]]);
    let mut rack = Rack::tapes(None);
    write(&mut rack, &items, Compression::Zstd).unwrap();
    let length = rack.tapes[0].state().tape.len();
    for block in 0..length {
        let mut rack = Rack::tapes(None);
        rack.tapes[0].state().unwritable = Some(block);
        assert_eq!(
            write(&mut rack, &items, Compression::Zstd).err().map(|error| error.kind),
            Some(Kind::Damaged),
            "{block}"
        );
    }
}

#[test]
fn a_bad_block_or_a_cut_anywhere_on_a_tape_never_gives_wrong_data() {
    let items = items(&[&[20_000], &[15_000], &[18_000]]);
    let mut rack = Rack::tapes(None);
    let written = write(&mut rack, &items, Compression::None).unwrap();
    let sound = rack.tapes[0].state().tape.clone();
    for block in 0..sound.len() {
        rack.tapes[0].state().tape = sound.clone();
        rack.tapes[0].state().tape[block] = Entry::Bad { moves_on: block % 2 == 0 };
        assert!(written.losses(&rack, &items) <= 2, "{block}");
        rack.tapes[0].state().tape = sound[..block].to_vec();
        let whole = items.len() - written.losses(&rack, &items);
        let salvaged = SetReader::new(&rack).salvage(&written.set, &Silent).unwrap().len();
        assert!(salvaged <= whole && whole <= salvaged + 1, "{block}");
    }
}

#[test]
fn a_scan_reads_the_ends_of_a_set_and_not_its_data() {
    let mut rack = Rack::tapes(None);
    let written = write(&mut rack, &items(&[&[2_000_000]]), Compression::Zstd).unwrap();
    let mut tape = rack.tapes[0].load(TAPE_BLOCK).unwrap();
    let mut reader = SetReader::on(&rack, &written.set.volumes[0].1, &mut tape).unwrap();
    let Ending::Closed { manifest, .. } = reader.find_sets(2, &Silent).unwrap().volumes[0].ending else {
        panic!("not closed")
    };
    assert_eq!(reader.read_manifest_at(&written.set, manifest, &Silent).unwrap(), written.manifest);
    assert!(rack.tapes[0].state().blocks_read < 10);
}

#[test]
fn a_flipped_byte_costs_one_item_at_most_and_never_gives_wrong_data() {
    let items = items(&[&[1500], &[700, 20], &[900]]);
    for compression in BOTH {
        let mut rack = Rack::files(None);
        let written = write(&mut rack, &items, compression).unwrap();
        let sound = std::fs::read(rack.file(1)).unwrap();
        let flip = |at: usize| {
            let mut bytes = sound.clone();
            bytes[at] ^= 0x40;
            std::fs::write(rack.file(1), bytes).unwrap();
            written.losses(&rack, &items)
        };
        assert_eq!((0..sound.len()).step_by(11).map(flip).collect::<BTreeSet<_>>(), BTreeSet::from([0, 1]));
    }
}

#[test]
fn a_cut_file_has_no_manifest() {
    let mut rack = Rack::files(None);
    let written = write(&mut rack, &items(&[&[5000]]), Compression::Zstd).unwrap();
    let whole = std::fs::read(rack.file(1)).unwrap();
    for length in (0..whole.len() - 2048).step_by(512) {
        std::fs::write(rack.file(1), &whole[..length]).unwrap();
        assert!(!matches!(SetReader::new(&rack).read_manifest(&written.set, &Silent), Ok(Some(_))), "{length}");
    }
}
