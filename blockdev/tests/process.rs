//! What the block layer asks of the process that hosts it: descriptors, threads, signals and forks.

mod common;

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{Arc, Mutex, RwLock};
use std::thread::{self, ThreadId};

use common::*;
use mendb_blockdev::sim::Simulator;
use mendb_blockdev::{
    Access, AlignedBuf, BLOCK, Backend, Error, Fault, IoMode, PageRead, PageWrite, ReadOp, Volume,
    WriteBehind, WriteOp,
};
use mendb_faultdisk::LoopDevice;

/// A backend from outside the crate, which passes for a real file and notes the threads that use it.
struct Watched {
    medium: Arc<Simulator>,
    file: File,
    writers: Mutex<HashSet<ThreadId>>,
    flushers: Mutex<HashSet<ThreadId>>,
    /// Writes wait while a test holds it.
    gate: RwLock<()>,
}

impl Watched {
    fn new() -> Arc<Watched> {
        Arc::new(Watched {
            medium: Simulator::file(1),
            file: tempfile::tempfile().unwrap(),
            writers: Mutex::default(),
            flushers: Mutex::default(),
            gate: RwLock::default(),
        })
    }
}

impl Backend for Watched {
    fn read(&self, ops: &mut [ReadOp<'_>]) {
        self.medium.read(ops);
    }

    fn write(&self, ops: &mut [WriteOp<'_>]) {
        drop(self.gate.read());
        self.writers.lock().unwrap().insert(thread::current().id());
        self.medium.write(ops);
    }

    fn flush(&self) -> io::Result<()> {
        self.flushers.lock().unwrap().insert(thread::current().id());
        self.medium.flush()
    }

    fn size(&self) -> u64 {
        self.medium.size()
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.medium.resize(size)
    }

    fn io_mode(&self) -> IoMode {
        IoMode::new("uring")
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.file.as_fd())
    }
}

#[test]
fn a_backend_from_outside_the_crate_works_with_the_default_methods() {
    let volume = format(Watched::new());
    write(&volume, block(3, 0)).and(volume.punch(3, 0..256)).and(volume.allocate(&[3])).unwrap();
    assert_eq!((fault(&volume, block(3, 0)), volume.allocated()), (None, volume.size()));
    assert_eq!(volume.is_spread_on_device(&[3], 1), None);
}

#[test]
fn writes_behind_go_on_without_their_caller_and_a_failed_one_is_remapped() {
    let backend = Watched::new();
    let volume = Arc::new(format(backend.clone()));
    let mut behind = WriteBehind::new(volume.clone());
    backend.writers.lock().unwrap().clear();
    let gate = backend.gate.write();
    behind.start([(block(3, 0), AlignedBuf::zeroed(8 * BLOCK))]).unwrap();
    assert_eq!(fault(&volume, block(3, 7)), Some(Fault::Zeroed));
    drop(gate);
    while fault(&volume, block(3, 7)).is_some() {
        thread::yield_now();
    }
    assert!(!backend.writers.lock().unwrap().contains(&thread::current().id()));

    let bad = volume.offset_of(block(4, 1));
    backend.medium.fail_writes(bad..bad + 1);
    behind.start((0..200).map(|i| (block(4, i), AlignedBuf::zeroed(BLOCK)))).and(behind.finish()).unwrap();
    assert!((0..200).all(|i| fault(&volume, block(4, i)).is_none()));
    assert_eq!(volume.stats().retired_blocks, 1);
}

#[test]
fn one_thread_does_all_flushes_of_a_pairs_second_device() {
    let second = Watched::new();
    let volume = Volume::format_pair([Watched::new(), second.clone()], &forced()).unwrap();
    second.flushers.lock().unwrap().clear();
    (0..10).for_each(|_| volume.flush().unwrap());
    let flushers = second.flushers.lock().unwrap().clone();
    assert!(flushers.len() == 1 && !flushers.contains(&thread::current().id()));
    second.medium.fail_next_flush();
    assert!(matches!(volume.flush(), Err(Error::FlushFailed)));
}

/// Pages that are no neighbours, so that they take a ring.
fn write_and_read_scattered(volume: &Volume, zone: u64) {
    let mut pages = AlignedBuf::zeroed(8 * BLOCK);
    let places = || (0..).map(|i| block(zone, 2 * i));
    let mut writes: Vec<_> =
        places().zip(pages.chunks_mut(BLOCK)).map(|(at, page)| PageWrite::new(at, page)).collect();
    volume.write(&mut writes).unwrap();
    let mut reads: Vec<_> =
        places().zip(pages.chunks_mut(BLOCK)).map(|(at, page)| PageRead::new(at, page)).collect();
    volume.read(&mut reads);
    assert!(reads.iter().all(|read| read.fault.is_none()));
}

/// A forked child, and a line to it.
struct Child {
    pid: libc::pid_t,
    line: UnixStream,
}

impl Child {
    /// The child runs `work` and exits. The parent gets `state` back.
    fn fork<T>(state: T, work: impl FnOnce(T, &mut UnixStream)) -> (Child, T) {
        let (line, mut other_end) = UnixStream::pair().unwrap();
        // SAFETY: the child runs only `work`, and leaves by `_exit`.
        unsafe {
            let pid = libc::fork();
            assert!(pid >= 0);
            if pid == 0 {
                libc::alarm(120);
                let work = std::panic::AssertUnwindSafe(|| work(state, &mut other_end));
                libc::_exit(std::panic::catch_unwind(work).is_err().into());
            }
            (Child { pid, line }, state)
        }
    }

    /// Its wait status.
    fn wait(self) -> i32 {
        let mut status = 0;
        // SAFETY: the status outlives the call.
        assert_eq!(unsafe { libc::waitpid(self.pid, &mut status, 0) }, self.pid);
        status
    }
}

fn signal(line: &mut UnixStream) {
    line.write_all(&[0]).unwrap();
}

fn await_signal(line: &mut UnixStream) {
    line.read_exact(&mut [0]).unwrap();
}

/// The descriptors of this process's rings.
fn rings() -> HashSet<String> {
    let descriptors = std::fs::read_dir("/proc/self/fd").unwrap().flatten();
    descriptors
        .filter(|entry| entry.path().read_link().is_ok_and(|link| link == Path::new("anon_inode:[io_uring]")))
        .map(|entry| entry.file_name().into_string().unwrap())
        .collect()
}

#[test]
fn many_volumes_and_threads_share_a_few_rings_that_hold_no_file() {
    let dir = tempfile::tempdir().unwrap();
    // A process of its own, so that the rings of other tests do not count.
    let (child, ()) = Child::fork((), |(), _| {
        let inherited = rings();
        let volumes = ["a", "b", "c"].map(|name| format(target(&dir.path().join(name), Access::Create)));
        thread::scope(|scope| {
            for (volume, zone) in volumes.iter().flat_map(|volume| (0..30).map(move |zone| (volume, zone))) {
                scope.spawn(move || (0..20).for_each(|_| write_and_read_scattered(volume, zone)));
            }
        });
        let ours = &rings() - &inherited;
        assert!(ours.len() <= 16 && ours.is_empty() == (volumes[0].io_mode().backend == "sync"));
        for ring in ours {
            let info = std::fs::read_to_string(format!("/proc/self/fdinfo/{ring}")).unwrap();
            assert!(!info.contains(dir.path().to_str().unwrap()) && !info.contains("UserFiles:\t1"));
        }
    });
    assert_eq!(child.wait(), 0);
}

#[test]
fn a_forked_child_gets_errors_and_its_drops_leave_the_parent_its_lock_and_its_rings() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("volume");
    let volume = Arc::new(format(target(&path, Access::Create)));
    let mut behind = WriteBehind::new(volume.clone());
    behind.start([(block(3, 0), AlignedBuf::zeroed(BLOCK))]).unwrap();
    let (child, (volume, mut behind)) = Child::fork((volume, behind), |(volume, mut behind), _| {
        let refusals =
            [write(&volume, block(5, 0)), volume.flush(), volume.set_root(b"child"), volume.grow()];
        let more = [volume.punch(3, 0..1), volume.allocate(&[3]), behind.start([]), behind.finish()];
        assert!(refusals.iter().chain(&more).all(|refusal| matches!(refusal, Err(Error::Forked))));
        assert!(!fault(&volume, block(3, 0)).unwrap().is_damage());
        assert!(volume.backend().write_at(0, &AlignedBuf::zeroed(BLOCK)).is_err());
        drop((volume, behind));
        write_and_read_scattered(&format(target(&dir.path().join("own"), Access::Create)), 4);
    });
    assert_eq!(child.wait(), 0);
    assert!(File::open(&path).unwrap().try_lock_shared().is_err(), "the file is still locked");
    behind.finish().unwrap();
    write_and_read_scattered(&volume, 4);
    volume.verify_labels();
    assert_eq!((fault(&volume, block(3, 0)), fault(&volume, block(5, 0))), (None, Some(Fault::Zeroed)));
    assert!(volume.damaged_labels().is_empty());
}

#[test]
fn a_forked_child_leaves_a_queue_to_its_parent() {
    let dir = tempfile::tempdir().unwrap();
    let volume = format(target(&dir.path().join("volume"), Access::Create));
    let mut queue = volume.queue(2, BLOCK);
    queue.write(0, block(3, 0));
    let (child, mut queue) = Child::fork(queue, |mut queue, _| {
        queue.write(1, block(3, 1));
        let done = std::iter::from_fn(|| queue.wait()).last().unwrap();
        assert!(matches!(done.error, Some(Error::Forked)));
    });
    assert_eq!(child.wait(), 0);
    assert!(queue.wait().unwrap().error.is_none() && queue.wait().is_none());
    assert_eq!((fault(&volume, block(3, 0)), fault(&volume, block(3, 1))), (None, Some(Fault::Zeroed)));
}

/// A process that has the volume open forks a child, and is killed in the midst of its I/O.
fn reopen_after_a_kill_beside_a_living_child(path: &Path) {
    let (mut parent, ()) = Child::fork((), |(), line| {
        let volume = format(target(path, Access::Create));
        write_and_read_scattered(&volume, 3);
        let _child = Child::fork((), |(), _| {
            signal(line);
            await_signal(line);
        });
        loop {
            write_and_read_scattered(&volume, 3);
        }
    });
    await_signal(&mut parent.line);
    // SAFETY: the process is our own child, and has not been waited for.
    assert_eq!(unsafe { libc::kill(parent.pid, libc::SIGKILL) }, 0);
    let reopened = mendb_blockdev::open_target(path, Access::ReadWrite, Default::default());
    signal(&mut parent.line);
    assert_eq!(parent.wait(), libc::SIGKILL);
    assert_eq!(Volume::open(reopened.unwrap()).unwrap().1, b"first");
}

#[test]
fn a_file_opens_straight_after_a_kill_though_a_child_lives_on() {
    let dir = tempfile::tempdir().unwrap();
    (0..5).for_each(|_| reopen_after_a_kill_beside_a_living_child(&dir.path().join("volume")));
}

#[test]
#[ignore = "needs root, for a loop device"]
fn a_device_opens_straight_after_a_kill_or_a_close_though_a_child_lives_on() {
    let image = tempfile::NamedTempFile::new().unwrap();
    image.as_file().set_len(64 * MIB).unwrap();
    let device = LoopDevice::attach(image.path(), 512).unwrap();
    reopen_after_a_kill_beside_a_living_child(device.path());

    let (mut child, claim) = Child::fork(target(device.path(), Access::ReadWrite), |_claim, line| {
        await_signal(line);
        Volume::open(target(device.path(), Access::ReadWrite)).unwrap();
    });
    drop(claim);
    drop(target(device.path(), Access::ReadWrite));
    signal(&mut child.line);
    assert_eq!(child.wait(), 0);
}
