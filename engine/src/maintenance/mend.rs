//! Verifying the groups of a stripe, and putting back the blocks that have failed.
//!
//! | A group                                  | Then                                                          |
//! |------------------------------------------|---------------------------------------------------------------|
//! | has no more bad blocks than parities     | they are decoded, rewritten and proof-read, or retired        |
//! | has more, or parities that do not match  | the stripe is unsound, and the cleaner moves what it can save |
//! | is too close together after a retirement | the same                                                      |
//!
//! Blocks without a live image count too, since their live neighbours depend on them.

use mendb_blockdev::BLOCK;

use super::cleaner::HeldStripes;
use crate::event::{Source, Structure};
use crate::ids::PageId;
use crate::layout::Redundancy;
use crate::page::TableSlot;
use crate::recovery::{Index, QueuedGroups, Repair};
use crate::stripe::{BadBlock, Groups, MAX_RUN, Stripe, StripeId};
use crate::{Error, Result};

/// A bad block of a stripe.
pub(super) struct Finding {
    pub block: BadBlock,
    pub is_mendable: bool,
    /// The pages whose images have a part in it.
    pub pages: Vec<PageId>,
}

/// What reading some groups of a stripe showed.
#[derive(Default)]
pub(super) struct Verdict {
    pub findings: Vec<Finding>,
    /// Whether those groups survive a window, once the bad blocks are mended.
    pub is_sound: bool,
}

/// Reads the groups, and has `mend` put the bad blocks of each batch back.
fn examine(
    index: &Index,
    stripe: &Stripe,
    numbers: &[u16],
    mut mend: impl FnMut(&mut Groups) -> Result<()>,
) -> Result<Verdict> {
    let mut verdict = Verdict { findings: Vec::new(), is_sound: true };
    for numbers in numbers.chunks(MAX_RUN.into()) {
        let mut groups = Groups::read(&index.volume, stripe, numbers.to_vec())?;
        verdict.is_sound &= groups.is_whole() && groups.parities_agree();
        let is_news = |block: &BadBlock| !index.repairs.is_on_new_device(stripe.address(block.cell).side);
        let finding = |block: BadBlock| Finding {
            block,
            is_mendable: groups.is_decoded(block.cell),
            pages: Vec::new(),
        };
        verdict.findings.extend(groups.bad().filter(is_news).map(finding));
        if groups.bad().next().is_some() {
            mend(&mut groups)?;
        }
    }
    verdict.is_sound &= stripe.extents.is_spread(&index.volume);
    if !verdict.findings.is_empty() {
        verdict.findings.sort_by_key(|finding| finding.block.cell);
        for resident in index.residents(&TableSlot::Stripe(*stripe))? {
            for cell in resident.entry.location().into_iter().flat_map(|at| at.cells()) {
                if let Ok(at) = verdict.findings.binary_search_by_key(&cell, |finding| finding.block.cell) {
                    verdict.findings[at].pages.push(resident.page);
                }
            }
        }
    }
    Ok(verdict)
}

impl HeldStripes<'_> {
    fn stripe(&self, id: StripeId) -> Option<Stripe> {
        self.pool.index.row(id)?.slot.stripe().copied()
    }

    /// Reads every block of the stripe, and changes nothing.
    pub(super) fn verify(&self, id: StripeId) -> Result<Option<(Stripe, Verdict)>> {
        let Some(stripe) = self.stripe(id) else { return Ok(None) };
        let verdict = examine(&self.pool.index, &stripe, &Vec::from_iter(0..stripe.groups), |_| Ok(()))?;
        Ok(Some((stripe, verdict)))
    }

    /// Reads every block of the stripe, and mends the bad ones.
    pub(super) fn scrub(&self, id: StripeId) -> Result<()> {
        let Some(stripe) = self.stripe(id) else { return Ok(()) };
        let queued = self.pool.index.repairs.take_queued(id, stripe.generation);
        self.mend(&stripe, QueuedGroups { groups: (0..stripe.groups).collect(), ..queued })
    }

    /// Mends the groups in which readers have found bad blocks.
    pub(super) fn mend_queued(&self) -> Result<()> {
        let repairs = &self.pool.index.repairs;
        // Readers may go on finding more, and the caller has other things to do.
        for _ in 0..1024 {
            let Some((id, generation)) = repairs.next_queued() else { break };
            let queued = repairs.take_queued(id, generation);
            if let Some(stripe) = self.stripe(id).filter(|stripe| stripe.generation == generation) {
                self.mend(&stripe, queued)?;
            }
        }
        Ok(())
    }

    fn mend(&self, stripe: &Stripe, mut queued: QueuedGroups) -> Result<()> {
        let index = &*self.pool.index;
        let mut offsets = std::collections::BTreeMap::new();
        let mut is_stuck = false;
        let verdict = examine(index, stripe, &Vec::from_iter(queued.groups), |groups| {
            for bad in groups.bad() {
                let at = stripe.address(bad.cell);
                // A block that is retired gets another offset, and the report names the bad one.
                offsets.insert(bad.cell, index.volume.offset_of(at));
                index.repairs.blame(at, BLOCK, bad.cause);
            }
            match index.log.guard(index.volume.write_proved(&mut groups.rewrites())) {
                Err(Error::NoSpares { .. } | Error::Full) => is_stuck = true,
                written => written?,
            }
            Ok(())
        })?;
        if is_stuck || !verdict.is_sound {
            self.pool.stripes.note_unsound(stripe.id);
        }
        // Readers who came upon these blocks meanwhile have counted them.
        let later = index.repairs.take_queued(stripe.id, stripe.generation);
        queued.reported.extend(&later.reported);
        let is_covered =
            |group: &u16| verdict.findings.iter().any(|finding| finding.block.cell.group == *group);
        index.repairs.requeue(
            stripe,
            later.groups.into_iter().filter(|group| !is_covered(group)),
            later.reported,
        );

        let source =
            if index.layout.redundancy == Redundancy::Mirror { Source::Mirror } else { Source::Parity };
        let is_reported = |finding: &&Finding| queued.reported.contains(&stripe.address(finding.block.cell));
        let mut counted: std::collections::BTreeSet<PageId> =
            verdict.findings.iter().filter(is_reported).flat_map(|finding| finding.pages.clone()).collect();
        for finding in verdict.findings.iter().filter(|finding| finding.is_mendable && !is_reported(finding))
        {
            let BadBlock { cell, cause } = finding.block;
            let report = |structure, page| {
                index.repairs.report(&Repair::at_offset(structure, page, offsets[&cell], cause, source))
            };
            if finding.pages.is_empty() {
                report(Structure::Stripe, None);
            }
            // An image may lie in several bad blocks.
            for page in finding.pages.iter().filter(|page| counted.insert(**page)) {
                report(Structure::Page, Some(*page));
            }
        }
        Ok(())
    }
}
