//! Ctrl-C during the long operations of the engine.

use std::process::{Child, Output, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::{Shell, rows};

fn handles(child: &Child, signal: Signal) -> bool {
    let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigCgt:")).unwrap();
    u64::from_str_radix(mask.trim(), 16).unwrap() & 1 << (signal as u32 - 1) != 0
}

/// Sends SIGINT as soon as the command is ready for it.
pub(crate) fn interrupt(shell: &Shell, words: &str) -> Output {
    let mut child = shell.command(words).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    while child.try_wait().unwrap().is_none() {
        // The handler of SIGTERM is set last.
        if handles(&child, Signal::SIGTERM) {
            kill(Pid::from_raw(child.id() as i32), Signal::SIGINT).unwrap();
            break;
        }
    }
    child.wait_with_output().unwrap()
}

#[test]
fn ctrl_c_ends_each_long_command_in_good_order() {
    let shell = Shell::loaded(20_000);
    shell.ok("backup s b");
    let files = || shell.path("").read_dir().unwrap().count();
    let files_before = files();
    let cases = [
        ("check s", "The store is whole"),
        ("scrub s", "The store is whole"),
        ("compact s", "The store is whole"),
        ("backup s new", "No backup was written"),
        ("restore b new", "No store was made"),
        ("salvage s new", "No store was made"),
    ];
    for (words, advice) in cases {
        // A signal that comes too late lets the command finish.
        let cut_short = (0..20).find_map(|_| {
            _ = std::fs::remove_file(shell.path("new"));
            Some(interrupt(&shell, words)).filter(|output| !output.status.success())
        });
        let output = cut_short.unwrap_or_else(|| panic!("{words} was never interrupted"));
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(130), "{words}: {message}");
        assert!(message.starts_with("mendb: interrupted") && message.contains(advice), "{words}: {message}");
        assert!(output.stdout.is_empty() && files() == files_before, "{words}");
    }
    shell.ok("check s");
    assert_eq!(shell.ok("dump s"), rows(0..20_000));
}
