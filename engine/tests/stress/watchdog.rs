//! Ends the process when a call into the store does not return, and names the call.

use std::collections::BTreeMap;
use std::io::Write;
use std::sync::Once;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::config::Run;

/// Far longer than any call takes on a busy machine: this finds hangs, and does not judge speed.
pub(crate) const MAX_WAIT: Duration = Duration::from_secs(90);

#[derive(Clone)]
struct Call {
    name: String,
    began: Instant,
}

/// The calls under way, oldest first.
static CALLS: Mutex<BTreeMap<u64, Call>> = Mutex::new(BTreeMap::new());
static RUN: Mutex<String> = Mutex::new(String::new());

pub(crate) fn start(run: &Run) {
    static STARTED: Once = Once::new();
    *RUN.lock() = run.to_string();
    STARTED.call_once(|| drop(std::thread::spawn(patrol)));
}

fn patrol() {
    loop {
        std::thread::sleep(Duration::from_secs(1));
        let stuck = CALLS.lock().values().find(|call| call.began.elapsed() > MAX_WAIT).cloned();
        if let Some(stuck) = stuck {
            let text =
                format!("{} does not return, with {}; under way:{}\n", stuck.name, RUN.lock(), calls());
            // Not `eprint!`, whose text the test harness holds back and would lose at the exit.
            let _ = std::io::stderr().write_all(text.as_bytes());
            std::process::exit(1);
        }
    }
}

/// A line for each call under way.
pub(crate) fn calls() -> String {
    CALLS
        .lock()
        .values()
        .map(|call| format!("\n    {}, for {:.1?}", call.name, call.began.elapsed()))
        .collect()
}

/// Takes its call off the list, also when that panics.
struct Watch(u64);

impl Drop for Watch {
    fn drop(&mut self) {
        CALLS.lock().remove(&self.0);
    }
}

pub(crate) fn watched<T>(name: impl Into<String>, call: impl FnOnce() -> T) -> T {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    let watch = Watch(NEXT.fetch_add(1, Ordering::Relaxed));
    CALLS.lock().insert(watch.0, Call { name: name.into(), began: Instant::now() });
    call()
}
