//! Hooks for this workspace's tests, fuzzers and benchmarks. They may change in any release.

use std::sync::{Arc, LazyLock};

use mendb_blockdev::Backend;

use super::Db;
use super::new_file::Made;
use crate::ids::{Lsn, PageId, Span};
use crate::layout::{Compression, Format};
use crate::log::Claim;
use crate::maintenance::{Reclaim, Root, Target, Targets, maintain, run_short_jobs};
use crate::page::{
    Fences, Node, NodeBuilder, Packed, PackedLeaf, PageRecord, Record, Shape, VersionsNeeded, is_same_node,
    redo, unpack, verify,
};
use crate::pool::Which;
use crate::recovery::{NewImage, Origin};
use crate::space::{Stream, StripeWrite};
use crate::stripe::{Codec, Dictionary, Image};
use crate::{Error, Options, Restore, RestoreReport, Result, SalvageReport};

/// No background threads and no clocks, so that a run replays exactly. The caller drives [`step`].
pub fn seeded(options: Options, seed: u64) -> Options {
    Options { seed: Some(seed), background: false, scrub_rate: 0, ..options }
}

/// Until the store is closed, no row goes straight to the stripes. An archive has the same effect.
pub fn log_every_row(db: &Db) {
    db.store().txns.log_every_row_for_good();
}

/// How much durable log stays in memory.
pub fn recent_log(options: Options, bytes: u64) -> Options {
    Options { recent_log: bytes, ..options }
}

/// Gives each stripe so many zones, where the device has them far enough apart, however little the store holds.
pub fn stripe_zones(options: Options, zones: usize) -> Options {
    Options { stripe_zones: Some(zones), ..options }
}

/// Has a small store do what is otherwise worth it only in a large one.
pub fn small_thresholds(options: Options) -> Options {
    Options { small_thresholds: true, ..options }
}

/// Whether a compaction has given the store a dictionary.
pub fn has_dictionary(db: &Db) -> bool {
    db.store().index.codec.dictionary().is_some()
}

/// Calls `hook` wherever a long operation could be cancelled.
pub fn between_steps(options: Options, hook: impl Fn() + Send + Sync + 'static) -> Options {
    Options { between_steps: Some(Arc::new(hook)), ..options }
}

fn target(backend: Arc<dyn Backend>) -> Target {
    Target { backend, path: "/simulated".into() }
}

fn targets(backend: Arc<dyn Backend>, other: Option<Arc<dyn Backend>>) -> Targets {
    Targets { named: target(backend), other: other.map(target) }
}

/// Formats any backend, and opens it.
pub fn format_on(backend: Arc<dyn Backend>, options: &Options) -> Result<Db> {
    options.format_on(targets(backend, None), Made::default())
}

/// Opens the store on any backend.
pub fn open_on(backend: Arc<dyn Backend>, options: &Options) -> Result<Db> {
    options.open_on(&targets(backend, None))
}

/// Formats two backends as a pair, and opens them.
pub fn format_pair_on(first: Arc<dyn Backend>, second: Arc<dyn Backend>, options: &Options) -> Result<Db> {
    options.format_on(targets(first, Some(second)), Made::default())
}

/// Opens the store on two backends.
pub fn open_pair_on(one: Arc<dyn Backend>, other: Arc<dyn Backend>, options: &Options) -> Result<Db> {
    options.open_on(&targets(one, Some(other)))
}

/// [`Options::replace`] on any backends.
pub fn replace_on(survivor: Arc<dyn Backend>, new: Arc<dyn Backend>, options: &Options) -> Result<Db> {
    options.replace_on(target(survivor), target(new), Made::default())
}

/// [`Options::restore`] onto any backend.
pub fn restore_on(from: &Restore, backend: Arc<dyn Backend>, options: &Options) -> Result<RestoreReport> {
    options.restore_on(from.plan()?, &targets(backend, None), Made::default())
}

/// [`Options::salvage`] between any backends.
pub fn salvage_on(
    source: Arc<dyn Backend>,
    new: Arc<dyn Backend>,
    options: &Options,
) -> Result<SalvageReport> {
    options.salvage_on(targets(source, None).read_label()?, &targets(new, None))
}

/// One step of each background thread. False if neither has more to do.
pub fn step(db: &Db) -> Result<bool> {
    Ok(run_short_jobs(db.store())? | maintain(db.store())?)
}

/// Gives back the pages of all that has been deleted or replaced, and cleans no stripe.
pub fn clean_up(db: &Db) -> Result<()> {
    db.store().cleanup.finish()
}

/// A checkpoint that reclaims as much log as it can.
pub fn reclaim(db: &Db) -> Result<()> {
    db.store().checkpointer.run(Reclaim::All)
}

/// Writes one page, if it has changed, and takes it out of the cache.
pub fn evict(db: &Db, page: u64) -> Result<bool> {
    if db.store().log.takes_records() {
        db.store().cleaner.write_pages(&[PageId(page)], Which::Changed)?;
    }
    Ok(db.store().pool.evict(PageId(page)))
}

/// Empties the cache, after a checkpoint.
pub fn evict_all(db: &Db) -> Result<()> {
    db.checkpoint()?;
    for page in db.inspect_pages()? {
        db.store().pool.evict(PageId(page));
    }
    Ok(())
}

/// Stops all writing at once, as a killed process would.
pub fn kill(db: &Db) {
    db.store().log.halt(&Error::ReadOnly);
}

/// The page as the cache has it.
pub fn page_bytes(db: &Db, page: u64) -> Result<Vec<u8>> {
    Ok(db.store().pool.read(PageId(page))?.ok_or(Error::NoSuchPage { page })?.node().bytes().to_vec())
}

/// Whether two results of [`page_bytes`] have the same PageLSN, fences and rows. An image drops what no one needs.
pub fn is_same_page(a: &[u8], b: &[u8]) -> bool {
    is_same_node(Node::new(a), Node::new(b))
}

/// What the cleaner has done since the open, and what it has yet to do.
#[derive(Clone, Copy, Debug)]
pub struct Cleaning {
    /// Stripes and zones of format 1 that it has begun to empty, and those that it has freed.
    pub begun: u64,
    /// See `begun`.
    pub freed: u64,
    /// Zones that still hold pages of format 1.
    pub old_zones: u32,
}

/// The cleaner's counts.
pub fn cleaning(db: &Db) -> Cleaning {
    let (begun, freed) = db.store().cleaner.counts();
    Cleaning { begun, freed, old_zones: db.store().index.usage().old_zones }
}

/// Pages that await redo, and transactions that await undo.
pub fn backlog(db: &Db) -> (usize, usize) {
    (db.store().index.pages_needing_redo().len(), db.store().txns.losers().len())
}

/// Gives a page that has been written a new image with a good checksum, good parity, the right PageLSN and a sound
/// structure, but without its last entry, and so with the wrong high fence.
pub fn forge_fences(db: &Db, page: u64) -> Result<()> {
    forge(db, page, |node| {
        let high = node.key(node.len() - 1);
        let fences = Fences { low: node.low(), high: Some(&high), foster: None };
        let mut forged = NodeBuilder::new(node.bytes().len(), Shape { fences, ..Shape::of(node) });
        assert!(forged.copy(node, 0..node.len() - 1), "fewer cells fit");
        forged
    })
}

/// The same for a branch, whose first pointer then leads to `child`.
pub fn forge_pointer(db: &Db, branch: u64, child: u64) -> Result<()> {
    forge(db, branch, |node| {
        let mut forged = NodeBuilder::new(node.bytes().len(), Shape::of(node));
        assert!(
            forged.push_child(node.low(), PageId(child)) && forged.copy(node, 1..node.len()),
            "as many cells fit"
        );
        forged
    })
}

fn forge(db: &Db, page: u64, change: impl FnOnce(Node<'_>) -> NodeBuilder) -> Result<()> {
    let (store, id) = (db.store(), PageId(page));
    let mut bytes = page_bytes(db, page)?;
    evict(db, page)?;
    let (_, at) = store.index.image_of(id)?.ok_or(Error::NoSuchPage { page })?;
    change(Node::new(&bytes)).overwrite(&mut bytes);
    let image = image_of(Node::new(&bytes), &store.index.codec);
    let new =
        NewImage { page: id, lsn: Node::new(&bytes).lsn(), needs_cleanup: false, origin: Origin::Moved(at) };
    let write = StripeWrite::new(&store.stripes, Stream::WriteBack);
    write.add(&[(new, &image[..])])?;
    write.commit(Claim::Reserved)
}

fn image_of(node: Node<'_>, codec: &Codec) -> Vec<u8> {
    let (mut packed, mut image) = (Packed::default(), Vec::new());
    packed.pack(node, &VersionsNeeded::default());
    packed.write_image(codec, &mut image);
    image
}

/// The page's image, as a seed for the fuzzers.
pub fn image_bytes(db: &Db, page: u64) -> Result<Vec<u8>> {
    Ok(image_of(Node::new(&page_bytes(db, page)?), &Codec::new(Compression::Lz4, None)))
}

/// Takes `bytes` for an image behind a valid checksum. False if it is refused.
pub fn fuzz_image(bytes: &[u8]) -> bool {
    let (mut bytes, mut page, mut again) = (bytes.to_vec(), vec![0; 4096], vec![0; 4096]);
    static CODEC: LazyLock<Codec> = LazyLock::new(|| {
        let phrases = b"key-00000000 key-00000100 undone \0\0\0\0\0\0\0\0";
        Codec::new(Compression::Lz4, Dictionary::from_bytes(phrases))
    });
    Image::seal(&mut bytes);
    let mut leaf = PackedLeaf::new(page.len());
    let is_leaf = leaf.read_copy(&CODEC, &bytes);
    if !Image::parse(&bytes).is_some_and(|image| unpack(image, &CODEC, &mut page)) {
        assert!(!is_leaf, "both readers refuse it");
        return false;
    }
    assert_eq!(
        is_leaf && leaf.is_same_as(Node::new(&page)),
        Node::new(&page).is_leaf(),
        "both readers agree"
    );
    read_all(Node::new(&page));
    let repacked = image_of(Node::new(&page), &CODEC);
    assert!(
        Image::parse(&repacked).is_some_and(|image| unpack(image, &CODEC, &mut again)),
        "what was unpacked packs again"
    );
    assert!(is_same_page(&page, &again), "and loses nothing");
    true
}

/// Takes `bytes` for a leaf of the index, and for a page of the stripe table.
pub fn fuzz_index(bytes: &[u8]) {
    crate::recovery::fuzz_index_page(bytes);
}

/// Takes `bytes` for a backup file's list of contents, behind a valid checksum. False if it is refused.
pub fn fuzz_backup_contents(bytes: &[u8]) -> bool {
    crate::external::fuzz_contents(bytes)
}

/// Takes `bytes` for a page behind a valid checksum, followed by log records to apply to it.
pub fn fuzz_page(bytes: &[u8]) {
    let mut page = vec![0; 4096];
    let (image, mut records) = bytes.split_at(bytes.len().min(page.len()));
    page[..image.len()].copy_from_slice(image);
    let id = Node::new(&page).id();
    if !verify(&page, id) {
        return;
    }
    read_all(Node::new(&page));
    while let Some(record) =
        crate::page::Frame::decode(records).and_then(|frame| records.split_off(..frame.len))
    {
        if !apply(&mut page, record) {
            return;
        }
    }
}

/// Takes `bytes` for log records behind a valid checksum, and applies them to an empty leaf.
pub fn fuzz_records(mut bytes: &[u8]) {
    let mut page =
        NodeBuilder::new(4096, Shape::root(crate::ids::TreeId::CATALOG, 0)).node().bytes().to_vec();
    while let Some(record) = crate::page::Frame::decode(bytes).and_then(|frame| bytes.split_off(..frame.len))
    {
        let before = page.clone();
        if !apply(&mut page, record) {
            page = before;
        }
    }
}

/// Takes `bytes` for the engine's part of the label.
pub fn fuzz_root(bytes: &[u8]) {
    for format in [Format::V1, Format::V2] {
        if let Some(root) = Root::decode(bytes, format, 1 << 20) {
            let again = Root::decode(&root.encode(), format, 1 << 20);
            assert_eq!(again.map(|again| again.encode()), Some(root.encode()));
        }
    }
}

/// The bytes of each record in the log, as seeds for the fuzzers.
pub fn record_bytes(db: &Db) -> Result<Vec<Vec<u8>>> {
    let mut lsns = Vec::new();
    db.inspect_log(|record| {
        lsns.push(Lsn(record.lsn));
        std::ops::ControlFlow::Continue(())
    })?;
    let mut reader = crate::log::LogReader::new(&db.store().log);
    let read = |lsn| {
        let mut bytes = Vec::new();
        reader.read(lsn, &mut bytes)?;
        Ok(bytes)
    };
    lsns.into_iter().map(read).collect()
}

/// False if the page is of no more use.
fn apply(page: &mut [u8], bytes: &[u8]) -> bool {
    let Some(record) = Record::decode(bytes) else { return true };
    let mut again = Vec::new();
    record.encode(false, &mut again);
    assert!(Record::decode(&again).is_some(), "what was decoded can be encoded");
    let Record::Page(record) = record else { return true };
    let node = Node::new(page);
    // The chain is made to fit, so that the changes themselves are reached.
    let record = PageRecord { page: node.id(), prev: node.lsn(), ..record };
    let lsn = Lsn((node.lsn().0 + 1).min(Lsn::MAX.0));
    let applied = redo(page, Span { lsn, end: Lsn(lsn.0 + bytes.len() as u64) }, &record);
    if applied {
        assert!(verify(page, record.page), "redo keeps a page well-formed");
        read_all(Node::new(page));
    }
    applied
}

fn read_all(node: Node<'_>) {
    for slot in 0..node.len() {
        let key = node.key(slot);
        assert!(node.search(&key) == Ok(slot) && node.key_is(slot, &key) && node.covers(&key));
        std::hint::black_box(if node.is_leaf() {
            node.version(slot).value.len() as u64
        } else {
            node.child(slot).0
        });
    }
    std::hint::black_box((node.image(), node.chain_blocks(16).blocks(node.lsn()).count(), node.free()));
}
