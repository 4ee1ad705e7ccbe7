//! What the tests share: a store on a simulated device, and rows to fill it with.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use mendb::inspect::{Contents, PageInfo};
use mendb::{Db, Options, Table, testing};
use mendb_blockdev::sim::Simulator;

pub(crate) const MIB: u64 = 1 << 20;
pub(crate) const PAGE: usize = 4096;

pub(crate) type Rows = BTreeMap<Vec<u8>, Vec<u8>>;

pub(crate) fn key(i: u32) -> Vec<u8> {
    format!("key-{i:08}").into_bytes()
}

pub(crate) fn bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub(crate) fn read_all(db: &Db, table: &Table) -> mendb::Result<Rows> {
    db.snapshot().range(table, ..).collect()
}

/// Writes 100-byte values for `keys`, in commits of 200, and notes them in `rows`.
pub(crate) fn fill(
    db: &Db,
    table: &Table,
    rows: &mut Rows,
    keys: impl IntoIterator<Item = u32>,
    version: u64,
) {
    for keys in Vec::from_iter(keys).chunks(200) {
        let batch: Vec<_> =
            keys.iter().map(|i| (key(*i), bytes(version << 32 | u64::from(*i), 100))).collect();
        db.write(|tx| batch.iter().try_for_each(|(key, value)| tx.put(table, key, value))).unwrap();
        rows.extend(batch);
    }
}

#[track_caller]
pub(crate) fn assert_clean(db: &Db) {
    let report = db.check().unwrap();
    assert!(report.is_clean(), "{:?} {:?}", &report.problems[..report.problems.len().min(5)], report.lost);
}

pub(crate) fn extents(db: &Db, wanted: Contents) -> Vec<Range<u64>> {
    let extents = db.inspect_map().unwrap().extents;
    extents.into_iter().filter(|(_, contents)| *contents == wanted).map(|(range, _)| range).collect()
}

/// A store with one table, no background threads and no log kept in memory.
pub(crate) struct Rig {
    pub device: Arc<Simulator>,
    pub options: Options,
    pub db: Db,
    pub table: Table,
    pub rows: Rows,
}

impl Rig {
    pub(crate) fn new() -> Rig {
        Rig::on(Simulator::new(1, 64 * MIB), Options::new())
    }

    pub(crate) fn on(device: Arc<Simulator>, options: Options) -> Rig {
        let options = testing::recent_log(testing::seeded(options, 7), 0);
        let db = testing::format_on(device.clone(), &options).unwrap();
        Rig { table: db.table("t").unwrap(), device, options, db, rows: Rows::new() }
    }

    pub(crate) fn with_rows(count: u32) -> Rig {
        let mut rig = Rig::new();
        rig.fill(0..count, 0);
        rig
    }

    pub(crate) fn fill(&mut self, keys: impl IntoIterator<Item = u32>, version: u64) {
        fill(&self.db, &self.table, &mut self.rows, keys, version);
    }

    pub(crate) fn put(&mut self, key: &[u8], value: &[u8]) {
        self.db.write(|tx| tx.put(&self.table, key, value)).unwrap();
        self.rows.insert(key.into(), value.into());
    }

    pub(crate) fn get(&self, key: &[u8]) -> mendb::Result<Option<Vec<u8>>> {
        self.db.snapshot().get(&self.table, key)
    }

    /// Runs maintenance until it has nothing to do.
    pub(crate) fn settle(&self) {
        while testing::step(&self.db).unwrap() {}
    }

    /// A copy of a store that is closed or killed, which goes on with its own seed once it is opened.
    pub(crate) fn fork(&self, seed: u64) -> Rig {
        let (options, db, table, rows) =
            (self.options.clone(), self.db.clone(), self.table.clone(), self.rows.clone());
        Rig { device: self.device.fork(seed), options, db, table, rows }
    }

    pub(crate) fn open(&mut self) {
        self.db = testing::open_on(self.device.clone(), &self.options).unwrap();
        self.table = self.db.table("t").unwrap();
    }

    pub(crate) fn close(&self) {
        self.db.clone().close().unwrap();
        testing::kill(&self.db);
    }

    pub(crate) fn reopen(&mut self) {
        self.close();
        self.open();
    }

    pub(crate) fn cut_power(&self) {
        testing::kill(&self.db);
        self.device.restart();
    }

    pub(crate) fn crash(&mut self) {
        self.cut_power();
        self.open();
    }

    pub(crate) fn leaf(&self, key: &[u8]) -> PageInfo {
        self.db.inspect_key(&self.table, key).unwrap().leaf
    }

    pub(crate) fn spoil(&self, bytes_at: Range<u64>) {
        self.device.poke(bytes_at.start, &bytes(bytes_at.start, (bytes_at.end - bytes_at.start) as usize));
    }

    pub(crate) fn spoil_page(&self, offset: u64) {
        self.spoil(offset..offset + PAGE as u64);
    }

    pub(crate) fn repairs(&self) -> u64 {
        self.db.health().repairs.total
    }

    pub(crate) fn last_repair(&self) -> mendb::RepairEvent {
        self.db.health().repairs.recent.pop().expect("a repair")
    }

    #[track_caller]
    pub(crate) fn assert_rows(&self) {
        assert!(
            read_all(&self.db, &self.table).unwrap() == self.rows,
            "the rows differ from those committed"
        );
    }
}

/// A JSON record of about 300 bytes, much of which all records share.
pub(crate) fn record(i: u32) -> Vec<u8> {
    const WORDS: [&str; 8] =
        ["amber", "bicycle", "cathedral", "dandelion", "estuary", "fortnight", "gooseberry", "harbour"];
    // Spelled out, so that the fixtures do not depend on a generator of random numbers.
    let mut state = u64::from(i) + 1;
    let mut below = |end: u64| {
        state = state.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(0x1405_7b7e_f767_814f);
        (state >> 33) % end
    };
    let fields = [
        "street_address",
        "favourite_colour",
        "preferred_contact_method",
        "loyalty_programme_tier",
        "last_purchase",
    ];
    let fields = fields
        .map(|name| format!("\"{name}\":\"{} {}\"", WORDS[below(8) as usize], WORDS[below(8) as usize]));
    format!(
        "{{\"customer_number\":{},{},\"outstanding_balance\":{}}}",
        below(1_000_000),
        fields.join(","),
        below(100_000)
    )
    .into_bytes()
}
