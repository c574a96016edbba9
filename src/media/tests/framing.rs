//! Parts, volumes, and damage with nothing to repair it.

use std::collections::BTreeSet;

use super::*;

#[test]
fn files_around_the_part_size_come_back() {
    let part = vendor_streams::PART_SIZE;
    let items = items(&[&[0, 1, part - 1], &[part, part + 1], &[2 * part + 5, 0]]);
    for compression in COMPRESSIONS {
        let mut rack = Rack::files(None);
        write(&mut rack, &items, compression).unwrap().assert_whole(&rack, &items);
    }
}

#[test]
fn the_volume_boundary_at_every_block_of_a_file_set_restores() {
    let items = items(&[&[70_000, 3], &[0], &[21_000, 1000, 1024], &[40_001]]);
    for (compression, capacity) in
        COMPRESSIONS.into_iter().flat_map(|compression| (32..170).map(move |size| (compression, size)))
    {
        let mut rack = Rack::files(Some(capacity));
        write(&mut rack, &items, compression).unwrap().assert_whole(&rack, &items);
        let size = |volume: &Volume| std::fs::metadata(rack.file(volume.sequence)).unwrap().len();
        assert!(rack.volumes.iter().all(|volume| size(volume) <= capacity as u64 * 1024), "{capacity}");
    }
}

#[test]
#[ignore = "slow"]
fn the_early_warning_at_every_block_of_a_tape_set_restores() {
    // Large enough to leave the writer's own buffer several times.
    let items = items(&[&[600_000, 3], &[0], &[500_000, 1024], &[1_100_000], &[9]]);
    let mut counts = BTreeSet::new();
    for capacity in 1..285 {
        let mut rack = Rack::tapes(Some(capacity));
        write(&mut rack, &items, COMPRESSIONS[capacity % 2]).unwrap().assert_whole(&rack, &items);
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
        state.buffer.clear();
        state.calls_left = None;
        drop(state);
        if let Ok(written) = &outcome {
            written.assert_whole(&rack, &items);
        }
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
        let salvaged = SetReader::new(&rack).salvage(&written.set, &Silent).unwrap().items.len();
        assert!(salvaged <= whole && whole <= salvaged + 1, "{block}");
    }
}

#[test]
fn a_scan_reads_the_ends_of_a_set_and_not_its_data() {
    let mut rack = Rack::tapes(None);
    let written = write(&mut rack, &items(&[&[2_000_000]]), Compression::Zstd).unwrap();
    let mut tape = rack.tapes[0].load(TAPE_BLOCK).unwrap();
    let mut reader = SetReader::on(&rack, &written.set.volumes[0].1, &mut tape).unwrap();
    let SetEnd::Closed { manifest, .. } = reader.find_sets(2, &Silent).unwrap().volumes[0].ending else {
        panic!("not closed")
    };
    assert_eq!(reader.read_manifest_at(&written.set, manifest, &Silent).unwrap(), written.manifest);
    assert!(rack.tapes[0].state().blocks_read < 10);
}

#[test]
#[ignore = "slow"]
fn a_flipped_byte_costs_one_item_at_most_and_never_gives_wrong_data() {
    let items = items(&[&[1500], &[700, 20], &[900]]);
    for compression in COMPRESSIONS {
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
