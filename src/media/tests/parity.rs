//! Bursts of damage anywhere on a medium that has parity.

use super::*;

impl Written {
    #[track_caller]
    fn assert_repaired(&self, rack: &Rack, items: &[Files], context: &str) {
        assert_eq!(self.losses(rack, items), 0, "{context}");
        let mut reader = SetReader::new(rack);
        // Only the closing descriptor lies beyond the parity, and a walk finds the manifest without it.
        let place = reader
            .find_manifest(&self.set)
            .ok()
            .flatten()
            .or_else(|| reader.salvage(&self.set, &Silent).unwrap().manifest);
        let manifest: Manifest = reader
            .read_record(&self.set, vendor_streams::Role::Manifest, place.expect(context), &Silent)
            .expect(context);
        assert_eq!(manifest, self.manifest, "{context}");
    }
}

fn burst(path: &Path, sound: &[u8], at: usize, length: usize) {
    let mut bytes = sound.to_vec();
    fastrand::Rng::with_seed(at as u64).fill(&mut bytes[at..(at + length).min(sound.len())]);
    std::fs::write(path, bytes).unwrap();
}

#[test]
fn five_percent_of_ten_megabytes_repairs_480_kb_anywhere_and_no_more_is_wrong_data() {
    let items = items(&[&[6_000_000], &[4_000_000]]);
    let mut rack = Rack { parity: Some(50), ..Rack::files(None) };
    let written = write(&mut rack, &items, Compression::Zstd).unwrap();
    let sound = std::fs::read(rack.file(1)).unwrap();
    assert!((10_500_000..10_560_000).contains(&sound.len()), "{}", sound.len());
    for at in (0..sound.len()).step_by(1_200_001).chain([1, 9_800_000, 9_990_000, 10_100_000, sound.len() - 9000]) {
        burst(&rack.file(1), &sound, at, 480_000);
        written.assert_repaired(&rack, &items, &format!("from byte {at}"));
    }
    burst(&rack.file(1), &sound, 1_000_000, 600_000);
    assert_eq!(written.losses(&rack, &items), 1);
}

#[test]
fn a_burst_at_every_block_of_every_volume_is_repaired() {
    let items = items(&[&[70_000, 3], &[0], &[90_000]]);
    for compression in COMPRESSIONS {
        let mut rack = Rack { parity: Some(30), ..Rack::files(Some(128)) };
        let written = write(&mut rack, &items, compression).unwrap();
        written.assert_whole(&rack, &items);
        assert!(rack.volumes.len() > 1);
        for path in rack.volumes.iter().map(|volume| rack.file(volume.sequence)) {
            let sound = std::fs::read(&path).unwrap();
            assert!(sound.len() <= 128 << 10);
            for at in (0..sound.len()).step_by(1021) {
                burst(&path, &sound, at, [1, 700, 16_384][at % 3]);
                written.assert_repaired(&rack, &items, &format!("{path:?} from byte {at}"));
            }
            std::fs::write(path, sound).unwrap();
        }
    }
}

#[test]
fn two_unreadable_or_wrong_blocks_anywhere_on_a_tape_are_repaired() {
    let items = items(&[&[60_000], &[45_000, 9]]);
    let mut rack = Rack { parity: Some(30), ..Rack::tapes(None) };
    let written = write(&mut rack, &items, Compression::None).unwrap();
    let sound = rack.tapes[0].state().tape.clone();
    let kinds = [Entry::Bad { moves_on: true }, Entry::Bad { moves_on: false }, Entry::Block(vec![7; TAPE_BLOCK])];
    for block in 0..sound.len() {
        for (kind, wrong) in kinds.iter().enumerate() {
            let mut tape = sound.clone();
            for entry in tape.iter_mut().skip(block).take(2).filter(|entry| **entry != Entry::Filemark) {
                *entry = wrong.clone();
            }
            rack.tapes[0].state().tape = tape;
            written.assert_repaired(&rack, &items, &format!("kind {kind} at block {block}"));
        }
    }
}

#[test]
fn each_cartridge_of_a_spanned_set_has_parity_of_its_own() {
    let items = items(&[&[1_500_000], &[1_400_000], &[1_300_000]]);
    let mut rack = Rack { parity: Some(50), ..Rack::tapes(Some(100)) };
    let written = write(&mut rack, &items, Compression::Zstd).unwrap();
    assert!(rack.tapes.len() > 1);
    for tape in &rack.tapes {
        tape.state().tape[20..26].fill(Entry::Bad { moves_on: true });
    }
    written.assert_repaired(&rack, &items, "six blocks of each");
}
