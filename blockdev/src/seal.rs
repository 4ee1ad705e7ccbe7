//! The checksum of a page. It also covers the volume's id and the page's address, so zeroes, a misdirected
//! page and a page of an earlier volume all fail, and two copies never have the same bytes.

use crate::buf::is_zero;
use crate::errno::is_media_error;
use crate::{Address, SEAL};

/// How a read failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The bytes do not match their seal.
    Checksum,
    /// The page is all zeroes.
    Zeroed,
    /// The read gave this errno.
    Io(i32),
}

impl Fault {
    /// Whether the page's blocks are to blame, so that it is to be mended. If not, the read was refused or the device
    /// is out of reach, and the page may be as good as ever.
    pub fn is_damage(self) -> bool {
        match self {
            Fault::Checksum | Fault::Zeroed => true,
            Fault::Io(errno) => is_media_error(errno),
        }
    }
}

fn checksum(id: u128, at: Address, page: &[u8]) -> [u8; SEAL] {
    let mut identity = [0; 24];
    identity[..16].copy_from_slice(&id.to_le_bytes());
    identity[16..].copy_from_slice(&at.key().to_le_bytes());
    let mut crc = crc32fast::Hasher::new();
    crc.update(&page[SEAL..]);
    crc.update(&identity);
    // A seal is never zero, so a zeroed page fails whatever its address.
    crc.finalize().max(1).to_le_bytes()
}

pub(crate) fn seal(id: u128, at: Address, page: &mut [u8]) {
    let crc = checksum(id, at, page);
    page[..SEAL].copy_from_slice(&crc);
}

pub(crate) fn verify(id: u128, at: Address, page: &[u8]) -> Option<Fault> {
    if page[..SEAL] == checksum(id, at, page) {
        None
    } else if is_zero(page) {
        Some(Fault::Zeroed)
    } else {
        Some(Fault::Checksum)
    }
}
