use crate::{Shell, rows};

#[test]
fn a_page_overwritten_from_outside_is_found_read_and_mended() {
    let shell = Shell::loaded(3000);
    // The leaf gets a block of its own. The load may have put it beside a branch page, which a get repairs too.
    shell.ok(&format!("put s k0001500 {:0100}", 1500));
    let leaf = shell.json(0, "inspect s --key k0001500 --json");
    assert!(leaf["chain_length"].is_u64() && leaf.get("backup_offset").is_some());
    shell.overwrite(leaf["offset"].as_u64().unwrap(), &[0x5a; 4096]);
    shell.unchanged(|| {
        let report = shell.json(1, "check s --json");
        let problems = report["problems"].as_array().unwrap();
        assert!(problems.len() == 1 && problems[0]["page"] == leaf["page"], "{report}");
        assert!(shell.says(0, "get s k0001500 --read-only").contains("in memory only"));
        shell.ok("inspect s --key k0001500");
        assert_eq!(shell.json(0, "status s --json")["repairs"]["total"], 0);
    });
    let output = shell.exits(0, "get s k0001500");
    assert!(
        output.stdout == format!("{:0100}\n", 1500).as_bytes()
            && output.stderr.ends_with(b"repaired 1 page\n"),
        "{output:?}"
    );
    assert_eq!(shell.json(0, "status s --json")["repairs"]["total"], 1);
    shell.ok("check s");
}

#[test]
fn every_injected_fault_is_seen_by_check_and_mended_by_scrub() {
    let shell = Shell::loaded(3000);
    for (seed, fault) in
        ["bit-flip", "zeroed", "garbage", "torn", "lost-write", "misdirected"].into_iter().enumerate()
    {
        shell.ok(&format!("inject s --fault {fault} --random 7 --seed {seed} --yes"));
        assert_eq!(shell.json(1, "check s --json")["problem_count"], 7, "{fault}");
        assert_eq!(shell.json(0, "scrub s --json")["repaired"], 7, "{fault}");
    }
    assert_eq!(shell.ok("dump s"), rows(0..3000));
}

#[test]
fn lost_keys_are_named_and_the_rest_still_works() {
    let shell = Shell::new();
    shell.ok("format s --log-size 4MiB");
    shell.write("rows.jsonl", rows(0..3000));
    shell.ok("load s rows.jsonl");
    // Takes the log round, so that it no longer holds the page's history.
    (0..12).for_each(|_| drop(shell.ok("load s rows.jsonl --table other")));
    let leaf = shell.json(0, "inspect s --key k0001500 --json");
    shell.destroy(&[&leaf["page"]]);

    let advice = shell.says(3, "get s k0001500");
    for message in [&advice, &shell.says(3, "check s")] {
        let steps =
            ["mendb restore", "mendb salvage", "mendb delete-range"].map(|step| message.find(step).unwrap());
        assert!(steps.is_sorted(), "{message}");
    }
    assert_eq!(shell.json(3, "check s --json")["lost"][0]["from"], leaf["low"]);
    assert_eq!(shell.json(0, "status s --json")["lost"][0]["to"], leaf["high"]);
    let left = 3000 - leaf["entries"].as_u64().unwrap() as usize;
    assert_eq!(shell.exits(3, "dump s").stdout.split(|byte| *byte == b'\n').count(), left + 1);

    shell.ok(&advice.split('`').nth(1).unwrap().replace("mendb ", "").replace("STORE", "s").replace('"', ""));
    shell.ok("put s k0001500 again");
    // The bad blocks hold no page any more, but stay in their stripe until a scrub.
    let report = shell.json(1, "check s --json");
    assert!(report["lost"].as_array().unwrap().is_empty(), "{report}");
    assert!(
        report["problems"].as_array().unwrap().iter().all(|problem| problem["page"].is_null()),
        "{report}"
    );
    shell.ok("scrub s");
    shell.ok("check s");
}

#[test]
fn the_demo_makes_faults_and_gets_no_row_wrong() {
    let output = Shell::new().ok("demo");
    let figure = |name: &str| {
        output.lines().find_map(|line| line.strip_prefix(name)).unwrap().trim().parse::<u64>().unwrap()
    };
    assert!(figure("faults made") > 500 && figure("pages repaired") > figure("faults made"), "{output}");
    assert_eq!((figure("transactions aborted"), figure("rows wrong")), (0, 0));
    assert!(output.contains("from backup_page: its earlier image and a chain of 3 log records"), "{output}");
    assert!(output.contains("from parity: decoded from a stripe of 10 data + 2 parity blocks"), "{output}");
    // The first line holds a path.
    assert!(output.lines().skip(1).all(|line| line.chars().count() <= 80), "{output}");
}
