//! Ctrl-C during a backup, which the engine builds in `FILE.partial` and cannot be asked to stop.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use crate::console::{self, interrupt};
use crate::store::is_backup;

const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// Runs `back_up`. After a signal it removes the unfinished backup and ends the process, which a store survives
/// at any moment. A backup that was whole by then stays, and the command ends as usual.
pub(super) fn remove_on_interrupt<T>(file: &Path, back_up: impl FnOnce() -> T) -> T {
    interrupt::defer();
    let partial = file.with_added_extension("partial");
    let (running, finished) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            while finished.recv_timeout(POLL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                // If the file is not there yet, this waits for it: the backup could make it just as we exit.
                if let Err(failure) = interrupt::check()
                    && is_ours(&partial)
                    && fs::remove_file(&partial).is_ok()
                {
                    console::report(&failure.clone().note("No backup was written."));
                    std::process::exit(failure.exit as i32);
                }
            }
        });
        let _running = running;
        back_up()
    })
}

/// A file of that name may also be another process's backup, or the user's own.
fn is_ours(partial: &Path) -> bool {
    let (Ok(file), Ok(descriptors)) = (partial.metadata(), fs::read_dir("/proc/self/fd")) else {
        return false;
    };
    let mut open_files = descriptors.flatten().filter_map(|descriptor| descriptor.path().metadata().ok());
    open_files.any(|open| open.dev() == file.dev() && open.ino() == file.ino()) && is_backup(partial)
}
