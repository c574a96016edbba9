//! Whole sets through the real framing.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::pack::Packed;
use super::*;
use crate::error::Kind;
use crate::model::*;

struct Folder {
    path: tempfile::TempDir,
    capacity: Option<u64>,
    labels: Vec<Label>,
    volumes: Vec<Volume>,
}

impl Folder {
    fn file(&self, id: MediumId) -> PathBuf {
        self.path.path().join(format!("{id}.bkf"))
    }
}

impl Supply for Folder {
    fn mount(&mut self, sequence: u16, _: Option<&Label>) -> Result<Mounted> {
        let (name, pool) = (format!("M{sequence}"), "p".to_owned());
        let label =
            Label { name, uuid: uuid::Uuid::new_v4(), pool, created: now(), family: 7, sequence, block_size: 1024 };
        self.labels.push(label.clone());
        let device = Box::new(DiskFile::create(&self.file(sequence.into()), self.capacity)?);
        Ok(Mounted { device, medium: sequence.into(), label })
    }

    fn started(&mut self, volume: &Volume) -> Result<()> {
        self.volumes.push(volume.clone());
        Ok(())
    }
}

impl Shelf for Folder {
    fn load(&self, medium: &Medium) -> Result<Box<dyn Device>> {
        Ok(Box::new(DiskFile::open(&self.file(medium.id))?))
    }
}

#[derive(Default)]
struct Collected(Vec<(String, Vec<u8>)>);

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

type Files = Vec<(String, Vec<u8>)>;

fn noise(seed: u64, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn items(sizes: &[&[usize]]) -> Vec<Files> {
    let files =
        |sizes: &&[usize]| sizes.iter().map(|size| (format!("d/f{size}"), noise(*size as u64, *size))).collect();
    sizes.iter().map(files).collect()
}

fn write(
    items: &[Files],
    compression: Compression,
    capacity: Option<u64>,
) -> (Folder, SetOnMedia, Vec<Packed>, Manifest) {
    let mut folder = Folder { path: tempfile::tempdir().unwrap(), capacity, labels: Vec::new(), volumes: Vec::new() };
    let (uuid, source, host) = (uuid::Uuid::new_v4(), "s".to_owned(), "h".to_owned());
    let head =
        SetHead { id: 1, uuid, source, engine: EngineKind::Sqlite, kind: BackupType::Full, started: now(), host };
    let mut set = OpenSet::begin(&mut folder, &head, compression).unwrap();
    let fill = |packer: &mut Packer| {
        for files in items {
            packer.begin_base();
            for (name, bytes) in files {
                packer.begin(&FileInfo { name: name.clone(), size: bytes.len() as u64, modified: now() })?;
                packer.write(bytes)?;
                packer.end()?;
            }
        }
        Ok(())
    };
    let ((), packed) = set.pack(fill).unwrap();
    let stream = StreamName { signature: "x".into(), branch: 1 };
    let point = Generation {
        stream,
        number: 1,
        digest: Digest([1; 32]),
        parent: None,
        closed: now(),
        logged: true,
        members: vec![],
    };
    let manifest =
        Manifest { format: 1, set: head.clone(), finished: now(), point, items: Vec::new(), truncates: None };
    set.close(&manifest).unwrap();
    let medium = |(volume, label): (&Volume, &Label)| {
        (
            volume.clone(),
            Medium { id: volume.medium, label: label.clone(), file: None, state: MediumState::Good, note: None },
        )
    };
    let set = SetOnMedia { uuid, volumes: folder.volumes.iter().zip(&folder.labels).map(medium).collect() };
    (folder, set, packed, manifest)
}

fn read(folder: &Folder, set: &SetOnMedia, packed: &[Packed]) -> Vec<Result<Files>> {
    let mut reader = SetReader::new(folder);
    let item = |(position, packed): (u32, &Packed)| {
        let mut files = Collected::default();
        reader.read_item(set, position, packed.place, &mut files, &Silent).map(|()| files.0)
    };
    (0..).zip(packed).map(item).collect()
}

#[test]
fn files_around_the_part_size_come_back() {
    let part = private::PART_SIZE;
    let items = items(&[&[0, 1, part - 1], &[part, part + 1], &[2 * part + 5, 0]]);
    for compression in [Compression::Zstd, Compression::None] {
        let (folder, set, packed, manifest) = write(&items, compression, None);
        assert!(read(&folder, &set, &packed).into_iter().map(Result::unwrap).eq(items.clone()));
        assert_eq!(SetReader::new(&folder).read_manifest(&set, &Silent).unwrap(), Some(manifest));
    }
}

#[test]
fn every_volume_size_restores_and_is_kept_to() {
    let items = items(&[&[70_000, 3], &[0], &[21_000, 1000, 1024], &[40_001]]);
    for compression in [Compression::Zstd, Compression::None] {
        for capacity in (32 << 10..160 << 10).step_by(1024) {
            let (folder, set, packed, manifest) = write(&items, compression, Some(capacity));
            assert!(read(&folder, &set, &packed).into_iter().map(Result::unwrap).eq(items.clone()), "{capacity}");
            assert_eq!(SetReader::new(&folder).read_manifest(&set, &Silent).unwrap(), Some(manifest));
            for volume in &folder.volumes {
                assert!(std::fs::metadata(folder.file(volume.medium)).unwrap().len() <= capacity, "{capacity}");
            }
        }
    }
}

#[test]
fn a_flipped_byte_costs_one_item_at_most_and_never_gives_wrong_data() {
    let items = items(&[&[1500], &[700, 20], &[900]]);
    for compression in [Compression::Zstd, Compression::None] {
        let (folder, set, packed, _) = write(&items, compression, None);
        let sound = std::fs::read(folder.file(1)).unwrap();
        let mut losses: BTreeMap<usize, usize> = BTreeMap::new();
        for at in (0..sound.len()).step_by(7) {
            let mut bytes = sound.clone();
            bytes[at] ^= 0x40;
            std::fs::write(folder.file(1), bytes).unwrap();
            let mut lost = 0;
            for (outcome, files) in read(&folder, &set, &packed).into_iter().zip(&items) {
                match outcome {
                    Ok(found) => assert!(found == *files, "byte {at}"),
                    Err(error) => {
                        assert_eq!(error.kind, Kind::Damaged, "byte {at}: {error}");
                        lost += 1;
                    }
                }
            }
            *losses.entry(lost).or_default() += 1;
        }
        assert_eq!(losses.keys().collect::<Vec<_>>(), [&0, &1]);
    }
}

#[test]
fn a_cut_medium_has_no_manifest() {
    let (folder, set, _, _) = write(&items(&[&[5000]]), Compression::Zstd, None);
    let whole = std::fs::read(folder.file(1)).unwrap();
    for length in (0..whole.len() - 2048).step_by(512) {
        std::fs::write(folder.file(1), &whole[..length]).unwrap();
        assert!(!matches!(SetReader::new(&folder).read_manifest(&set, &Silent), Ok(Some(_))), "{length}");
    }
}
