//! A thread that does I/O while its owner does something else.
//!
//! Invariant: each request gets one reply, in order. Dropping the thread waits for all that were sent.

use std::io;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::{Builder, JoinHandle};

use crate::fork::Process;

pub(crate) struct IoThread<Request, Reply> {
    /// `None` only while it is dropped.
    link: Option<Link<Request, Reply>>,
    owner: Process,
}

struct Link<Request, Reply> {
    requests: Sender<Request>,
    /// The lock only makes this `Sync`, and is never taken.
    replies: parking_lot::Mutex<Receiver<Reply>>,
    thread: JoinHandle<()>,
}

impl<Request: Send + 'static, Reply: Send + 'static> IoThread<Request, Reply> {
    /// `serve` gets all the requests that are waiting, and gives a reply to each.
    pub(crate) fn spawn(
        name: &str,
        mut serve: impl FnMut(Vec<Request>) -> Vec<Reply> + Send + 'static,
    ) -> io::Result<Self> {
        let (requests, inbox) = channel();
        let (outbox, replies) = channel();
        let thread = Builder::new().name(name.into()).spawn(move || {
            while let Ok(first) = inbox.recv() {
                for reply in serve(std::iter::once(first).chain(inbox.try_iter()).collect()) {
                    let _ = outbox.send(reply);
                }
            }
        })?;
        let link = Link { requests, replies: replies.into(), thread };
        Ok(IoThread { link: Some(link), owner: Process::current() })
    }

    fn link(&mut self) -> &mut Link<Request, Reply> {
        assert!(self.owner.is_current(), "a forked child does not have the thread");
        self.link.as_mut().expect("the link lasts until the drop")
    }

    pub(crate) fn send(&mut self, request: Request) {
        assert!(self.link().requests.send(request).is_ok(), "the backend panicked");
    }

    /// Waits for the reply to the oldest request that has not had one.
    pub(crate) fn receive(&mut self) -> Reply {
        self.link().replies.get_mut().recv().expect("the backend panicked")
    }
}

impl<Request, Reply> Drop for IoThread<Request, Reply> {
    fn drop(&mut self) {
        let Some(link) = self.link.take() else { return };
        if self.owner.is_current() {
            drop(link.requests);
            let _ = link.thread.join();
        } else {
            std::mem::forget(link);
        }
    }
}
