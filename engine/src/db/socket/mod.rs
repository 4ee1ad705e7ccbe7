//! The Unix socket through which the `mendb` command reaches a store that another process has open.
//!
//! Invariants:
//! - Only the listening process's user and root are served. The socket's mode keeps others out, and their
//!   credentials are checked all the same.
//! - No thread waits for a client while it holds anything but a snapshot. So a stopped client holds up no writer.
//! - The listener does not keep the store open. Dropping it shuts every connection down, which ends each wait for a
//!   client and cancels each job.
//! - No request changes a row, or has this process open a file that the client names.

mod address;
pub mod client;
mod listener;
mod protocol;
mod session;
mod wire;

use std::path::Path;
use std::sync::Arc;

pub(super) use self::listener::Listener;
use super::{Db, Shared};
use crate::Result;

impl Db {
    /// Starts to listen for the store just opened at `path`, if its options say so.
    pub(super) fn with_listener(mut self, path: &Path) -> Result<Db> {
        if self.store().options.listen {
            let store = self.0.store.clone();
            let listener = Listener::start(
                Db(Arc::new(Shared { store, owner: None, turns: Default::default() })),
                path,
            )?;
            *self.listener().expect("a new store has one handle") = Some(listener);
        }
        Ok(self)
    }

    /// Ends the commands that are under way, if this is the last handle. Closing would wait for them otherwise.
    pub(super) fn without_listener(mut self) -> Db {
        if let Some(listener) = self.listener() {
            *listener = None;
        }
        self
    }

    /// `None` while there are other handles.
    fn listener(&mut self) -> Option<&mut Option<Listener>> {
        Some(&mut Arc::get_mut(&mut self.0)?.owner.as_mut()?.listener)
    }
}
