//! Redundancy, compression, stripes, and the upgrade from format 1.

use std::io::Read;

use serde_json::{Value, json};

use crate::{Shell, rows};

const MIB: u64 = 1 << 20;

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

fn numbers(list: &Value) -> Vec<u64> {
    list.as_array().unwrap().iter().map(number).collect()
}

fn choices(shell: &Shell, store: &str) -> Value {
    let status = shell.json(0, &format!("status {store} --json"));
    json!([status["redundancy"], status["compression"]])
}

#[test]
fn every_command_that_formats_takes_redundancy_and_compression() {
    let shell = Shell::formatted("--redundancy mirror --compression none", 2000);
    assert_eq!(choices(&shell, "s"), json!(["mirror", "none"]));
    shell.ok("backup s b");
    let cases = [
        ("restore b NEW", ["mirror", "none"]),
        ("restore b NEW --redundancy parity --compression lz4", ["parity", "lz4"]),
        ("salvage s NEW", ["parity", "lz4"]),
        ("salvage s NEW --redundancy mirror --compression none", ["mirror", "none"]),
    ];
    for (i, (words, [redundancy, compression])) in cases.into_iter().enumerate() {
        let store = format!("new{i}");
        shell.ok(&words.replace("NEW", &store));
        assert_eq!(choices(&shell, &store), json!([redundancy, compression]), "{words}");
        assert_eq!(shell.ok(&format!("dump {store}")), rows(0..2000));
        // A restore copies the pages as the backup has them, so its choice shows once they are written again.
        if words.starts_with("restore") {
            shell.ok(&format!("load {store} rows.jsonl"));
        }
        let stored = number(&shell.json(0, &format!("status {store} --json"))["stored_bytes"]);
        assert_eq!(stored < 2000 * 100, compression == "lz4", "{words}: {stored} bytes");
    }
    assert!(shell.says(2, "format one --second two --redundancy parity").contains("mirror"));
    shell.says(2, "format one --compression zstd");
    assert!(!shell.path("one").exists() && !shell.path("two").exists());
}

#[test]
fn status_tells_the_same_in_text_json_and_prometheus() {
    let shell = Shell::loaded(100);
    shell.ok("inject s --key k0000050 --fault zeroed --yes");
    shell.ok("get s k0000050");
    let status = shell.json(0, "status s --json");
    let allocated = number(&status["allocated"]);
    assert!(status["format_version"] == 2 && allocated > 0 && allocated < number(&status["size"]));
    let source = status["repairs"]["recent"][0]["source"].as_str().unwrap();
    let by_source = status["repairs"]["by_source"].as_object().unwrap();
    assert!(by_source[source] == 1 && by_source.values().map(number).sum::<u64>() == 1);
    let warning = status.get("placement_warning").unwrap().as_str();

    let metrics = shell.ok("status s --prometheus");
    for line in [
        format!("mendb_allocated_bytes {allocated}"),
        format!("mendb_placement_warning {}", u8::from(warning.is_some())),
        format!("mendb_repairs_by_source_total{{source=\"{source}\"}} 1"),
        "mendb_repairs_total{cause=\"zeroed\"} 1".into(),
        "mendb_format_version 2".into(),
        "mendb_info{redundancy=\"parity\",compression=\"lz4\"} 1".into(),
    ] {
        assert!(metrics.lines().any(|metric| metric == line), "{line} in {metrics}");
    }
    let text = shell.ok("status s");
    for part in
        ["version 2", "allocated", "redundancy parity, compression lz4", &format!("sources 1 {source}")]
    {
        assert!(text.contains(part), "{part} in {text}");
    }
    assert_eq!(text.lines().find_map(|line| line.strip_prefix("warning   ")), warning);
}

#[test]
fn status_tells_why_the_archive_is_failing() {
    let shell = Shell::new();
    shell.ok("put s k v --archive log");
    assert_eq!(shell.json(0, "status s --json")["archive"].get("error"), Some(&Value::Null));
    std::fs::remove_dir_all(shell.path("log")).unwrap();
    shell.write("log", "in the way");
    shell.ok("put s k w");
    let status = shell.unchanged(|| shell.json(0, "status s --json"));
    let error = status["archive"]["error"].as_str().unwrap();
    assert!(error.contains("log") && shell.ok("status s").contains(error), "{error}");
    assert!(shell.ok("status s --prometheus").contains("\nmendb_archive_failing 1\n"));
}

#[test]
fn inspect_names_the_image_the_parity_and_the_stripe_of_a_page() {
    let shell = Shell::formatted("--size 128MiB --compression none", 3000);
    let leaf = shell.json(0, "inspect s --key k0001500 --json");
    let (offset, start) = (number(&leaf["offset"]), number(&leaf["image_offset"]));
    assert!(offset % 4096 == 0 && (offset..offset + 4096).contains(&start));
    assert!((100 * number(&leaf["entries"])..4096).contains(&number(&leaf["image_len"])));

    let map = shell.json(0, "inspect s --map --json");
    let holds = |stripe: &&Value| numbers(&stripe["data_offsets"]).contains(&(offset / MIB * MIB));
    let stripe = map["stripes"].as_array().unwrap().iter().find(holds).unwrap();
    assert!((300_000..number(&stripe["capacity"])).contains(&number(&stripe["live_bytes"])));
    assert!(offset % MIB < number(&stripe["written_bytes"]));
    let parities = Vec::from_iter(numbers(&stripe["parity_offsets"]).iter().map(|at| at + offset % MIB));
    assert!(parities.len() == 2 && parities.iter().all(|at| numbers(&leaf["parity_offsets"]).contains(at)));
    let text = shell.ok("inspect s --map");
    assert!(text.contains(" 4 + 2 ") && text.lines().all(|line| line.len() <= 80), "{text}");

    for at in &parities {
        shell.overwrite(*at, &[1; 4096]);
    }
    let report = shell.json(1, "check s --json");
    let found =
        Vec::from_iter(report["problems"].as_array().unwrap().iter().map(|bad| number(&bad["offset"])));
    assert!(found.len() == 2 && parities.iter().all(|at| found.contains(at)), "{report}");
    shell.ok("scrub s");
    assert_eq!(shell.json(0, "status s --json")["repairs"]["by_source"]["parity"], 2);
}

#[test]
fn a_store_of_format_1_is_upgraded_by_its_first_write_and_by_no_read() {
    let shell = Shell::new();
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/../engine/tests/fixtures/v1/clean.gz");
    let mut bytes = Vec::new();
    flate2::read::GzDecoder::new(std::fs::File::open(fixture).unwrap()).read_to_end(&mut bytes).unwrap();
    shell.write("s", bytes);
    let version = || number(&shell.json(0, "status s --json")["format_version"]);

    let before = shell.ok("dump s --table t --read-only");
    assert_eq!(before.lines().count(), 1200);
    let first: Value = serde_json::from_str(before.lines().nth(1).unwrap()).unwrap();
    let get = format!("get s {} --table t --raw", first["key"].as_str().unwrap());
    for words in [&get, "status s", "dump s --table t", "check s", "inspect s --map", "backup s b"] {
        shell.ok(words);
        assert_eq!(version(), 1, "after {words}");
    }

    shell.ok("put s new row");
    assert_eq!(version(), 2);
    assert_eq!(shell.ok("get s new"), "row\n");
    shell.ok("check s");
    shell.ok("restore b restored");
    for store in ["s", "restored"] {
        assert!(shell.ok(&format!("dump {store} --table t")) == before, "{store}");
    }
}
