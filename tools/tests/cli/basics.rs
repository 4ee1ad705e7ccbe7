use std::io::Read;
use std::process::Stdio;

use crate::{Shell, rows};

#[test]
fn put_get_and_delete_work_on_any_table_and_backend() {
    let shell = Shell::new();
    shell.ok("put s ada -1815");
    shell.ok("put s ada other --table t --backend sync --cache 1MiB");
    assert_eq!(
        (shell.ok("get s ada"), shell.ok("--table t get s ada --raw")),
        ("-1815\n".into(), "other".into())
    );
    assert_eq!(shell.ok("tables s"), "main\nt\n");
    shell.ok("delete s ada");
    for words in ["get s ada", "delete s ada", "get s ada --table none", "drop-table s none --yes"] {
        assert!(shell.exits(1, words).stdout.is_empty());
    }
    shell.says(2, "drop-table s t");
    shell.ok("drop-table s t --yes");
    assert_eq!(shell.ok("tables s"), "main\n");
}

#[test]
fn binary_keys_and_large_values_survive_a_dump_and_a_load() {
    let shell = Shell::new();
    let value: Vec<u8> = (0..3_000_000u32).map(|i| (i % 251) as u8).collect();
    shell.write("value", &value);
    shell.ok("put s 00ff --hex --value-file value");
    shell.ok("dump s --output rows.jsonl");
    shell.ok("load copy rows.jsonl");
    assert!(shell.exits(0, "get copy 00ff --hex --raw").stdout == value);
}

#[test]
fn scan_and_delete_range_honour_their_bounds() {
    let shell = Shell::loaded(300);
    assert_eq!(shell.ok("scan s --from k0000010 --to k0000013"), rows(10..13));
    assert_eq!(shell.ok("scan s --prefix k00001 --from k0000198"), rows(198..200));
    assert_eq!(shell.ok("scan s --reverse --limit 1"), rows(299..300));
    assert_eq!(shell.ok("scan s --limit 0"), "");
    shell.says(2, "delete-range s");
    assert_eq!(shell.ok("delete-range s --from k0000100"), "deleted 200 rows\n");
    assert_eq!(shell.ok("dump s"), rows(0..100));
}

#[test]
fn format_and_grow_set_the_sizes_that_status_shows() {
    let shell = Shell::new();
    shell.ok("format s --size 80MiB --page-size 16KiB --log-size 6MiB");
    assert_eq!(shell.ok("dump s"), "");
    shell.says(2, "grow s --size 70MiB");
    shell.ok("grow s --size 160MiB");
    let status = shell.json(0, "status s --json --backend sync");
    assert_eq!(
        [&status["size"], &status["page_size"], &status["log"]["target"], &status["retired_blocks"]],
        [160 << 20, 16 << 10, 6 << 20, 0]
    );
    assert!(status["io"]["backend"] == "sync" && status["io"]["direct"].is_boolean());
    assert!(shell.ok("status s --prometheus").contains("\nmendb_size_bytes 167772160\n"));
}

#[test]
fn inspect_shows_the_map_and_the_log() {
    // A file that grows gives up its log when it closes.
    let shell = Shell::formatted("--size 64MiB", 3000);
    let map = shell.json(0, "inspect s --map --json");
    assert_eq!(
        map["extents"].as_array().unwrap().iter().map(|extent| extent["len"].as_u64().unwrap()).sum::<u64>(),
        64 << 20
    );
    let picture = shell.ok("inspect s --map");
    let row = picture.lines().next().unwrap().split(' ').next_back().unwrap();
    assert!(row.len() == 64 && row.starts_with("@i") && "#+=.".chars().all(|c| row.contains(c)), "{picture}");
    let log = shell.json(0, "inspect s --log --json");
    assert_eq!(
        log["records"].as_array().unwrap().iter().filter(|record| record["kind"] == "commit").count(),
        3
    );
    assert_eq!(shell.ok("inspect s --log").lines().count(), log["records"].as_array().unwrap().len() + 1);
    shell.says(2, "inspect s --page 99999999");
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let shell = Shell::formatted("--size 64MiB --log-size 16MiB", 20_000);
    for words in ["dump s", "inspect s --log"] {
        let mut child = shell.command(words).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        child.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
        let output = child.wait_with_output().unwrap();
        assert!(
            output.status.success() && !String::from_utf8_lossy(&output.stderr).contains("pipe"),
            "{output:?}"
        );
    }
}

#[test]
fn completions_name_the_commands() {
    assert!(Shell::new().ok("completions bash").contains("delete-range"));
}
