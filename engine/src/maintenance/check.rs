//! Verifying everything, and changing nothing (§4.1): first every copy and every parity, then every page.
//!
//! Each node says what it is, and each pointer says what it expects. The two cancel out, in
//! whichever order they are read, and what is left over is a leak or a dangling pointer. The trees hold still for that.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry as MapEntry;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use mendb_blockdev::{Address, Volume};

use super::checkpoint::Checkpointer;
use super::cleaner::Cleaner;
use super::cleanup::Cleanup;
use super::log_space::LogSpace;
use super::sweep::Sweep;
use crate::event::{Cause, Structure, on_device};
use crate::ids::{PageId, TreeId, TxnId};
use crate::options::Options;
use crate::page::{Entry, Node};
use crate::pool::{Mode, Pool};
use crate::recovery::{BadIndexCopy, Fetch, Fetched, Index, Sought};
use crate::report::{CheckReport, Problem, ProblemKind, Task};
use crate::stripe::{Cell, StripeId};
use crate::txn::{Reader, Txns};
use crate::{Error, Result};

const MAX_PROBLEMS: usize = 10_000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Evidence {
    /// A hash of the tree and the fences.
    Is(u64),
    Expected(u64),
    /// The page cannot be read.
    Unreadable,
}

fn identity(tree: TreeId, low: &[u8], high: Option<&[u8]>) -> u64 {
    let mut hasher = DefaultHasher::new();
    (tree, low, high).hash(&mut hasher);
    hasher.finish()
}

fn kind_of(is_mendable: bool) -> ProblemKind {
    if is_mendable { ProblemKind::Damaged } else { ProblemKind::Unprotected }
}

/// It only reads, and holds each job still while it looks at that job's work.
pub(crate) struct Checker {
    pub(super) options: Arc<Options>,
    pub(super) volume: Arc<Volume>,
    pub(super) index: Arc<Index>,
    pub(super) pool: Arc<Pool>,
    pub(super) txns: Arc<Txns>,
    pub(super) log_space: Arc<LogSpace>,
    pub(super) cleaner: Arc<Cleaner>,
    pub(super) checkpointer: Arc<Checkpointer>,
    pub(super) cleanup: Arc<Cleanup>,
    pub(super) sweep: Arc<Sweep>,
}

/// One run of the check.
struct Check<'a> {
    checker: &'a Checker,
    report: CheckReport,
    evidence: BTreeMap<PageId, Evidence>,
    /// Some pointers could not be read, so pages that nothing points to prove nothing.
    is_incomplete: bool,
}

impl Checker {
    pub(crate) fn run(&self) -> Result<CheckReport> {
        let mut check = Check {
            checker: self,
            report: CheckReport::default(),
            evidence: BTreeMap::new(),
            is_incomplete: false,
        };
        check.labels();
        check.log()?;
        check.index()?;
        for id in self.index.with_table(|rows| Vec::from_iter(rows.keys().copied())) {
            self.options.check_cancelled()?;
            check.stripe(id)?;
        }
        {
            let _no_frees = self.cleanup.hold();
            let _no_splits = self.txns.trees.freeze();
            self.index.for_each_batch(Sought::Allocated, |pages| {
                pages.chunks(self.pool.batch()).try_for_each(|pages| check.pages(pages))?;
                self.options.progress(Task::Check, check.report.pages, self.index.allocated_pages())
            })?;
            check.settle_evidence()?;
        }
        if check.is_incomplete {
            self.sweep.find_losses()?;
        }
        check.report.problems.sort_by_key(|problem| (problem.on_second, problem.offset));
        Ok(CheckReport { lost: self.sweep.lost_ranges(), ..check.report })
    }
}

impl Check<'_> {
    fn note_at_offset(
        &mut self,
        structure: Structure,
        page: Option<PageId>,
        offset: u64,
        kind: ProblemKind,
        cause: Option<Cause>,
    ) {
        let (offset, on_second) = on_device(offset);
        self.report.problem_count += 1;
        if self.report.problems.len() < MAX_PROBLEMS {
            let page = page.map(|page| page.0);
            self.report.problems.push(Problem { structure, page, offset, on_second, kind, cause });
        }
    }

    fn note(&mut self, structure: Structure, at: Address, kind: ProblemKind, cause: Option<Cause>) {
        self.note_at_offset(structure, None, self.checker.volume.offset_of(at), kind, cause);
    }

    fn note_page(&mut self, page: PageId, kind: ProblemKind, cause: Option<Cause>) -> Result<()> {
        let offset = self.checker.index.address_of(page)?.map_or(0, |at| self.checker.volume.offset_of(at));
        self.note_at_offset(Structure::Page, Some(page), offset, kind, cause);
        Ok(())
    }

    fn labels(&mut self) {
        self.checker.volume.verify_labels();
        for offset in self.checker.volume.damaged_labels() {
            self.note_at_offset(Structure::Label, None, offset, ProblemKind::Damaged, None);
        }
    }

    fn log(&mut self) -> Result<()> {
        for segment in self.checker.log_space.written_segments() {
            // A block without a good copy matters only through the pages that need it, which are noted themselves.
            for bad in self.checker.log_space.verify_segment(segment)?.into_iter().filter(|bad| bad.mendable)
            {
                self.note(Structure::Log, bad.at, ProblemKind::Damaged, Some(bad.cause));
            }
        }
        Ok(())
    }

    fn index(&mut self) -> Result<()> {
        let index = &self.checker.index;
        let _places_stay = self.checker.checkpointer.hold();
        let mut bad = index.format1().map_or(Ok(Vec::new()), |format1| format1.verify_index())?;
        for (directory, _) in index.directories() {
            bad.extend(index.verify(directory)?);
        }
        for BadIndexCopy { at, cause, mendable } in bad {
            self.note(Structure::Index, at, kind_of(mendable), Some(cause));
        }
        Ok(())
    }

    /// A bad block with a live image is noted with its page, later.
    fn stripe(&mut self, id: StripeId) -> Result<()> {
        let Some((stripe, verdict)) = self.checker.cleaner.hold().verify(id)? else { return Ok(()) };
        for finding in verdict.findings.iter().filter(|finding| finding.pages.is_empty()) {
            let at = stripe.address(finding.block.cell);
            self.note(Structure::Stripe, at, kind_of(finding.is_mendable), Some(finding.block.cause));
        }
        if !verdict.is_sound && verdict.findings.iter().all(|finding| finding.is_mendable) {
            let first = stripe.address(Cell { extent: 0, group: 0 });
            self.note(Structure::Stripe, first, ProblemKind::Unprotected, None);
        }
        Ok(())
    }

    fn pages(&mut self, pages: &[(PageId, Entry)]) -> Result<()> {
        let Checker { pool, index, .. } = self.checker;
        // The cache comes first: a page that is not there now has its current state on the device and in the log.
        let cached: Vec<_> =
            pages.iter().map(|(page, _)| pool.peek(*page, Mode::Shared).map(|guard| guard.pin())).collect();
        let mut buffer = mendb_blockdev::AlignedBuf::zeroed(pages.len() * pool.page_size);
        let mut fetches: Vec<Fetch<'_>> = pages
            .iter()
            .zip(buffer.chunks_mut(pool.page_size))
            .map(|((page, _), buf)| Fetch::new(*page, buf))
            .collect();
        let results = index.fetch(&mut fetches)?;
        for ((fetch, fetched), cached) in fetches.iter().zip(results).zip(&cached) {
            self.report.pages += 1;
            let stored = matches!(fetched, Fetched::Page { .. }).then(|| Node::new(fetch.buf));
            let node = cached.as_ref().map(|page| page.node()).or(stored);
            match (&fetched, node) {
                (Fetched::Page { repair: Some(repair), .. }, _) => {
                    let offset = index.repairs.offset_of(repair);
                    self.note_at_offset(
                        Structure::Page,
                        Some(fetch.page),
                        offset,
                        ProblemKind::Damaged,
                        Some(repair.cause),
                    );
                }
                (Fetched::Page { repair: None, .. }, _) => self.old_backup(fetch.page)?,
                (_, Some(_)) => self.note_page(fetch.page, ProblemKind::Damaged, None)?,
                // Whether such a page matters shows when its keys are read.
                (_, None) if index.may_have_been_freed(fetch.page) => {}
                (_, None) => self.note_page(fetch.page, ProblemKind::Lost, None)?,
            }
            match node {
                Some(node) => self.node(node)?,
                None => {
                    self.is_incomplete = true;
                    self.add_evidence(fetch.page, Evidence::Unreadable)?;
                }
            }
        }
        Ok(())
    }

    /// A page of format 1 has no parity, so its backup and its chain must be whole.
    fn old_backup(&mut self, page: PageId) -> Result<()> {
        let Some(old) = self.checker.index.examine_old_page(page)? else { return Ok(()) };
        match (old.backup_failure, old.backup) {
            (None, _) => {}
            (cause, Some(at)) => {
                let offset = self.checker.volume.offset_of(at);
                self.note_at_offset(Structure::Backup, Some(page), offset, ProblemKind::Damaged, cause);
            }
            (Some(_), None) => self.note_page(page, ProblemKind::Unprotected, None)?,
        }
        Ok(())
    }

    fn node(&mut self, node: Node<'_>) -> Result<()> {
        let tree = node.tree();
        self.is_incomplete |= node.void() == TxnId::NEVER;
        self.add_evidence(node.id(), Evidence::Is(identity(tree, node.low(), node.foster_high())))?;
        if let Some((foster, high)) = node.foster().zip(node.high()) {
            self.add_evidence(foster, Evidence::Expected(identity(tree, high, node.foster_high())))?;
        }
        if node.is_leaf() {
            return Ok(());
        }
        for slot in 0..node.len() {
            let next = (slot + 1 < node.len()).then(|| node.key(slot + 1));
            let expected = identity(tree, &node.key(slot), next.as_deref().or(node.high()));
            self.add_evidence(node.child(slot), Evidence::Expected(expected))?;
        }
        Ok(())
    }

    fn add_evidence(&mut self, page: PageId, claim: Evidence) -> Result<()> {
        let other = match self.evidence.entry(page) {
            MapEntry::Vacant(entry) => {
                entry.insert(claim);
                return Ok(());
            }
            MapEntry::Occupied(entry) => entry.remove(),
        };
        match (claim, other) {
            (Evidence::Is(is), Evidence::Expected(expected))
            | (Evidence::Expected(expected), Evidence::Is(is))
                if is == expected =>
            {
                Ok(())
            }
            (Evidence::Unreadable, _) | (_, Evidence::Unreadable) => Ok(()),
            _ => self.note_page(page, ProblemKind::Inconsistent, Some(Cause::Fences)),
        }
    }

    /// Adds the evidence of the catalog, and notes those that are left over.
    fn settle_evidence(&mut self) -> Result<()> {
        let txns = &self.checker.txns;
        match txns.with_view(|view| txns.all_trees(Reader::new(txns, view))) {
            Ok(trees) => trees.into_iter().try_for_each(|tree| {
                self.add_evidence(tree.0, Evidence::Expected(identity(tree, &[], None)))
            })?,
            Err(Error::Lost { .. }) => self.is_incomplete = true,
            Err(error) => return Err(error),
        }
        if self.is_incomplete {
            return Ok(());
        }
        for (page, claim) in std::mem::take(&mut self.evidence) {
            match claim {
                Evidence::Expected(_) => self.note_page(page, ProblemKind::Inconsistent, None)?,
                Evidence::Is(_) => self.note_page(page, ProblemKind::Leaked, None)?,
                Evidence::Unreadable => {}
            }
        }
        Ok(())
    }
}
