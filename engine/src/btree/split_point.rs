//! Where a full node is split.
//!
//! A split in the middle suits random keys. Keys that come in order would leave every node half empty that way, so a
//! run is split where its next key goes: the node behind the run stays full.

use crate::bytes::common_prefix;
use crate::page::Node;

/// The slots from `at` on go to the new node, whose low fence is `separator`.
pub(super) struct SplitPoint {
    pub at: usize,
    pub separator: Vec<u8>,
}

/// The ways to split a node that has no room for `key`, best first.
pub(super) fn split_points<'a>(node: Node<'a>, key: &'a [u8]) -> impl Iterator<Item = SplitPoint> + 'a {
    let len = node.len();
    let insertion = node.search(key).err();
    let descending = insertion.filter(|slot| continues_descending_run(node, *slot));
    // Only a leaf can start a foster child with no key in it.
    let last = if node.is_leaf() && insertion == Some(len) { len } else { len.saturating_sub(1) };
    let middle = middle(node);
    let (best, key_goes_right) = match insertion {
        Some(slot) if descending.is_some() => (slot, false),
        Some(slot) if slot > len / 2 && node.last_insertion() == Some(slot - 1) => (slot.min(last), false),
        // The middle row stays on the other side from the new one. With large rows that is a third of the leaf, and
        // what stays need not be logged.
        Some(slot) if slot > middle && node.is_leaf() => (middle + 1, true),
        _ => (middle, false),
    };
    let nearest_first = (0..=len).flat_map(move |away| [best.wrapping_sub(away), best + away + 1]);
    let between_slots = nearest_first.filter(move |at| (1..=last).contains(at)).map(move |at| {
        let is_key_first = at == len || (key_goes_right && insertion == Some(at));
        let above = if is_key_first { key.to_vec() } else { node.key(at) };
        let separator =
            if node.is_leaf() { shortest_separator(&node.key(at - 1), &above).to_vec() } else { above };
        SplitPoint { at, separator }
    });
    let for_run = match descending {
        Some(slot) if node.is_leaf() => Some(for_descending_run(node, slot, key)),
        _ => None,
    };
    for_run.into_iter().chain(between_slots)
}

/// Whether a key that is inserted at `slot` seems to follow others that came in descending order. A wrong guess costs
/// only some space.
fn continues_descending_run(node: Node<'_>, slot: usize) -> bool {
    let follows_last = node.last_insertion() == Some(slot);
    if !node.is_leaf() {
        return follows_last && slot == 1;
    }
    if slot == node.len() {
        return false;
    }
    if follows_last && slot == 0 {
        return true;
    }
    // Random keys hit the last slot too now and then, so the rows above must also be older, one after the other.
    let lsn = |slot| node.version(slot).stamp.lsn;
    let run = 1 + (slot + 1..node.len()).take_while(|above| lsn(*above) < lsn(above - 1)).count();
    run >= (node.len() / 3).max(if follows_last { 2 } else { 4 })
}

fn for_descending_run(leaf: Node<'_>, slot: usize, key: &[u8]) -> SplitPoint {
    if slot == 0 {
        // All rows move to the new leaf, and the run goes on in this one.
        return SplitPoint { at: 0, separator: shortest_separator(key, &leaf.key(0)).to_vec() };
    }
    // The rows below are not part of the run, and would take up room in every leaf that it fills. They stay behind,
    // with as few of the keys that the run may yet reach as a short separator allows.
    let below = leaf.key(slot - 1);
    let mut separator = shortest_separator(&below, key).to_vec();
    let last = separator.len() - 1;
    separator[last] = below.get(last).map_or(0, |byte| byte + 1);
    SplitPoint { at: slot, separator }
}

/// The slot with about half of the node's bytes before it.
fn middle(node: Node<'_>) -> usize {
    let half = (0..node.len()).map(|slot| node.size_of(slot)).sum::<usize>() / 2;
    let mut bytes = 0;
    for slot in 0..node.len() {
        bytes += node.size_of(slot);
        if bytes > half {
            return slot;
        }
    }
    node.len()
}

/// Suffix truncation: the shortest start of `above` that is greater than `below`.
pub(crate) fn shortest_separator<'a>(below: &[u8], above: &'a [u8]) -> &'a [u8] {
    &above[..=common_prefix(below, above)]
}
