//! Having other threads read the leaves that a long scan will come to.
//!
//! They go into the cache, until the scan has brought a good part of the cache in by itself. From then on they
//! [pass it by](crate::pool::UncachedPages), unless the whole store fits.

use std::collections::VecDeque;
use std::sync::Arc;

use super::descend::Pointer;
use super::leaf_walk::Direction;
use super::{Seek, Trees};
use crate::Error;
use crate::ids::{PageId, TreeId};
use crate::pool::{Pool, ReadRequest, UncachedPages};

/// Batches that are on their way, or in use. Two for each thread that reads ahead.
const BATCHES: usize = 4;
/// Branches that are loaded in one submission.
const BRANCHES_AT_ONCE: usize = 128;
/// A scan may bring one frame in so many into the cache.
const SHARE_OF_CACHE: usize = 4;

struct Batch {
    /// The fence at which the next batch starts. `None` in the last.
    end: Option<Vec<u8>>,
    uncached: Option<Arc<UncachedPages>>,
    /// How many of those the scan has passed.
    position: usize,
}

#[derive(Default)]
pub(super) struct ScanAhead {
    batches: VecDeque<Batch>,
    /// The leaves that it has asked for into the cache.
    cached: usize,
}

/// What a scan has yet to go through.
#[derive(Clone, Copy)]
pub(super) struct Rest<'k> {
    pub tree: TreeId,
    pub direction: Direction,
    pub next: Seek<'k>,
    /// The key at which it ends, if any.
    pub limit: Option<&'k [u8]>,
}

impl Rest<'_> {
    /// Whether the next leaf lies beyond `fence`.
    fn has_passed(&self, fence: &[u8]) -> bool {
        match self.next {
            Seek::At(key) => key >= fence,
            Seek::Before(key) => key <= fence,
            Seek::Last => false,
        }
    }

    fn goes_beyond(&self, fence: &[u8]) -> bool {
        self.limit.is_none_or(|limit| match self.direction {
            Direction::Ascending => fence < limit,
            Direction::Descending => fence > limit,
        })
    }
}

impl ScanAhead {
    /// Call this before each leaf, with no latch held. Batches have up to `most` leaves.
    #[inline]
    pub(super) fn keep_ahead(&mut self, trees: &Trees, rest: Rest<'_>, most: usize, may_pass_cache: bool) {
        let is_passed = |batch: &mut Batch| batch.end.as_deref().is_some_and(|end| rest.has_passed(end));
        while self.batches.pop_front_if(is_passed).is_some() {}
        while self.batches.len() < BATCHES {
            let next = match self.batches.back() {
                None => rest.next,
                Some(Batch { end: Some(end), .. }) => rest.direction.seek_beyond(end),
                Some(Batch { end: None, .. }) => return,
            };
            let pool = &*trees.pool;
            let len = most.min(pool.batch()).min(pool.frame_count() / (SHARE_OF_CACHE * BATCHES));
            let (mut leaves, end) = next_leaves(trees, Rest { next, ..rest }, len);
            let mut uncached = None;
            if may_pass_cache
                && self.has_had_its_share(pool)
                && let Some(permit) = pool.permit_uncached()
            {
                uncached = Some(pool.read_uncached(leaves, permit));
            } else {
                leaves.retain(|leaf| !pool.is_resident(*leaf));
                self.cached += leaves.len();
                if !leaves.is_empty() {
                    pool.read_ahead(ReadRequest::Pages(leaves));
                }
            }
            self.batches.push_back(Batch { end, uncached, position: 0 });
        }
    }

    fn has_had_its_share(&self, pool: &Pool) -> bool {
        self.cached >= pool.frame_count() / SHARE_OF_CACHE
            && pool.index.allocated_pages() > pool.frame_count() as u64
    }

    /// The batch that reads `page` past the cache, if any, and its position there.
    #[inline]
    pub(super) fn find(&mut self, page: PageId) -> Option<(&UncachedPages, usize)> {
        let Batch { uncached, position, .. } = self.batches.front_mut()?;
        let uncached = uncached.as_ref()?;
        *position += uncached.pages()[*position..].iter().position(|asked| *asked == page)?;
        Some((uncached, *position))
    }
}

/// The next `count` leaves, and the fence at which more follow. The scan will meet any error again.
fn next_leaves(trees: &Trees, rest: Rest<'_>, count: usize) -> (Vec<PageId>, Option<Vec<u8>>) {
    let Rest { tree, direction, .. } = rest;
    let mut leaves = Vec::with_capacity(count);
    let mut end: Option<Vec<u8>> = None;
    while leaves.len() < count {
        let seek = end.as_deref().map_or(rest.next, |end| direction.seek_beyond(end));
        let ahead = direction.ahead(BRANCHES_AT_ONCE.min(count / 2));
        let beyond = |low: &[u8], high: Option<&[u8]>| {
            let fence = if direction == Direction::Ascending { high } else { Some(low) };
            fence.filter(|fence| rest.goes_beyond(fence)).map(Vec::from)
        };
        let guard = match trees.lowest_branch(tree, seek, ahead) {
            Ok(guard) => guard,
            Err(Error::Lost { from, to, .. }) => return (leaves, beyond(&from, to.as_deref())),
            Err(_) => return (leaves, None),
        };
        let branch = guard.node();
        let Some(Pointer::Child(first)) = Pointer::toward(branch, seek) else {
            // A leaf that stands for a lost branch.
            return (leaves, beyond(branch.low(), branch.high()));
        };
        let wanted = count - leaves.len();
        let last_in_range =
            rest.limit.filter(|limit| branch.covers(limit)).map(|limit| branch.slot_for(limit));
        let last = match direction {
            Direction::Ascending => {
                let last = last_in_range.unwrap_or(branch.len() - 1).clamp(first, first + wanted - 1);
                leaves.extend((first..=last).map(|slot| branch.child(slot)));
                last
            }
            Direction::Descending => {
                let last = last_in_range.unwrap_or(0).clamp(first.saturating_sub(wanted - 1), first);
                leaves.extend((last..=first).rev().map(|slot| branch.child(slot)));
                last
            }
        };
        let (low, high) = Pointer::Child(last).range(branch);
        end = beyond(&low, high.as_deref());
        if end.is_none() {
            break;
        }
    }
    (leaves, end)
}
