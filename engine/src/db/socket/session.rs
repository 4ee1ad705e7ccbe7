//! Serving one client.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use mendb_blockdev::AlignedBuf;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::protocol::{MAX_REQUEST_LEN, Reply, Request, Scan, put_frame, read_frame};
use super::wire::Wire;
use crate::db::Table;
use crate::external::BackupSink;
use crate::job::Job;
use crate::txn::{Reader, Txns};
use crate::{Db, Error, Result, Snapshot, media};

/// How often a job's progress is sent, and its client looked for.
const TICK: Duration = Duration::from_millis(50);
/// Rows are sent once there are so many bytes of them.
const ROW_BATCH: usize = 64 << 10;

pub(super) struct Connection {
    stream: UnixStream,
    /// Keeps the frames of a job's threads apart.
    sending: Mutex<()>,
    has_asked: AtomicBool,
}

impl Connection {
    pub(super) fn new(stream: UnixStream) -> Connection {
        Connection { stream, sending: Mutex::new(()), has_asked: false.into() }
    }

    pub(super) fn has_asked(&self) -> bool {
        self.has_asked.load(Ordering::Relaxed)
    }

    /// Ends every wait on it, here and in the client. Closing would not, while a forked child has a copy.
    pub(super) fn shut_down(&self) {
        let _ = self.stream.shutdown(Shutdown::Both);
    }

    pub(super) fn send(&self, message: &impl Wire) -> Result<()> {
        let mut frame = Vec::new();
        put_frame(message, &mut frame);
        self.send_frames(&frame)
    }

    fn send_frames(&self, frames: &[u8]) -> Result<()> {
        let _sending = self.sending.lock().unwrap_or_else(PoisonError::into_inner);
        (&self.stream).write_all(frames).map_err(|error| Error::io("answer the command", error))
    }

    /// A client sends nothing while it waits, so whatever there is to read means that it no longer does.
    fn has_left(&self) -> bool {
        poll(&mut [PollFd::new(self.stream.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) == Ok(1)
    }
}

/// The client writes the file, with its own rights and its own view of the paths.
impl BackupSink for Connection {
    fn resize(&self, len: u64) -> Result<()> {
        self.send(&Reply::ResizeFile { len })
    }

    fn write_at(&self, offset: u64, blocks: &AlignedBuf) -> Result<()> {
        self.send(&Reply::WriteFile { offset, bytes: blocks.to_vec() })
    }

    fn flush(&self) -> Result<()> {
        self.send(&Reply::FlushFile {})
    }

    fn publish(&self) -> Result<()> {
        self.send(&Reply::PublishFile {})
    }
}

/// Answers requests until the client leaves, or sends what is none.
pub(super) fn serve(db: &Db, connection: &Connection) {
    let session = Session { db, connection, snapshot: OnceCell::new(), tables: RefCell::default() };
    loop {
        let reply = match read_frame(&mut &connection.stream, MAX_REQUEST_LEN) {
            Ok(request) => session.answer(request),
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                let _ = connection.send(&Reply::Failed { error: Error::io("read the request", error) });
                return;
            }
            Err(_) => return,
        };
        if connection.send(&reply).is_err() {
            return;
        }
    }
}

struct Session<'a> {
    db: &'a Db,
    connection: &'a Connection,
    /// All that one client reads is of one moment. It is taken at the first read, so that `status` holds none.
    snapshot: OnceCell<Snapshot>,
    /// Those that the client has learnt of. A snapshot also sees tables that were made after it, so looking a name up
    /// again could give the empty successor of a table that has been dropped.
    tables: RefCell<BTreeMap<String, Table>>,
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        self.connection.shut_down();
    }
}

impl Session<'_> {
    fn answer(&self, request: Request) -> Reply {
        self.connection.has_asked.store(true, Ordering::Relaxed);
        let repairs = || self.db.store().log.history().total();
        let repairs_before = repairs();
        match self.run(request) {
            Ok(result) => Reply::Done { result, repairs: repairs() - repairs_before },
            Err(error) => Reply::Failed { error },
        }
    }

    /// Gives the bytes of the result.
    fn run(&self, request: Request) -> Result<Vec<u8>> {
        let Session { db, connection, .. } = *self;
        Ok(match request {
            Request::Health {} => db.health().to_bytes(),
            Request::TableNames {} => self.table_names()?.to_bytes(),
            Request::TableTypes { table } => self.table(&table)?.0.types.to_bytes(),
            Request::Get { table, key } => {
                let table = self.table(&table)?;
                self.snapshot().get(&table, key)?.to_bytes()
            }
            Request::Scan { scan } => self.scan(scan)?.to_bytes(),
            Request::Check {} => self.watch(|| db.check())?.to_bytes(),
            Request::Scrub {} => self.watch(|| db.scrub())?.to_bytes(),
            Request::Compact {} => self.watch(|| db.compact())?.to_bytes(),
            Request::Backup {} => self.watch(|| media::back_up(db.store(), connection))?.to_bytes(),
            Request::NoteBackup { path } => media::note_backup(db.store(), &path)?.to_bytes(),
        })
    }

    fn snapshot(&self) -> &Snapshot {
        self.snapshot.get_or_init(|| self.db.snapshot())
    }

    fn read_catalog<T>(&self, read: impl FnOnce(&Txns, Reader<'_>) -> T) -> T {
        let txns = &self.db.store().txns;
        txns.with_tables_fixed(|| read(txns, self.snapshot().reader()))
    }

    fn table_names(&self) -> Result<Vec<String>> {
        let tables = self.read_catalog(|txns, reader| txns.list_tables(reader, Err))?;
        let names = tables.iter().map(|table| table.name.clone()).collect();
        for table in tables {
            self.tables.borrow_mut().entry(table.name.clone()).or_insert(Table(table));
        }
        Ok(names)
    }

    fn table(&self, name: &str) -> Result<Table> {
        if let Some(table) = self.tables.borrow().get(name) {
            return Ok(table.clone());
        }
        let table = self.read_catalog(|txns, reader| txns.table_seen_by(reader, name))?;
        let table = Table(table.ok_or_else(|| Error::NoSuchTable { table: name.into() })?);
        self.tables.borrow_mut().insert(name.into(), table.clone());
        Ok(table)
    }

    fn scan(&self, Scan { table, start, end, reverse, limit }: Scan) -> Result<()> {
        let table = self.table(&table)?;
        let range = self.snapshot().range(&table, (start, end));
        let mut cursor = if reverse { range.cursor_rev() } else { range.cursor() };
        let mut frames = Vec::new();
        let mut rows_left = limit;
        let mut outcome = Ok(());
        while rows_left > 0 && outcome.is_ok() {
            match cursor.next() {
                Ok(Some((key, value))) => {
                    put_frame(&Reply::Row { key: key.into(), value: value.into() }, &mut frames);
                    rows_left -= 1;
                }
                Ok(None) => break,
                Err(error @ Error::Lost { .. }) => put_frame(&Reply::LostRows { error }, &mut frames),
                Err(error) => outcome = Err(error),
            }
            if frames.len() >= ROW_BATCH {
                self.connection.send_frames(&frames)?;
                frames.clear();
            }
        }
        self.connection.send_frames(&frames).and(outcome)
    }

    /// Runs `work` on a thread of its own, since it may hold locks that writers need, and this one waits for the client.
    fn watch<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let job = Arc::new(Job::default());
        let (finish, finished) = mpsc::channel();
        let its_job = job.clone();
        let run = move || {
            Job::adopt(Some(its_job));
            let _ = finish.send(work());
        };
        thread::scope(|scope| {
            let worker = thread::Builder::new().name("mendb-job".into());
            worker.spawn_scoped(scope, run).map_err(|error| Error::io("start a thread", error))?;
            loop {
                match finished.recv_timeout(TICK) {
                    Ok(result) => return result,
                    Err(RecvTimeoutError::Timeout) => {}
                    // The job has panicked, which the end of this scope passes on.
                    Err(RecvTimeoutError::Disconnected) => return Err(Error::Cancelled),
                }
                let send = |progress| self.connection.send(&Reply::Progress { progress });
                if job.take_progress().map_or(Ok(()), send).is_err() || self.connection.has_left() {
                    job.cancel();
                }
            }
        })
    }
}
