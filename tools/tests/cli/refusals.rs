use crate::Shell;

fn refused(shell: &Shell, code: i32, words: &str, cause: &str) {
    let message = shell.unchanged(|| shell.says(code, words));
    assert!(message.contains(cause), "{words}: {message}");
}

#[test]
fn a_missing_small_or_foreign_target_is_left_alone() {
    let shell = Shell::new();
    for words in
        ["get s k", "delete s k", "scan s", "dump s", "status s", "check s", "scrub s", "inspect s --map"]
    {
        refused(&shell, 4, words, "does not exist");
    }
    refused(&shell, 4, "format s --size 1MiB", "too small");
    refused(&shell, 2, "format s --page-size 3KiB", "power of two");
    shell.write("s", "somebody's notes");
    for words in ["put s k v", "get s k", "status s"] {
        refused(&shell, 4, words, "not a mendb store");
    }
    for words in ["format s", "demo s"] {
        refused(&shell, 4, words, "--force");
    }
    shell.ok("format s --force");
}

#[test]
fn a_busy_or_newer_store_and_bad_arguments_change_no_byte() {
    let shell = Shell::loaded(10);
    let long = "k".repeat(513);
    refused(&shell, 2, &format!("put s {long} v"), "512");
    std::fs::File::create(shell.path("huge")).unwrap().set_len((256 << 20) + 1).unwrap();
    refused(&shell, 2, "put s k --value-file huge", "limit");
    shell.write("long.jsonl", format!("{{\"key\":\"{long}\",\"value\":\"v\"}}\n"));
    refused(&shell, 2, "load s long.jsonl", "line 1");
    refused(&shell, 2, "put s k v --read-only", "read-only");
    refused(&shell, 2, "inject s --fault zeroed --random 1", "--yes");
    refused(&shell, 4, "format s", "a mendb store");
    refused(&shell, 2, "dump s --read-only --output s", "not replaced");

    let reader = mendb::Options::new().read_only(true).open(shell.path("s")).unwrap();
    refused(&shell, 4, "put s k v", "in use");
    refused(&shell, 4, "format s --force", "in use");
    drop(reader);
    [0, 20, 40, 60].iter().for_each(|mib| shell.overwrite((mib << 20) + 8, &[3]));
    refused(&shell, 4, "put s k v", "version 3");
}

#[test]
fn a_second_device_that_holds_data_is_not_blamed_on_the_first() {
    let shell = Shell::new();
    shell.write("two", "somebody's notes");
    refused(&shell, 4, "format s --second two", "mendb: the second device already holds");
    assert_eq!(std::fs::read(shell.path("two")).unwrap(), b"somebody's notes");
}
