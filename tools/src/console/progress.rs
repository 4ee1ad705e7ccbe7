//! Progress bars. They show only when standard error is a terminal, and vanish when dropped.

use std::sync::{LazyLock, Mutex, PoisonError};
use std::time::Duration;

use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};
use mendb::{Progress, Task};

static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// A bar towards `total` steps.
pub(crate) fn bar(doing: &str, total: u64) -> ProgressBar {
    start(doing, Some(total), "{prefix} {wide_bar} {percent:>3}% {eta:>4} left {msg}")
}

/// Shows the engine's long operations, one bar at a time.
pub(crate) fn follow() -> impl Fn(Progress) + Send + Sync {
    let current: Mutex<Option<(Task, ProgressBar)>> = Mutex::new(None);
    move |Progress { task, done, total, .. }| {
        let mut current = current.lock().unwrap_or_else(PoisonError::into_inner);
        current.take_if(|(shown, _)| *shown != task);
        let (_, shown) = current.get_or_insert_with(|| (task, bar(task.name(), total)));
        shown.set_length(total);
        shown.set_position(done);
    }
}

/// A count of things that has no known end.
pub(crate) fn counter(doing: &str, things: &str) -> ProgressBar {
    start(doing, None, "{spinner} {prefix} {human_pos} {msg} {elapsed}").with_message(things.to_owned())
}

/// Runs `write` with the bars out of its way.
pub(super) fn suspend<T>(write: impl FnOnce() -> T) -> T {
    BARS.suspend(write)
}

fn start(doing: &str, total: Option<u64>, template: &str) -> ProgressBar {
    let bar = BARS
        .add(total.map_or_else(ProgressBar::no_length, ProgressBar::new))
        .with_style(ProgressStyle::with_template(template).expect("the templates above are valid"))
        .with_prefix(doing.to_owned())
        .with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(100));
    }
    bar
}
