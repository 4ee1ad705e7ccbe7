use std::fs::{read, remove_file};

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
fn a_killed_backup_leaves_the_old_one_and_nothing_that_passes_for_a_new_one() {
    let shell = Shell::loaded(100_000);
    shell.ok("backup s b");
    let caught = (0..50).any(|_| {
        let mut child =
            shell.command("backup s b --force").stdout(std::process::Stdio::null()).spawn().unwrap();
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
    shell.ok("format s --log-size 4MiB");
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

    // A page that has just moved has its backup in the log. Laps of the log give it a backup page to destroy.
    shell.write("rows.jsonl", rows(0..100_000));
    shell.ok("load s rows.jsonl --table filler");
    shell.ok("drop-table s filler --yes");
    let found = shell.json(0, "inspect s --key k0000000 --json");
    for page in [shell.json(0, &format!("inspect s --page {} --json", found["path"][0])), found.clone()] {
        ["offset", "backup_offset"]
            .into_iter()
            .for_each(|place| shell.overwrite(page[place].as_u64().unwrap(), &[7; 4096]));
    }
    let report = shell.unchanged(|| shell.json(3, "salvage s new --json"));
    assert!(report["missing"].as_array().unwrap().len() == 1 && report["missing"][0]["to"] == found["high"]);
    assert_eq!(shell.ok("dump new"), rows(found["entries"].as_u64().unwrap() as u32..5000));
}
