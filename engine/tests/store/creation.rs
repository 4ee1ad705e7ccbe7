//! A new store appears whole or not at all.
//!
//! Each test runs itself again as a child under `ptrace`, which is stopped before its n-th call that changes a
//! file, for every n. A seccomp filter in the child stands in for file systems that lack some of those calls.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use libc::c_long;
use mendb::{Backend, Db, Error, Options, Restore};

const CHILD_DIRECTORY: &str = "MENDB_TEST_CREATION_DIRECTORY";
const CHILD_FILE_SYSTEM: &str = "MENDB_TEST_CREATION_FILE_SYSTEM";

const NAMING_CALLS: [c_long; 3] = [libc::SYS_linkat, libc::SYS_renameat2, SYS_RENAME];
const WRITING_CALLS: [c_long; 6] = [
    libc::SYS_pwrite64,
    libc::SYS_pwritev,
    libc::SYS_fallocate,
    libc::SYS_ftruncate,
    libc::SYS_fdatasync,
    libc::SYS_fsync,
];
#[cfg(target_arch = "x86_64")]
const SYS_RENAME: c_long = libc::SYS_rename;
#[cfg(not(target_arch = "x86_64"))]
const SYS_RENAME: c_long = libc::SYS_renameat;

/// Each lacks what those before it lack.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum FileSystem {
    Complete,
    NoTmpfile,
    NoRenameFlags,
    NoHardLinks,
}

const FILE_SYSTEMS: [FileSystem; 4] =
    [FileSystem::Complete, FileSystem::NoTmpfile, FileSystem::NoRenameFlags, FileSystem::NoHardLinks];

/// Makes `call` fail with `errno` on this thread, if its argument number `argument` has all of `bits` set.
fn refuse_call(call: c_long, argument: u32, bits: u32, errno: i32) {
    let op = |code: u32, k: u32, skip_if_false: u8| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf: skip_if_false,
        k,
    };
    let load = |offset: u32| op(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, offset, 0);
    let low_half = if cfg!(target_endian = "big") { 4 } else { 0 };
    let mut filter = [
        load(0),
        op(libc::BPF_JMP | libc::BPF_JEQ, call as u32, 4),
        load(16 + 8 * argument + low_half),
        op(libc::BPF_ALU | libc::BPF_AND, bits, 0),
        op(libc::BPF_JMP | libc::BPF_JEQ, bits, 1),
        op(libc::BPF_RET, libc::SECCOMP_RET_ERRNO | errno as u32, 0),
        op(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    // SAFETY: the program outlives the call, which copies it.
    unsafe {
        assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1usize, 0usize, 0usize, 0usize), 0);
        assert_eq!(libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER as usize, &program), 0);
    }
}

/// In the child, runs `action` under the parent's control and exits. In the parent it does nothing.
fn in_child(action: impl FnOnce(&Path) -> mendb::Result<()>) {
    let Some(directory) = std::env::var_os(CHILD_DIRECTORY) else { return };
    let file_system = FILE_SYSTEMS[std::env::var(CHILD_FILE_SYSTEM).unwrap().parse::<usize>().unwrap()];
    if file_system >= FileSystem::NoTmpfile {
        refuse_call(libc::SYS_openat, 2, libc::O_TMPFILE as u32, libc::EOPNOTSUPP);
    }
    if file_system >= FileSystem::NoRenameFlags {
        refuse_call(libc::SYS_renameat2, 4, libc::RENAME_NOREPLACE, libc::EINVAL);
    }
    if file_system >= FileSystem::NoHardLinks {
        refuse_call(libc::SYS_linkat, 0, 0, libc::EPERM);
    }
    // SAFETY: none of these calls touches memory.
    unsafe {
        assert_eq!(libc::ptrace(libc::PTRACE_TRACEME, 0, 0usize, 0usize), 0);
        println!("\nthread {}", libc::gettid());
        libc::raise(libc::SIGSTOP);
    }
    action(Path::new(&directory)).unwrap();
    std::process::exit(0);
}

/// This test's child. Dropping it kills it.
struct Traced {
    child: Child,
    /// The one that runs the test, which is not the main thread.
    thread: libc::pid_t,
    /// The calls that it has come to. It is stopped before the last.
    steps: Vec<c_long>,
    exited: bool,
}

impl Traced {
    fn start(test: &str, directory: &Path, file_system: FileSystem) -> Traced {
        let mut child = Command::new(std::env::current_exe().unwrap())
            .args(["--exact", &format!("creation::{test}"), "--nocapture"])
            .env(CHILD_DIRECTORY, directory)
            .env(CHILD_FILE_SYSTEM, (file_system as usize).to_string())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(child.stdout.as_mut().unwrap()).lines();
        let thread = lines.find_map(|line| line.unwrap().strip_prefix("thread ")?.parse().ok()).unwrap();
        let mut traced = Traced { child, thread, steps: Vec::new(), exited: false };
        assert_eq!(traced.wait(), Some(libc::SIGSTOP));
        let options = libc::PTRACE_O_TRACESYSGOOD | libc::PTRACE_O_EXITKILL;
        // SAFETY: touches no memory.
        let result =
            unsafe { libc::ptrace(libc::PTRACE_SETOPTIONS, traced.thread, 0usize, options as usize) };
        assert_eq!(result, 0);
        traced
    }

    /// The signal that stopped it, or `None` if it has ended.
    fn wait(&mut self) -> Option<i32> {
        let mut status = 0;
        // SAFETY: writes one int, which outlives the call.
        while unsafe { libc::waitpid(self.thread, &mut status, libc::__WALL) } < 0 {
            assert_eq!(std::io::Error::last_os_error().raw_os_error(), Some(libc::EINTR));
        }
        if libc::WIFSTOPPED(status) {
            return Some(libc::WSTOPSIG(status));
        }
        self.exited = true;
        None
    }

    /// Runs it up to its next call that changes a file, or to its end. A run of one call counts as one step.
    fn step(&mut self) -> Option<c_long> {
        const GET_SYSCALL_INFO: c_long = 0x420e;
        const ENTRY: u8 = 1;
        loop {
            // SAFETY: touches no memory.
            assert_eq!(unsafe { libc::ptrace(libc::PTRACE_SYSCALL, self.thread, 0usize, 0usize) }, 0);
            if self.wait().is_none() {
                assert!(self.child.wait().unwrap().success(), "the child failed");
                return None;
            }
            // `struct ptrace_syscall_info` starts with the kind of stop, and has the call's number at byte 24.
            let mut info = [0u8; 32];
            // SAFETY: the kernel writes at most the length that it is given.
            let size =
                unsafe { libc::ptrace(GET_SYSCALL_INFO as _, self.thread, info.len(), info.as_mut_ptr()) };
            assert!(size > 0);
            let call = u64::from_ne_bytes(info[24..].try_into().unwrap()) as c_long;
            let changes_a_file = NAMING_CALLS.contains(&call) || WRITING_CALLS.contains(&call);
            if info[0] == ENTRY && changes_a_file && self.steps.last() != Some(&call) {
                self.steps.push(call);
                return Some(call);
            }
        }
    }
}

impl Drop for Traced {
    fn drop(&mut self) {
        if !self.exited {
            self.child.kill().unwrap();
            // A process ends only once its tracer has collected the traced thread.
            while self.wait().is_some() {}
            self.child.wait().unwrap();
        }
    }
}

/// Kills the child of `test` before each of its steps in turn, in a fresh directory. `check` sees what is left.
fn kill_at_each_step(
    test: &str,
    file_system: FileSystem,
    prepare: impl Fn(&Path),
    mut check: impl FnMut(&Path),
) {
    for steps in 1.. {
        let directory = tempfile::tempdir().unwrap();
        prepare(directory.path());
        let mut child = Traced::start(test, directory.path(), file_system);
        let finished = (0..steps).any(|_| child.step().is_none());
        let calls = std::mem::take(&mut child.steps);
        drop(child);
        check(directory.path());
        let hidden = names(directory.path()).into_iter().find(|name| name.starts_with('.'));
        assert_eq!(hidden, None, "after {calls:?}");
        if finished {
            assert!(steps > 5, "too few steps were seen: {calls:?}");
            if let Some(last) = calls.iter().rposition(|call| NAMING_CALLS.contains(call)) {
                assert!(calls[last..].contains(&libc::SYS_fsync), "the directory was not flushed");
            }
            return;
        }
    }
}

fn names(directory: &Path) -> Vec<String> {
    let entries = fs::read_dir(directory).unwrap();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

/// With `pwrite`, every write is a call that the tracer sees.
fn options() -> Options {
    Options::new().backend(Backend::Sync).scrub_rate(0)
}

fn pair(directory: &Path) -> Options {
    options().second(directory.join("second"))
}

fn put(db: &Db, key: &str) -> mendb::Result<()> {
    let table = db.table("t")?;
    db.write(|tx| tx.put(&table, key, "v"))
}

fn has(db: &Db, key: &str) -> bool {
    db.find_table("t").unwrap().is_some_and(|table| db.snapshot().get(&table, key).unwrap().is_some())
}

/// Leaves the store open, since closing it is not the subject here.
fn keep_open(db: mendb::Result<Db>) -> mendb::Result<()> {
    db.map(std::mem::forget)
}

#[test]
fn a_killed_first_start_leaves_a_whole_store_or_nothing() {
    in_child(|directory| keep_open(options().open(directory.join("store"))));
    for file_system in [FileSystem::Complete, FileSystem::NoTmpfile] {
        let (mut absent, mut present, mut hidden) = (0, 0, 0);
        let check = |directory: &Path| {
            let path = directory.join("store");
            if path.exists() {
                present += 1;
                put(&options().create(false).open(&path).unwrap(), "k").unwrap();
            } else {
                absent += 1;
                hidden += names(directory).len();
                let mut again = Traced::start(FIRST_START, directory, file_system);
                while again.step().is_some() {}
            }
            assert_eq!(names(directory), ["store"]);
        };
        kill_at_each_step(FIRST_START, file_system, |_| (), check);
        assert!(absent > 3 && present > 0);
        assert_eq!(hidden, if file_system == FileSystem::Complete { 0 } else { absent });
    }
}

const FIRST_START: &str = "a_killed_first_start_leaves_a_whole_store_or_nothing";

#[test]
fn an_empty_file_opens_after_a_killed_first_start_and_stays_the_same_file() {
    let prepare = |directory: &Path| {
        let file = fs::File::create(directory.join("store")).unwrap();
        file.set_permissions(fs::Permissions::from_mode(0o600)).unwrap();
        fs::hard_link(directory.join("store"), directory.join("witness")).unwrap();
    };
    let mut half_made = 0;
    kill_at_each_step(FIRST_START, FileSystem::Complete, prepare, |directory| {
        let path = directory.join("store");
        if let Err(error) = options().read_only(true).open(&path) {
            assert!(matches!(error, Error::NotAStore { .. }), "{error}");
            half_made += usize::from(path.metadata().unwrap().len() > 0);
        }
        put(&options().open(&path).unwrap(), "k").unwrap();
        assert!(has(&options().open(directory.join("witness")).unwrap(), "k"));
        assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o600);
    });
    assert!(half_made > 3);
}

#[test]
fn a_pair_opens_after_a_killed_format() {
    in_child(|directory| keep_open(pair(directory).format(directory.join("first"))));
    for existing in [&[][..], &["first", "second"]] {
        let prepare =
            |directory: &Path| existing.iter().for_each(|name| fs::write(directory.join(name), "").unwrap());
        kill_at_each_step("a_pair_opens_after_a_killed_format", FileSystem::Complete, prepare, |directory| {
            put(&pair(directory).open(directory.join("first")).unwrap(), "k").unwrap();
            assert!(has(&options().open(directory.join("second")).unwrap(), "k"));
        });
    }
}

/// Checks that `new` is absent or has the row, and that both were seen.
fn copy_appears_whole(test: &str, prepare: impl Fn(&Path)) {
    let (mut absent, mut present) = (0, 0);
    kill_at_each_step(test, FileSystem::Complete, prepare, |directory| {
        if directory.join("new").exists() {
            present += 1;
            assert!(has(&options().read_only(true).open(directory.join("new")).unwrap(), "k"));
        } else {
            absent += 1;
        }
    });
    assert!(absent > 3 && present > 0);
}

#[test]
fn a_killed_restore_leaves_every_row_or_nothing() {
    in_child(|directory| {
        options().restore(&Restore::new(directory.join("backup")), directory.join("new")).map(drop)
    });
    let source = tempfile::tempdir().unwrap();
    let backup = source.path().join("backup");
    let db = options().open(source.path().join("old")).unwrap();
    put(&db, "k").and_then(|()| db.backup(&backup)).unwrap();
    copy_appears_whole("a_killed_restore_leaves_every_row_or_nothing", |directory| {
        fs::hard_link(&backup, directory.join("backup")).unwrap();
    });
}

#[test]
fn a_killed_salvage_leaves_every_row_or_nothing() {
    in_child(|directory| options().salvage(directory.join("old"), directory.join("new")).map(drop));
    let source = tempfile::tempdir().unwrap();
    let old = source.path().join("old");
    put(&options().open(&old).unwrap(), "k").unwrap();
    copy_appears_whole("a_killed_salvage_leaves_every_row_or_nothing", |directory| {
        fs::hard_link(&old, directory.join("old")).unwrap();
    });
}

fn pair_without_its_first_file(directory: &Path) {
    put(&pair(directory).open(directory.join("first")).unwrap(), "k").unwrap();
    fs::remove_file(directory.join("first")).unwrap();
}

#[test]
fn a_killed_replace_leaves_a_pair_or_the_survivor_alone() {
    in_child(|directory| keep_open(options().replace(directory.join("second"), directory.join("new"))));
    let test = "a_killed_replace_leaves_a_pair_or_the_survivor_alone";
    kill_at_each_step(test, FileSystem::Complete, pair_without_its_first_file, |directory| {
        let new = directory.join("new");
        let db = if new.exists() {
            options().open(&new)
        } else {
            options().replace(directory.join("second"), &new)
        };
        let db = db.unwrap();
        assert!(has(&db, "k"));
        put(&db, "later").unwrap();
    });
}

#[test]
fn two_processes_that_create_one_path_end_with_one_store() {
    in_child(|directory| put(&options().open(directory.join("store"))?, "slow"));
    for file_system in FILE_SYSTEMS {
        for overtaken in [true, false] {
            let directory = tempfile::tempdir().unwrap();
            let path = directory.path().join("store");
            let test = "two_processes_that_create_one_path_end_with_one_store";
            let mut slow = Traced::start(test, directory.path(), file_system);
            while !NAMING_CALLS.contains(&slow.step().unwrap()) {}
            if overtaken {
                put(&options().open(&path).unwrap(), "fast").unwrap();
            }
            while slow.step().is_some() {}
            let db = options().open(&path).unwrap();
            assert!(has(&db, "slow") && has(&db, "fast") == overtaken, "{file_system:?}");
            assert_eq!(names(directory.path()), ["store"]);
        }
    }
}

#[test]
fn a_pair_without_its_first_file_is_not_created_anew() {
    let directory = tempfile::tempdir().unwrap();
    let directory = directory.path();
    pair_without_its_first_file(directory);
    let survivor = fs::read(directory.join("second")).unwrap();
    for force in [false, true] {
        let message = pair(directory).force(force).open(directory.join("first")).unwrap_err().to_string();
        assert!(message.contains("replace") && !message.contains("force"), "{message}");
        assert_eq!(names(directory), ["second"]);
    }
    assert!(fs::read(directory.join("second")).unwrap() == survivor);
}

#[test]
fn a_store_is_created_through_a_dangling_link_and_never_over_zeroes() {
    let directory = tempfile::tempdir().unwrap();
    let path = |name: &str| directory.path().join(name);
    std::os::unix::fs::symlink("real", path("link")).unwrap();
    put(&options().open(path("link")).unwrap(), "k").unwrap();
    assert!(path("link").is_symlink() && has(&options().open(path("real")).unwrap(), "k"));

    // A store that was wiped must not come back as an empty one.
    fs::File::create(path("wiped")).unwrap().set_len(64 << 20).unwrap();
    assert!(matches!(options().open(path("wiped")), Err(Error::NotAStore { .. })));
    assert!(matches!(options().open(path("no/store")), Err(Error::Missing { .. })));
}
