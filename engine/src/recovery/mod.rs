//! The page recovery index, the stripe table, and the one routine that brings a page up to date (§5.2).
//!
//! Invariant: each allocated page can be had from two independent places, unless its entry says that it is lost.
//! They are its image and the rest of that image's groups, with the log for what has changed since; or the two
//! copies of the log, for a page that has no image yet.

mod analysis;
mod census;
mod chain;
mod directory;
mod fetch;
mod format1;
mod index;
mod index_load;
mod index_save;
mod leaf;
mod leaves;
mod reconstruct;
mod repair;
mod repairs;
mod residents;
mod stored;
mod stripe_table;

pub(crate) use analysis::Analysis;
pub(crate) use census::Census;
pub(crate) use directory::IndexRoot;
pub(crate) use fetch::{Fetch, Fetched, Loss};
pub(crate) use format1::OldContents;
pub(crate) use index::{Index, NewImage, Origin};
pub(crate) use index_load::{BadIndexCopy, Sought};
pub(crate) use repairs::{NewDevice, QueuedGroups, Repair, Repairs};
pub(crate) use residents::Resident;
pub(crate) use stored::StoredPages;
pub(crate) use stripe_table::TableRow;

#[cfg(feature = "testing")]
pub(crate) fn fuzz_index_page(bytes: &[u8]) {
    let leaf = leaf::Leaf::decode(bytes);
    for (_, entry) in leaf.entries() {
        assert_eq!(entry.pack().unpack(), entry);
        std::hint::black_box(entry.location().map(crate::stripe::Location::groups));
    }
    let mut table = stripe_table::StripeTable::default();
    if table.decode_page(0, bytes, 1 << 20) {
        let mut again = stripe_table::StripeTable::default();
        assert!(again.decode_page(0, &table.encode_page(0), 1 << 20) && again.usage() == table.usage());
    }
}
