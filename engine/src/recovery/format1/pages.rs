//! Reading a page of format 1. It was written in place, so it may be newer than the index knows, or torn.
//!
//! | In its own place                                   | Then                                         |
//! |----------------------------------------------------|----------------------------------------------|
//! | the current PageLSN                                | use it                                       |
//! | the PageLSN that the index names, or a later one   | redo from it                                 |
//! | anything valid, where the index had lost the entry | use it                                       |
//! | a bad block, and the staging zone has the page     | use the staged copy as above                 |
//! | anything else                                      | repair it from its backup, or the full backup|

use std::time::Instant;

use mendb_blockdev::{Address, AlignedBuf, Fault, PageRead, SEAL};

use super::OldEntry;
use crate::Result;
use crate::event::{Cause, Source, Structure, diagnose};
use crate::ids::{Lsn, PageId};
use crate::log::LogReader;
use crate::page::{Node, verify};
use crate::recovery::chain::{Base, Rebuilt, roll_forward};
use crate::recovery::fetch::{Fetch, Fetched};
use crate::recovery::index::{Index, Lookup};
use crate::recovery::repairs::{Damage, Repair};

/// The PageLSN of a page that passed its in-page tests, or how it failed.
pub(in crate::recovery) type Verdict = std::result::Result<Lsn, Cause>;

pub(super) fn test_page(bytes: &mut [u8], fault: Option<Fault>, page: PageId) -> Result<Verdict> {
    if let Some(cause) = diagnose(fault)? {
        return Ok(Err(cause));
    }
    bytes[..SEAL].fill(0);
    Ok(if Node::new(bytes).id() != page {
        // A slot that missed its write still holds another page's backup.
        Err(Cause::Stale)
    } else if verify(bytes, page) {
        Ok(Node::new(bytes).lsn())
    } else {
        Err(Cause::Malformed)
    })
}

/// Reads those of `fetches` that are of format 1 into their buffers, and gives a verdict on each of them.
pub(in crate::recovery) fn read_homes(
    index: &Index,
    fetches: &mut [Fetch<'_>],
    lookups: &[Lookup],
) -> Result<Vec<Verdict>> {
    let mut pages = Vec::new();
    let mut reads = Vec::new();
    for (fetch, lookup) in fetches.iter_mut().zip(lookups) {
        if let Some(old) = OldEntry::of(fetch.page, &lookup.entry, index.layout) {
            pages.push(fetch.page);
            reads.push(PageRead::new(old.home, fetch.buf));
        }
    }
    if reads.is_empty() {
        return Ok(Vec::new());
    }
    index.volume.read(&mut reads);
    let format1 = index.format1();
    let verdict = |(read, page): (PageRead<'_>, PageId)| {
        let verdict = test_page(read.buf, read.fault, page)?;
        let staged = format1.as_ref().and_then(|format1| format1.torn.get(&page));
        if let (Err(_), Some(staged)) = (verdict, staged) {
            read.buf.copy_from_slice(&staged.image);
            return Ok(Ok(Node::new(&staged.image).lsn()));
        }
        Ok(verdict)
    };
    reads.into_iter().zip(pages).map(verdict).collect()
}

/// Brings the page in the buffer up to date. `None` if every source fails, or the page has moved.
pub(in crate::recovery) fn fetch(
    index: &Index,
    fetch: &mut Fetch<'_>,
    lookup: &Lookup,
    old: &OldEntry,
    home: Verdict,
    reader: &mut LogReader<'_>,
) -> Result<Option<Fetched>> {
    let needs_redo = lookup.redo.is_some();
    let target = if lookup.target().is_some() { lookup.target() } else { home.unwrap_or(Lsn::NONE) };
    if home == Ok(target) {
        return Ok(Some(Fetched::Page { needs_write: needs_redo, repair: None }));
    }
    let started = Instant::now();
    let mut bases =
        Vec::from_iter(home.ok().map(|_| Base { source: Source::HomePage, page: fetch.buf.to_vec() }));
    let mut roll = |bases: &[Base], buf: &mut [u8]| {
        roll_forward(fetch.page, target, bases, buf, |lsn, out| reader.append_record(lsn, out))
    };
    if home.is_ok_and(|found| (old.lsn..target).contains(&found)) && roll(&bases, fetch.buf)?.is_some() {
        return Ok(Some(Fetched::Page { needs_write: true, repair: None }));
    }
    if index.has_changed(fetch.page, lookup)? || !target.is_some() {
        return Ok(None);
    }
    if let Some(at) = old.backup {
        bases.extend(read_backup(index, at, fetch.page)?.ok());
    }
    let rebuilt = match roll(&bases, fetch.buf)? {
        None => index.roll_through_archive(fetch.page, target, &bases, fetch.buf, reader)?,
        rebuilt => rebuilt,
    };
    let repair = |rebuilt| describe(old, rebuilt, home.err().unwrap_or(Cause::Stale), started);
    Ok(rebuilt.map(|rebuilt| Fetched::Page { needs_write: true, repair: Some(repair(rebuilt).into()) }))
}

fn read_backup(index: &Index, at: Address, page: PageId) -> Result<std::result::Result<Base, Cause>> {
    let mut bytes = AlignedBuf::zeroed(index.layout.page_size);
    let mut read = [PageRead::new(at, &mut bytes)];
    index.volume.read(&mut read);
    let fault = read[0].fault;
    Ok(test_page(&mut bytes, fault, page)?.map(|_| Base { source: Source::BackupPage, page: bytes.to_vec() }))
}

/// Makes the page as of `target` from its backup and chain alone, or says how those failed.
pub(in crate::recovery) fn rebuild_from_backup(
    index: &Index,
    old: &OldEntry,
    target: Lsn,
    buf: &mut [u8],
) -> Result<std::result::Result<Rebuilt, Cause>> {
    let base = match old.backup.map(|at| read_backup(index, at, old.page)).transpose()?.transpose() {
        Ok(base) if old.has_backup => base,
        failed => return Ok(Err(failed.err().unwrap_or(Cause::Stale))),
    };
    let mut reader = LogReader::new(&index.log);
    let rebuilt =
        roll_forward(old.page, target, base.as_slice(), buf, |lsn, out| reader.append_record(lsn, out))?;
    Ok(rebuilt.ok_or(Cause::Stale))
}

/// For a page whose fences are in doubt.
pub(in crate::recovery) fn rebuild_independently(
    index: &Index,
    old: &OldEntry,
    target: Lsn,
    buf: &mut [u8],
) -> Result<Option<Repair>> {
    let started = Instant::now();
    let rebuilt = rebuild_from_backup(index, old, target, buf)?.ok();
    Ok(rebuilt.map(|rebuilt| describe(old, rebuilt, Cause::Fences, started)))
}

fn describe(
    old: &OldEntry,
    Rebuilt { source, chain_length }: Rebuilt,
    cause: Cause,
    started: Instant,
) -> Repair {
    let damage = Damage::At(old.home);
    let stall = started.elapsed();
    Repair { structure: Structure::Page, page: Some(old.page), damage, cause, source, chain_length, stall }
}
