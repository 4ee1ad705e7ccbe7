//! Commands beside a process that has the store open, which is mostly the test itself.

use std::fs::Permissions;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::{Mutex, mpsc};

use mendb::fault::Fault;
use mendb::{Db, Options};

use crate::interrupts::interrupt;
use crate::{Shell, rows};

fn listening() -> Options {
    Options::new().listen(true).scrub_rate(0)
}

fn serve(shell: &Shell) -> Db {
    listening().open(shell.path("s")).unwrap()
}

#[track_caller]
fn assert_same_when_live(shell: &Shell, commands: &[&str]) {
    let run = |words: &&str| shell.command(words).output().unwrap();
    let closed = Vec::from_iter(commands.iter().map(run));
    let _db = serve(shell);
    for (words, closed) in commands.iter().zip(closed) {
        assert_eq!(run(words), closed, "{words}");
    }
}

#[test]
fn a_live_store_gives_the_output_and_exit_codes_of_a_closed_one() {
    let shell = Shell::loaded(3000);
    shell.write("large", vec![7; 3 << 20]);
    shell.ok("put s --table other large --value-file large");
    assert_same_when_live(
        &shell,
        &[
            "get s k0000007",
            "get s missing",
            "get s large --table other --raw",
            "get s k --table missing",
            "scan s --from k0000100 --to k0000200 --reverse --limit 7 --format csv",
            "scan s --prefix k00029",
            "scan s --limit 0",
            "dump s",
            "dump s --all-tables",
            "dump s --table missing",
            "tables s --json",
            "check s --json",
            "scrub s",
            "scrub s --read-only",
            "backup s rows.jsonl",
            "backup s missing/b",
        ],
    );
    let closed = shell.json(0, "status s --json");
    let _db = serve(&shell);
    let live = shell.json(0, "status s --json");
    assert!(live.as_object().unwrap().keys().eq(closed.as_object().unwrap().keys()));
    for field in ["size", "live_bytes", "redundancy", "repairs", "last_scrub", "io", "writes_stopped"] {
        assert_eq!(live[field], closed[field], "{field}");
    }
    assert!(shell.json(0, "compact s --json")["moves"].as_u64() > Some(100));
    assert_eq!(shell.ok("dump s"), rows(0..3000));
}

#[test]
fn lost_keys_are_named_in_the_same_way() {
    let shell = Shell::formatted("--log-size 4MiB", 100_000);
    shell.ok("compact s");
    let leaf = shell.json(0, "inspect s --key k0000500 --json");
    shell.destroy(&[&leaf["page"]]);
    shell.exits(3, "scrub s");
    assert_same_when_live(
        &shell,
        &["get s k0000500", "scan s --limit 1000", "scan s --to k0001000 --reverse"],
    );
    let _db = serve(&shell);
    for words in ["dump s --output rest.jsonl", "check s", "scrub s", "backup s b"] {
        shell.exits(3, words);
    }
}

#[test]
fn a_live_store_is_checked_scrubbed_and_backed_up() {
    let shell = Shell::loaded(3000);
    let db = listening().archive(shell.path("log")).open(shell.path("s")).unwrap();
    let table = db.table("main").unwrap();
    let spoil =
        |key: &str| db.inject(db.inspect_key(&table, key).unwrap().leaf.page, Fault::Garbage, 1).unwrap();
    spoil("k0000007").unwrap();
    assert!(shell.says(0, "get s k0000007").contains("repaired 1 page"));
    assert!(shell.ok("status s --prometheus").contains("\nmendb_repair_stall_seconds_count 1\n"));
    spoil("k0002007").unwrap();
    shell.exits(1, "check s");
    assert!(shell.json(0, "scrub s --json")["repaired"].as_u64() > Some(0));
    shell.ok("check s");

    assert!(shell.says(4, "backup s b --archive elsewhere").contains("has the archive"));
    assert!(shell.says(4, "backup s s --force").contains("in use"));
    shell.ok("backup s b --archive log");
    assert!(shell.says(4, "backup s b").contains("--force"));
    shell.ok("backup s b --force");
    assert_eq!(db.health().last_backup, Some(shell.path("b")));
    shell.ok("restore b new");
    assert_eq!(shell.ok("dump new"), rows(0..3000));

    std::fs::remove_dir_all(shell.path("log")).unwrap();
    assert!(shell.json(0, "status s --json")["archive"]["error"].is_string());
}

#[test]
fn a_busy_store_names_its_process_and_the_option() {
    let shell = Shell::loaded(1);
    let process = format!("in use by process {} (", std::process::id());
    let db = Db::open(shell.path("s")).unwrap();
    let message = shell.says(4, "status s");
    assert!(message.contains(&process) && message.contains("--listen"), "{message}");
    drop(db);
    let db = serve(&shell);
    assert!(shell.says(4, "put s k v").contains(&process));
    assert_eq!(db.get(&db.table("main").unwrap(), "k").unwrap(), None);
}

#[test]
fn ctrl_c_ends_each_long_command_and_leaves_no_file() {
    let shell = Shell::loaded(2000);
    let (resume, resumed) = mpsc::channel::<()>();
    let resumed = Mutex::new(resumed);
    // No job gets past its first step until the sender is dropped.
    let _db =
        listening().on_progress(move |_| _ = resumed.lock().unwrap().recv()).open(shell.path("s")).unwrap();
    let outputs = ["backup s b", "compact s", "scrub s", "check s"].map(|words| interrupt(&shell, words));
    drop(resume);
    assert!(outputs.iter().all(|output| output.status.code() == Some(130)), "{outputs:?}");
    assert!(!shell.path("b").exists() && !shell.path("b.partial").exists());
    assert_eq!(shell.ok("dump s"), rows(0..2000));
}

#[test]
fn a_command_listens_too_and_its_crash_leaves_nothing_in_the_way() {
    let shell = Shell::new();
    for round in 0..2 {
        let mut load = shell.command("load s --listen --batch 1 --ack");
        let mut load =
            load.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        load.stdin.as_ref().unwrap().write_all(rows(round..round + 1).as_bytes()).unwrap();
        BufReader::new(load.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
        assert_eq!(shell.ok("dump s"), rows(0..round + 1));
        load.kill().and_then(|()| load.wait()).unwrap();
        assert!(shell.path("s.sock").exists());
        assert_eq!(shell.ok("dump s"), rows(0..round + 1));
    }
}

#[test]
#[ignore = "needs root"]
fn another_user_is_refused_even_if_the_sockets_mode_would_let_them_in() {
    const NOBODY: u32 = 65534;
    let shell = Shell::loaded(1);
    let _db = serve(&shell);
    let open_to_all =
        |name: &str| std::fs::set_permissions(shell.path(name), Permissions::from_mode(0o777)).unwrap();
    // By another process, since a child that another test forks meanwhile would keep the copy open for writing.
    assert!(
        Command::new("cp")
            .arg(env!("CARGO_BIN_EXE_mendb"))
            .arg(shell.path("mendb"))
            .status()
            .unwrap()
            .success()
    );
    ["", "s", "mendb"].into_iter().for_each(open_to_all);
    let refusal = || {
        let mut get = Command::new(shell.path("mendb"));
        let output = get
            .args(["get", "s", "k0000000"])
            .current_dir(shell.path(""))
            .uid(NOBODY)
            .gid(NOBODY)
            .output()
            .unwrap();
        assert!(output.status.code() == Some(4) && output.stdout.is_empty(), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(refusal().contains("Permission denied"));
    open_to_all("s.sock");
    assert!(refusal().contains("only its own user and root"));
}
