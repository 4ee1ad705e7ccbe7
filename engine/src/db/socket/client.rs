//! The `mendb` command's end of the socket. It is for that command alone, and may change in any release.

use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::ops::Bound;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use mendb_blockdev::AlignedBuf;
use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::sys::socket::getsockopt;
use nix::sys::socket::sockopt::PeerCredentials;
use nix::unistd::{Pid, geteuid};

use super::address::Address;
use super::protocol::{
    Greeting, MAX_REPLY_LEN, Reply, Request, Scan, VERSION, malformed, put_frame, read_frame,
};
use super::wire::Wire;
use crate::codec::Decoder;
use crate::external::{BackupSink, PartialBackup, Replace};
use crate::holder::Holder;
use crate::maintenance::lasting;
use crate::{
    BackupReport, CheckReport, CompactReport, Error, Health, KeyRange, MAX_KEY_LEN, Options, Result,
    ScrubReport,
};

/// How often a wait looks at the cancel flag, and whether the listener still lives.
const TICK: Duration = Duration::from_millis(50);
/// A listener greets at once, unless its process is stopped.
const GREETING_TIMEOUT: Duration = Duration::from_secs(10);

/// A connection to the process that has a store open. All that it reads is of one moment. After an error that is not
/// the store's own, or a scan that was not read to its end, it is of no more use.
pub struct Client {
    input: BufReader<Peer>,
    socket: PathBuf,
    is_read_only: bool,
    repairs: u64,
}

/// The stream, with reads that end when the user or the listener does.
struct Peer {
    stream: UnixStream,
    options: Options,
    /// `None` if it is in another container.
    process: Option<Pid>,
    deadline: Option<Instant>,
}

impl Read for Peer {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            self.options.check_cancelled().map_err(io::Error::other)?;
            match self.stream.read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                read => return read,
            }
            // A child that the listener has forked keeps the socket open beyond the listener's death.
            if self.process.is_some_and(|process| kill(process, None) == Err(Errno::ESRCH)) {
                return Ok(0);
            }
            if self.deadline.is_some_and(|deadline| Instant::now() > deadline) {
                return Err(io::Error::new(ErrorKind::TimedOut, "the process does not answer"));
            }
        }
    }
}

/// The bytes of a message that can be read only once its start has been.
struct Unread(Vec<u8>);

impl Wire for Unread {
    fn put(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.0);
    }

    fn take(input: &mut Decoder<'_>) -> Option<Unread> {
        Some(Unread(std::mem::take(&mut input.0).into()))
    }
}

fn has_hung_up(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe)
}

impl Client {
    /// `None` if no process listens for the store at `path`. Of `options`, the progress callback, the cancel flag and
    /// `force` apply.
    pub fn connect(path: &Path, options: &Options) -> Result<Option<Client>> {
        let Ok(address) = Address::of(path) else { return Ok(None) };
        match Client::greet(path, &address, options) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {
                Ok(None)
            }
            Err(error) if has_hung_up(&error) => Ok(None),
            Err(error) => options.check_cancelled().and(Err(Error::file("connect to", &address.path)(error))),
            Ok(client) => Ok(client),
        }
    }

    fn greet(path: &Path, address: &Address, options: &Options) -> io::Result<Option<Client>> {
        let stream = address.connect()?;
        stream.set_read_timeout(Some(TICK))?;
        let listener = getsockopt(&stream, PeerCredentials)?;
        // In a folder that others may write, anyone could have made the socket, and would choose what we report.
        let is_trusted = [0, geteuid().as_raw(), address.store_owner].contains(&listener.uid())
            || Holder::of(path).is_some_and(|holder| holder.pid.cast_signed() == listener.pid());
        if !is_trusted {
            return Err(io::Error::other("it belongs to another user, who does not hold the store"));
        }
        let process = if listener.pid() > 0 { Some(Pid::from_raw(listener.pid())) } else { None };
        let deadline = Some(Instant::now() + GREETING_TIMEOUT);
        let mut input =
            BufReader::with_capacity(64 << 10, Peer { stream, options: options.clone(), process, deadline });
        let (version, Unread(answer)): (u32, _) = read_frame(&mut input, MAX_REPLY_LEN)?;
        if version != VERSION {
            let advice = "use the mendb command of the release that it was built with";
            return Err(io::Error::other(format!(
                "the process speaks version {version}, and we {VERSION}; {advice}"
            )));
        }
        let answer = Result::<Greeting, String>::from_bytes(&answer).ok_or_else(malformed)?;
        let Greeting { store, is_read_only } = answer.map_err(io::Error::other)?;
        if store != address.store {
            return Ok(None);
        }
        input.get_mut().deadline = None;
        Ok(Some(Client { input, socket: address.path.clone(), is_read_only, repairs: 0 }))
    }

    /// Whether the process has opened the store read-only.
    pub fn is_read_only(&self) -> bool {
        self.is_read_only
    }

    /// The repairs that the store made while it served our requests.
    pub fn repairs(&self) -> u64 {
        self.repairs
    }

    /// [`Db::health`](crate::Db::health).
    pub fn health(&mut self) -> Result<Health> {
        self.call(&Request::Health {})
    }

    /// [`Db::table_names`](crate::Db::table_names).
    pub fn table_names(&mut self) -> Result<Vec<String>> {
        self.call(&Request::TableNames {})
    }

    /// [`Table::types`](crate::Table::types), or [`Error::NoSuchTable`].
    pub fn table_types(&mut self, table: &str) -> Result<Option<String>> {
        self.call(&Request::TableTypes { table: table.into() })
    }

    /// [`Db::get`](crate::Db::get).
    pub fn get(&mut self, table: &str, key: &[u8]) -> Result<Option<Vec<u8>>> {
        crate::check_key(key)?;
        self.call(&Request::Get { table: table.into(), key: key.into() })
    }

    /// Up to `limit` rows of `range`.
    pub fn scan(&mut self, table: &str, range: impl KeyRange, reverse: bool, limit: u64) -> Result<Rows<'_>> {
        // One byte more than any key has decides every comparison, and keeps the request within its limit.
        let shorten = |key: &[u8]| key[..key.len().min(MAX_KEY_LEN + 1)].to_vec();
        let (start, end) = range.key_bounds();
        let [start, end]: [Bound<_>; 2] = [start.map(shorten), end.map(shorten)];
        self.send(&Request::Scan { scan: Scan { table: table.into(), start, end, reverse, limit } })?;
        Ok(Rows { client: self, has_ended: false })
    }

    /// [`Db::check`](crate::Db::check).
    pub fn check(&mut self) -> Result<CheckReport> {
        self.call(&Request::Check {})
    }

    /// [`Db::scrub`](crate::Db::scrub).
    pub fn scrub(&mut self) -> Result<ScrubReport> {
        self.call(&Request::Scrub {})
    }

    /// [`Db::compact`](crate::Db::compact).
    pub fn compact(&mut self) -> Result<CompactReport> {
        self.call(&Request::Compact {})
    }

    /// [`Db::backup`](crate::Db::backup). This process writes the file.
    pub fn backup(&mut self, path: &Path) -> Result<BackupReport> {
        let options = &self.input.get_ref().options;
        let is_read_only = options.read_only;
        let file =
            PartialBackup::create(path, if options.force { Replace::Anything } else { Replace::Nothing })?;
        self.send(&Request::Backup {})?;
        let report = loop {
            match self.receive()? {
                Reply::ResizeFile { len } => file.resize(len)?,
                Reply::WriteFile { offset, bytes } => {
                    let mut blocks = AlignedBuf::zeroed(bytes.len());
                    blocks.copy_from_slice(&bytes);
                    file.write_at(offset, &blocks)?;
                }
                Reply::FlushFile {} => file.flush()?,
                Reply::PublishFile {} => {
                    file.publish()?;
                    // The backup is made, so it is too late to cancel it.
                    self.input.get_mut().options.cancel_flag = None;
                }
                last => break self.result_in(last)?,
            }
        };
        // The store may read the file for a repair once it knows of it, which it cannot while we hold it.
        drop(file);
        if !is_read_only && let Err(error) = self.call::<()>(&Request::NoteBackup { path: lasting(path) }) {
            tracing::warn!("the backup is whole, but the store has not noted it: {error}");
        }
        Ok(report)
    }

    fn call<T: Wire>(&mut self, request: &Request) -> Result<T> {
        self.send(request)?;
        let last = self.receive()?;
        self.result_in(last)
    }

    fn send(&mut self, request: &Request) -> Result<()> {
        let mut frame = Vec::new();
        put_frame(request, &mut frame);
        self.input.get_mut().stream.write_all(&frame).map_err(|error| self.broken(error))
    }

    /// The next reply that is not progress. A failure becomes the error.
    fn receive(&mut self) -> Result<Reply> {
        loop {
            match read_frame(&mut self.input, MAX_REPLY_LEN).map_err(|error| self.broken(error))? {
                Reply::Progress { progress } => {
                    self.input.get_ref().options.report(progress.task, progress.done, progress.total);
                }
                Reply::Failed { error } => return Err(error),
                reply => return Ok(reply),
            }
        }
    }

    fn result_in<T: Wire>(&mut self, last: Reply) -> Result<T> {
        let Reply::Done { result, repairs } = last else { return Err(self.broken(malformed())) };
        self.repairs += repairs;
        T::from_bytes(&result).ok_or_else(|| self.broken(malformed()))
    }

    fn broken(&self, error: io::Error) -> Error {
        if let Err(cancelled) = self.input.get_ref().options.check_cancelled() {
            return cancelled;
        }
        let error = if has_hung_up(&error) {
            io::Error::other("the process has closed the store, or ended")
        } else {
            error
        };
        Error::file("go on through", &self.socket)(error)
    }
}

/// The rows of [`Client::scan`]. Like a [`Range`](crate::Range), it goes on after [`Error::Lost`] and ends after any
/// other error.
pub struct Rows<'a> {
    client: &'a mut Client,
    has_ended: bool,
}

impl Iterator for Rows<'_> {
    type Item = Result<(Vec<u8>, Vec<u8>)>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.has_ended {
            return None;
        }
        match self.client.receive() {
            Ok(Reply::Row { key, value }) => Some(Ok((key, value))),
            Ok(Reply::LostRows { error }) => Some(Err(error)),
            last => {
                self.has_ended = true;
                last.and_then(|last| self.client.result_in::<()>(last)).err().map(Err)
            }
        }
    }
}
