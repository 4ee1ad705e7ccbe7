//! Reading pages, and verifying their seals.

use std::sync::atomic::Ordering::Relaxed;

use super::Volume;
use crate::backend::retry;
use crate::{Address, Fault, ReadOp, errno, seal};

/// One page to read.
#[derive(Debug)]
pub struct PageRead<'a> {
    /// Its first block.
    pub at: Address,
    /// Whole blocks within one half of a zone, aligned like an [`AlignedBuf`](crate::AlignedBuf).
    pub buf: &'a mut [u8],
    /// Set by the read.
    pub fault: Option<Fault>,
}

impl<'a> PageRead<'a> {
    /// A read that has yet to be done.
    pub fn new(at: Address, buf: &'a mut [u8]) -> PageRead<'a> {
        PageRead { at, buf, fault: None }
    }
}

impl Volume {
    /// Reads the pages in one submission, and verifies their seals.
    pub fn read_once(&self, reads: &mut [PageRead<'_>]) {
        if self.check_process().is_err() {
            return reads.iter_mut().for_each(|read| read.fault = Some(Fault::Io(errno::FORKED)));
        }
        let mut ops = Vec::with_capacity(reads.len());
        let mut owners = Vec::with_capacity(reads.len());
        let mut bytes = 0;
        for (owner, read) in reads.iter_mut().enumerate() {
            // An address that came from damaged data is a failed read, and no reason to panic.
            read.fault = (read.at.zone() >= self.zones()).then_some(Fault::Checksum);
            let mut rest = &mut *read.buf;
            if read.fault.is_none() {
                bytes += rest.len() as u64;
                self.pieces(read.at, rest.len(), |offset, len| {
                    ops.push(ReadOp {
                        offset,
                        buf: rest.split_off_mut(..len).expect("pieces add up"),
                        errno: None,
                    });
                    owners.push(owner);
                });
            }
        }
        if ops.is_empty() {
            return;
        }
        retry::read(&*self.backend, &mut ops);
        self.counters.bytes_read.fetch_add(bytes, Relaxed);
        let failed: Vec<(usize, i32)> =
            owners.into_iter().zip(ops).filter_map(|(owner, op)| Some((owner, op.errno?))).collect();
        for (owner, errno) in failed {
            reads[owner].fault = Some(Fault::Io(errno));
        }
        for read in reads {
            read.fault = read.fault.or_else(|| seal::verify(self.key(read.at), read.at, read.buf));
        }
    }

    /// Like [`read_once`](Self::read_once), with a second try for each page that fails: most bad reads pass.
    pub fn read(&self, reads: &mut [PageRead<'_>]) {
        self.read_once(reads);
        let failed = reads.iter_mut().filter(|read| read.fault.is_some());
        let (mut again, faults): (Vec<_>, Vec<_>) =
            failed.map(|read| (PageRead::new(read.at, read.buf), &mut read.fault)).unzip();
        self.read_once(&mut again);
        for (again, fault) in again.iter().zip(faults) {
            *fault = again.fault;
            self.counters.retried_reads.fetch_add(again.fault.is_none().into(), Relaxed);
        }
    }
}
