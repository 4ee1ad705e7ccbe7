//! The two background threads: one for short writes that others may soon wait for, one for long steps.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use super::Store;
use crate::signal::Signal;
use crate::{Error, Result};

/// The longest that a relaxed commit or a repaired page waits for its write.
const TICK: Duration = Duration::from_millis(50);
const FLUSH_BEHIND: u64 = 2 << 20;
const AFTER_ERROR: Duration = Duration::from_secs(1);

/// Dropping it stops the threads.
pub(crate) struct Workers {
    store: Arc<Store>,
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

impl Store {
    /// One round of writing behind readers and writers. False if there is no more to do.
    pub(crate) fn write_behind(&self) -> Result<bool> {
        self.log.writable()?;
        // For relaxed commits, and to bound the log in memory. Between those, a flush would only be in the way.
        let unflushed = self.log.end().since(self.log.durable());
        if !self.options.background || unflushed > FLUSH_BEHIND || self.log.since_flush() >= TICK / 2 {
            self.log.flush()?;
        }
        self.log.write_ahead(true)?;
        self.pool.populate_ahead();
        self.grow_log_ahead()?;
        self.mend_log()?;
        if self.pool.has_repaired() {
            self.pool.write_repaired()?;
        }
        Ok(self.pool.clean_ahead(self.pool.batch()))
    }
}

impl Workers {
    pub(crate) fn start(store: &Arc<Store>) -> Result<Workers> {
        let mut workers = Workers { store: store.clone(), stop: Arc::default(), threads: Vec::new() };
        workers.spawn("mendb-write", Store::write_behind, |store| &store.pool.work)?;
        workers.spawn("mendb-maintain", Store::step, |store| &store.due)?;
        Ok(workers)
    }

    fn spawn(
        &mut self,
        name: &'static str,
        step: fn(&Store) -> Result<bool>,
        signal: fn(&Store) -> &Signal,
    ) -> Result<()> {
        let (store, stop) = (self.store.clone(), self.stop.clone());
        let run = move || {
            let (mut pause, mut last_error) = (TICK, String::new());
            while !stop.load(Ordering::Acquire) && store.log.writable().is_ok() {
                signal(&store).wait(pause);
                if stop.load(Ordering::Acquire) {
                    break;
                }
                pause = match step(&store) {
                    Ok(more) => {
                        if more {
                            Duration::ZERO
                        } else {
                            TICK
                        }
                    }
                    Err(error) => {
                        if std::mem::replace(&mut last_error, error.to_string()) != last_error {
                            tracing::warn!("background work is held up: {error}");
                        }
                        AFTER_ERROR
                    }
                };
            }
        };
        let thread = std::thread::Builder::new().name(name.into()).spawn(run);
        self.threads.push(thread.map_err(|error| Error::io("start a thread", error))?);
        Ok(())
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Release);
        self.store.pool.work.raise();
        self.store.due.raise();
        for thread in self.threads.drain(..) {
            if thread.join().is_err() {
                self.store
                    .log
                    .halt(&Error::io("go on", std::io::Error::other("a background thread panicked")));
            }
        }
    }
}
