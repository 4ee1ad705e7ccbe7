//! A pair of devices with an archive: what outlasts the loss of one device, or of both.

use std::path::PathBuf;
use std::sync::Arc;

use mendb::{Db, Error, Options, Restore, Result, testing};
use mendb_blockdev::sim::Simulator;

use crate::model::{State, read_state};

pub(crate) struct Media {
    /// It shares the power of the world's own device.
    pub partner: Arc<Simulator>,
    /// The partner is new, and may have no label yet.
    pub replacing: bool,
    dir: tempfile::TempDir,
    backups: u32,
}

impl Media {
    pub(crate) fn new(device: &Arc<Simulator>, seed: u64) -> Media {
        let partner = Simulator::file(seed);
        partner.share_power(device);
        // Flushes of real files are the slow part, and add nothing here.
        let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        Media { partner, replacing: false, dir, backups: 0 }
    }

    pub(crate) fn archive(&self) -> PathBuf {
        self.dir.path().join("log")
    }

    fn backup(&self, number: u32) -> PathBuf {
        self.dir.path().join(format!("backup-{number}"))
    }

    /// One device dies for good. `device` is the survivor afterwards.
    pub(crate) fn lose_a_device(&mut self, device: &mut Arc<Simulator>, random: &mut fastrand::Rng) {
        *device = if random.bool() { device.fork(random.u64(..)) } else { self.partner.fork(random.u64(..)) };
        self.partner = Simulator::file(random.u64(..));
        self.partner.share_power(device);
        self.replacing = true;
    }

    pub(crate) fn open(
        &self,
        device: Arc<Simulator>,
        partner: Arc<Simulator>,
        options: &Options,
    ) -> Result<Db> {
        match testing::open_pair_on(device.clone(), partner.clone(), options) {
            Err(Error::NotAStore { .. } | Error::LabelsDamaged | Error::Truncated { .. })
                if self.replacing =>
            {
                testing::replace_on(device, partner, &options.clone().force(true).read_only(false))
            }
            opened => opened,
        }
    }

    pub(crate) fn take_backup(&mut self, db: &Db) -> Result<()> {
        let path = self.backup(self.backups + 1);
        let taken = db.backup(&path);
        self.backups += u32::from(path.exists());
        taken.map(drop)
    }

    /// What the last backup and the archive give, after a clean close. The restore has a cut of its own first.
    pub(crate) fn restored(&self, seed: u64) -> Option<State> {
        let from =
            (self.backups > 0).then(|| Restore::new(self.backup(self.backups)).archive(self.archive()))?;
        let (target, options) = (Simulator::file(seed), testing::seeded(Options::new().force(true), seed));
        target.cut_power_after(seed % 1500);
        drop(testing::restore_on(&from, target.clone(), &options));
        target.restart();
        let db = testing::open_on(target.clone(), &options).unwrap_or_else(|_| {
            testing::restore_on(&from, target.clone(), &testing::seeded(options.clone(), !seed)).unwrap();
            testing::open_on(target, &options).unwrap()
        });
        assert!(db.check().unwrap().is_clean());
        Some(read_state(&db).unwrap())
    }
}

/// What a salvage of the device gives.
pub(crate) fn salvaged(device: Arc<Simulator>, seed: u64) -> State {
    let (new, options) = (Simulator::file(seed), testing::seeded(Options::new(), seed));
    let report = testing::salvage_on(device, new.clone(), &options).unwrap();
    assert!(report.missing.is_empty() && report.log_cut_at.is_none(), "{report:?}");
    read_state(&testing::open_on(new, &options).unwrap()).unwrap()
}
