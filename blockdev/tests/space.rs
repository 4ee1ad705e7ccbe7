//! The format version, holes, and how far apart zones lie.

mod common;

use std::sync::Arc;

use common::*;
use mendb_blockdev::sim::Simulator;
use mendb_blockdev::{Access, Address, Backend, Error, Fault, FormatOptions, Side, Volume, WINDOW};

#[test]
fn a_cut_while_the_version_is_raised_leaves_a_root_with_its_own_version() {
    let mut seen = [0; 2];
    for (seed, io) in (0..6).flat_map(|seed| (0..24).map(move |io| (seed, io))) {
        let devices = [Simulator::new(seed, 64 * MIB), Simulator::new(seed + 9, 64 * MIB)];
        devices[1].share_power(&devices[0]);
        let backends = || devices.clone().map(|device| device as Arc<dyn Backend>);
        let volume = Volume::format_pair(backends(), &FormatOptions::default()).unwrap();
        volume.set_root(b"one").unwrap();
        devices[0].cut_power_after(io);
        let acknowledged = volume.set_root_with_version(b"two", 2).is_ok();
        devices.iter().for_each(|device| device.restart());
        let (volume, root) = Volume::open_pair(backends()).unwrap();
        assert_eq!(root, if volume.version() == 2 { b"two" } else { b"one" });
        assert!(volume.version() == 2 || !acknowledged);
        seen[volume.version() as usize - 1] += 1;
    }
    assert!(seen[0] > 0 && seen[1] > 0);
}

#[test]
fn later_labels_keep_the_version_and_damage_cannot_change_it() {
    let file = Simulator::file(1);
    let volume = format(file.clone());
    assert!(matches!(volume.set_root_with_version(b"", 3), Err(Error::NewerFormat { version: 3 })));
    volume.set_root_with_version(b"two", 2).unwrap();
    volume.set_root(b"later").and(volume.grow()).unwrap();
    file.poke(8, &[1]);
    let (volume, _) = Volume::open(file).unwrap();
    assert_eq!((volume.version(), volume.damaged_labels()), (2, vec![0]));
}

#[test]
fn holes_stay_as_a_file_grows_and_are_filled_on_request() {
    let dir = tempfile::tempdir().unwrap();
    let real = target(&dir.path().join("volume"), Access::Create);
    for backend in [real, Simulator::file(1)] {
        let volume = format(backend);
        let holes_in_mib = || (volume.size() - volume.allocated() + MIB / 2) / MIB;
        write(&volume, block(3, 0)).and(write(&volume, block(3, 1))).unwrap();
        volume.punch(3, 1..256).and(volume.punch(4, 0..256)).unwrap();
        assert_eq!((fault(&volume, block(3, 0)), fault(&volume, block(3, 1))), (None, Some(Fault::Zeroed)));
        volume.grow().unwrap();
        assert_eq!(holes_in_mib(), 4);
        volume.allocate(&[4, 3]).unwrap();
        assert_eq!((holes_in_mib(), fault(&volume, block(3, 0))), (0, None));
        assert_ne!(volume.is_spread_on_device(&[3, 4], 4), Some(false));

        volume.punch(5, 0..256).unwrap();
        assert_eq!(Volume::format(volume.backend().clone(), &forced()).unwrap().allocated(), 64 * MIB);
    }
}

#[test]
fn a_volume_of_a_fixed_size_is_never_punched() {
    let fixed = FormatOptions { size: Some(64 * MIB), ..FormatOptions::default() };
    let volume = Volume::format(Simulator::file(1), &fixed).unwrap();
    volume.punch(3, 0..256).and(volume.punch_unused()).unwrap();
    assert_eq!(volume.allocated(), 64 * MIB);
}

#[test]
fn a_full_file_system_refuses_only_what_needs_space() {
    let file = Simulator::file(1);
    let volume = format(file.clone());
    volume.punch(3, 0..256).and(volume.punch(4, 0..256)).unwrap();
    file.set_file_system_full(true);
    for result in [write(&volume, block(3, 0)), volume.allocate(&[3]), volume.grow()] {
        assert!(matches!(result, Err(Error::NoSpace)));
    }
    write(&volume, block(5, 0)).unwrap();
    file.set_file_system_full(false);
    let before = file.ops();
    volume.allocate(&[3, 4, 5]).and(volume.allocate(&[3, 4, 5])).unwrap();
    assert_eq!(file.ops() - before, 2, "one call for each side, and none where there is no hole");
}

#[test]
fn a_power_cut_keeps_or_drops_an_unflushed_punch() {
    let outcomes: Vec<Option<Fault>> = (0..20)
        .map(|seed| {
            let file = Simulator::file(seed);
            let volume = format(file.clone());
            write(&volume, block(3, 0)).and(volume.punch(3, 0..1)).unwrap();
            file.restart();
            fault(&volume, block(3, 0))
        })
        .collect();
    assert!(outcomes.contains(&None) && outcomes.contains(&Some(Fault::Zeroed)));
    assert!(!outcomes.contains(&Some(Fault::Checksum)));
}

#[test]
fn a_punched_spare_zone_is_allocated_by_its_first_remap_and_then_stays() {
    let file = Simulator::file(1);
    let volume = format(file.clone());
    volume.punch_unused().unwrap();
    assert_eq!(volume.allocated(), 58 * MIB + 4 * (128 << 10));
    let (volume, _) = Volume::open(file.clone()).unwrap();
    let bad = volume.offset_of(block(0, 9));
    file.fail_writes(bad..bad + 1);
    file.set_file_system_full(true);
    assert!(matches!(write(&volume, block(0, 9)), Err(Error::NoSpace)));
    assert_eq!(volume.remap_changes(), 0);
    file.set_file_system_full(false);
    write(&volume, block(0, 9)).and(volume.punch_unused()).unwrap();
    assert_eq!((volume.remap_changes(), fault(&volume, block(0, 9))), (1, None));
    assert_eq!(volume.allocated(), 60 * MIB + 4 * (128 << 10));
}

#[test]
fn zones_are_spread_exactly_when_no_window_touches_too_many_blocks_of_a_group() {
    let device = Simulator::new(1, 256 * MIB);
    let volume = format(device.clone());
    let bad = volume.offset_of(block(20, 77));
    device.fail_writes(bad..bad + 1);
    write(&volume, block(20, 77)).unwrap();
    let random = &mut fastrand::Rng::with_seed(1);
    let mut seen = [0; 2];
    for _ in 0..300 {
        let zones = [20, random.u32(21..70), random.u32(70..126)];
        let most_touched = |group: u64| {
            let offsets: Vec<u64> = (zones.iter())
                .flat_map(|zone| Side::BOTH.map(|side| Address { side, ..block(u64::from(*zone), group) }))
                .map(|at| volume.offset_of(at))
                .collect();
            let touched = |start: u64| {
                offsets.iter().filter(|offset| start < **offset + 4096 && **offset < start + WINDOW).count()
            };
            offsets.iter().map(|offset| touched(offset + 4095)).max().unwrap()
        };
        let expected = (0..256).all(|group| most_touched(group) <= 1);
        assert_eq!(volume.is_spread(&zones, 1), expected, "{zones:?}");
        seen[usize::from(expected)] += 1;
    }
    assert!(seen[0] > 0 && seen[1] > 0);
}

#[test]
fn holes_that_are_refilled_next_fit_are_not_spread_on_the_device() {
    for next_fit in [false, true] {
        let file = Simulator::file(1);
        file.set_next_fit(next_fit);
        let volume = format(file);
        assert_eq!(volume.is_spread_on_device(&[3], 1), Some(true));
        volume.punch(3, 200..256).and(volume.allocate(&[3])).unwrap();
        assert!(volume.is_spread(&[3], 1));
        assert_eq!(volume.is_spread_on_device(&[3], 1), Some(!next_fit));
    }
}

#[test]
fn a_prewrite_reaches_the_simulator() {
    let file = Simulator::file(1);
    let volume = format(file.clone());
    write(&volume, block(3, 5)).and(volume.prewrite(3)).unwrap();
    assert_eq!(fault(&volume, block(3, 5)), Some(Fault::Zeroed));
}

#[test]
fn a_lost_tail_reads_as_zeroes_and_within_a_window_comes_back_with_the_first_write() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("volume");
    let last = Address { side: Side::B, ..block(29, 255) };
    for lost in [1, 4096, WINDOW, WINDOW + 1, 64 * MIB - 4096] {
        write(&format(target(&path, Access::Create)), last).unwrap();
        std::fs::File::options().write(true).open(&path).unwrap().set_len(64 * MIB - lost).unwrap();
        for access in [Access::ReadOnly, Access::ReadWrite] {
            let (volume, root) = Volume::open(target(&path, access)).unwrap();
            assert!(root == b"first" && fault(&volume, last).is_some_and(Fault::is_damage));
            assert_eq!(volume.backend().size(), 64 * MIB - lost, "opening and reading change nothing");
            match write(&volume, last) {
                Ok(()) => assert!(lost <= WINDOW && volume.allocated() == 64 * MIB),
                Err(Error::Truncated { .. }) => assert!(lost > WINDOW),
                Err(Error::ReadOnly) => assert!(lost <= WINDOW && access == Access::ReadOnly),
                Err(error) => panic!("{error}"),
            }
        }
    }
}

#[test]
fn a_device_that_has_shrunk_is_read_and_never_written() {
    let device = Simulator::new(1, 64 * MIB);
    write(&format(device.clone()), block(0, 0)).unwrap();
    let shorter = Simulator::new(1, 63 * MIB);
    shorter.poke(0, &device.peek(0, 2 * MIB as usize));
    let (volume, _) = Volume::open(shorter).unwrap();
    assert_eq!(fault(&volume, block(0, 0)), None);
    assert!(matches!(volume.set_root(b""), Err(Error::Truncated { .. })));
}

#[test]
fn format_erases_the_end_of_a_device_of_any_size() {
    let size = 100 * MIB + 700 * 1024 + 512;
    for volume_size in [None, Some(64 * MIB)] {
        let device = Simulator::new(1, size);
        device.poke(size - MIB, &vec![0xa9; MIB as usize]);
        Volume::format(device.clone(), &FormatOptions { size: volume_size, ..forced() }).unwrap();
        assert!(device.peek(size - MIB, MIB as usize).iter().all(|byte| *byte == 0));
    }
}
