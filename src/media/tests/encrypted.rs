//! Encrypted sets.

use super::*;
use crate::key::generate;

fn rack_with_key(post_quantum: bool) -> Rack {
    let rack = Rack::files(None);
    let (text, public) = generate(post_quantum);
    std::fs::write(rack.file(0), text).unwrap();
    Rack { keys: Keyring::load(&[rack.file(0)]).unwrap(), recipients: vec![public], ..rack }
}

#[test]
fn both_kinds_of_key_give_the_files_back_and_another_key_is_no_damage() {
    let items = items(&[&[0, 5000, vendor_streams::PART_SIZE + 1]]);
    for (compression, post_quantum) in COMPRESSIONS.into_iter().zip([true, false]) {
        let mut rack = rack_with_key(post_quantum);
        let written = write(&mut rack, &items, compression).unwrap();
        assert_eq!(written.losses(&rack, &items), 0);
        rack.keys = rack_with_key(post_quantum).keys;
        assert_eq!(written.read(&rack).remove(0).unwrap_err().kind, Kind::Failed);
    }
}

#[test]
#[ignore = "slow"]
fn parts_that_are_swapped_dropped_or_repeated_are_noticed_with_no_key() {
    let items = items(&[&[3 * vendor_streams::PART_SIZE]]);
    let mut rack = rack_with_key(false);
    let written = write(&mut rack, &items, Compression::None).unwrap();
    let sound = std::fs::read(rack.file(1)).unwrap();
    let blocks: Vec<usize> = (0..sound.len()).step_by(1024).filter(|at| sound[*at..].starts_with(b"FILE")).collect();
    let data = |part: usize| (blocks[part]..).find(|at| sound[*at..].starts_with(b"age-encryption.org/v1")).unwrap();
    // First whole objects are moved, and then only the ciphertexts, each with its CRC.
    let length = (0..).find(|length| sound[data(1) + length..].starts_with(b"LSCK")).unwrap() + 26;
    let objects = [1, 2].map(|part| blocks[part]..blocks[part] + blocks[2] - blocks[1]);
    for [a, b] in [objects, [1, 2].map(|part| data(part)..data(part) + length)] {
        let around = |first: &[u8], second: &[u8]| {
            [&sound[..a.start], first, &sound[a.end..b.start], second, &sound[b.end..]].concat()
        };
        let first = &sound[a.clone()];
        let second = &sound[b.clone()];
        for bytes in [around(second, first), around(first, first), around(&[], second)] {
            std::fs::write(rack.file(1), bytes).unwrap();
            assert_eq!(written.losses(&rack, &items), 1);
            let keys = std::mem::take(&mut rack.keys);
            let damage = SetReader::new(&rack).check(
                &written.set,
                Portion::of_database(0, written.packed[0].place),
                true,
                &Silent,
            );
            assert!(damage.unwrap().loss().is_some());
            rack.keys = keys;
        }
    }
}
