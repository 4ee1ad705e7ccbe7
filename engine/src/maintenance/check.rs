//! Verifying everything in one pass, in device order (§4.1).
//!
//! Each node says what it is, and each pointer says what it expects. The two claims about a page cancel out,
//! in whichever order they are read, and what is left over is a leak or a dangling pointer.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::hash::{DefaultHasher, Hash, Hasher};

use super::Store;
use super::examine::Finding;
use crate::event::{Structure, on_device};
use crate::ids::{PageId, TreeId, TxnId};
use crate::layout::is_index_zone;
use crate::page::{Backup, Node};
use crate::pool::Mode;
use crate::report::{CheckReport, Problem, ProblemKind, Task};
use crate::txn::Reader;
use crate::{Error, Result};

const MOST_PROBLEMS: usize = 10_000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Claim {
    /// A hash of the tree and the fences.
    Is(u64),
    Expected(u64),
    /// The page cannot be read, or may not be a page.
    Doubtful,
}

fn identity(tree: TreeId, low: &[u8], high: Option<&[u8]>) -> u64 {
    let mut hasher = DefaultHasher::new();
    (tree, low, high).hash(&mut hasher);
    hasher.finish()
}

struct Check<'a> {
    store: &'a Store,
    report: CheckReport,
    claims: BTreeMap<PageId, Claim>,
    /// Some pointers could not be read, so pages that nothing points to prove nothing.
    doubts: bool,
}

impl Store {
    /// Splits, merges and checkpoints wait meanwhile.
    pub(crate) fn check(&self) -> Result<CheckReport> {
        let (_work, _frozen) = (self.work.lock(), self.txns.trees.freeze());
        let mut check =
            Check { store: self, report: CheckReport::default(), claims: BTreeMap::new(), doubts: false };
        self.volume.verify_labels();
        for offset in self.volume.damaged_labels() {
            check.note(Structure::Label, None, offset, ProblemKind::Damaged, None);
        }
        let mut from = 0;
        while let Some(zone) = self.next_zone(from)? {
            check.zone(zone)?;
            self.options.progress(Task::Check, check.report.pages, self.index.usage().0);
            from = zone + 1;
        }
        check.finish()
    }
}

impl Check<'_> {
    fn note(
        &mut self,
        structure: Structure,
        page: Option<PageId>,
        offset: u64,
        kind: ProblemKind,
        cause: Option<crate::Cause>,
    ) {
        let (offset, on_second) = on_device(offset);
        self.report.problem_count += 1;
        if self.report.problems.len() < MOST_PROBLEMS {
            self.report.problems.push(Problem {
                structure,
                page: page.map(|page| page.0),
                offset,
                on_second,
                kind,
                cause,
            });
        }
    }

    fn note_page(&mut self, page: PageId, kind: ProblemKind, cause: Option<crate::Cause>) {
        let Store { index, volume, .. } = self.store;
        let offset = if index.is_place(page) { volume.offset_of(index.layout.home(page)) } else { 0 };
        self.note(Structure::Page, Some(page), offset, kind, cause);
    }

    fn zone(&mut self, zone: u32) -> Result<()> {
        let store = self.store;
        let copy_kind = |mendable| if mendable { ProblemKind::Damaged } else { ProblemKind::Unprotected };
        if is_index_zone(zone) {
            for copies in store.index.verify(zone, false)? {
                for &(at, cause) in &copies.bad {
                    self.note(
                        Structure::Index,
                        None,
                        store.volume.offset_of(at),
                        copy_kind(copies.mendable()),
                        Some(cause),
                    );
                }
            }
        } else if let Some(blocks) = store.log_blocks_in(zone) {
            // A block without a good copy matters only through the pages that need it, which are noted themselves.
            for bad in store.log.verify(&blocks)?.into_iter().filter(|bad| bad.mendable) {
                self.note(
                    Structure::Log,
                    None,
                    store.volume.offset_of(bad.at),
                    ProblemKind::Damaged,
                    Some(bad.cause),
                );
            }
        } else if !store.space.is_foreign(zone) {
            store.examine(zone, |finding| self.page(finding))?;
        }
        Ok(())
    }

    fn page(&mut self, finding: Finding) -> Result<()> {
        let (store, page) = (self.store, finding.page);
        self.report.pages += 1;
        // The cache, or redo, may have a later state than the device.
        let cached = store.pool.peek(page, Mode::Shared).map(|guard| guard.pin());
        let current = !store.index.is_behind(page) && store.index.entry(page)? == finding.entry;
        let stored = finding.image.as_deref().filter(|_| current).map(Node::new);
        let later = match (cached, stored) {
            (None, None) => store.pool.read(page)?.map(|guard| guard.pin()),
            (cached, _) => cached,
        };
        let node = later.as_ref().map(|page| page.node()).or(stored);

        match (node, finding.entry.backup) {
            (None, Backup::Unknown) => {}
            (None, _) => self.note_page(page, ProblemKind::Lost, finding.home),
            (Some(_), Backup::Unknown) => self.note_page(page, ProblemKind::Unprotected, None),
            (Some(_), backup) => {
                if finding.home.is_some() {
                    self.note_page(page, ProblemKind::Damaged, finding.home);
                }
                match (finding.backup, backup) {
                    (None, _) => {}
                    (cause, Backup::Slot(slot)) => {
                        let offset = store.volume.offset_of(store.index.layout.backup(page, slot));
                        self.note(Structure::Backup, Some(page), offset, ProblemKind::Damaged, cause);
                    }
                    _ => self.note_page(page, ProblemKind::Unprotected, None),
                }
            }
        }
        match node.filter(|_| !finding.is_unknown()) {
            Some(node) => self.node(node),
            None => {
                self.doubts = true;
                self.claim(page, Claim::Doubtful);
            }
        }
        Ok(())
    }

    fn node(&mut self, node: Node<'_>) {
        let tree = node.tree();
        self.doubts |= node.void() == TxnId::NEVER;
        self.claim(node.id(), Claim::Is(identity(tree, node.low(), node.chain_high())));
        if let Some((foster, high)) = node.foster().zip(node.high()) {
            self.claim(foster, Claim::Expected(identity(tree, high, node.chain_high())));
        }
        for slot in (0..node.len()).filter(|_| !node.is_leaf()) {
            let next = (slot + 1 < node.len()).then(|| node.key(slot + 1));
            self.claim(
                node.child(slot),
                Claim::Expected(identity(tree, &node.key(slot), next.as_deref().or(node.high()))),
            );
        }
    }

    fn claim(&mut self, page: PageId, claim: Claim) {
        let other = match self.claims.entry(page) {
            Entry::Vacant(entry) => {
                entry.insert(claim);
                return;
            }
            Entry::Occupied(entry) => entry.remove(),
        };
        match (claim, other) {
            (Claim::Is(is), Claim::Expected(expected)) | (Claim::Expected(expected), Claim::Is(is))
                if is == expected => {}
            (Claim::Doubtful, _) | (_, Claim::Doubtful) => {}
            _ => self.note_page(page, ProblemKind::Inconsistent, Some(crate::Cause::Fences)),
        }
    }

    fn finish(mut self) -> Result<CheckReport> {
        let txns = &self.store.txns;
        match txns.with_view(|view| txns.all_trees(Reader::new(txns, view))) {
            Ok(trees) => trees
                .into_iter()
                .for_each(|tree| self.claim(tree.0, Claim::Expected(identity(tree, &[], None)))),
            Err(Error::Lost { .. }) => self.doubts = true,
            Err(error) => return Err(error),
        }
        for (page, claim) in std::mem::take(&mut self.claims) {
            match claim {
                Claim::Expected(_) if !self.doubts => self.note_page(page, ProblemKind::Inconsistent, None),
                Claim::Is(_) if !self.doubts => self.note_page(page, ProblemKind::Leaked, None),
                _ => {}
            }
        }
        if self.doubts {
            self.store.find_losses()?;
        }
        Ok(CheckReport { lost: self.store.lost_ranges(), ..self.report })
    }
}
