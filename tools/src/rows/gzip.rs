//! Unpacks gzip as it is read, so that a row's limit applies before the rest is unpacked.

use std::io::{self, Read};

use flate2::read::MultiGzDecoder;
use thiserror::Error;

use super::Problem;

pub(super) const MAGIC: &[u8] = b"\x1f\x8b";

/// Marks the decoder's own errors, which mean bad input. All others come from the file or the pipe.
#[derive(Debug, Error)]
#[error(transparent)]
struct Damage(io::Error);

/// Reads all members, as `zcat` does: files that were joined, and those of `bgzip`, have several.
pub(super) fn unpack(input: impl Read) -> impl Read {
    Unpacker(MultiGzDecoder::new(input))
}

/// What is wrong with the gzip data, if `error` is about that.
pub(super) fn damage(error: &io::Error) -> Option<Problem> {
    let damage = error.get_ref()?.downcast_ref::<Damage>()?;
    Some(Problem::Gzip(damage.to_string()))
}

struct Unpacker<R>(MultiGzDecoder<R>);

impl<R: Read> Read for Unpacker<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| {
            let is_from_decoder =
                error.raw_os_error().is_none() && error.kind() != io::ErrorKind::Interrupted;
            if is_from_decoder { io::Error::other(Damage(error)) } else { error }
        })
    }
}
