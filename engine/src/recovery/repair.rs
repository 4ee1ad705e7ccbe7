//! Repairing a page whose image has failed: the choice of an older image (§5.2.3).
//!
//! | The page's chain since its backup                    | The sources that are tried, in order     |
//! |------------------------------------------------------|------------------------------------------|
//! | is still in the log, and within the backup limit     | backup, parity, whole chain, full backup |
//! | is longer, or gone; or the image's device is missing | parity, whole chain, full backup         |
//!
//! | Source      | Older image                                                           | Rounds of reads |
//! |-------------|-----------------------------------------------------------------------|-----------------|
//! | backup      | the image before the last write, an image in the log, or the format record | 2          |
//! | parity      | the failed image itself, decoded from the rest of its groups          | 1               |
//! | whole chain | the backup, or an older image in the log, however long the chain      | any number      |
//! | full backup | the page in the last backup file, with the archive for its chain      | any number      |
//!
//! The first round also gives the failed blocks their second try. The place of the image before is only a hint, and
//! holds no space: if it has been used again, what lies there fails its tests.

use std::time::Instant;

use mendb_blockdev::Address;

use super::chain::{Base, Rebuilt, roll_forward};
use super::fetch::{Fetch, Fetched, named_image};
use super::index::{Index, Lookup};
use super::repairs::{Damage, Repair};
use crate::Result;
use crate::event::{Cause, Source, Structure};
use crate::ids::{Lsn, PageId};
use crate::layout::Redundancy;
use crate::log::LogReader;
use crate::page::{ChainBlocks, Record, unpack};
use crate::stripe::{BadBlock, Cell, Groups, Image, ImageReads, Location, Stripe};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    /// From the page's backup, along the chain that the index has counted.
    Backup,
    Parity,
    /// From the backup, or from any older image in the log, however far back that lies.
    WholeChain,
    FullBackup,
}

const BACKUP_FIRST: &[Way] = &[Way::Backup, Way::Parity, Way::WholeChain, Way::FullBackup];
const PARITY_FIRST: &[Way] = &[Way::Parity, Way::WholeChain, Way::FullBackup];

/// One page on its way to being rebuilt.
struct Attempt<'a, 'log> {
    index: &'a Index,
    page: PageId,
    lookup: &'a Lookup,
    /// The PageLSN to reach.
    target: Lsn,
    buf: &'a mut [u8],
    reader: &'a mut LogReader<'log>,
    /// The image's blocks that have failed. Empty if they all passed, and the image is wrong all the same.
    bad: Vec<BadBlock>,
    /// Whether the second try found nothing wrong after all.
    was_transient: bool,
}

/// What the record of a page's last write says.
struct LastWrite {
    image_before: Option<(Stripe, Location)>,
    chain_blocks: ChainBlocks,
}

impl Index {
    /// `None` if every source fails.
    pub(super) fn repair(
        &self,
        fetch: &mut Fetch<'_>,
        lookup: &Lookup,
        bad: Vec<BadBlock>,
        started: Instant,
        reader: &mut LogReader<'_>,
    ) -> Result<Option<Fetched>> {
        let mut attempt = Attempt::new(self, fetch.page, lookup, lookup.target(), fetch.buf, reader);
        attempt.bad = bad;
        let Some(rebuilt) = attempt.run(attempt.ways())? else { return Ok(None) };
        let needs_redo = lookup.redo.is_some();
        if attempt.was_transient {
            return Ok(Some(Fetched::Page { needs_write: needs_redo, repair: None }));
        }
        let cause = attempt.bad.first().map_or(Cause::Malformed, |bad| bad.cause);
        // Parity can put a failed block back, but not an image that is wrong under good seals.
        let needs_write = needs_redo || attempt.bad.is_empty() || rebuilt.source == Source::FullBackup;
        let repair = attempt.describe(rebuilt, cause, started);
        Ok(Some(Fetched::Page { needs_write, repair: Some(repair.into()) }))
    }

    /// Makes the page as of `target` without its image's own blocks, for a page whose fences are in doubt.
    pub(crate) fn rebuild_independently(
        &self,
        page: PageId,
        target: Lsn,
        buf: &mut [u8],
    ) -> Result<Option<Repair>> {
        let started = Instant::now();
        let (lookup, mut reader) = (self.lookup(page)?, LogReader::new(&self.log));
        if let Some(old) = super::format1::OldEntry::of(page, &lookup.entry, self.layout) {
            return super::format1::rebuild_independently(self, &old, target, buf);
        }
        let mut attempt = Attempt::new(self, page, &lookup, target, buf, &mut reader);
        // However long the chain is, since parity only gives back what was written, right or wrong.
        let rebuilt = attempt.run(&[Way::WholeChain, Way::Parity, Way::FullBackup])?;
        Ok(rebuilt.map(|rebuilt| attempt.describe(rebuilt, Cause::Fences, started)))
    }

    /// What a repair of the page as last written would start from, if that is in the store. It changes nothing.
    pub(crate) fn rehearse_repair(&self, page: PageId) -> Result<Option<Rebuilt>> {
        let mut buf = vec![0; self.layout.page_size];
        let (lookup, mut reader) = (self.lookup(page)?, LogReader::new(&self.log));
        if let Some(old) = super::format1::OldEntry::of(page, &lookup.entry, self.layout) {
            return Ok(super::format1::rebuild_from_backup(self, &old, old.lsn, &mut buf)?.ok());
        }
        let mut attempt = Attempt::new(self, page, &lookup, lookup.entry.lsn, &mut buf, &mut reader);
        for way in attempt.ways().iter().copied().filter(|way| *way != Way::FullBackup) {
            if let Some(rebuilt) = attempt.try_way(way)? {
                return Ok(Some(rebuilt));
            }
        }
        Ok(None)
    }

    /// Where another copy of the page starts: in its mirror, or else its backup, if that is not in the log.
    pub(crate) fn second_copy(&self, page: PageId) -> Result<Option<Address>> {
        Ok(match self.image_of(page)? {
            Some((stripe, at)) if stripe.extents.width() == 1 => {
                Some(stripe.address(Cell { extent: 1, ..at.first_cell() }))
            }
            Some(_) => self.image_before(page)?.map(|(stripe, at)| stripe.address(at.first_cell())),
            None => self.examine_old_page(page)?.and_then(|old| old.backup),
        })
    }

    /// Where the page lay before its last write, while the log remembers and that image is still there.
    fn image_before(&self, page: PageId) -> Result<Option<(Stripe, Location)>> {
        let mut buf = vec![0; self.layout.page_size];
        let (lookup, mut reader) = (self.lookup(page)?, LogReader::new(&self.log));
        let mut attempt = Attempt::new(self, page, &lookup, lookup.entry.lsn, &mut buf, &mut reader);
        let Some(write) = attempt.last_write()? else { return Ok(None) };
        let is_there = attempt.read_backup(&write)?.is_some();
        Ok(write.image_before.filter(|_| is_there))
    }

    /// Like [`roll_forward`], with the page in the last full backup as a further base, and the archive for what the
    /// log no longer has.
    pub(super) fn roll_through_archive(
        &self,
        page: PageId,
        target: Lsn,
        bases: &[Base],
        buf: &mut [u8],
        reader: &mut LogReader<'_>,
    ) -> Result<Option<Rebuilt>> {
        let external = self.external.lock().clone();
        let Some((backup, mut old_log)) = external.open(self.volume.id()) else { return Ok(None) };
        let mut bases: Vec<Base> =
            bases.iter().map(|base| Base { page: base.page.clone(), ..*base }).collect();
        let in_backup = backup.and_then(|backup| backup.page(page)).filter(|page| page.len() == buf.len());
        bases.extend(in_backup.map(|page| Base { source: Source::FullBackup, page }));
        roll_forward(page, target, &bases, buf, |lsn, out| {
            let archived = |out| old_log.record(lsn, Lsn::MAX, out).ok().flatten().map(|(span, _)| span);
            Ok(reader.append_record(lsn, out)?.or_else(|| { archived }(out)))
        })
    }
}

impl<'a, 'log> Attempt<'a, 'log> {
    fn new(
        index: &'a Index,
        page: PageId,
        lookup: &'a Lookup,
        target: Lsn,
        buf: &'a mut [u8],
        reader: &'a mut LogReader<'log>,
    ) -> Attempt<'a, 'log> {
        Attempt { index, page, lookup, target, buf, reader, bad: Vec::new(), was_transient: false }
    }

    fn write_record(&self) -> Option<Lsn> {
        self.lookup.entry.stored()?.write_record
    }

    /// The table at the top of this module.
    fn ways(&self) -> &'static [Way] {
        let repairs = &self.index.repairs;
        let is_in_log = self.write_record().is_some() && self.lookup.entry.lsn >= self.index.log.start();
        let is_short = self
            .lookup
            .entry
            .stored()
            .is_some_and(|image| u32::from(image.chain_len) <= repairs.backup_limit);
        if is_in_log && is_short && !repairs.is_on_new_device(mendb_blockdev::Side::A) {
            BACKUP_FIRST
        } else {
            PARITY_FIRST
        }
    }

    fn run(&mut self, ways: &[Way]) -> Result<Option<Rebuilt>> {
        for &way in ways {
            if let Some(rebuilt) = self.try_way(way)? {
                return Ok(Some(rebuilt));
            }
        }
        Ok(None)
    }

    fn try_way(&mut self, way: Way) -> Result<Option<Rebuilt>> {
        let base = match way {
            Way::Backup | Way::WholeChain => self.second_try_or_backup()?,
            Way::Parity => match self.decode()? {
                None => return Ok(None),
                decoded => decoded,
            },
            Way::FullBackup => {
                // A decoded image may lack only a part of its chain that the archive has.
                let decoded = self.decode()?;
                return self.index.roll_through_archive(
                    self.page,
                    self.target,
                    decoded.as_slice(),
                    self.buf,
                    self.reader,
                );
            }
        };
        // Where the backup is gone, parity is quicker than a walk that has no hints and may lead nowhere.
        let mut records_left = match self.lookup.entry.stored() {
            Some(image) if way == Way::Backup && base.is_none() => u32::from(image.chain_len) + 1,
            _ => u32::MAX,
        };
        roll_forward(self.page, self.target, base.as_slice(), self.buf, |lsn, out| {
            if lsn <= self.lookup.entry.lsn {
                let Some(left) = records_left.checked_sub(1) else { return Ok(None) };
                records_left = left;
            }
            self.reader.append_record(lsn, out)
        })
    }

    fn base(&self, source: Source, image: Option<Image<'_>>) -> Option<Base> {
        let mut page = vec![0; self.buf.len()];
        unpack(image.filter(|image| image.page() == self.page)?, &self.index.codec, &mut page)
            .then_some(Base { source, page })
    }

    /// Round 1 reads the failed image again, with the record of its write and its last record. Round 2 reads the
    /// image before, with the rest of the chain.
    fn second_try_or_backup(&mut self) -> Result<Option<Base>> {
        let blocks = self
            .write_record()
            .map_or(Vec::new(), |record| vec![record.block(), self.lookup.entry.lsn.block()]);
        let failed = if self.bad.is_empty() { None } else { self.lookup.image() };
        let reads = ImageReads::read(&self.index.buffers, failed, |reads| self.reader.fetch(blocks, reads))?;
        if let Some((stripe, at)) = failed {
            let mut bytes = Vec::new();
            if reads.copy(stripe, at, &mut bytes)?.is_empty()
                && let Some(base) =
                    self.base(Source::HomePage, named_image(&bytes, self.page, &self.lookup.entry))
            {
                self.was_transient = true;
                return Ok(Some(base));
            }
        }
        let Some(write) = self.last_write()? else { return Ok(None) };
        self.read_backup(&write)
    }

    fn last_write(&mut self) -> Result<Option<LastWrite>> {
        let Some(lsn) = self.write_record() else { return Ok(None) };
        let mut bytes = Vec::new();
        self.reader.append_record(lsn, &mut bytes)?;
        let Some(Record::Index { replaced, chain_blocks, .. }) = Record::decode(&bytes) else {
            return Ok(None);
        };
        let image_before = replaced.and_then(|at| Some((self.index.state.lock().table.stripe_of(at)?, at)));
        Ok(Some(LastWrite { image_before, chain_blocks }))
    }

    fn read_backup(&mut self, write: &LastWrite) -> Result<Option<Base>> {
        let blocks: Vec<u64> = write.chain_blocks.blocks(self.lookup.entry.lsn).collect();
        let image = write.image_before.as_ref().map(|(stripe, at)| (stripe, *at));
        let reads = ImageReads::read(&self.index.buffers, image, |reads| self.reader.fetch(blocks, reads))?;
        let Some((stripe, at)) = image else { return Ok(None) };
        let mut bytes = Vec::new();
        if !reads.copy(stripe, at, &mut bytes)?.is_empty() {
            return Ok(None);
        }
        // Its place may have been used again, and even by this page's own failed image.
        let older = Image::parse(&bytes).filter(|image| image.lsn() < self.lookup.entry.lsn);
        Ok(self.base(Source::BackupPage, older))
    }

    fn decode(&mut self) -> Result<Option<Base>> {
        let Some((stripe, at)) = self.lookup.image() else { return Ok(None) };
        let mut groups = Groups::read_quickly(&self.index.volume, stripe, at.groups())?;
        if self.bad.is_empty() {
            groups.decode_anew(at);
        }
        let mut bytes = Vec::new();
        if !groups.copy(at, &mut bytes) {
            return Ok(None);
        }
        let source = match self.index.layout.redundancy {
            Redundancy::Parity => Source::Parity,
            Redundancy::Mirror => Source::Mirror,
        };
        let base = self.base(source, named_image(&bytes, self.page, &self.lookup.entry));
        self.was_transient = base.is_some() && !at.cells().any(|cell| groups.is_decoded(cell));
        Ok(base)
    }

    fn describe(&self, rebuilt: Rebuilt, cause: Cause, started: Instant) -> Repair {
        let damage = match self.lookup.image() {
            Some((stripe, at)) if self.bad.is_empty() => Damage::At(stripe.address(at.first_cell())),
            Some((stripe, _)) => Damage::InStripe(*stripe, self.bad.clone()),
            None => Damage::Nowhere,
        };
        let Rebuilt { source, chain_length } = rebuilt;
        let stall = started.elapsed();
        Repair {
            structure: Structure::Page,
            page: Some(self.page),
            damage,
            cause,
            source,
            chain_length,
            stall,
        }
    }
}
