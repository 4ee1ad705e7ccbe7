//! Real file systems and devices, and what each does differently.

mod common;

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;

use common::*;
use mendb_blockdev::{Access, Error, Fault, Volume};
use mendb_faultdisk::{FaultDisk, LoopDevice, Mount};

/// A new file system in an image.
struct Scratch {
    mount: Mount,
    _device: LoopDevice,
}

fn scratch(kind: &str, size: u64) -> Scratch {
    let image = tempfile::NamedTempFile::new().unwrap();
    image.as_file().set_len(size).unwrap();
    let device = LoopDevice::attach(image.path(), 512).unwrap();
    Scratch { mount: Mount::create(device.path(), kind, "").unwrap(), _device: device }
}

fn device_offset(volume: &Volume, offset: u64) -> u64 {
    volume.backend().extents(offset..offset + 4096).unwrap()[0].device_offset
}

#[test]
#[ignore = "needs root, for a loop device and a mount"]
fn on_btrfs_labels_stay_in_their_places_also_in_a_file_that_was_there_before() {
    let btrfs = scratch("btrfs", 1024 * MIB);
    fs::write(btrfs.mount.path().join("old"), [1; 8192]).unwrap();
    assert!(target(&btrfs.mount.path().join("old"), Access::ReadWrite).copies_on_write());
    for name in ["new", "old"] {
        let volume = format(target(&btrfs.mount.path().join(name), Access::Create));
        let places = || Vec::from_iter(volume.label_offsets().iter().map(|at| device_offset(&volume, *at)));
        let before = places();
        (0..3).for_each(|_| volume.set_root(b"later").unwrap());
        assert_eq!(places(), before);
        assert!(!volume.copies_on_write());
    }
}

#[test]
#[ignore = "needs root, for a loop device and a mount"]
fn a_file_that_shares_its_blocks_copies_on_write() {
    let xfs = scratch("xfs", 400 * MIB);
    let btrfs = scratch("btrfs", 400 * MIB);
    for folder in [xfs.mount.path(), btrfs.mount.path()] {
        let volume = format(target(&folder.join("volume"), Access::Create));
        assert!(!volume.copies_on_write());
        let share: &[&str] = if folder == xfs.mount.path() {
            &["cp", "--reflink=always", "volume", "copy"]
        } else {
            &["btrfs", "subvolume", "snapshot", ".", "copy"]
        };
        assert!(
            Command::new(share[0]).args(&share[1..]).current_dir(folder).output().unwrap().status.success()
        );
        assert!(volume.copies_on_write());
    }
}

#[test]
#[ignore = "needs root, for a loop device and a mount"]
fn on_a_full_file_system_of_any_kind_what_is_allocated_can_be_written() {
    for kind in ["ext3", "ext4", "xfs", "btrfs"] {
        let system = scratch(kind, 320 * MIB);
        let volume = format(target(&system.mount.path().join("volume"), Access::Create));
        volume.grow().and(volume.punch(3, 0..256)).and(volume.punch(4, 0..256)).unwrap();
        assert!(volume.allocated() < volume.size() - 3 * MIB, "{kind}");
        volume.allocate(&[3]).and(volume.flush()).unwrap();
        assert!(volume.allocated() >= volume.size() - 2 * MIB, "{kind}");

        let filler = File::create(system.mount.path().join("filler")).unwrap();
        let mut len = 0;
        for piece in [vec![1; MIB as usize], vec![1; 4096]] {
            while filler.write_all_at(&piece, len).and_then(|()| filler.sync_data()).is_ok() {
                len += piece.len() as u64;
            }
        }
        assert!(matches!(volume.grow(), Err(Error::NoSpace)), "{kind}");
        volume.allocate(&[3, 40]).unwrap();
        for at in [block(3, 9), block(10, 9), block(40, 9)] {
            write(&volume, at).unwrap_or_else(|error| panic!("{kind}: {error}"));
        }
    }
}

#[test]
#[ignore = "needs root, for FUSE, a loop device and a mount"]
fn where_ext4_journals_data_reads_and_proof_reads_still_reach_the_device() {
    let disk = FaultDisk::new(256 * MIB, 1).unwrap();
    let mount = Mount::create(disk.path(), "ext4", "data=journal").unwrap();
    let volume = format(target(&mount.path().join("volume"), Access::Create));
    assert!(!volume.io_mode().direct && volume.io_mode().fallback.unwrap().contains("page cache"));
    let place = |at| device_offset(&volume, volume.offset_of(at));

    write(&volume, block(3, 0)).unwrap();
    assert_eq!(fault(&volume, block(3, 0)), None);
    disk.poke(place(block(3, 0)) + 100, b"rot");
    assert_eq!(fault(&volume, block(3, 0)), Some(Fault::Checksum));

    let lost = place(block(4, 0));
    disk.drop_writes(lost..lost + 1);
    write(&volume, block(4, 0)).unwrap();
    assert!(disk.faults_hit() > 0);
    assert_eq!((volume.stats().retired_blocks, fault(&volume, block(4, 0))), (1, None));
}

#[test]
#[ignore = "needs root, for a loop device"]
fn format_erases_the_last_sector_of_a_device() {
    let size = 70 * MIB + 300 * 1024 + 512;
    let image = tempfile::NamedTempFile::new().unwrap();
    // Where GPT keeps its second header, and md its superblock of version 1.0.
    let places = [size - 512, (size - 8192) / 4096 * 4096];
    image.as_file().set_len(size).unwrap();
    places.iter().for_each(|offset| image.as_file().write_all_at(b"EFI PART", *offset).unwrap());
    let device = LoopDevice::attach(image.path(), 512).unwrap();
    assert!(format(target(device.path(), Access::ReadWrite)).io_mode().direct);
    for offset in places {
        let mut signature = [1; 8];
        image.as_file().read_exact_at(&mut signature, offset).unwrap();
        assert_eq!(signature, [0; 8]);
    }
}
