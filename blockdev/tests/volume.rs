//! Seals, labels and remapping, on the simulator.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use mendb_blockdev::sim::Simulator;
use mendb_blockdev::{
    Address, AlignedBuf, BLOCK, Backend, Error, Fault, FormatOptions, PageRead, PageWrite, Side, Volume,
    WINDOW, ZONE_BYTES,
};

const MIB: u64 = 1 << 20;

fn format(device: &Arc<Simulator>) -> Volume {
    let volume =
        Volume::format(device.clone(), &FormatOptions { force: true, ..FormatOptions::default() }).unwrap();
    volume.set_root(b"first").unwrap();
    volume
}

fn small() -> (Arc<Simulator>, Volume) {
    let device = Simulator::new(1, 64 * MIB);
    (device.clone(), format(&device))
}

fn a(block: u64) -> Address {
    Address { side: Side::A, block }
}

fn write(volume: &Volume, at: Address, blocks: usize, fill: u8) -> Result<(), Error> {
    let mut page = AlignedBuf::zeroed(blocks * BLOCK);
    page.fill(fill);
    volume.write_proved(&mut [PageWrite::new(at, &mut page)])
}

fn read(volume: &Volume, at: Address, blocks: usize) -> Result<u8, Fault> {
    let mut page = AlignedBuf::zeroed(blocks * BLOCK);
    let mut read = [PageRead::new(at, &mut page)];
    volume.read(&mut read);
    read[0].fault.map_or(Ok(page[100]), Err)
}

#[test]
fn zeroes_a_misplaced_page_and_an_earlier_volumes_page_all_fail() {
    let (device, volume) = small();
    let b = Address { side: Side::B, block: 5 };
    write(&volume, a(5), 1, 7).unwrap();
    assert_eq!((read(&volume, a(5), 1), read(&volume, a(6), 1)), (Ok(7), Err(Fault::Zeroed)));
    for elsewhere in [a(6), b] {
        device.poke(volume.offset_of(elsewhere), &device.peek(volume.offset_of(a(5)), BLOCK));
        assert_eq!(read(&volume, elsewhere, 1), Err(Fault::Checksum));
    }
    assert_eq!(read(&format(&device), a(5), 1), Err(Fault::Checksum));
}

#[test]
fn halves_never_overlap_and_sides_stay_a_window_apart_as_a_file_grows() {
    let device = Simulator::file(1);
    let volume = format(&device);
    (0..20).for_each(|_| volume.grow().unwrap());
    let (volume, _) = Volume::open(device).unwrap();
    let mut used = volume.label_offsets();
    for zone in 0..u64::from(volume.zones()) {
        let [a, b] = Side::BOTH.map(|side| volume.offset_of(Address { side, block: zone * 256 }));
        assert!(b - a >= WINDOW + ZONE_BYTES);
        used.extend([a, b]);
    }
    used.sort_unstable();
    assert_eq!(used, (0..volume.size()).step_by(MIB as usize).collect::<Vec<_>>());
}

#[test]
fn a_cut_at_any_io_of_a_label_update_and_any_bad_window_leave_a_label() {
    let (base, _) = small();
    for (seed, io) in (0..8).flat_map(|seed| (0..12).map(move |io| (seed, io))) {
        let device = base.fork(seed);
        let (volume, _) = Volume::open(device.clone()).unwrap();
        device.cut_power_after(io);
        let acknowledged = volume.set_root(&[2; 9000]).is_ok();
        device.restart();
        for offset in volume.label_offsets() {
            let damaged = device.fork(0);
            damaged.fail_reads(offset..offset + WINDOW);
            let root = Volume::open(damaged).unwrap().1;
            assert!(root == [2; 9000] || (!acknowledged && root == b"first"));
        }
    }
}

#[test]
fn a_stale_label_or_one_of_an_earlier_volume_is_outvoted_and_mended() {
    let (device, earlier) = small();
    (0..5).for_each(|_| earlier.set_root(b"earlier").unwrap());
    let foreign = device.peek(0, BLOCK);
    let volume = format(&device);
    let stale = device.peek(0, BLOCK);
    volume.set_root(b"second").unwrap();
    for label in [foreign, stale] {
        device.poke(0, &label);
        let (volume, root) = Volume::open(device.clone()).unwrap();
        volume.verify_labels();
        assert_eq!((&root[..], volume.damaged_labels()), (&b"second"[..], vec![0]));
        volume.set_root(&root).unwrap();
        volume.verify_labels();
        assert!(volume.damaged_labels().is_empty());
    }
}

#[test]
fn a_bad_block_among_writes_that_go_in_turn_is_moved_and_later_ones_follow_it() {
    let (device, volume) = small();
    let bad = volume.offset_of(a(12));
    device.fail_writes(bad..bad + BLOCK as u64);
    for fill in [7, 8] {
        let mut blocks = AlignedBuf::zeroed(8 * BLOCK);
        blocks.fill(fill);
        let (first, second) = blocks.split_at_mut(5 * BLOCK);
        let written = volume.write_during(|start| {
            start(a(10), first);
            start(a(15), second);
        });
        written.unwrap();
        assert!((10..18).all(|block| read(&volume, a(block), 1) == Ok(fill)));
        assert_ne!(volume.offset_of(a(12)), bad);
        assert_eq!(volume.offset_of(a(13)), bad + BLOCK as u64);
    }
}

#[test]
fn no_write_is_under_way_while_a_spare_may_be_sought() {
    let (device, volume) = small();
    for (fill, has_failed) in [(7, false), (8, true)] {
        if has_failed {
            volume.note_failure(a(11), BLOCK, Fault::Io(libc::EIO));
        }
        let mut blocks = AlignedBuf::zeroed(2 * BLOCK);
        blocks.fill(fill);
        let (first, second) = blocks.split_at_mut(BLOCK);
        let written = volume.write_during(|start| {
            start(a(10), first);
            let has_started = device.peek(volume.offset_of(a(10)), BLOCK)[9] == fill;
            assert_eq!(has_started, !has_failed);
            start(a(11), second);
        });
        written.unwrap();
        assert_eq!((read(&volume, a(10), 1), read(&volume, a(11), 1)), (Ok(fill), Ok(fill)));
        assert_eq!(volume.stats().retired_blocks, u64::from(has_failed));
    }
}

#[test]
fn an_unknown_feature_is_refused() {
    let (device, volume) = small();
    for offset in volume.label_offsets() {
        let mut label = device.peek(offset, BLOCK);
        label[16] = 4;
        let crc = crc32fast::hash(&label[16..u32::from_le_bytes(label[24..28].try_into().unwrap()) as usize]);
        label[12..16].copy_from_slice(&crc.to_le_bytes());
        device.poke(offset, &label);
    }
    assert!(matches!(Volume::open(device), Err(Error::UnknownFeatures { flags: 4 })));
}

#[test]
fn an_error_or_a_dropped_write_moves_just_the_bad_block_and_survives_any_cut() {
    for (dropped, io) in [false, true].into_iter().flat_map(|dropped| (0..40).map(move |io| (dropped, io))) {
        let (device, volume) = small();
        let bad = volume.offset_of(a(9));
        if dropped {
            device.drop_writes(bad..bad + 1)
        } else {
            device.fail_writes(bad..bad + 1)
        }
        device.cut_power_after(io);
        let acknowledged = write(&volume, a(8), 4, 7).is_ok();
        assert!(acknowledged || io < 39);
        device.restart();
        let (volume, _) = Volume::open(device).unwrap();
        if acknowledged {
            assert_eq!(read(&volume, a(8), 4), Ok(7));
            assert_eq!(volume.retired(), std::slice::from_ref(&(bad..bad + BLOCK as u64)));
        }
    }
}

#[test]
fn only_a_second_failure_retires_a_block_also_across_a_reopen() {
    let (device, mut volume) = small();
    for retired in [0, 1] {
        // Two readers may both see the same failure.
        (0..2).for_each(|_| volume.note_failure(a(3), BLOCK, Fault::Checksum));
        write(&volume, a(3), 1, 7).and(volume.set_root(b"")).unwrap();
        volume = Volume::open(device.clone()).unwrap().0;
        assert_eq!((volume.stats().retired_blocks, read(&volume, a(3), 1)), (retired, Ok(7)));
    }
}

#[test]
fn a_bad_window_moves_to_given_zones_in_runs_and_keeps_its_distance() {
    let device = Simulator::new(1, 256 * MIB);
    let volume = format(&device);
    device.fail_writes(MIB..17 * MIB);
    assert!(matches!(
        (0..4096).step_by(16).try_for_each(|block| write(&volume, a(block), 16, 7)),
        Err(Error::NoSpares { .. })
    ));
    assert!(volume.stats().out_of_spares);

    let next = AtomicU32::new(64);
    volume.set_spare_source(move |fits: &dyn Fn(u32) -> bool| {
        std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).find(|zone| fits(*zone))
    });
    (0..4096).step_by(16).for_each(|block| write(&volume, a(block), 16, 7).unwrap());
    let (volume, _) = Volume::open(device.clone()).unwrap();
    for block in (0..4096).step_by(16) {
        assert_eq!(read(&volume, a(block), 16), Ok(7));
        assert!(
            volume.offset_of(a(block)).abs_diff(volume.offset_of(Address { side: Side::B, block })) > WINDOW
        );
    }
    assert_eq!(volume.retired(), std::slice::from_ref(&(MIB..17 * MIB)));
    assert!(
        u32::from_le_bytes(device.peek(20 * MIB + 24, 4).try_into().unwrap()) < 2048,
        "the table is a few runs"
    );
}

#[test]
fn a_failed_flush_is_final_and_no_space_is_no_bad_block() {
    let (device, volume) = small();
    write(&volume, a(1), 1, 7).unwrap();
    device.set_no_space(true);
    assert!(matches!(write(&volume, a(2), 1, 7), Err(Error::NoSpace)));
    assert_eq!(volume.stats().retired_blocks, 0);
    device.fail_next_flush();
    for result in [volume.flush(), volume.flush(), write(&volume, a(1), 1, 8), volume.set_root(b"")] {
        assert!(matches!(result, Err(Error::FlushFailed)));
    }
    assert_eq!(read(&volume, a(1), 1), Ok(7));
}

#[test]
fn the_decoders_survive_random_input() {
    let (device, _) = small();
    let (label, random) = (device.peek(0, 200), &mut fastrand::Rng::with_seed(1));
    for _ in 0..20_000 {
        let mut bytes = label.clone();
        (0..3).for_each(|_| bytes[random.usize(16..120)] = random.u8(..));
        mendb_blockdev::fuzz::label(&bytes);
        mendb_blockdev::fuzz::remap(&bytes[60..60 + 7 * random.usize(..6)]);
    }
    assert!(Volume::open(device).is_ok());
}

#[test]
fn a_large_file_grows_by_a_sixteenth() {
    let volume = format(&Simulator::file(1));
    volume.grow_to(2048 * MIB).unwrap();
    let zones = volume.zones();
    volume.grow().unwrap();
    assert_eq!(volume.zones(), zones + zones / 16);
}

/// A volume whose root is "first", but for the copy at `offset`, which a crash has left one label ahead.
fn with_one_label_ahead(offset: u64) -> Arc<Simulator> {
    let (device, volume) = small();
    let crashed = device.fork(2);
    volume.set_root(b"ahead").unwrap();
    crashed.poke(offset, &device.peek(offset, BLOCK));
    crashed
}

#[test]
fn a_label_that_a_crash_left_ahead_never_beats_a_later_one_of_the_same_number() {
    for offset in small().1.label_offsets() {
        let device = with_one_label_ahead(offset);
        let ahead = device.peek(offset, BLOCK);
        // The open cannot see that copy, so it uses its number again.
        device.fail_reads(offset..offset + 1);
        device.fail_writes(offset..offset + 1);
        let (volume, root) = Volume::open(device.clone()).unwrap();
        assert_eq!(root, b"first");
        volume.set_root(b"second").unwrap();
        assert!(volume.damaged_labels() == [offset] && device.peek(offset, BLOCK) == ahead);
        device.heal();
        assert_eq!(Volume::open(device).unwrap().1, b"second", "at {offset}");
    }
}

#[test]
fn a_damaged_label_is_written_before_older_ones_so_that_a_cut_leaves_two() {
    let (base, damaged) = (with_one_label_ahead(0), 60 * MIB);
    base.poke(damaged, &[0xff; BLOCK]);
    let mut with_two_bad = 0;
    for (seed, io) in (0..32).flat_map(|seed| (0..12).map(move |io| (seed, io))) {
        let device = base.fork(seed);
        let (volume, root) = Volume::open(device.clone()).unwrap();
        assert_eq!((&root[..], volume.damaged_labels()), (&b"ahead"[..], vec![damaged]));
        device.cut_power_after(io);
        let acknowledged = volume.set_root(&[2; 9000]).is_ok();
        device.restart();
        with_two_bad += u32::from(Volume::open(device.clone()).unwrap().0.damaged_labels().len() == 2);
        for offset in volume.label_offsets() {
            let failing = device.fork(0);
            failing.fail_reads(offset..offset + WINDOW);
            let root = Volume::open(failing).unwrap().1;
            assert!(root == [2; 9000] || (!acknowledged && (root == b"ahead" || root == b"first")));
        }
    }
    assert!(with_two_bad > 0, "no cut tore a label");
}

#[test]
fn a_device_of_a_pair_is_not_stale_for_losing_a_label_that_it_held_only_once() {
    let devices = [Simulator::new(1, 64 * MIB), Simulator::new(2, 64 * MIB)];
    let backends = || devices.clone().map(|device| device as Arc<dyn Backend>);
    let second = &devices[1];
    let volume = Volume::format_pair(backends(), &FormatOptions::default()).unwrap();
    volume.set_root(b"first").unwrap();
    // As after a crash that let only one copy of the next label reach the second device.
    let older = [20 * MIB, 40 * MIB, 60 * MIB].map(|offset| (offset, second.peek(offset, BLOCK)));
    volume.set_root(b"second").unwrap();
    older.iter().for_each(|(offset, label)| second.poke(*offset, label));

    // The label after that reaches only the first, and says there what both are known to hold.
    let (volume, _) = Volume::open_pair(backends()).unwrap();
    second.fail_writes(0..64 * MIB);
    assert!(matches!(volume.set_root(b"third"), Err(Error::LabelsDamaged)));
    second.heal();
    second.fail_reads(0..WINDOW);
    assert_eq!(Volume::open(second.clone()).unwrap().1, b"first");
    assert_eq!(Volume::open_pair(backends()).unwrap().1, b"third");
}
