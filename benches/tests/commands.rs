//! Each command runs, verifies what it read, and has the promised shape. No test looks at speed.

use std::path::Path;
use std::process::{Command, Output};

use serde_json::Value;

fn run(dir: &Path, words: &str) -> Output {
    Command::new(env!("CARGO_BIN_EXE_mendb-bench")).args(words.split(' ')).current_dir(dir).output().unwrap()
}

fn json(dir: &Path, words: &str) -> Value {
    let output = run(dir, words);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

#[test]
fn io_moves_exactly_its_size_and_reuses_its_own_file() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("job.fio"), "[global]\nfilename=f\nsize=4m\nioengine=io_uring\niodepth=8\n[w]\nrw=randwrite\nfsync=256\n[r]\nstonewall\nbs=64k\nnumjobs=2\ngroup_reporting\n").unwrap();
    for words in ["io job.fio --output-format json", "io --ioengine=psync job.fio --output-format=json"] {
        let jobs = &json(dir.path(), words)["jobs"];
        assert!(jobs[0]["write"]["io_bytes"] == 4 << 20 && jobs[1]["read"]["io_bytes"] == 8 << 20);
        assert!(
            jobs[1]["read"]["iops"].is_f64()
                && jobs[1]["read"]["bw"].is_u64()
                && jobs[1]["read"]["clat_ns"]["percentile"]["99.000000"].is_u64()
        );
    }
    let file = std::fs::OpenOptions::new().write(true).open(dir.path().join("f")).unwrap();
    std::os::unix::fs::FileExt::write_all_at(&file, b"rot", 2 << 20).and_then(|()| file.sync_all()).unwrap();
    assert!(
        String::from_utf8_lossy(&run(dir.path(), "io --filename=f --size=4m --bs=64k").stderr)
            .contains("Checksum")
    );
}

#[test]
fn no_command_writes_over_a_store_unless_forced() {
    let dir = tempfile::tempdir().unwrap();
    drop(mendb::Db::open(dir.path().join("s")).unwrap());
    let before = std::fs::read(dir.path().join("s")).unwrap();
    for words in ["io --filename=s --size=1m --rw=write", "repair s --quick"] {
        let output = run(dir.path(), words);
        assert!(
            output.status.code() == Some(4) && String::from_utf8_lossy(&output.stderr).contains("--force")
        );
    }
    assert!(std::fs::read(dir.path().join("s")).unwrap() == before);
}

#[test]
#[ignore = "needs Debian's fio"]
fn the_real_fio_runs_the_same_job() {
    let dir = tempfile::tempdir().unwrap();
    let results = json(
        dir.path(),
        "io --name=a --filename=f --size=2m --rw=randrw --ioengine=io_uring --iodepth=4 --compare-fio --output-format json",
    );
    assert!(results["comparison"][0]["ratio"].as_f64().unwrap() > 0.0);
}

#[test]
fn repair_repairs_every_kind_and_the_report_keeps_names_as_text() {
    let dir = tempfile::tempdir().unwrap();
    let results = json(dir.path(), "repair --quick --repairs 100 --json --out results");
    assert!(results["aborted"] == 0 && results["wrong"] == 0 && results["healthy"]["p50_ns"].is_u64());
    for kind in ["bit_flip", "zeroed", "torn", "lost_write", "misdirected", "read_eio"] {
        assert_eq!(results["faults"][kind]["count"], 100, "{kind}");
    }
    assert_eq!(results["stripe_width"], 16);
    let [chain, parity] = ["backup_page", "parity"].map(|source| &results["sources"][source]);
    for source in [chain, parity] {
        assert!(source["count"] == 100 && source["p99_ns"].is_u64() && source["healthy"]["p50_ns"].is_u64());
    }
    let blocks_read = |source: &Value| source["mean_bytes_read"].as_f64().unwrap() / 4096.0;
    // An image lies in two blocks at most, so its two tries and the earlier image take six. The rest is log.
    assert!(chain["mean_chain_length"].as_f64().unwrap() >= 1.0 && blocks_read(chain) > 6.0, "{chain}");
    assert!(parity["mean_chain_length"] == 0.0 && blocks_read(parity) > 16.0, "{parity}");
    let log = std::fs::read(dir.path().join("results/repair.hlog")).unwrap();
    assert!(
        hdrhistogram::serialization::interval_log::IntervalLogIterator::new(&log).map(Result::unwrap).count()
            >= 9
    );

    json(dir.path(), "io --name=<script> --filename=f --size=1m --json --out results");
    assert!(run(dir.path(), "report results").status.success());
    let page = std::fs::read_to_string(dir.path().join("results/report.html")).unwrap();
    assert!(
        page.contains("&lt;script&gt;") && !page.contains("<script") && page.matches("<svg").count() == 3
    );
}

#[test]
fn kv_runs_its_workloads_and_ycsb() {
    let dir = tempfile::tempdir().unwrap();
    let results = json(dir.path(), "kv --engines mendb --rows 3000 --round-ms 10 --json");
    assert!(
        ["load", "get", "scan", "commit_1", "commit_16"]
            .iter()
            .all(|name| results["engines"]["mendb"][name].as_f64().unwrap() > 0.0)
    );
    std::fs::write(dir.path().join("all"), "operationcount=300\ninsertproportion=0.5\nscanproportion=0.5\nreadmodifywriteproportion=0.5\nrequestdistribution=latest").unwrap();
    assert!(
        json(dir.path(), "kv --engines mendb --workload all --runs 2 --json")["engines"]["mendb"]["all"]
            .is_f64()
    );
    assert_eq!(run(dir.path(), "kv --engines berkeley").status.code(), Some(2));
}

#[test]
fn kv_reports_what_a_load_of_the_chosen_value_size_costs() {
    let dir = tempfile::tempdir().unwrap();
    let scratch = env!("CARGO_TARGET_TMPDIR");
    let words = format!("kv --rows 2000 --value-size 3000 --round-ms 10 --json --dir {scratch}");
    let results = json(dir.path(), &words);
    assert_eq!(results["value_size"], 3000);
    for (name, figures) in results["engines"].as_object().unwrap() {
        let figure = |field: &str| figures[field].as_f64().unwrap();
        assert!(figure("load_settled") > 0.0 && figure("load_settled") <= figure("load"), "{name}");
        assert!(figure("space_closed") >= 6e6 && figure("space_peak") >= figure("space_closed"), "{name}");
        assert!(figure("bytes_written") >= 6e6, "{name}");
    }
    assert_eq!(run(dir.path(), "kv --value-size 7").status.code(), Some(2));
}

#[test]
fn kv_takes_the_sizes_of_its_commits_a_choice_of_rates_and_a_bulk_load() {
    let dir = tempfile::tempdir().unwrap();
    let words = "kv --engines mendb --rows 20 --value-size 200000 --batch 4 --update-batch 2 --only get,update --bulk";
    let figures = &json(dir.path(), &format!("{words} --round-ms 10 --json"))["engines"]["mendb"];
    assert!(
        ["load_flushed", "load_bulk", "get", "update_2"]
            .iter()
            .all(|name| figures[name].as_f64().unwrap() > 0.0)
    );
    assert!(figures.get("scan").is_none());
}

#[test]
fn scale_measures_a_store_and_one_of_ten_times_its_size() {
    let dir = tempfile::tempdir().unwrap();
    let results = json(dir.path(), "scale --rows 100000 --json --out results");
    let [small, large] = [0, 1].map(|store| &results["stores"][store]);
    assert!(small["rows"] == 10_000 && large["store_mib"].as_u64() > small["store_mib"].as_u64());
    assert!(
        ["open_ms", "restart_ms", "repair_us", "memory_mib"]
            .iter()
            .all(|name| large[name].as_f64().unwrap() > 0.0)
    );
    assert!(run(dir.path(), "report results").status.success());
}

#[test]
fn floors_times_every_pattern_and_leaves_no_file() {
    let dir = tempfile::tempdir().unwrap();
    let results = json(dir.path(), "floors --round-ms 1 --dir . --json --out results");
    let floors = results["floors"].as_object().unwrap();
    assert!(floors.len() == 11 && floors.values().all(|rate| rate.as_f64().unwrap() > 0.0), "{floors:?}");
    assert_eq!(dir.path().read_dir().unwrap().count(), 1);
    assert!(run(dir.path(), "report results").status.success());
}

#[test]
fn space_measures_every_row_or_those_that_are_picked() {
    let dir = tempfile::tempdir().unwrap();
    let results = json(dir.path(), "space --quick --json --out results");
    let figure = |name: &str| results["figures"][name]["value"].as_f64().unwrap();
    assert_eq!(results["figures"].as_object().unwrap().len(), 9);
    // Random bytes do not compress, so no store can do with less than all of them.
    for name in ["load_closed", "load_compacted", "load_written", "updates_space", "updates_written"] {
        assert!(figure(name) > 1.0, "{name}");
    }
    assert!(figure("load_peak") >= figure("load_closed") && figure("json_compacted") > 0.0);
    assert!((1.0..64.0).contains(&figure("fixed_capacity")) && figure("few_rows") > 0.0);
    let example: Value =
        serde_json::from_str(results["details"]["json"]["example"].as_str().unwrap()).unwrap();
    assert!(example["email"].as_str().unwrap().contains('@'));
    assert!(run(dir.path(), "report results").status.success());

    let picked = json(dir.path(), "space --quick --json --only few_rows");
    assert!(picked["figures"].as_object().unwrap().keys().eq(["few_rows"]));
    assert_eq!(run(dir.path(), "space --only everything").status.code(), Some(2));
}

/// Two job files, and what fio 3.33 makes of them.
const FIRST_FILE: &str = "[global]\nsize=64k\nbs=8k\n[a]\nname=renamed\nbs=16k\n[b]\nnumjobs=2\n";
const SECOND_FILE: &str = "[c]\nsize=32k\n[d]\nsize=32k\nnumjobs=2\nfilename=shared\n";
/// For each thread: its name, its group and its reads.
const THREADS: [&str; 6] = ["renamed 0 4", "b 0 8", "b 0 8", "c 1 8", "d 1 8", "d 1 8"];
const FILES: [&str; 7] = ["1.fio", "2.fio", "a.0.0", "b.0.0", "b.1.0", "c.0.0", "shared"];

fn assert_runs_the_two_files(run_in: impl FnOnce(&Path) -> Value) {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("1.fio"), FIRST_FILE).unwrap();
    std::fs::write(dir.path().join("2.fio"), SECOND_FILE).unwrap();
    let results = run_in(dir.path());
    let thread = |job: &Value| {
        format!("{} {} {}", job["jobname"].as_str().unwrap(), job["groupid"], job["read"]["total_ios"])
    };
    assert_eq!(Vec::from_iter(results["jobs"].as_array().unwrap().iter().map(thread)), THREADS);
    let mut files = Vec::from_iter(dir.path().read_dir().unwrap().map(|entry| entry.unwrap().file_name()));
    files.sort();
    assert_eq!(files, FILES);
}

#[test]
fn names_files_and_several_job_files_mean_what_they_do_in_fio() {
    assert_runs_the_two_files(|dir| json(dir, "io 1.fio 2.fio --output-format=json"));
}

#[test]
#[ignore = "needs Debian's fio"]
fn the_real_fio_reads_those_job_files_the_same_way() {
    assert_runs_the_two_files(|dir| {
        let mut fio = Command::new("fio");
        let output = fio.args(["--output-format=json", "1.fio", "2.fio"]).current_dir(dir).output().unwrap();
        serde_json::from_slice(&output.stdout).unwrap()
    });
}

#[test]
fn the_default_engine_is_psync_as_in_fio() {
    let dir = tempfile::tempdir().unwrap();
    let output = run(dir.path(), "io --name=a --size=64k --iodepth=8 --json");
    assert_eq!(serde_json::from_slice::<Value>(&output.stdout).unwrap()["io"]["backend"], "sync");
    assert!(String::from_utf8_lossy(&output.stderr).contains("depth of 1"));
}

#[test]
fn io_writes_a_histogram_for_each_job_and_direction() {
    use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};

    let dir = tempfile::tempdir().unwrap();
    json(dir.path(), "io --size=1m --name=a,b --rw=randrw --name=c --json --out results");
    let log = std::fs::read(dir.path().join("results/io.hlog")).unwrap();
    let tags = IntervalLogIterator::new(&log).filter_map(|entry| match entry.unwrap() {
        LogEntry::Interval(histogram) => Some(histogram.tag().unwrap().as_str().to_owned()),
        _ => None,
    });
    assert_eq!(Vec::from_iter(tags), ["a_b.read", "a_b.write", "c.read"]);
}
