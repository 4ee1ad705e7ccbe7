//! The `mendb` binary, as a user runs it.

mod basics;
mod damage;
mod formats;
mod interrupts;
mod live;
mod loading;
mod media;
mod refusals;

use std::path::PathBuf;
use std::process::{Command, Output};

/// A folder in which the commands run, with the store `s`.
struct Shell(tempfile::TempDir);

impl Shell {
    fn new() -> Shell {
        Shell(tempfile::tempdir().unwrap())
    }

    /// With `count` rows of 100 bytes.
    fn loaded(count: u32) -> Shell {
        let shell = Shell::new();
        shell.write("rows.jsonl", rows(0..count));
        shell.ok("load s rows.jsonl");
        shell
    }

    /// The same, in a store that is formatted with `flags`.
    fn formatted(flags: &str, count: u32) -> Shell {
        let shell = Shell::new();
        shell.ok(&format!("format s {flags}"));
        shell.write("rows.jsonl", rows(0..count));
        shell.ok("load s rows.jsonl");
        shell
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), bytes).unwrap();
    }

    fn overwrite(&self, offset: u64, bytes: &[u8]) {
        let file = std::fs::OpenOptions::new().write(true).open(self.path("s")).unwrap();
        std::os::unix::fs::FileExt::write_all_at(&file, bytes, offset)
            .and_then(|()| file.sync_all())
            .unwrap();
    }

    /// Leaves no source of these pages but the log. `inject` gives each a group of its own, so no other page suffers.
    fn destroy(&self, pages: &[&serde_json::Value]) {
        for page in pages {
            self.ok(&format!("inject s --page {page} --fault garbage --yes"));
        }
        for page in pages {
            let info = self.json(0, &format!("inspect s --page {page} --json"));
            for offset in info["parity_offsets"].as_array().unwrap() {
                self.overwrite(offset.as_u64().unwrap(), &[0; 4096]);
            }
            assert_eq!(self.json(0, &format!("inspect s --page {page} --json"))["lost"], true);
        }
    }

    fn command(&self, words: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_mendb"));
        command.args(words.split(' ')).current_dir(self.0.path());
        command
    }

    #[track_caller]
    fn exits(&self, code: i32, words: &str) -> Output {
        let output = self.command(words).output().unwrap();
        assert_eq!(output.status.code(), Some(code), "{words}: {}", String::from_utf8_lossy(&output.stderr));
        output
    }

    /// Gives standard output.
    #[track_caller]
    fn ok(&self, words: &str) -> String {
        String::from_utf8(self.exits(0, words).stdout).unwrap()
    }

    /// Gives standard error.
    #[track_caller]
    fn says(&self, code: i32, words: &str) -> String {
        String::from_utf8(self.exits(code, words).stderr).unwrap()
    }

    #[track_caller]
    fn json(&self, code: i32, words: &str) -> serde_json::Value {
        serde_json::from_slice(&self.exits(code, words).stdout).unwrap()
    }

    #[track_caller]
    fn unchanged<T>(&self, run: impl FnOnce() -> T) -> T {
        let before = std::fs::read(self.path("s")).ok();
        let result = run();
        assert!(std::fs::read(self.path("s")).ok() == before, "the target changed");
        result
    }
}

fn rows(numbers: std::ops::Range<u32>) -> String {
    numbers.map(|n| format!("{{\"key\":\"k{n:07}\",\"value\":\"{n:0100}\"}}\n")).collect()
}
