//! Other programs' quirks, in archives put together byte by byte from the specification.

use super::*;
use crate::media::device::fake::{Entry as TapeEntry, Fake};
use crate::media::device::memory::Memory;
use crate::media::mtf::{Draft, StreamHeader};
use crate::media::tests::sample_media;
use crate::model::Silent;

#[derive(Default)]
struct Seen {
    data: Vec<u8>,
    /// The path and the contents of each file, and whether the file is sound.
    files: Vec<(String, Vec<u8>, bool)>,
    losses: Vec<String>,
}

impl Visitor for Seen {
    fn wants_data(&self) -> bool {
        true
    }

    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.data.resize(offset as usize, 0);
        self.data.extend_from_slice(bytes);
        Ok(())
    }

    fn found(&mut self, found: Found) -> Result<()> {
        match found {
            Found::File(file) => {
                self.data.resize(file.size as usize, 0);
                self.files.push((file.path.to_string(), std::mem::take(&mut self.data), file.flaw.is_none()));
            }
            Found::Loss(loss) => self.losses.push(loss),
            _ => {}
        }
        Ok(())
    }
}

impl Seen {
    fn sound(&self) -> Vec<(&str, &[u8])> {
        self.files.iter().filter(|file| file.2).map(|(path, data, _)| (path.as_str(), &data[..])).collect()
    }
}

fn read_devices(media: Vec<Box<dyn Device>>) -> Seen {
    let mut seen = Seen::default();
    let mut archive = Archive::new(&mut seen, encoding_rs::WINDOWS_1252, &Silent);
    for mut device in media {
        assert!(archive.read(&mut *device).unwrap());
    }
    archive.finish().unwrap();
    seen
}

fn read(media: &[&[u8]]) -> Seen {
    read_devices(media.iter().map(|bytes| Memory::holding(bytes)).collect())
}

#[derive(Clone, Default)]
struct Builder {
    bytes: Vec<u8>,
    /// The offset of logical address 0.
    origin: i64,
    control_id: u32,
}

impl Builder {
    /// A label, and the start of set 1 on `C:`, with no filemark between them.
    fn begin() -> Self {
        Self::default().block(Draft::new(Id::TAPE, 94).put(84, &[0, 4])).pad().set(1)
    }

    fn set(mut self, number: u8) -> Self {
        self.origin = self.bytes.len() as i64;
        self.control_id = 0;
        self.block(Draft::new(Id::SSET, 98).put(62, &[number]))
            .pad()
            .block(Draft::new(Id::VOLB, 73).text(56, "C:"))
            .pad()
    }

    fn block(mut self, draft: Draft) -> Self {
        self.bytes.extend(draft.encode((self.bytes.len() as i64 - self.origin) as u64 / 1024, self.control_id));
        self.control_id += 1;
        self
    }

    fn folder(self, id: u8, path: &str) -> Self {
        self.block(Draft::new(Id::DIRB, 84).put(76, &[id]).text(80, path)).pad()
    }

    fn file(self, folder: u8, name: &str) -> Self {
        self.block(Draft::new(Id::FILE, 88).put(76, &[folder]).text(84, name))
    }

    fn raw(mut self, header: StreamHeader, data: &[u8]) -> Self {
        self.bytes.extend(header.bytes().iter().chain(data));
        self
    }

    fn align(mut self, boundary: usize) -> Self {
        self.bytes.resize(self.bytes.len().next_multiple_of(boundary), 0);
        self
    }

    fn stream(self, id: &[u8; 4], media_attributes: u16, data: &[u8]) -> Self {
        self.align(4).raw(StreamHeader { media_attributes, ..StreamHeader::new(Id(*id), data.len() as u64) }, data)
    }

    fn pad(self) -> Self {
        let data = self.bytes.len().next_multiple_of(4) + 22;
        self.stream(b"SPAD", 0, &vec![0; data.next_multiple_of(1024) - data])
    }

    fn plain(self, folder: u8, name: &str, data: &[u8]) -> Self {
        self.file(folder, name).stream(b"STAN", 0, data).pad()
    }

    fn end(self) -> Self {
        self.block(Draft::new(Id::ESET, 85)).pad()
    }
}

fn wide(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

/// One of each quirk that the reader has to cope with.
fn quirks() -> Vec<u8> {
    let deep = format!("{}\0", ["folder"; 100].join("\0"));
    let sparse = StreamHeader { system_attributes: 8, ..StreamHeader::new(Id::STAN, 0) };
    let ansi = Draft::new(Id::FILE, 92).put(48, &[1]).put(76, &[2]).put(84, &[4, 0, 88, 0]).put(88, b"caf\xE9");
    let builder = Builder::begin().block(Draft::new(Id::DIRB, 84).put(76, &[1])).stream(b"PNAM", 0, &wide(&deep)).pad();
    let builder =
        builder.file(1, "").stream(b"FNAM", 0, &wide("long")).stream(b"NACL", 0, b"acl").stream(b"STAN", 0, b"1").pad();
    // A folder with no streams at all, whose first event is the next block.
    let builder = builder.block(Draft::new(Id::DIRB, 1024).put(76, &[2]).put(80, &[4, 0, 84, 0]).put(84, &wide("d\0")));
    let builder = builder.block(ansi).stream(b"STAN", 0, b"2").pad();
    let builder = builder
        .file(2, "segments")
        .stream(b"STAN", 2 | 32, b"abc")
        .stream(b"CSUM", 0, b"abc\0")
        .stream(b"STAN", 2, b"de");
    let builder = builder.stream(b"STAN", 6, b"").pad();
    let builder =
        builder.block(Draft::new(Id::FILE, 88).put(12, &[9]).put(76, &[2]).text(84, "sparse")).raw(sparse, b"");
    let builder = builder.stream(b"SPAR", 0, b"\x02\0\0\0\0\0\0\0x").stream(b"SPAR", 0, b"\x05\0\0\0\0\0\0\0y").pad();
    let builder =
        builder.file(2, "unaligned").stream(b"NTOI", 0, b"odd").raw(StreamHeader::new(Id::STAN, 1), b"3").pad();
    builder.file(2, "unpadded").stream(b"STAN", 0, b"4").align(1024).file(2, "empty").pad().end().bytes
}

#[test]
fn long_names_segments_holes_code_pages_and_missing_padding_are_read() {
    let seen = read(&[&quirks()]);
    let deep = format!("C:/{}/long", ["folder"; 100].join("/"));
    let expected: [(&str, &[u8]); 7] = [
        (&deep, b"1"),
        ("C:/d/café", b"2"),
        ("C:/d/segments", b"abcde"),
        ("C:/d/sparse", b"\0\0x\0\0y\0\0\0"),
        ("C:/d/unaligned", b"3"),
        ("C:/d/unpadded", b"4"),
        ("C:/d/empty", b""),
    ];
    assert_eq!((seen.sound(), &seen.losses), (expected.to_vec(), &vec![]));
}

#[test]
fn a_wrong_checksum_or_a_compressed_stream_is_never_passed_off_as_the_file() {
    let builder =
        Builder::begin().folder(1, "").file(1, "a").stream(b"STAN", 32, b"abcd").stream(b"CSUM", 0, b"abcX").pad();
    let seen = read(&[&builder.file(1, "b").stream(b"STAN", 16, b"FH....").pad().end().bytes]);
    assert_eq!((seen.files.len(), seen.sound()), (2, vec![]));
}

#[test]
fn names_cannot_lead_out() {
    let builder =
        Builder::begin().block(Draft::new(Id::VOLB, 73).text(56, "/..\\etc")).pad().folder(1, "..\0/abs\0.\0");
    let seen = read(&[&builder.plain(1, "../x", b"").plain(1, "..", b"").plain(1, &"é".repeat(250), b"").end().bytes]);
    let paths: Vec<&str> =
        seen.files.iter().map(|file| file.0.strip_prefix("_.._/etc/_.._/abs/_._/").unwrap()).collect();
    assert!(paths[..2] == [".._x", "_.._"] && paths[2].len() <= 255, "{paths:?}");
}

/// A file of 5,000 bytes that is cut by the end of the first of two media, dumped with no filemarks.
struct Spanned {
    first: Vec<u8>,
    second: Vec<u8>,
    /// The contents of the file.
    data: Vec<u8>,
}

fn spanned() -> Spanned {
    let data: Vec<u8> = (0..5000).map(|n| (n % 251) as u8).collect();
    let mut first = Builder::begin().folder(1, "d\0").plain(1, "a", b"a").file(1, "big").stream(b"STAN", 0, &data);
    let written = 7 * 1024 - (first.bytes.len() - data.len());
    first.bytes.truncate(7 * 1024);
    let continued = |id: Id, size: usize| Draft::new(id, size).continuation();
    let mut second = Builder::default().block(continued(Id::TAPE, 94).put(84, &[0, 4])).pad();
    second =
        second.block(continued(Id::SSET, 98).put(62, &[1])).pad().block(continued(Id::VOLB, 73).text(56, "C:")).pad();
    second = second
        .block(continued(Id::DIRB, 84).put(76, &[1]).text(80, "d\0"))
        .pad()
        .block(continued(Id::FILE, 88).put(76, &[1]).text(84, "big"));
    second = second
        .raw(StreamHeader { media_attributes: 1, ..StreamHeader::new(Id::STAN, (data.len() - written) as u64) }, b"")
        .align(1024);
    second.bytes.extend(&data[written..]);
    let first = first.block(Draft::new(Id::EOTM, 60)).pad().bytes;
    let second = second.pad().plain(1, "z", b"z").end().bytes;
    Spanned { first, second, data }
}

#[test]
fn a_spanned_file_is_joined_and_half_of_one_is_called_that() {
    let Spanned { first, second, data } = spanned();
    let seen = read(&[&first, &second]);
    assert_eq!(
        (seen.sound(), seen.losses.len()),
        (vec![("C:/d/a", &b"a"[..]), ("C:/d/big", &data), ("C:/d/z", b"z")], 0)
    );
    for (half, sound) in [(&first, "C:/d/a"), (&second, "C:/d/z")] {
        let seen = read(&[half]);
        assert_eq!((seen.files.len(), seen.sound().len(), seen.sound()[0].0), (2, 1, sound));
        assert!(seen.losses[0].contains("a medium that was not given"));
    }
}

/// An archive with another stored inside it, and the offset of the FILE block that holds the inner one.
fn nested() -> (Vec<u8>, usize) {
    let inner = Builder::begin()
        .folder(1, "GHOST\0")
        .plain(1, "ghost", b"boo")
        .end()
        .set(2)
        .folder(1, "GHOST\0")
        .plain(1, "ghost", b"boo")
        .end();
    let outer = Builder::begin().folder(1, "d\0").plain(1, "a", b"a");
    let at = outer.bytes.len();
    let outer = outer.file(1, "inner.bkf");
    let filler = 1024 - (outer.bytes.len() + 22) % 1024;
    let outer = outer.stream(b"STAN", 0, &[vec![1; filler], inner.bytes].concat()).pad().plain(1, "z", b"z").end();
    (outer.set(2).folder(1, "e\0").plain(1, "y", b"y").end().bytes, at)
}

#[test]
fn an_archive_inside_a_damaged_file_fools_nobody() {
    let (sound, at) = nested();
    // The damage takes more and more of the inner archive's start with it.
    for blocks in 1..12 {
        let mut bytes = sound.clone();
        bytes[at..at + blocks * 1024].fill(0);
        let seen = read(&[&bytes]);
        assert_eq!(
            seen.sound().iter().map(|file| file.0).collect::<Vec<_>>(),
            ["C:/d/a", "C:/d/z", "C:/e/y"],
            "{blocks}"
        );
        assert!(seen.losses[0].ends_with("1 file or folder was lost in between"), "{:?}", seen.losses);
    }
}

#[test]
fn damage_over_the_end_of_a_set_does_not_cost_the_next() {
    let first = Builder::begin().folder(1, "d\0").plain(1, "a", b"a").end();
    let end = first.bytes.len();
    let mut bytes = first.set(2).folder(1, "e\0").plain(1, "y", b"y").end().bytes;
    bytes[end - 2048..end].fill(0);
    assert_eq!(read(&[&bytes]).sound(), [("C:/e/y", &b"y"[..])]);
}

#[test]
fn a_file_whose_folder_is_lost_stays_out_of_the_one_before() {
    let before = Builder::begin().folder(1, "d\0").plain(1, "a", b"a");
    let at = before.bytes.len();
    let mut bytes = before.folder(2, "e\0").plain(2, "b", b"b").end().bytes;
    bytes[at] ^= 1;
    assert_eq!(read(&[&bytes]).sound()[1].0, "C:/lost+found/folder-2/b");
}

#[test]
fn blocks_dropped_from_a_dump_cost_only_their_neighbours() {
    let mut builder = Builder::begin().folder(1, "d\0");
    for name in ["a", "b", "c", "d"] {
        builder = builder.plain(1, name, &[7; 5000]);
    }
    let mut bytes = builder.end().bytes;
    bytes.drain(5 * 1024..7 * 1024);
    assert_eq!(read(&[&bytes]).sound().iter().map(|file| file.0).collect::<Vec<_>>(), ["C:/d/c", "C:/d/d"]);
}

#[test]
fn an_unreadable_tape_block_costs_the_files_in_it() {
    let builder =
        Builder::begin().folder(1, "d\0").plain(1, "a", &[1; 9000]).plain(1, "b", &[2; 9000]).plain(1, "c", b"c").end();
    for (bad, sound) in [(3, vec!["C:/d/b", "C:/d/c"]), (6, vec!["C:/d/c"])] {
        let fake = Fake::default();
        fake.state().tape = builder.bytes.chunks(2048).map(|block| TapeEntry::Block(block.to_vec())).collect();
        fake.state().tape[bad] = TapeEntry::Bad { moves_on: true };
        let seen = read_devices(vec![Box::new(fake.load(1024).unwrap())]);
        assert_eq!(seen.sound().iter().map(|file| file.0).collect::<Vec<_>>(), sound);
    }
}

/// Flips bytes, plants extreme numbers, and drops or repeats ranges. Header checksums are then corrected, or the reader
/// would reject most changes at once.
fn mutate(random: &mut fastrand::Rng, bytes: &mut Vec<u8>) {
    let at = (random.usize(..bytes.len()) / 1024 * 1024 + random.usize(..200)).min(bytes.len() - 1);
    let end = (at + random.usize(1..3000)).min(bytes.len());
    let headers = |size: usize, step: usize, bytes: &[u8]| {
        let is_sound = |start: &usize| {
            bytes.get(*start..).is_some_and(|rest| {
                if size == 22 { StreamHeader::read(rest).is_some() } else { Block::recognise(rest).is_some() }
            })
        };
        (at.saturating_sub(size - 1)..=at).filter(|start| start % step == 0).find(is_sound).map(|start| (start, size))
    };
    let header = headers(22, 2, bytes).or(headers(52, 512, bytes));
    match random.u8(..6) {
        0 => drop(bytes.drain(at + 1..end)),
        1 => drop(bytes.splice(at..at, bytes[at..end].to_vec())),
        2 => bytes[at..end.min(at + 8)].fill(random.choice([0, 0x7F, 0xFF]).unwrap()),
        _ => bytes[at] = random.u8(..),
    }
    if let Some(header) = header.and_then(|(start, size)| bytes.get_mut(start..start + size)) {
        let (body, sum) = header.split_at_mut(header.len() - 2);
        sum.copy_from_slice(&body.chunks(2).fold([0, 0], |sum, word| [sum[0] ^ word[0], sum[1] ^ word[1]]));
    }
}

#[test]
#[ignore = "slow"]
fn mutated_media_never_panic_or_hang() {
    let Spanned { first, second, .. } = spanned();
    let mut seeds = vec![quirks(), nested().0, first, second];
    seeds.extend(sample_media());
    for seed in 0..4000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut bytes = random.choice(&seeds).unwrap().clone();
        for _ in 0..random.u8(1..6) {
            mutate(&mut random, &mut bytes);
        }
        assert!(std::panic::catch_unwind(|| read_anything(&bytes)).is_ok(), "seed {seed}");
    }
}
