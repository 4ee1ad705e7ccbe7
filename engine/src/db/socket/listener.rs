//! The thread that accepts clients, and gives each a thread of its own.

use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle, Scope};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::getsockopt;
use nix::sys::socket::sockopt::PeerCredentials;
use nix::unistd::geteuid;

use super::address::{Address, BoundSocket, FileId};
use super::protocol::{Greeting, VERSION};
use super::session::{self, Connection};
use crate::{Db, Error, Result};

const MAX_CLIENTS: usize = 32;
/// After a failure to accept, such as a lack of descriptors, which would otherwise be met again at once.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

/// Dropping it ends every session, and removes the sockets.
pub(in crate::db) struct Listener {
    /// Shutting this down stops the thread. Closing it would not, while a forked child has a copy.
    stop: UnixStream,
    thread: Option<JoinHandle<()>>,
}

impl Listener {
    pub(super) fn start(db: Db, path: &Path) -> Result<Listener> {
        let address = Address::of(path).map_err(Error::file("listen beside", path))?;
        let mut sockets = vec![address.bind()?];
        // Either path of a pair names the store.
        if db.store().volume.is_paired() && db.store().volume.missing().is_none() {
            let pair = db.store().label.hold().media.pair.clone();
            for other in
                pair.iter().flat_map(|path| Address::of(path)).filter(|other| other.store != address.store)
            {
                let warn = |error: &Error| tracing::warn!("commands must name {}: {error}", path.display());
                sockets.extend(other.bind().inspect_err(warn));
            }
        }
        let fail = |error| Error::io("start to listen", error);
        let (stop, stopped) = UnixStream::pair().map_err(fail)?;
        let thread = thread::Builder::new().name("mendb-listen".into());
        let thread = thread.spawn(move || listen(&db, sockets, &stopped)).map_err(fail)?;
        Ok(Listener { stop, thread: Some(thread) })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = self.stop.shutdown(Shutdown::Both);
        // A session's panic has been printed, and has ended only that session.
        drop(self.thread.take().map(JoinHandle::join));
    }
}

fn listen(db: &Db, sockets: Vec<BoundSocket>, stopped: &UnixStream) {
    thread::scope(|scope| {
        let mut clients = Clients { db, scope, connections: Vec::new() };
        while wait(&sockets, stopped) {
            for socket in &sockets {
                match socket.listener.accept().and_then(|(stream, _)| clients.admit(stream, socket.store)) {
                    Err(error) if error.kind() != ErrorKind::WouldBlock => {
                        tracing::debug!("a command could not be served: {error}");
                        thread::sleep(PAUSE_AFTER_ERROR);
                    }
                    _ => {}
                }
            }
        }
        drop(sockets);
        clients.connections.iter().for_each(|connection| connection.shut_down());
    });
}

/// Waits until a client may have come. False once the listener is to stop.
fn wait(sockets: &[BoundSocket], stopped: &UnixStream) -> bool {
    let descriptors =
        [stopped.as_fd()].into_iter().chain(sockets.iter().map(|socket| socket.listener.as_fd()));
    let mut events = Vec::from_iter(descriptors.map(|descriptor| PollFd::new(descriptor, PollFlags::POLLIN)));
    if poll(&mut events, PollTimeout::NONE).is_err() {
        thread::sleep(PAUSE_AFTER_ERROR);
    }
    events[0].any() == Some(false)
}

struct Clients<'scope, 'env> {
    db: &'env Db,
    scope: &'scope Scope<'scope, 'env>,
    /// Oldest first.
    connections: Vec<Arc<Connection>>,
}

impl Clients<'_, '_> {
    fn admit(&mut self, stream: UnixStream, store: FileId) -> io::Result<()> {
        let user = getsockopt(&stream, PeerCredentials)?.uid();
        let connection = Arc::new(Connection::new(stream));
        let refusal = if user != 0 && user != geteuid().as_raw() {
            Some("only its own user and root may")
        } else if !self.make_room() {
            Some("it serves 32 commands already")
        } else {
            None
        };
        let greeting = Greeting { store, is_read_only: self.db.store().options.read_only };
        let answer = refusal.map_or(Ok(greeting), |refusal| Err(String::from(refusal)));
        // A new connection has room for this, so it never waits. It fails only if the client has left.
        if connection.send(&(VERSION, answer)).is_err() || refusal.is_some() {
            return Ok(());
        }
        let db = self.db;
        let served = connection.clone();
        let thread = thread::Builder::new().name("mendb-command".into());
        thread.spawn_scoped(self.scope, move || session::serve(db, &served))?;
        self.connections.push(connection);
        Ok(())
    }

    /// Clients that never ask for anything must not lock out those that do.
    fn make_room(&mut self) -> bool {
        // A session that has ended has dropped its share.
        self.connections.retain(|connection| Arc::strong_count(connection) > 1);
        if self.connections.len() >= MAX_CLIENTS
            && let Some(silent) = self.connections.iter().position(|connection| !connection.has_asked())
        {
            self.connections.remove(silent).shut_down();
        }
        self.connections.len() < MAX_CLIENTS
    }
}
