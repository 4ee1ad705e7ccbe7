use std::fs::{read, remove_file};
use std::process::Stdio;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::{Shell, rows};

#[test]
fn a_backup_and_the_archive_restore_each_moment() {
    let shell = Shell::loaded(2000);
    shell.ok("backup s b --archive log");
    shell.ok("put s later 1");
    let status = shell.json(0, "status s --json");
    assert_eq!(status["archive"]["lsn"], status["log"]["end_lsn"], "a clean close archives the tail");
    shell.ok("delete-range s --prefix k");

    shell.ok("restore b alone --size 100MiB");
    shell.ok(&format!("restore b before --archive log --until {}", status["log"]["end_lsn"]));
    shell.ok("restore b last --archive log");
    let later = "{\"key\":\"later\",\"value\":\"1\"}\n";
    assert_eq!(
        ["alone", "before", "last"].map(|store| shell.ok(&format!("dump {store}"))),
        [rows(0..2000), rows(0..2000) + later, later.into()]
    );
    assert!(shell.json(0, "status last --json")["archive"].is_null());

    shell.unchanged(|| {
        assert!(shell.says(4, "restore b s").contains("--force"));
        assert!(shell.says(4, "restore rows.jsonl s --force").contains("not a mendb backup"));
        assert!(shell.says(2, "restore b s --force --until 5").contains("newer"));
    });
    assert!(shell.says(4, "backup s b").contains("--force"));
    assert!(shell.says(4, "backup s s --force").contains("in use"));
    shell.ok("backup s b --force");
}

#[test]
fn the_archive_lists_the_times_that_a_restore_takes() {
    let shell = Shell::loaded(10);
    shell.ok("backup s b --archive log");
    shell.ok("put s later 1");
    let listed = shell.ok("archive log");
    let time = listed.split_whitespace().last().unwrap();
    let message = shell.says(2, &format!("restore b new --archive log --until-time {time}"));
    assert!(message.contains("no commit after") && message.contains(time), "{message}");
    shell.ok("delete-range s --prefix k");
    shell.ok("put s last 1");

    assert!(shell.ok(&format!("restore b new --archive log --until-time {time}")).contains(time));
    assert_eq!(shell.ok("dump new"), rows(0..10) + "{\"key\":\"later\",\"value\":\"1\"}\n");
    assert!(
        shell.says(2, "restore b old --archive log --until-time 2020-01-01T00:00:00+01:00").contains("newer")
    );
    assert!(shell.says(2, &format!("restore b old --until-time {time}")).contains("--archive"));
    assert!(!shell.path("old").exists());

    let whole = &shell.json(0, "archive log --json")["stores"][0];
    assert_eq!(whole["ranges"][0]["to_lsn"], shell.json(0, "status s --json")["log"]["end_lsn"]);
    let mut pieces = Vec::from_iter(shell.path("log").read_dir().unwrap().map(|file| file.unwrap().path()));
    pieces.sort();
    remove_file(&pieces[1]).unwrap();
    let broken = &shell.json(0, "archive log --json")["stores"][0];
    assert_eq!(broken["gaps"][0]["from_lsn"], broken["ranges"][0]["to_lsn"]);
    assert_eq!(broken["ranges"][1]["to_time"], whole["ranges"][0]["to_time"]);
    assert!(
        shell.ok("archive log").contains("gap  LSN") && shell.says(4, "archive missing").contains("missing")
    );
}

#[test]
fn a_killed_backup_leaves_the_old_one_and_nothing_that_passes_for_a_new_one() {
    let shell = Shell::loaded(100_000);
    shell.ok("backup s b");
    let caught = (0..50).any(|_| {
        let mut child = shell.command("backup s b --force").stdout(Stdio::null()).spawn().unwrap();
        let under_way = || read(shell.path("b.partial")).is_ok_and(|bytes| bytes.len() > 4096);
        while !under_way() && child.try_wait().unwrap().is_none() {}
        drop(child.kill().and(child.wait()));
        // The header is written last.
        read(shell.path("b.partial")).is_ok_and(|bytes| bytes.get(24..32) == Some(&[0; 8]))
    });
    assert!(caught && shell.says(4, "restore b.partial new").contains("never finished"));
    shell.ok("restore b new");
    assert_eq!(shell.ok("dump new"), rows(0..100_000));
    shell.ok("backup s b --force");
    assert!(!shell.path("b.partial").exists());
}

#[test]
fn a_pair_outlasts_both_of_its_devices_in_turn() {
    let shell = Shell::new();
    shell.ok("format s --second two");
    shell.write("rows.jsonl", rows(0..2000));
    shell.ok("load s rows.jsonl");
    for (dead, survivor, new) in [("s", "two", "three"), ("two", "three", "four")] {
        remove_file(shell.path(dead)).unwrap();
        assert_eq!(shell.ok(&format!("dump {survivor}")), rows(0..2000));
        assert!(shell.says(4, &format!("put {survivor} a b")).contains("mendb replace"));
        assert!(
            shell.json(0, &format!("status {survivor} --json"))["pair"]["missing"]
                .as_str()
                .unwrap()
                .ends_with(dead)
        );
        shell.exits(1, &format!("check {survivor}"));
        shell.ok(&format!("replace {survivor} --with {new}"));
        shell.ok(&format!("check {new}"));
    }
    shell.ok("put four a b");
    shell.ok("put s a b");
    assert!(
        shell.says(4, "replace s --with five").contains("only one device") && !shell.path("five").exists()
    );
}

#[test]
fn salvage_names_what_is_missing_and_compact_shrinks_the_file() {
    let shell = Shell::new();
    shell.ok("format s --log-size 4MiB --compression none");
    shell.write("rows.jsonl", rows(0..250_000));
    shell.ok("load s rows.jsonl");

    (0..10).for_each(|part| {
        drop(shell.ok(&format!(
            "delete-range s --from k{:07} --to k{:07}",
            5000 + part * 25_000,
            30_000 + part * 25_000
        )))
    });
    let compacted = shell.json(0, "compact s --json");
    assert!(
        compacted["size_before"].as_u64() > Some(64 << 20)
            && shell.path("s").metadata().unwrap().len() == 64 << 20
    );
    assert_eq!(shell.ok("dump s"), rows(0..5000));

    // Takes the log round, so that it no longer holds the pages' history.
    shell.write("rows.jsonl", rows(0..100_000));
    shell.ok("load s rows.jsonl --table filler");
    shell.ok("drop-table s filler --yes");
    let found = shell.json(0, "inspect s --key k0000000 --json");
    shell.destroy(&[&found["page"], &found["path"][0]]);
    let report = shell.unchanged(|| shell.json(3, "salvage s new --json"));
    assert!(report["missing"].as_array().unwrap().len() == 1 && report["missing"][0]["to"] == found["high"]);
    assert_eq!(shell.ok("dump new"), rows(found["entries"].as_u64().unwrap() as u32..5000));
}

#[test]
fn a_pair_without_its_first_file_gets_advice_that_keeps_its_rows() {
    let shell = Shell::new();
    assert!(shell.says(0, "put s k v --second two").contains("created a new store at s, paired with two"));
    assert_eq!(shell.says(0, "put s k v"), "");
    remove_file(shell.path("s")).unwrap();
    shell.write("rows.jsonl", rows(0..1));
    for words in ["put s k v", "load s rows.jsonl", "get s k", "status s", "format s"] {
        let message = shell.says(4, &format!("{words} --second two"));
        assert!(message.contains("mendb replace"), "{message}");
        assert!(!message.contains("--force") && !message.contains("mendb format"), "{message}");
        assert!(!shell.path("s").exists());
    }
    shell.ok("replace two --with s");
    assert_eq!(shell.ok("get s k"), "v\n");
    assert!(shell.says(0, "load new rows.jsonl").contains("created a new store at new"));
}

#[test]
fn a_backup_given_as_a_store_is_called_a_backup() {
    let shell = Shell::new();
    shell.ok("put real k v");
    shell.ok("backup real s");
    shell.unchanged(|| {
        for words in ["get s k", "put s k v", "status s", "salvage s new"] {
            let message = shell.says(4, words);
            assert!(message.contains("a mendb backup") && message.contains("mendb restore s"), "{message}");
        }
        assert!(shell.says(4, "format s").contains("a mendb backup"));
        assert!(shell.says(2, "dump real --output s").contains("not replaced"));
    });
}

#[test]
fn ctrl_c_during_a_backup_leaves_no_partial_file() {
    let shell = Shell::loaded(100_000);
    let interrupted = (0..50).any(|_| {
        let mut child =
            shell.command("backup s b").stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        while child.try_wait().unwrap().is_none() {
            if shell.path("b.partial").exists() {
                kill(Pid::from_raw(child.id() as i32), Signal::SIGINT).unwrap();
                break;
            }
        }
        let status = child.wait().unwrap();
        assert!(!shell.path("b.partial").exists());
        // A signal that comes too late lets the backup finish.
        assert_eq!(status.code(), Some(if remove_file(shell.path("b")).is_ok() { 0 } else { 130 }));
        !status.success()
    });
    assert!(interrupted);
    shell.ok("check s");
}

#[test]
fn a_durable_commit_succeeds_even_if_the_archive_or_the_output_then_fails() {
    let shell = Shell::loaded(10);
    shell.ok("put s k v --archive log");
    std::fs::remove_dir_all(shell.path("log")).unwrap();
    shell.write("log", "in the way");
    let commands = [
        "put s a 1",
        "load s rows.jsonl --table t",
        "delete s k",
        "delete-range s --prefix k0",
        "drop-table s t --yes",
        "scrub s",
        "compact s",
        "grow s --size 128MiB",
    ];
    for words in commands {
        let warning = shell.says(0, words);
        assert!(warning.contains("done and durable"), "{words}: {warning}");
    }
    let full = std::fs::File::options().write(true).open("/dev/full").unwrap();
    assert!(shell.command("delete-range s --prefix z").stdout(full).output().unwrap().status.success());
    assert_eq!(
        shell.ok("dump s --all-tables").lines().last(),
        Some(r#"{"table":"main","key":"a","value":"1"}"#)
    );
}
