//! Each fault arrives from the kernel.

use std::time::{Duration, Instant};

use mendb_blockdev::{Access, AlignedBuf, BLOCK, BackendKind, ReadOp, open_target};
use mendb_faultdisk::FaultDisk;

#[test]
#[ignore = "needs root, for FUSE and a loop device"]
fn faults_arrive_through_io_uring_and_spare_their_neighbours() {
    let disk = FaultDisk::new(1 << 20, 1).unwrap();
    let device = open_target(disk.path(), Access::ReadWrite, BackendKind::Uring).unwrap();
    let mut bytes = AlignedBuf::zeroed(3 * BLOCK);
    bytes.fill(7);
    device.write_at(0, &bytes).and(device.flush()).unwrap();

    disk.fail_reads(4096..4097);
    let mut reads: Vec<_> = bytes
        .chunks_mut(BLOCK)
        .zip(0..)
        .map(|(buf, i)| ReadOp { offset: i * 4096, buf, errno: None })
        .collect();
    device.read(&mut reads);
    assert_eq!(Vec::from_iter(reads.iter().map(|read| read.errno)), [None, Some(libc::EIO), None]);

    bytes.fill(8);
    disk.fail_writes(0..1);
    disk.drop_writes(8192..8193);
    assert_eq!(device.write_at(0, &bytes[..BLOCK]).unwrap_err().raw_os_error(), Some(libc::EIO));
    device.write_at(8192, &bytes[..BLOCK]).and(device.flush()).unwrap();
    assert_eq!(disk.peek(8192, 1), [7]);
    disk.fail_next_flush();
    assert!(device.flush().is_err());

    disk.delay(Duration::from_millis(20));
    let started = Instant::now();
    device.read_at(0, &mut bytes[..BLOCK]).unwrap();
    assert!(started.elapsed() >= Duration::from_millis(20));
    disk.cut_power_after(0);
    assert!(device.read_at(0, &mut bytes[..BLOCK]).is_err());
}
