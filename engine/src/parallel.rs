//! Sharing a list of work among a few threads, which end with it.

use crate::Result;
use crate::job::Job;
use crate::lock::{Mutex, rank};

/// Runs `work` on each item, roughly in order, until one fails. There is a thread for each of `states`, and the first is
/// the caller's. Where a thread cannot be started, the others do its share.
pub(crate) fn for_each<T, S: Send>(
    states: &mut [S],
    items: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator + Send>,
    work: impl Fn(&mut S, T) -> Result<()> + Sync,
) -> Result<()> {
    let items = items.into_iter();
    let count = items.len();
    let left = Mutex::<rank::Innermost, _>::new(Some(items));
    let next = || left.lock().as_mut()?.next();
    let run = |state: &mut S| {
        while let Some(item) = next() {
            work(state, item).inspect_err(|_| *left.lock() = None)?;
        }
        Ok(())
    };
    let (ours, others) = states.split_first_mut().expect("the caller has a state");
    std::thread::scope(|scope| {
        let mut helpers = Vec::new();
        for state in others.iter_mut().take(count.saturating_sub(1)) {
            let job = Job::current();
            let help = move || {
                Job::adopt(job);
                run(state)
            };
            helpers.extend(std::thread::Builder::new().spawn_scoped(scope, help).ok());
        }
        let join = |helper: std::thread::ScopedJoinHandle<'_, _>| {
            helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        };
        let result = run(ours);
        helpers.into_iter().map(join).fold(result, Result::and)
    })
}
