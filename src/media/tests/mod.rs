//! Whole sets through the real framing, on files and on the fake drive.

mod encrypted;
mod framing;
mod parity;

use std::path::PathBuf;

use super::device::fake::{Entry, Fake};
use super::item_extent::Packed;
use super::read::loader::MediaLoader;
use super::*;
use crate::error::Kind;
use crate::model::*;

const TAPE_BLOCK: usize = 8192;

/// Hands out media of one kind, and loads them again.
#[derive(Default)]
struct Rack {
    /// The media are files in this folder if it is set, and otherwise tapes.
    folder: Option<tempfile::TempDir>,
    /// In KiB for a file, in blocks for a tape.
    capacity: Option<usize>,
    tapes: Vec<Fake>,
    volumes: Vec<Volume>,
    parity: Option<u16>,
    recipients: Vec<String>,
    keys: Keyring,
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

impl MediaAllocator for Rack {
    fn mount(&mut self, previous: Option<&Volume>, _: &dyn Monitor) -> Result<LoadedMedium> {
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
        Ok(LoadedMedium { device, label, after: None })
    }

    fn record(&mut self, volume: &Volume, _: Option<VolumeEnd>) -> Result<()> {
        self.volumes.truncate(usize::from(volume.sequence) - 1);
        self.volumes.push(volume.clone());
        Ok(())
    }
}

impl MediaLoader for Rack {
    fn keys(&self) -> &Keyring {
        &self.keys
    }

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
    let head = SetHead {
        id: 1,
        uuid: uuid::Uuid::new_v4(),
        source: "s".to_owned(),
        engine: EngineKind::Sqlite,
        kind: BackupType::Full,
        started: now(),
        host: "h".to_owned(),
        owner: Default::default(),
        recipients: rack.recipients.clone(),
        replica: None,
        followed: false,
    };
    let stream = StreamName { signature: "x".into(), branch: 1 };
    let digest = Digest([1; 32]);
    let buffer = rack.folder.is_none().then_some((64 << 10, Path::new("unused")));
    let parity = rack.parity;
    let mut set = OpenSet::begin(rack, &head, Style { compression, parity, buffer }, &Silent)?;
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
        span: None,
        piece: None,
    };
    let manifest = Manifest {
        format: 1,
        set: head.clone(),
        finished: now(),
        point,
        items: vec![],
        volumes: vec![],
        succeeds: Vec::new(),
        truncates: None,
    };
    set.close(&manifest)?;
    let with_medium = |volume: &Volume| {
        let medium = Medium::new(volume.label.clone(), Location::Cartridge, None);
        (volume.clone(), Medium { id: volume.sequence.into(), ..medium })
    };
    Ok(Written { set: SetOnMedia::new(&head, rack.volumes.iter().map(with_medium).collect()), packed, manifest })
}

impl Written {
    fn read(&self, rack: &Rack) -> Vec<Result<Files>> {
        let mut reader = SetReader::new(rack);
        let item = |(position, packed): (u32, &Packed)| {
            let mut files = Collected::default();
            let portion = Portion::of_database(position, packed.place);
            reader.read_item(&self.set, portion, &Spool::default(), &mut files, &Silent)?.into_result()?;
            Ok(files.0)
        };
        (0..).zip(&self.packed).map(item).collect()
    }

    /// Asserts that all is found: by the catalog's places, by the manifest, and by salvage.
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
        let found = salvaged.items.iter().map(|found| (found.item.place, found.item.size, found.item.stored));
        assert!(found.eq(self.packed.iter().map(|packed| (packed.place, packed.size, packed.stored))), "{context:?}");
    }

    /// How many items are lost. The others have to be right.
    #[track_caller]
    fn losses(&self, rack: &Rack, items: &[Files]) -> usize {
        let mut lost = 0;
        for (outcome, expected) in self.read(rack).into_iter().zip(items) {
            match outcome {
                Ok(files) => assert!(files == *expected, "wrong data"),
                Err(error) => {
                    assert!(error.kind == Kind::Damaged, "{error}");
                    lost += 1;
                }
            }
        }
        lost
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

const COMPRESSIONS: [Compression; 2] = [Compression::Zstd, Compression::None];
