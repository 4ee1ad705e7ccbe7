//! Where a store's socket lies, and making and reaching one at a path of any length.

use std::fs::{self, DirBuilder, File, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use nix::sys::socket::{AddressFamily, SockFlag, SockType, UnixAddr, connect, socket};

use crate::{Error, Result};

/// A device's own folder is no place for files.
const FOLDER_FOR_DEVICES: &str = "/run/mendb";
/// The longest path that the address of a Unix socket holds.
const MAX_ADDRESS_LEN: usize = 107;

/// Tells a file or a device from all others, under whichever name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct FileId {
    pub device: u64,
    /// Zero for a whole device.
    pub inode: u64,
}

impl FileId {
    fn of(file: &Metadata) -> FileId {
        if file.file_type().is_block_device() {
            FileId { device: file.rdev(), inode: 0 }
        } else {
            FileId { device: file.dev(), inode: file.ino() }
        }
    }
}

/// The socket of the store at some path.
pub(super) struct Address {
    pub path: PathBuf,
    pub store: FileId,
    pub store_owner: u32,
}

impl Address {
    pub(super) fn of(store: &Path) -> io::Result<Address> {
        let file = fs::metadata(store)?;
        let path = if file.file_type().is_block_device() {
            let name = format!("{}-{}.sock", libc::major(file.rdev()), libc::minor(file.rdev()));
            Path::new(FOLDER_FOR_DEVICES).join(name)
        } else {
            store.canonicalize()?.with_added_extension("sock")
        };
        Ok(Address { path, store: FileId::of(&file), store_owner: file.uid() })
    }

    /// Makes the socket. The caller holds the store, so a socket that is there was left by a crash, or is that of
    /// another reader or of a file that had this name before.
    pub(super) fn bind(&self) -> Result<BoundSocket> {
        self.try_bind().map_err(Error::file("listen on", &self.path))
    }

    fn try_bind(&self) -> io::Result<BoundSocket> {
        let folder = self.path.parent().ok_or(ErrorKind::InvalidInput)?;
        if folder == Path::new(FOLDER_FOR_DEVICES) {
            DirBuilder::new().recursive(true).mode(0o755).create(folder)?;
        }
        // It gets its name only when it has its mode, and in one step with the end of the old one.
        let staged = format!(".mendb-{:x}-{:x}.sock", self.store.device, self.store.inode);
        let staged_path = folder.join(&staged);
        refuse_other_file(&self.path)?;
        refuse_other_file(&staged_path)?;
        let _ = fs::remove_file(&staged_path);
        let listener = if staged_path.as_os_str().len() <= MAX_ADDRESS_LEN {
            UnixListener::bind(&staged_path)?
        } else {
            UnixListener::bind(short_path(&open_path(folder)?).join(&staged))?
        };
        let mut bound = BoundSocket {
            id: FileId::of(&staged_path.symlink_metadata()?),
            path: staged_path,
            listener,
            store: self.store,
        };
        bound.listener.set_nonblocking(true)?;
        fs::set_permissions(&bound.path, Permissions::from_mode(0o600))?;
        fs::rename(&bound.path, &self.path)?;
        bound.path.clone_from(&self.path);
        Ok(bound)
    }

    pub(super) fn connect(&self) -> io::Result<UnixStream> {
        let file = open_path(&self.path)?;
        let is_short = self.path.as_os_str().len() <= MAX_ADDRESS_LEN;
        let address = UnixAddr::new(&if is_short { self.path.clone() } else { short_path(&file) })?;
        // A blocking call would wait for good behind the full queue of a process that is stopped.
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let stream = UnixStream::from(socket(AddressFamily::Unix, SockType::Stream, flags, None)?);
        connect(stream.as_raw_fd(), &address)?;
        stream.set_nonblocking(false)?;
        Ok(stream)
    }
}

/// Dropping it removes its name, unless another socket has taken that.
pub(super) struct BoundSocket {
    pub listener: UnixListener,
    pub store: FileId,
    path: PathBuf,
    id: FileId,
}

impl Drop for BoundSocket {
    fn drop(&mut self) {
        if self.path.symlink_metadata().is_ok_and(|file| FileId::of(&file) == self.id) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn refuse_other_file(path: &Path) -> io::Result<()> {
    if path.symlink_metadata().is_ok_and(|file| !file.file_type().is_socket()) {
        return Err(io::Error::new(ErrorKind::AlreadyExists, "a file that is no socket is in the way"));
    }
    Ok(())
}

fn open_path(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(libc::O_PATH).open(path)
}

/// Good while `file` is open.
fn short_path(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}
