//! What the volume makes of each errno.

mod common;

use std::sync::Arc;

use common::*;
use mendb_blockdev::sim::Simulator;
use mendb_blockdev::{Address, Backend, Error, Fault, Side, Volume};

const BAD_BLOCK: [i32; 5] = [libc::EIO, libc::ENODATA, libc::EREMOTEIO, libc::ETIMEDOUT, libc::EUCLEAN];
const OUT_OF_REACH: [i32; 5] = [libc::ENOLINK, libc::ENOTCONN, libc::ESTALE, libc::EBADE, libc::ENODEV];

#[test]
fn only_an_error_that_blames_the_block_retires_it() {
    for errno in BAD_BLOCK.into_iter().chain(OUT_OF_REACH).chain([libc::ENOMEM, libc::EOPNOTSUPP]) {
        let device = Simulator::new(1, 64 * MIB);
        let volume = format(device.clone());
        let offset = volume.offset_of(block(0, 0));
        device.fail_with(errno);
        device.fail_writes(offset..offset + 1);
        let written = write(&volume, block(0, 0));
        let is_bad_block = BAD_BLOCK.contains(&errno);
        assert!(
            matches!(written, Ok(()) | Err(Error::Io { .. })) && written.is_ok() == is_bad_block,
            "{errno}"
        );
        assert_eq!(volume.stats().retired_blocks, u64::from(is_bad_block));
        assert_eq!(Fault::Io(errno).is_damage(), is_bad_block);
    }
}

#[test]
fn a_device_that_is_out_of_reach_once_gets_a_second_try() {
    for errno in OUT_OF_REACH.into_iter().chain([libc::ENOMEM]) {
        let device = Simulator::new(1, 64 * MIB);
        write(&format(device.clone()), block(0, 0)).unwrap();
        device.fail_with(errno);
        device.fail_reads_once(0..1);
        device.fail_reads_once(MIB..MIB + 1);
        let (volume, _) = Volume::open(device.clone()).unwrap();
        assert_eq!((fault(&volume, block(0, 0)), device.faults_hit()), (None, 2), "{errno}");
    }
}

#[test]
fn a_device_of_a_pair_that_is_out_of_reach_is_damage_as_long_as_the_other_answers() {
    for errno in OUT_OF_REACH {
        let devices = [Simulator::new(1, 64 * MIB), Simulator::new(2, 64 * MIB)];
        let volume =
            Volume::format_pair(devices.clone().map(|device| device as Arc<dyn Backend>), &forced()).unwrap();
        let copies = Side::BOTH.map(|side| Address { side, block: 0 });
        copies.iter().for_each(|at| write(&volume, *at).unwrap());
        let unplug = |device: &Simulator| {
            device.fail_with(errno);
            device.fail_reads(0..64 * MIB);
        };
        unplug(&devices[0]);
        assert!(fault(&volume, copies[0]).unwrap().is_damage());
        unplug(&devices[1]);
        assert_eq!(fault(&volume, copies[1]), Some(Fault::Io(errno)));
        devices[0].heal();
        assert_eq!(fault(&volume, copies[0]), None);
        assert!(fault(&volume, copies[1]).unwrap().is_damage());
    }
}
