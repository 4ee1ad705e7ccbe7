//! Real files, with both backends and their fallbacks.

use std::path::Path;

use mendb_blockdev::{
    Access, Address, AlignedBuf, BLOCK, BackendKind, Error, Fault, FormatOptions, IoMode, PageRead,
    PageWrite, Side, Volume, WriteOp, open_target,
};

/// Writes more pages than a ring holds, spoils one, and reads them back by batch and by queue.
fn round_trip(dir: &Path, kind: BackendKind) -> IoMode {
    let dir = tempfile::tempdir_in(dir).unwrap();
    let open = |access| open_target(&dir.path().join("volume"), access, kind).unwrap();
    let volume = Volume::format(open(Access::Create), &FormatOptions::default()).unwrap();
    let at = |i: usize| Address { side: Side::BOTH[i % 2], block: (i / 2 + i / 7 * 2) as u64 };
    let mut pages = AlignedBuf::zeroed(1000 * BLOCK);
    pages.chunks_mut(BLOCK).enumerate().for_each(|(i, page)| page.fill(i as u8 | 1));
    let (batch, in_turn) = pages.split_at_mut(600 * BLOCK);
    let mut writes: Vec<_> =
        batch.chunks_mut(BLOCK).enumerate().map(|(i, page)| PageWrite::new(at(i), page)).collect();
    volume.write_proved(&mut writes).and(volume.set_root(b"root")).unwrap();
    let written = volume.write_during(|start| {
        for (i, page) in (600..).zip(in_turn.chunks_mut(BLOCK)) {
            assert_eq!(start(at(i), page)[9], i as u8 | 1);
        }
    });
    written.unwrap();
    volume.backend().write_at(volume.offset_of(at(500)), &AlignedBuf::zeroed(BLOCK)).unwrap();
    drop(volume);

    let (volume, root) = Volume::open(open(Access::ReadOnly)).unwrap();
    let expected = |i: usize| if i == 500 { (Some(Fault::Zeroed), 0) } else { (None, i as u8 | 1) };
    pages.fill(0);
    let mut reads: Vec<_> =
        pages.chunks_mut(BLOCK).enumerate().map(|(i, page)| PageRead::new(at(i), page)).collect();
    volume.read(&mut reads);
    assert!(
        root == b"root" && reads.iter().enumerate().all(|(i, read)| (read.fault, read.buf[9]) == expected(i))
    );
    assert!(matches!(volume.write(&mut [PageWrite::new(at(0), &mut pages[..BLOCK])]), Err(Error::ReadOnly)));

    let mut queue = volume.queue(32, BLOCK);
    (0..32).for_each(|slot| queue.read(slot, at(490 + slot)));
    for _ in 0..32 {
        let done = queue.wait().unwrap();
        assert_eq!((done.fault, queue.page(done.slot)[9]), expected(490 + done.slot));
    }
    assert!(queue.wait().is_none());
    volume.io_mode()
}

#[test]
fn both_backends_work_on_a_disk_and_on_tmpfs() {
    for dir in [std::env::temp_dir(), "/dev/shm".into()] {
        // A container's /dev/shm may be too small for a volume.
        if nix::sys::statvfs::statvfs(&dir)
            .is_ok_and(|system| system.blocks_available() * system.fragment_size() > 128 << 20)
        {
            assert_eq!(round_trip(&dir, BackendKind::Sync).backend, "sync");
            let mode = round_trip(&dir, BackendKind::Uring);
            assert!(
                (mode.backend == "uring" && mode.direct) || mode.fallback.is_some(),
                "a fallback is never silent"
            );
        }
    }
}

#[test]
fn writes_in_turn_go_on_without_direct_io_where_that_is_refused() {
    let dir = tempfile::tempdir().unwrap();
    let target = open_target(&dir.path().join("file"), Access::Create, BackendKind::Uring).unwrap();
    target.resize(1 << 20).unwrap();
    let mut bytes = AlignedBuf::zeroed(2 * BLOCK);
    bytes.fill(7);
    // Direct I/O refuses this offset, as some file systems refuse every one.
    let ops = target
        .write_during(Box::new(|start| start(WriteOp { offset: 1, buf: &bytes[..BLOCK], errno: None })));
    assert_eq!(Vec::from_iter(ops.iter().map(|op| op.errno)), [None]);
    target.read_at(0, &mut bytes).unwrap();
    assert_eq!([0, 1, BLOCK, BLOCK + 1].map(|at| bytes[at]), [0, 7, 7, 0]);
}

#[test]
fn a_panic_among_writes_waits_for_them_and_spoils_no_ring() {
    let dir = tempfile::tempdir().unwrap();
    let target = open_target(&dir.path().join("file"), Access::Create, BackendKind::Uring).unwrap();
    target.resize(1 << 20).unwrap();
    let mut bytes = AlignedBuf::zeroed(1 << 20);
    bytes.fill(7);
    // More often than there are rings.
    for round in 0..20 {
        let panicked = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            target.write_during(Box::new(|start| {
                start(WriteOp { offset: round * BLOCK as u64, buf: &bytes[..BLOCK], errno: None });
                std::panic::resume_unwind(Box::new(()));
            }))
        }));
        assert!(panicked.is_err());
    }
    target.read_at(0, &mut bytes).unwrap();
    let written = bytes.iter().take_while(|byte| **byte == 7).count();
    // Without a ring, no write starts before the work has ended.
    assert_eq!(written, if target.io_mode().backend == "uring" { 20 * BLOCK } else { 0 });
}

/// Does the round trip on a thread for which one system call fails.
fn round_trip_without(call: libc::c_long, errno: i32) -> IoMode {
    let refused = std::thread::spawn(move || {
        let step = |code: u32, k: u32, jf: u8| libc::sock_filter { code: code as u16, jt: 0, jf, k };
        let mut filter = [
            step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
            step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, call as u32, 1),
            step(libc::BPF_RET, libc::SECCOMP_RET_ERRNO | errno as u32, 0),
            step(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
        ];
        let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
        // SAFETY: the program outlives the calls, and they restrict only this thread.
        let installed = unsafe {
            libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
                | libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program)
        };
        assert_eq!(installed, 0);
        round_trip(&std::env::temp_dir(), BackendKind::Uring)
    });
    refused.join().unwrap()
}

#[test]
fn where_seccomp_refuses_io_uring_the_fallback_works_and_says_so() {
    for call in [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter] {
        let mode = round_trip_without(call, libc::EPERM);
        assert!(mode.backend == "sync" && mode.fallback.unwrap().contains("io_uring"));
    }
}

#[test]
fn a_ring_that_cannot_be_probed_as_before_linux_5_6_is_not_used() {
    let can_use_rings = round_trip(&std::env::temp_dir(), BackendKind::Uring).backend == "uring";
    let mode = round_trip_without(libc::SYS_io_uring_register, libc::EINVAL);
    assert_eq!(mode.backend, "sync");
    assert_eq!(mode.fallback.unwrap().contains("Linux 5.6"), can_use_rings);
}

#[test]
#[ignore = "needs root, to run a child as another user with no locked memory"]
fn with_no_locked_memory_the_volume_works_all_the_same() {
    use std::os::unix::process::CommandExt;
    let dir = tempfile::tempdir().unwrap();
    let copy = dir.path().join("test");
    std::fs::set_permissions(dir.path(), std::os::unix::fs::PermissionsExt::from_mode(0o777)).unwrap();
    assert!(
        std::process::Command::new("cp")
            .arg(std::env::current_exe().unwrap())
            .arg(&copy)
            .status()
            .unwrap()
            .success()
    );
    let mut child = std::process::Command::new("sh");
    let output = child
        .args(["-c", "ulimit -l 0 && exec \"$0\" both_backends"])
        .arg(&copy)
        .uid(65534)
        .gid(65534)
        .current_dir(dir.path())
        .output()
        .unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("1 passed"), "{output:?}");
}
