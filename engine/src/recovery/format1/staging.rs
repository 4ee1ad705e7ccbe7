//! The staged copies of format 1. It wrote each batch of pages to the staging zone before it wrote them in place, so
//! that a power cut could not tear a page whose backup had failed unseen.

use std::collections::BTreeMap;

use mendb_blockdev::{AlignedBuf, PageRead, PageWrite, Side, Volume, ZONE_BYTES};

use super::pages::test_page;
use super::{Format1, STAGING_ZONE, address, home_of, pages_per_zone, place_of, zone_of};
use crate::Result;
use crate::event::{Cause, Source, Structure, diagnose};
use crate::ids::PageId;
use crate::layout::Layout;
use crate::page::Node;
use crate::recovery::analysis::Analysis;
use crate::recovery::repairs::{Repair, Repairs};

/// The staged copy of a page whose own place cannot be read.
pub(super) struct TornPage {
    pub image: AlignedBuf,
    cause: Cause,
}

pub(super) fn find_torn(
    volume: &Volume,
    layout: Layout,
    analysis: &Analysis,
) -> Result<BTreeMap<PageId, TornPage>> {
    let mut torn = BTreeMap::new();
    if analysis.redo.is_empty() {
        return Ok(torn);
    }
    let mut staged = AlignedBuf::zeroed(ZONE_BYTES as usize);
    let mut reads: Vec<_> = (staged.chunks_mut(layout.page_size).enumerate())
        .map(|(place, buf)| PageRead::new(address(Side::A, STAGING_ZONE, place, layout), buf))
        .collect();
    volume.read(&mut reads);
    let mut newest: BTreeMap<PageId, Node<'_>> = BTreeMap::new();
    for read in reads {
        let page = Node::new(read.buf).id();
        let was_being_written = analysis.redo.contains_key(&page)
            && zone_of(page) < volume.zones()
            && place_of(page) < pages_per_zone(layout);
        // Earlier batches may have left older copies.
        if let Ok(lsn) = test_page(read.buf, read.fault, page)?
            && was_being_written
            && newest.get(&page).is_none_or(|other| other.lsn() < lsn)
        {
            newest.insert(page, Node::new(read.buf));
        }
    }
    for (page, node) in newest {
        let mut image = AlignedBuf::zeroed(layout.page_size);
        let mut read = [PageRead::new(home_of(page, layout), &mut image)];
        volume.read(&mut read);
        if let Some(cause) = diagnose(read[0].fault)? {
            image.copy_from_slice(node.bytes());
            torn.insert(page, TornPage { image, cause });
        }
    }
    Ok(torn)
}

impl Format1 {
    /// Puts the staged copies of torn pages in their places, so that the staging zone can be used for other things.
    pub(crate) fn restore_torn_pages(&self, repairs: &Repairs) -> Result<()> {
        for (page, TornPage { image, cause }) in &self.torn {
            let home = home_of(*page, self.layout);
            if *cause == Cause::ReadError {
                repairs.blame(home, image.len(), *cause);
            }
            repairs.log.guard(self.volume.write_proved(&mut [PageWrite::new(home, &mut image.clone())]))?;
            repairs.report(&Repair::in_background(
                Structure::Page,
                Some(*page),
                home,
                *cause,
                Source::StagedCopy,
            ));
        }
        Ok(())
    }
}
