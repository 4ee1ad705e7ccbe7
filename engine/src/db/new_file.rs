//! New files that get their names only once they are whole.
//!
//! Invariants:
//! - Until [`Made::publish`], nothing exists at the path, so a kill leaves no half of a store there.
//! - Publishing never replaces a file. Of two processes that create one path, exactly one succeeds.
//! - A name is durable when publishing returns. The caller has flushed the contents before.
//!
//! A file is built with `O_TMPFILE`, and vanishes with its process. Where that is refused, as on NFS and FAT, it
//! is built under a hidden name, and the next creation in that directory removes what a kill has left.

use std::ffi::CString;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use crate::maintenance::Target;
use crate::{Error, Result};

const HIDDEN_PREFIX: &str = ".mendb-new-";
/// Linux follows as many in one path.
const MAX_SYMLINKS: usize = 40;
const MAX_HIDDEN_NAME_TRIES: usize = 100;

/// The files that a call is making. Dropping this discards those that were not published.
#[derive(Default)]
pub(super) struct Made(Vec<NewFile>);

struct NewFile {
    /// As the caller spelled it.
    path: PathBuf,
    /// The name that it will get, which differs from `path` if that is a dangling symbolic link.
    destination: PathBuf,
    staging: Staging,
}

enum Staging {
    Unnamed(File),
    Hidden(HiddenName),
}

/// Dropping it removes the name.
struct HiddenName(PathBuf);

impl Drop for HiddenName {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

impl Made {
    /// Makes an empty file that is to become `path`. `open` opens and locks it, given the way to reach it now.
    pub(super) fn add(&mut self, path: &Path, open: impl Fn(&Path) -> Result<Target>) -> Result<Target> {
        let destination = follow_symlinks(path);
        if self.0.iter().any(|file| is_same_name(&file.destination, &destination)) {
            return Err(Error::PairMismatch { path: path.into(), reason: "it is the first device itself" });
        }
        let directory = directory_of(&destination);
        let (staging, target) = match create_unnamed(directory) {
            Some(file) => {
                let target = open(&proc_path(&file))?;
                (Staging::Unnamed(file), target)
            }
            None => create_hidden(directory, open)?,
        };
        self.0.push(NewFile { path: path.into(), destination, staging });
        Ok(Target { path: path.into(), ..target })
    }

    pub(super) fn has(&self, path: &Path) -> bool {
        self.0.iter().any(|file| file.path == path)
    }

    /// Gives the files their names, in the order in which they were added. After an error none has its name.
    ///
    /// The caller still holds them locked, so that nobody can have used a file whose name is taken back.
    pub(super) fn publish(self) -> Result<()> {
        let mut named = Vec::new();
        let published = self.0.iter().try_for_each(|file| {
            file.link().map_err(|error| match error.kind() {
                ErrorKind::AlreadyExists => Error::Busy { path: file.path.clone() },
                _ => Error::file("create", &file.path)(error),
            })?;
            named.push(&file.destination);
            sync_directory_of(&file.destination).map_err(|error| Error::io("sync the directory", error))
        });
        if published.is_err() {
            for name in named.into_iter().rev() {
                let _ = fs::remove_file(name);
            }
        }
        published
    }
}

impl NewFile {
    /// Fails with `AlreadyExists` if the name is taken.
    fn link(&self) -> io::Result<()> {
        match &self.staging {
            Staging::Unnamed(file) => {
                link_through_symlink(&proc_path(file), &self.destination)?;
                // The count of links has changed, and `fdatasync` need not write that.
                file.sync_all().inspect_err(|_| drop(fs::remove_file(&self.destination)))
            }
            Staging::Hidden(name) => rename_without_replacing(&name.0, &self.destination),
        }
    }
}

pub(super) fn sync_directory_of(path: &Path) -> io::Result<()> {
    File::open(directory_of(path))?.sync_all()
}

fn directory_of(path: &Path) -> &Path {
    match path.parent() {
        Some(parent) if !parent.as_os_str().is_empty() => parent,
        _ => Path::new("."),
    }
}

fn follow_symlinks(path: &Path) -> PathBuf {
    let mut path = path.to_owned();
    for _ in 0..MAX_SYMLINKS {
        let Ok(target) = fs::read_link(&path) else { break };
        path = directory_of(&path).join(target);
    }
    path
}

fn is_same_name(a: &Path, b: &Path) -> bool {
    a.file_name() == b.file_name() && is_same_file(directory_of(a), directory_of(b))
}

fn proc_path(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// `None` for any refusal. One that is not about `O_TMPFILE` comes again from [`create_hidden`].
fn create_unnamed(directory: &Path) -> Option<File> {
    let file = File::options().read(true).write(true).custom_flags(libc::O_TMPFILE).open(directory).ok()?;
    // Without /proc it could be neither opened again nor linked.
    File::options().write(true).open(proc_path(&file)).ok()?;
    Some(file)
}

fn create_hidden(directory: &Path, open: impl Fn(&Path) -> Result<Target>) -> Result<(Staging, Target)> {
    remove_abandoned(directory);
    for _ in 0..MAX_HIDDEN_NAME_TRIES {
        let path = directory.join(format!("{HIDDEN_PREFIX}{:016x}", fastrand::u64(..)));
        match File::create_new(&path).map(drop) {
            Ok(()) => {}
            Err(error) if error.kind() == ErrorKind::AlreadyExists => continue,
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Err(Error::Missing { path: directory.into() });
            }
            Err(error) => return Err(Error::io("open the target", error)),
        }
        let name = HiddenName(path);
        let target = open(&name.0);
        // Until it was locked, another process could take it for abandoned.
        if name.0.exists() {
            return Ok((Staging::Hidden(name), target?));
        }
    }
    Err(Error::Busy { path: directory.into() })
}

/// Removes the hidden files that nobody holds locked.
fn remove_abandoned(directory: &Path) {
    let Ok(entries) = fs::read_dir(directory) else { return };
    for entry in entries.flatten() {
        if entry.file_name().as_bytes().starts_with(HIDDEN_PREFIX.as_bytes())
            && entry.file_type().is_ok_and(|kind| kind.is_file())
            && let Ok(file) = File::options().write(true).open(entry.path())
            && file.try_lock().is_ok()
        {
            let _ = fs::remove_file(entry.path());
        }
    }
}

/// Each way is for file systems that lack those before it. `from` may remain, as a second name.
fn rename_without_replacing(from: &Path, to: &Path) -> io::Result<()> {
    let is_unsupported = |error: &io::Error| {
        matches!(error.raw_os_error(), Some(libc::EINVAL | libc::ENOSYS | libc::EOPNOTSUPP | libc::EPERM))
    };
    match rename_noreplace(from, to) {
        Err(error) if is_unsupported(&error) => {}
        renamed => return renamed,
    }
    match fs::hard_link(from, to) {
        Err(error) if is_unsupported(&error) => {}
        linked => return linked,
    }
    // Every process that creates a store here comes this way, so the lock makes the two steps one.
    let directory = File::open(directory_of(to))?;
    directory.lock()?;
    if to.symlink_metadata().is_ok() {
        return Err(ErrorKind::AlreadyExists.into());
    }
    fs::rename(from, to)
}

fn rename_noreplace(from: &Path, to: &Path) -> io::Result<()> {
    let (from, to) = (c_path(from)?, c_path(to)?);
    let here = libc::AT_FDCWD;
    // SAFETY: both strings end in NUL, and outlive the call.
    let result = unsafe { libc::renameat2(here, from.as_ptr(), here, to.as_ptr(), libc::RENAME_NOREPLACE) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

fn link_through_symlink(from: &Path, to: &Path) -> io::Result<()> {
    let (from, to) = (c_path(from)?, c_path(to)?);
    let here = libc::AT_FDCWD;
    // SAFETY: both strings end in NUL, and outlive the call.
    let result = unsafe { libc::linkat(here, from.as_ptr(), here, to.as_ptr(), libc::AT_SYMLINK_FOLLOW) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

fn c_path(path: &Path) -> io::Result<CString> {
    Ok(CString::new(path.as_os_str().as_bytes())?)
}

pub(super) fn is_same_file(a: &Path, b: &Path) -> bool {
    let identity = |path: &Path| std::fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    identity(a).is_some_and(|a| Some(a) == identity(b))
}
