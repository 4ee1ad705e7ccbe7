use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::{Shell, rows};

#[test]
fn a_kill_at_any_moment_keeps_every_acknowledged_batch_and_only_whole_ones() {
    let (shell, mut random, mut kept) = (Shell::new(), fastrand::Rng::with_seed(1), 0);
    shell.ok("format s --log-size 4MiB");
    for round in 0..25 {
        shell.write("rows.jsonl", rows(kept..kept + 70_000));
        let mut child = shell
            .command("load s rows.jsonl --batch 70 --ack --cache 256KiB")
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut acks = BufReader::new(child.stdout.take().unwrap())
            .lines()
            .map(|line| line.unwrap().parse::<u32>().unwrap());
        // Every third kill comes while the store opens after the one before.
        let early = acks.by_ref().take(if round % 3 == 2 { 0 } else { random.usize(1..80) }).last();
        std::thread::sleep(std::time::Duration::from_micros(random.u64(..15_000)));
        child.kill().and_then(|()| child.wait()).unwrap();
        let acknowledged = kept + acks.last().or(early).unwrap_or(0);

        let dump = shell.ok("dump s --read-only");
        kept = dump.lines().count() as u32;
        assert!(
            [acknowledged, acknowledged + 70].contains(&kept),
            "{kept} rows after {acknowledged} were acknowledged"
        );
        assert!(dump == rows(0..kept));
    }
    shell.ok("scrub s");
    shell.ok("check s");
    assert!(kept > 20_000 && shell.json(0, "status s --json")["retired_blocks"] == 0);
}

#[test]
fn a_batch_commits_as_soon_as_it_is_read_and_ctrl_c_leaves_a_good_store() {
    let shell = Shell::new();
    let mut child = shell
        .command("load s --batch 2 --ack")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut input, mut ack) = (child.stdin.take().unwrap(), String::new());
    input.write_all(rows(0..3).as_bytes()).unwrap();
    BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut ack).unwrap();
    kill(Pid::from_raw(child.id() as i32), Signal::SIGINT).unwrap();
    let output = child.wait_with_output().unwrap();
    assert_eq!((ack.as_str(), output.status.code()), ("2\n", Some(130)));
    assert!(String::from_utf8_lossy(&output.stderr).contains("2 rows committed"));
    assert_eq!(shell.ok("dump s"), rows(0..2));
    shell.ok("check s");
}

#[test]
fn a_bad_row_is_reported_with_its_line_and_the_rows_committed() {
    let shell = Shell::new();
    shell.write("rows.jsonl", rows(0..25) + "not json\n" + &rows(25..30));
    let message = shell.says(2, "load s rows.jsonl --batch 10");
    assert!(message.contains("line 26") && message.contains("20 rows committed"), "{message}");
    assert_eq!(shell.ok("dump s"), rows(0..20));
}

#[test]
fn the_files_ending_picks_the_format() {
    let shell = Shell::loaded(50);
    for name in ["out.csv", "out.tsv", "out.mdb"] {
        shell.ok(&format!("dump s --output {name}"));
        shell.ok(&format!("load s {name} --table {name}"));
        assert_eq!(shell.ok(&format!("dump s --table {name}")), rows(0..50));
    }
}

#[test]
#[ignore = "needs mdb_load and mdb_dump, from Debian's lmdb-utils"]
fn tables_go_through_the_real_lmdb_tools_and_back() {
    let shell = Shell::loaded(2000);
    shell.ok("put s 00ff0a 0d00fe --hex --table binary");
    for (spelling, flags) in [("bytevalue", &["-a"][..]), ("print", &["-a", "-p"])] {
        let printable = if spelling == "print" { " --printable" } else { "" };
        shell.ok(&format!("dump s --all-tables --output ours.mdb{printable}"));
        std::fs::create_dir(shell.path(spelling)).unwrap();
        assert!(
            Command::new("mdb_load")
                .arg("-f")
                .args([shell.path("ours.mdb"), shell.path(spelling)])
                .status()
                .unwrap()
                .success()
        );
        shell.write(
            "theirs.mdb",
            Command::new("mdb_dump").args(flags).arg(shell.path(spelling)).output().unwrap().stdout,
        );
        shell.ok(&format!("load {spelling}.mendb theirs.mdb"));
        for table in ["main", "binary"] {
            assert_eq!(
                shell.ok(&format!("dump {spelling}.mendb --table {table}")),
                shell.ok(&format!("dump s --table {table}"))
            );
        }
    }
}

#[test]
fn dump_and_scan_name_the_tables_that_they_leave_out() {
    let shell = Shell::loaded(3);
    assert_eq!(shell.says(0, "dump s"), "");
    shell.ok("put s k v --table users");
    shell.ok("put s k v --table \x1b[2J");
    for words in ["dump s", "scan s --limit 1", "dump s --output out.csv"] {
        let warning = shell.says(0, words);
        assert!(warning.contains(r#""\x1b[2J", "users""#) && warning.contains("--all-tables"), "{warning}");
    }
    assert_eq!(shell.says(0, "dump s --all-tables"), "");
}

#[test]
fn all_tables_survive_a_dump_and_a_load() {
    let shell = Shell::new();
    let long = "é".repeat(127);
    let names = ["main", "empty", "table", " a\"b\\\n\0\x1b ", "=1+1", &long];
    let contents = |store: &str| {
        let db = mendb::Db::open(shell.path(store)).unwrap();
        let rows =
            |name: &str| db.snapshot().range(&db.table(name).unwrap(), ..).collect::<Result<Vec<_>, _>>();
        db.table_names().unwrap().into_iter().map(|name| (rows(&name).unwrap(), name)).collect::<Vec<_>>()
    };
    let db = mendb::Db::open(shell.path("s")).unwrap();
    for name in names {
        let table = db.table(name).unwrap();
        if name != "empty" {
            db.write(|tx| tx.put(&table, "", name).and_then(|()| tx.put(&table, [0xff], [0xfe]))).unwrap();
        }
    }
    drop(db);
    assert_eq!(contents("s").len(), names.len());
    for file in ["all.jsonl", "all.jsonl.gz"] {
        shell.ok(&format!("dump s --all-tables --output {file}"));
        assert!(!shell.says(0, &format!("load {file}.mendb {file}")).contains("warning"));
        assert_eq!(contents(&format!("{file}.mendb")), contents("s"));
    }
    let unpacked = Command::new("gzip").arg("-dc").arg(shell.path("all.jsonl.gz")).output().unwrap();
    assert!(unpacked.status.success() && unpacked.stdout == std::fs::read(shell.path("all.jsonl")).unwrap());
    assert!(shell.says(2, "load one all.jsonl --table t").contains("several tables"));
    shell.says(2, "dump s --all-tables --format csv");
}

#[test]
fn load_counts_the_keys_that_came_twice_and_not_those_that_were_there() {
    let shell = Shell::loaded(10);
    assert_eq!(shell.says(0, "load s rows.jsonl"), "mendb: loaded 10 rows\n");
    shell.write("twice.jsonl", rows(0..30) + &rows(5..8) + &rows(7..8));
    assert!(shell.says(0, "load s twice.jsonl --batch 4").contains("3 keys came twice"));
}

#[test]
fn a_load_goes_on_when_nobody_reads_its_acknowledgements() {
    let shell = Shell::new();
    shell.write("rows.jsonl", rows(0..10));
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    assert!(
        shell.command("load s rows.jsonl --batch 2 --ack").stdout(writer).output().unwrap().status.success()
    );
    assert_eq!(shell.ok("dump s"), rows(0..10));
}

#[test]
fn a_dump_of_all_tables_keeps_their_types() {
    let shell = Shell::new();
    let db = mendb::Db::open(shell.path("s")).unwrap();
    let born = db.typed_table::<String, u16>("born").unwrap();
    db.write(|tx| born.put(tx, "ada", 1815)).unwrap();
    drop(db);
    shell.ok("dump s --all-tables --output all.jsonl");
    shell.ok("load copy all.jsonl");
    let db = mendb::Db::open(shell.path("copy")).unwrap();
    let born = db.typed_table::<String, u16>("born").unwrap();
    assert_eq!(born.get(&db.snapshot(), "ada").unwrap(), Some(1815));

    shell.ok("put plain k v --table born");
    assert!(shell.says(2, "load plain all.jsonl").contains("plain bytes"));
}

#[test]
fn a_bulk_load_sorts_its_rows_and_is_all_or_nothing() {
    let shell = Shell::new();
    let twice = "{\"key\":\"k0000007\",\"value\":\"the earlier\"}\n";
    shell.write("rows.jsonl", [&rows(3000..6000), twice, &rows(0..3000)].concat());
    shell.write("bad.jsonl", rows(0..6000) + "{\"key\":");
    assert!(shell.says(2, "load s bad.jsonl --bulk").contains("0 rows committed"));
    assert_eq!(shell.ok("dump s"), "");

    let output = shell.exits(0, "load s rows.jsonl --bulk --ack");
    let said = String::from_utf8(output.stderr).unwrap();
    assert!(said.contains("loaded 6,001 rows"), "{said}");
    assert!(said.contains("1 key came twice") && output.stdout == b"6001\n", "{said}");
    assert!(shell.says(2, "load s rows.jsonl --bulk").contains("needs an empty table"));
    assert!(shell.ok("dump s") == rows(0..6000));
    shell.ok("check s");
    assert_eq!(shell.0.path().read_dir().unwrap().count(), 3, "no scratch file is left");
}
