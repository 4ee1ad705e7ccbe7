//! The calls that deal with the loss of a whole device.

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use mendb_blockdev::{FormatOptions, Occupancy, Volume};

use super::new_file::Made;
use super::new_file::is_same_file;
use super::{Db, Transaction};
use crate::external::{PartialBackup, Replace};
use crate::ids::{Lsn, Timestamp};
use crate::maintenance::{NewVolume, Store, Target, Targets};
use crate::media::{self, Plan, Until};
use crate::options::ArchiveSetting;
use crate::recovery::NewDevice;
use crate::stripe::StripeId;
use crate::{BackupReport, Durability, Error, Options, RestoreReport, Result, SalvageReport};

/// Bytes of rows that are copied in one transaction.
const COPY_BATCH: usize = 256 << 10;

/// What [`Options::restore`] starts from.
///
/// ```
/// # let dir = tempfile::tempdir().unwrap();
/// # std::env::set_current_dir(dir.path()).unwrap();
/// use mendb::{Options, Restore};
///
/// let db = Options::new().archive("archive").open("app.mendb")?;
/// let users = db.table("users")?;
/// db.backup("app.backup")?;
/// db.write(|tx| tx.put(&users, "ada", "1815"))?;
/// db.close()?;
///
/// Options::new().restore(&Restore::new("app.backup").archive("archive"), "new.mendb")?;
/// let db = mendb::Db::open("new.mendb")?;
/// assert!(db.snapshot().get(&db.table("users")?, "ada")?.is_some());
/// # Ok::<(), mendb::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Restore {
    backup: PathBuf,
    archive: Option<PathBuf>,
    until: Until,
}

impl Restore {
    /// The store as it was at the end of the backup in the file `backup`.
    pub fn new(backup: impl Into<PathBuf>) -> Restore {
        Restore { backup: backup.into(), archive: None, until: Until::End }
    }

    /// Goes on through the [archive](Options::archive) in `dir`, to its end.
    pub fn archive(self, dir: impl Into<PathBuf>) -> Restore {
        Restore { archive: Some(dir.into()), ..self }
    }

    /// Stops at `lsn`, such as an earlier [`end_lsn`](crate::LogHealth::end_lsn).
    pub fn until(self, lsn: u64) -> Restore {
        Restore { until: Until::Lsn(Lsn(lsn)), ..self }
    }

    /// Keeps the commits that were made up to `time`, by the clock of the process that made them. If that clock was
    /// set back, it stops before the first commit that is later.
    ///
    /// The backup must be older than `time`, and the archive must hold a later commit, since nothing else shows that
    /// it is complete. Otherwise the restore gives [`Error::TimeNotCovered`].
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # std::env::set_current_dir(dir.path()).unwrap();
    /// use mendb::{Db, Options, Restore};
    ///
    /// let db = Options::new().archive("archive").open("app.mendb")?;
    /// let users = db.table("users")?;
    /// db.backup("app.backup")?;
    /// db.put(&users, "ada", "1815")?;
    /// let before_the_accident = std::time::SystemTime::now();
    /// db.write(|tx| tx.delete_range(&users, ..))?;
    /// db.checkpoint()?; // brings the archive up to date
    ///
    /// let from = Restore::new("app.backup").archive("archive").until_time(before_the_accident);
    /// Options::new().restore(&from, "new.mendb")?;
    /// let restored = Db::open("new.mendb")?;
    /// assert!(restored.get(&restored.table("users")?, "ada")?.is_some());
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn until_time(self, time: SystemTime) -> Restore {
        Restore { until: Until::Time(Timestamp::of(time)), ..self }
    }

    pub(super) fn plan(&self) -> Result<Plan> {
        Plan::new(&self.backup, self.archive.as_deref(), self.until)
    }
}

impl Db {
    /// Writes a full backup to the file `path`, while transactions go on. It repairs what it reads. The store
    /// remembers the path, as a last source for repairs. The file appears only once it is whole.
    ///
    /// It replaces no file, unless the store was opened with [`force`](Options::force); to renew a backup, use
    /// [`backup_replacing`](Self::backup_replacing). It holds the log as a snapshot does, and like one it may expire.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # std::env::set_current_dir(dir.path()).unwrap();
    /// # let db = mendb::Db::open("app.mendb")?;
    /// let report = db.backup("monday.backup")?;
    /// assert!(report.lost.is_empty());
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn backup(&self, path: impl AsRef<Path>) -> Result<BackupReport> {
        let replace = if self.store().options.force { Replace::Anything } else { Replace::Nothing };
        self.back_up_to(path.as_ref(), replace)
    }

    /// Like [`backup`](Self::backup), and a backup that is at `path` already is replaced once the new one is whole.
    /// Any other file is refused.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # std::env::set_current_dir(dir.path()).unwrap();
    /// # let db = mendb::Db::open("app.mendb")?;
    /// db.backup_replacing("latest.backup")?;
    /// db.backup_replacing("latest.backup")?;
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn backup_replacing(&self, path: impl AsRef<Path>) -> Result<BackupReport> {
        self.back_up_to(path.as_ref(), Replace::Backup)
    }

    fn back_up_to(&self, path: &Path, replace: Replace) -> Result<BackupReport> {
        self.check_process()?;
        let report = media::back_up(self.store(), &PartialBackup::create(path, replace)?)?;
        media::note_backup(self.store(), path)?;
        Ok(report)
    }
}

impl Options {
    /// Makes a new store at `path` from a backup, and closes it. The target is treated as by
    /// [`format`](Self::format), and may have another size than the old store. It is not touched if the backup or
    /// the archive is at fault. The new store has an id of its own and the old page size, and unless these
    /// options choose others, the old redundancy and compression.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # std::env::set_current_dir(dir.path()).unwrap();
    /// # mendb::Db::open("app.mendb")?.backup("app.backup")?;
    /// let report = mendb::Options::new().restore(&mendb::Restore::new("app.backup"), "new.mendb")?;
    /// assert!(report.lost.is_empty());
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn restore(&self, from: &Restore, path: impl AsRef<Path>) -> Result<RestoreReport> {
        let plan = from.plan()?;
        let (targets, made) = self.new_targets(path.as_ref())?;
        self.restore_on(plan, &targets, made)
    }

    pub(super) fn restore_on(&self, mut plan: Plan, targets: &Targets, made: Made) -> Result<RestoreReport> {
        let options = plan.options(self, targets);
        NewVolume::plan(&options, targets)?;
        if !targets.each().all(|target| made.has(&target.path)) {
            plan.verify(self)?;
        }
        let lost = plan.restore(targets, &options)?;
        if options.archive != ArchiveSetting::Keep {
            options.open_on(targets)?.close()?;
        }
        made.publish()?;
        Ok(RestoreReport { lsn: plan.end.0, time: plan.time.map(Timestamp::time), lost })
    }

    /// Gives the store at `survivor`, one device of a pair, the file or device `new` in place of the other. It
    /// serves reads and writes at once. The new device is filled in the background, also after a reopen;
    /// [`Db::scrub`] waits for that. The old device is refused from now on; if it still works, the pair is
    /// scrubbed first.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # std::env::set_current_dir(dir.path()).unwrap();
    /// mendb::Options::new().second("b.mendb").format("a.mendb")?.close()?;
    /// # std::fs::remove_file("a.mendb").unwrap();
    /// // The device with `a.mendb` has failed.
    /// let db = mendb::Options::new().replace("b.mendb", "c.mendb")?;
    /// db.scrub()?; // waits until `c.mendb` has everything
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn replace(&self, survivor: impl AsRef<Path>, new: impl AsRef<Path>) -> Result<Db> {
        let (survivor, new) = (survivor.as_ref(), new.as_ref());
        let mut made = Made::default();
        if self.read_only {
            return Err(Error::ReadOnly);
        }
        if is_same_file(survivor, new) {
            return Err(Error::PairMismatch {
                path: new.into(),
                reason: "it is the surviving device itself",
            });
        }
        let named = self.target(survivor)?;
        match self.read_label(named.clone()) {
            // The old device may have the only good copy of something, so it gets to mend this one first.
            Ok((volume, root)) if volume.missing().is_none() && root.media.new_device.is_none() => {
                if let Err(error) = self.open_volume(volume, root).and_then(|db| db.scrub()) {
                    tracing::warn!("the pair could not be scrubbed before the replacement: {error}");
                }
            }
            Err(Error::PairMismatch { path, .. }) if path != survivor => {}
            label => drop(label?),
        }
        let new = self.new_target(new, &mut made)?;
        self.replace_on(named, new, made)?.with_listener(survivor)
    }

    pub(super) fn replace_on(&self, named: Target, new: Target, made: Made) -> Result<Db> {
        let (alone, mut root) = Targets { named: named.clone(), other: None }.read_label()?;
        let side = alone.missing().ok_or(Error::NotPaired)?;
        if root.media.new_device.is_some_and(|device| device.side != side) {
            return Err(Error::PairMismatch {
                path: named.path,
                reason: "it is a new device that was never filled",
            });
        }
        // A survivor that does not open alone must keep its old partner.
        drop(Store::open(alone, root.clone(), self.clone().read_only(true))?);
        let format =
            FormatOptions { force: self.force, id: self.seed.map(u128::from), ..FormatOptions::default() };
        let volume = Volume::replace(named.backend.clone(), new.backend.clone(), &format).map_err(
            |error| match error {
                mendb_blockdev::Error::StaleHalf { .. } => Error::PairMismatch {
                    path: named.path.clone(),
                    reason: "it is older than the device that it would replace",
                },
                error => Error::device(error),
            },
        )?;
        let targets = Targets { named, other: Some(new) };
        root.media.pair = targets.pair_paths(volume.role());
        root.media.new_device = Some(NewDevice { side, next: StripeId(0) });
        volume.set_root(&root.encode()).map_err(Error::device)?;
        // A kill just before this leaves the survivor alone, ready for another `replace`.
        made.publish()?;
        let db = self.open_on(&targets)?;
        // A store of format 1 gets its second copies only by moving its pages.
        db.store().upgrade.run().map(|()| db)
    }

    /// Copies every row of the store at `source` that can still be read to a new store at `path`, which is made as
    /// by [`format`](Self::format), and closed. That includes rows beneath a lost branch page, and a store whose
    /// log is too damaged to open. `source` is never written. Here [`second`](Self::second) names its
    /// partner, and the new store has one device.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # std::env::set_current_dir(dir.path()).unwrap();
    /// # mendb::Db::open("damaged.mendb")?.close()?;
    /// let report = mendb::Options::new().salvage("damaged.mendb", "new.mendb")?;
    /// println!("{} rows saved, {} ranges missing", report.rows, report.missing.len());
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn salvage(&self, source: impl AsRef<Path>, path: impl AsRef<Path>) -> Result<SalvageReport> {
        let reading = Options { read_only: true, archive: ArchiveSetting::Keep, ..self.clone() };
        let named = reading.target(source.as_ref())?;
        let label = match reading.read_label(named.clone()) {
            Err(error @ Error::PairMismatch { .. }) => {
                tracing::warn!("only {} is read: {error}", named.path.display());
                Targets { named, other: None }.read_label()?
            }
            label => label?,
        };
        let (targets, made) = Options { second: None, ..self.clone() }.new_targets(path.as_ref())?;
        let report = self.salvage_on(label, &targets)?;
        made.publish()?;
        Ok(report)
    }

    pub(super) fn salvage_on(
        &self,
        (volume, root): (Volume, crate::maintenance::Root),
        targets: &Targets,
    ) -> Result<SalvageReport> {
        if root.media.unfinished {
            return Err(Error::Unfinished);
        }
        let (source, flushed) = Store::analyse(
            volume,
            root,
            Options { archive: ArchiveSetting::Keep, ..self.clone() },
            Some(Error::ReadOnly),
        )?;
        source.index.load_analysed()?;
        let log_cut_at = Some(source.log.end()).filter(|end| *end < flushed).map(|end| end.0);
        Ok(SalvageReport {
            log_cut_at,
            ..self.clone().page_size(source.pool.page_size).copy_into(&source, targets)?
        })
    }

    /// The new store says that it is unfinished until it has all rows.
    fn copy_into(&self, source: &Store, targets: &Targets) -> Result<SalvageReport> {
        let mut new = NewVolume::format(targets, self, Occupancy::default())?;
        new.media.unfinished = true;
        new.into_empty_store()?;
        let (volume, root) = targets.read_label()?;
        let db = &Db::start(Store::open(volume, root, Options { on_repair: None, ..self.clone() })?)?;
        let (report, open) = (&RefCell::new(SalvageReport::default()), &RefCell::new((db.begin()?, 0)));
        let commit = |mut tx: Transaction| {
            tx.set_durability(Durability::Relaxed);
            tx.commit()
        };
        let missing = media::copy_rows(source, |name, types| {
            report.borrow_mut().tables.push(name.into());
            let table = db.table_with_types(name, types)?;
            Ok(move |key: &[u8], value: &[u8]| {
                let (tx, bytes) = &mut *open.borrow_mut();
                tx.put(&table, key, value)?;
                report.borrow_mut().rows += 1;
                *bytes += key.len() + value.len() + 64;
                if *bytes >= COPY_BATCH {
                    commit(std::mem::replace(tx, db.begin()?))?;
                    // One that began before the commit would hold its log.
                    (*tx, *bytes) = (db.begin()?, 0);
                }
                Ok(())
            })
        })?;
        commit(open.replace((db.begin()?, 0)).0)?;
        db.clone().close()?;
        db.store().label.update(|root| root.media.unfinished = false)?;
        Ok(SalvageReport { missing, ..report.take() })
    }
}
