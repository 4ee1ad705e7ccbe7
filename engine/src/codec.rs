//! Variable-length fields, for log records and the root. Integers are LEB128. Reading trusts nothing.

use crate::ids::{Lsn, PageId, TxnId};

pub(crate) trait Encode {
    fn int(&mut self, value: u64);
    /// A length, then the bytes.
    fn bytes(&mut self, bytes: &[u8]);
}

impl Encode for Vec<u8> {
    #[inline]
    fn int(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.push(value as u8);
    }

    #[inline]
    fn bytes(&mut self, bytes: &[u8]) {
        self.int(bytes.len() as u64);
        self.extend_from_slice(bytes);
    }
}

/// Every method gives `None` for input that is cut short or out of range.
pub(crate) struct Decoder<'a>(pub &'a [u8]);

impl<'a> Decoder<'a> {
    #[inline(always)]
    pub(crate) fn int<T: TryFrom<u64>>(&mut self) -> Option<T> {
        let (value, rest) = match *self.0 {
            [only @ ..0x80, ref rest @ ..] => (only.into(), rest),
            [low, high @ ..0x80, ref rest @ ..] => (u64::from(low & 0x7f) | u64::from(high) << 7, rest),
            _ => Decoder::long_int(self.0)?,
        };
        self.0 = rest;
        T::try_from(value).ok()
    }

    /// Gives the rest of the input too.
    fn long_int(mut input: &[u8]) -> Option<(u64, &[u8])> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = input.split_off_first()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte & 0x80 == 0 {
                return Some((value, input));
            }
        }
        None
    }

    pub(crate) fn lsn(&mut self) -> Option<Lsn> {
        self.int().map(Lsn).filter(|lsn| *lsn <= Lsn::MAX)
    }

    pub(crate) fn txn(&mut self) -> Option<TxnId> {
        self.lsn().map(|lsn| TxnId(lsn.0))
    }

    pub(crate) fn page(&mut self) -> Option<PageId> {
        self.int().map(PageId)
    }

    pub(crate) fn bytes(&mut self) -> Option<&'a [u8]> {
        let len: usize = self.int()?;
        self.0.split_off(..len)
    }

    pub(crate) fn fixed<T: zerocopy::FromBytes>(&mut self) -> Option<T> {
        T::read_from_bytes(self.0.split_off(..size_of::<T>())?).ok()
    }

    /// A count, then that many items. Each item takes a byte at least, which bounds the allocation.
    pub(crate) fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let count: usize = self.int()?;
        if count > self.0.len() {
            return None;
        }
        (0..count).map(|_| item(self)).collect()
    }
}
