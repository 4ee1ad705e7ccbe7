//! A pair of devices with an archive: what outlasts the loss of one device, or of both.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use mendb::inspect::Contents;
use mendb::{Db, Error, Options, Restore, Result, testing};
use mendb_blockdev::sim::Simulator;

use crate::model::{State, read_state};
use crate::tally::{Event, Tally};

pub(crate) struct Media {
    /// It shares the power of the world's own device.
    pub partner: Arc<Simulator>,
    /// The partner is new, and may have no label yet.
    pub replacing: bool,
    dir: tempfile::TempDir,
    /// Those that are whole.
    backups: u32,
    /// The pieces that the archive had after the last cut.
    settled_pieces: Vec<PathBuf>,
}

impl Media {
    pub(crate) fn new(device: &Arc<Simulator>, partner: Arc<Simulator>) -> Media {
        partner.share_power(device);
        // Flushes of real files are the slow part, and add nothing here.
        let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        Media { partner, replacing: false, dir, backups: 0, settled_pieces: Vec::new() }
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

    /// A second name for the backup that is under way. A backup that fails removes its file, which a cut would not.
    fn unfinished_backup(&self) -> PathBuf {
        self.dir.path().join("unfinished")
    }

    pub(crate) fn take_backup(&mut self, db: &Db) -> Result<()> {
        let path = self.backup(self.backups + 1);
        let partial = path.with_extension("partial");
        fs::OpenOptions::new().create(true).append(true).open(&partial).unwrap();
        fs::hard_link(&partial, self.unfinished_backup()).unwrap();
        db.backup(&path)?;
        fs::remove_file(self.unfinished_backup()).unwrap();
        self.backups += 1;
        Ok(())
    }

    /// The backups and the archive are real files, which the simulator cannot reach. So the cut is made to have come
    /// before the last ones were flushed and renamed, unless the label on `device` says that it came later.
    pub(crate) fn cut_files(&mut self, device: &Simulator, random: &mut fastrand::Rng, tally: &mut Tally) {
        let options = testing::seeded(Options::new().read_only(true), 0);
        let db = testing::open_pair_on(device.fork(0), self.partner.fork(0), &options);
        let health = db.or_else(|_| testing::open_on(device.fork(0), &options)).unwrap().health();

        if self.unfinished_backup().exists() {
            let path = self.backup(self.backups + 1);
            if health.last_backup.as_ref() == Some(&path) || (path.exists() && random.bool()) {
                self.backups += 1;
            } else {
                let bytes = fs::read(self.unfinished_backup()).unwrap();
                fs::write(path.with_extension("partial"), unflushed_backup(bytes, random)).unwrap();
                let _ = fs::remove_file(path);
                tally.note(Event::CutInBackupFile);
            }
            fs::remove_file(self.unfinished_backup()).unwrap();
        }

        let files = fs::read_dir(self.archive()).into_iter().flatten().map(|file| file.unwrap().path());
        let mut pieces = Vec::from_iter(files.filter(|path| path.extension() == Some("log".as_ref())));
        pieces.sort();
        let newest = pieces.iter().rposition(|piece| !self.settled_pieces.contains(piece));
        if let Some(at) = newest {
            let name = pieces[at].file_stem().unwrap().to_str().unwrap();
            let [store, from, _] = name.split('-').collect::<Vec<_>>()[..] else { panic!("{name}") };
            if health.archive.is_none_or(|archive| archive.lsn <= from.parse().unwrap()) && random.u8(..4) > 0
            {
                let bytes = fs::read(&pieces[at]).unwrap();
                let partial = self.archive().join(store).with_extension("partial");
                fs::write(partial, &bytes[..random.usize(..=bytes.len())]).unwrap();
                fs::remove_file(pieces.remove(at)).unwrap();
                tally.note(Event::CutInArchiveFile);
            }
        }
        self.settled_pieces = pieces;
    }

    /// What a copy of the pair reads when both devices have lost all their pages, if it knows of a backup.
    pub(crate) fn without_its_stripes(&self, device: &Simulator, options: &Options) -> Option<State> {
        let (devices, options) = ([device.fork(0), self.partner.fork(0)], options.clone().read_only(true));
        let open = || testing::open_pair_on(devices[0].clone(), devices[1].clone(), &options).unwrap();
        let db = open();
        db.health().last_backup?;
        for (bytes, contents) in db.inspect_map().unwrap().extents {
            if matches!(contents, Contents::Pages | Contents::Backups) {
                devices.iter().for_each(|device| device.fail_reads(bytes.clone()));
            }
        }
        Some(read_state(&open()).unwrap())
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

/// What a cut may leave of a backup's file. Its first block is flushed before any other is written.
fn unflushed_backup(mut bytes: Vec<u8>, random: &mut fastrand::Rng) -> Vec<u8> {
    if bytes.len() <= 4096 || random.u8(..3) == 0 {
        return vec![0; [0, 4096][random.usize(..2)]];
    }
    bytes.truncate(random.usize(4096..=bytes.len()));
    bytes[4096..].chunks_mut(4096).filter(|_| random.bool()).for_each(|block| block.fill(0));
    bytes
}

/// What a salvage of the device gives.
pub(crate) fn salvaged(device: Arc<Simulator>, seed: u64) -> State {
    let (new, options) = (Simulator::file(seed), testing::seeded(Options::new(), seed));
    let report = testing::salvage_on(device, new.clone(), &options).unwrap();
    assert!(report.missing.is_empty() && report.log_cut_at.is_none(), "{report:?}");
    read_state(&testing::open_on(new, &options).unwrap()).unwrap()
}
