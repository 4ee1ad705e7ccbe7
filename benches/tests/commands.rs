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
    std::fs::write(dir.path().join("job.fio"), "[global]\nfilename=f\nsize=4m\niodepth=8\n[w]\nrw=randwrite\nfsync=256\n[r]\nstonewall\nbs=64k\nnumjobs=2\ngroup_reporting\n").unwrap();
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
        "io --name=a --filename=f --size=2m --rw=randrw --iodepth=4 --compare-fio --output-format json",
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
    let log = std::fs::read(dir.path().join("results/repair.hlog")).unwrap();
    assert!(
        hdrhistogram::serialization::interval_log::IntervalLogIterator::new(&log).map(Result::unwrap).count()
            >= 7
    );

    json(dir.path(), "io --name=<script> --filename=f --size=1m --json --out results");
    assert!(run(dir.path(), "report results").status.success());
    let page = std::fs::read_to_string(dir.path().join("results/report.html")).unwrap();
    assert!(
        page.contains("&lt;script&gt;") && !page.contains("<script") && page.matches("<svg").count() == 2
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
    assert!(json(dir.path(), "kv --engines mendb --workload all --json")["engines"]["mendb"]["all"].is_f64());
    assert_eq!(run(dir.path(), "kv --engines berkeley").status.code(), Some(2));
}
