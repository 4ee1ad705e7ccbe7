//! Memory levels off under churn, and a large value is not copied. The count of allocated bytes needs a process of its own.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use mendb::{Options, testing};

struct Counting;

static ALLOCATED: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);
/// The tests share those counts, so they take turns.
static TURN: Mutex<()> = Mutex::new(());

// SAFETY: it only counts, and leaves the work to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        PEAK.fetch_max(ALLOCATED.fetch_add(layout.size(), Relaxed) + layout.size(), Relaxed);
        // SAFETY: our caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        ALLOCATED.fetch_sub(layout.size(), Relaxed);
        // SAFETY: as above.
        unsafe { System.dealloc(memory, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn memory_levels_off_over_many_laps_of_the_log() {
    let _turn = TURN.lock();
    let (dir, random) = (tempfile::tempdir().unwrap(), &mut fastrand::Rng::with_seed(1));
    let db = testing::seeded(Options::new().size(64 << 20).cache_size(4 << 20), 1)
        .format(dir.path().join("s"))
        .unwrap();
    let (table, mut peaks) = (db.table("t").unwrap(), [0; 4]);
    for round in 0..1200 {
        let keys: Vec<_> = (0..100).map(|_| random.u32(..3000).to_be_bytes()).collect();
        db.write(|tx| {
            keys[..10].iter().try_for_each(|key| tx.delete(&table, key).map(drop))?;
            keys[10..]
                .iter()
                .try_for_each(|key| tx.put(&table, key, vec![7; if key[3] == 0 { 9000 } else { 900 }]))
        })
        .unwrap();
        testing::step(&db).unwrap();
        peaks[round / 300] = peaks[round / 300].max(ALLOCATED.load(Relaxed));
    }
    let log = db.health().log;
    assert!(log.end_lsn > 20 * log.size);
    assert!(peaks[3] <= peaks[1] + (64 << 10) && peaks[3] < 32 << 20, "{peaks:?}");
}

#[test]
fn a_value_of_200_mib_takes_little_memory_beside_itself_and_the_cache() {
    let _turn = TURN.lock();
    let dir = tempfile::tempdir().unwrap();
    let db = Options::new().cache_size(4 << 20).open(dir.path().join("s")).unwrap();
    let table = db.table("t").unwrap();
    let mut value = vec![0; 200 << 20];
    fastrand::Rng::with_seed(1).fill(&mut value);
    let (crc, limit) = (crc32fast::hash(&value), ALLOCATED.load(Relaxed) + (24 << 20));
    PEAK.store(0, Relaxed);
    db.put(&table, "k", value).unwrap();
    assert_eq!(crc32fast::hash(&db.get(&table, "k").unwrap().unwrap()), crc);
    assert!(PEAK.load(Relaxed) < limit, "{} MiB at the peak", PEAK.load(Relaxed) >> 20);
}
