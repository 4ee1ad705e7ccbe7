//! A snapshot as openraft's chunked transport wants it: a file to seek in, and to read or write.
//!
//! Invariant: one job runs at a time, and its error comes from the next call that waits for it.

mod export;
mod frame;
mod import;

use std::fmt;
use std::io::{self, SeekFrom};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncSeek, AsyncWrite, ReadBuf};

use self::export::Piece;
pub(crate) use self::export::{Export, Isolation};
pub(crate) use self::import::{Import, Received};
use crate::error::Result;
use crate::store::{Job, Store};

/// The most that one write copies and hands to a job.
const MAX_WRITE_LEN: usize = 1 << 20;

/// The `SnapshotData` of your type configuration: a stream of the state's rows, in bounded memory.
///
/// One that comes from the state machine is for reading. One from `begin_receiving_snapshot` is for writing, in order;
/// a write or the final `shutdown` fails if the bytes are damaged, and it then takes a new stream from offset 0.
pub struct SnapshotData {
    store: Arc<Store>,
    stream: Stream,
    position: u64,
    /// A seek that has been started.
    seek: Option<SeekFrom>,
    job: Option<Job<Outcome>>,
    /// What the last job that read has given.
    piece: Piece,
    /// The length of an export, once it is known.
    len: Option<u64>,
    /// Whether an import has been found whole since its last write.
    is_whole: bool,
}

/// Shared with the job that runs. Only jobs take the locks.
#[derive(Clone)]
enum Stream {
    Export(Arc<Mutex<Export>>),
    Import(Arc<Mutex<Import>>),
}

enum Outcome {
    Read(Piece),
    Len(u64),
    Written,
    Whole,
}

impl SnapshotData {
    pub(crate) fn sending(store: Arc<Store>, export: Export) -> SnapshotData {
        SnapshotData::new(store, Stream::Export(Arc::new(export.into())))
    }

    pub(crate) fn receiving(store: Arc<Store>, import: Import) -> SnapshotData {
        SnapshotData::new(store, Stream::Import(Arc::new(import.into())))
    }

    fn new(store: Arc<Store>, stream: Stream) -> SnapshotData {
        let piece = Piece::default();
        SnapshotData { store, stream, position: 0, seek: None, job: None, piece, len: None, is_whole: false }
    }

    /// The whole snapshot, in tables of `store`. One that has not come through a transport is copied there.
    pub(crate) async fn into_received(mut self, store: &Arc<Store>, names: Vec<String>) -> Result<Received> {
        std::future::poll_fn(|cx| self.poll_job(cx)).await?;
        let is_in_store = Arc::ptr_eq(&self.store, store);
        let job = store.run(move |store| match self.stream {
            Stream::Import(import) if is_in_store => import.lock().take(),
            Stream::Import(_) => Err(frame::refuse("another node has received it")),
            Stream::Export(export) => {
                let mut import = Import::new(store.clone(), names);
                let mut offset = 0;
                while let Some(piece) = export.lock().read_at(offset)? {
                    import.write_at(piece.offset, &piece.bytes)?;
                    offset = piece.end();
                }
                import.take()
            }
        });
        job.await
    }

    /// Waits for the job that runs, if one does.
    fn poll_job(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        let Some(job) = &mut self.job else { return Poll::Ready(Ok(())) };
        let outcome = ready!(Pin::new(job).poll(cx));
        self.job = None;
        match outcome {
            Ok(Outcome::Read(piece)) => self.piece = piece,
            Ok(Outcome::Len(len)) => self.len = Some(len),
            Ok(Outcome::Written) => {}
            Ok(Outcome::Whole) => self.is_whole = true,
            Err(error) => {
                // If the first chunk failed, openraft takes the position to be 0 and sends it again without a seek.
                if let Stream::Import(_) = self.stream {
                    self.position = 0;
                }
                return Poll::Ready(Err(error));
            }
        }
        Poll::Ready(Ok(()))
    }

    fn poll_idle(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_job(cx).map_err(io::Error::other)
    }

    fn poll_seek_target(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<u64>> {
        let target = loop {
            ready!(self.poll_idle(cx))?;
            match (self.seek, self.len) {
                (None, _) => break Some(self.position),
                (Some(SeekFrom::Start(offset)), _) => break Some(offset),
                (Some(SeekFrom::Current(distance)), _) => break self.position.checked_add_signed(distance),
                (Some(SeekFrom::End(distance)), Some(len)) => break len.checked_add_signed(distance),
                (Some(SeekFrom::End(_)), None) => {
                    self.start_on_export(|export| export.len().map(Outcome::Len))?
                }
            }
        };
        Poll::Ready(target.ok_or_else(|| io::Error::new(io::ErrorKind::InvalidInput, "a seek out of range")))
    }

    fn start_on_export(
        &mut self,
        work: impl FnOnce(&mut Export) -> Result<Outcome> + Send + 'static,
    ) -> io::Result<()> {
        let Stream::Export(export) = self.stream.clone() else {
            return Err(io::Error::new(
                io::ErrorKind::Unsupported,
                "a snapshot being received cannot be read",
            ));
        };
        self.job = Some(self.store.run(move |_| work(&mut export.lock())));
        Ok(())
    }

    fn start_on_import(
        &mut self,
        work: impl FnOnce(&mut Import) -> Result<Outcome> + Send + 'static,
    ) -> io::Result<()> {
        let Stream::Import(import) = self.stream.clone() else {
            return Err(io::Error::new(
                io::ErrorKind::Unsupported,
                "a snapshot being sent cannot be written",
            ));
        };
        self.job = Some(self.store.run(move |_| work(&mut import.lock())));
        Ok(())
    }
}

impl AsyncRead for SnapshotData {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        loop {
            ready!(self.poll_idle(cx))?;
            let position = self.position;
            if (self.piece.offset..self.piece.end()).contains(&position) {
                let bytes = &self.piece.bytes[(position - self.piece.offset) as usize..];
                let len = bytes.len().min(buf.remaining());
                buf.put_slice(&bytes[..len]);
                self.position += len as u64;
                return Poll::Ready(Ok(()));
            }
            if self.len.is_some_and(|len| position >= len) {
                return Poll::Ready(Ok(()));
            }
            self.start_on_export(move |export| match export.read_at(position)? {
                Some(piece) => Ok(Outcome::Read(piece)),
                None => export.len().map(Outcome::Len),
            })?;
        }
    }
}

impl AsyncWrite for SnapshotData {
    /// Returns before the rows are written, so that the next bytes travel meanwhile.
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        ready!(self.poll_idle(cx))?;
        let bytes = buf[..buf.len().min(MAX_WRITE_LEN)].to_vec();
        let len = bytes.len();
        let position = self.position;
        self.start_on_import(move |import| import.write_at(position, &bytes).map(|()| Outcome::Written))?;
        self.position = position.saturating_add(len as u64);
        self.is_whole = false;
        Poll::Ready(Ok(len))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_idle(cx)
    }

    /// An error here goes back to the sender. Left for `install_snapshot` to find, it would stop this node.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        loop {
            ready!(self.poll_idle(cx))?;
            if self.is_whole {
                return Poll::Ready(Ok(()));
            }
            self.start_on_import(|import| import.check_whole().map(|()| Outcome::Whole))?;
        }
    }
}

impl AsyncSeek for SnapshotData {
    fn start_seek(mut self: Pin<&mut Self>, to: SeekFrom) -> io::Result<()> {
        self.seek = Some(to);
        Ok(())
    }

    fn poll_complete(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<u64>> {
        let target = ready!(self.poll_seek_target(cx));
        self.seek = None;
        self.position = target?;
        Poll::Ready(Ok(self.position))
    }
}

impl fmt::Debug for SnapshotData {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SnapshotData").field("position", &self.position).finish_non_exhaustive()
    }
}
