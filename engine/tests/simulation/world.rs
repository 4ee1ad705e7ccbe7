//! One store's life: open, work, lose power, and verify, over and over.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use mendb::fault::Fault;
use mendb::{Compression, Db, Error, Options, Redundancy, testing};
use mendb_blockdev::Backend;
use mendb_blockdev::sim::Simulator;

use crate::damage::window_around;
use crate::fixtures;
use crate::media::Media;
use crate::model::{Model, read_state};
use crate::plan::{Faults, Plan, Start};
use crate::tally::{Event, StripeWatch, Tally};
use crate::workload::Workload;

pub(crate) const MIB: u64 = 1 << 20;

pub(crate) struct World {
    pub plan: Plan,
    pub device: Arc<Simulator>,
    pub media: Option<Media>,
    pub options: Options,
    /// Each open asks for stripes of its own width, up to this many zones.
    max_zones: usize,
    pub model: Model,
    pub random: fastrand::Rng,
    /// Where damage may fall until the next whole scrub.
    pub window: Option<Range<u64>>,
    /// The windows so far.
    pub windows: u32,
    /// The last open found pages of format 1.
    is_upgrading: bool,
    pub stripes: StripeWatch,
    pub tally: Tally,
    /// Of the store and of its copies.
    repairs: Arc<Mutex<Tally>>,
}

impl Drop for World {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let (plan, cuts) = (self.plan, self.tally.count(Event::Cut));
            eprintln!(
                "{plan:?} after {cuts} cuts; replay with MENDB_SIM_SEED={} MENDB_SIM_CUTS=1",
                plan.seed
            );
        }
    }
}

fn random_options(plan: Plan, random: &mut fastrand::Rng) -> Options {
    let is_mirrored = plan.faults == Faults::Media || random.u8(..6) == 0;
    let options = Options::new()
        .page_size([4, 4, 4, 4, 4, 8, 16, 64][random.usize(..8)] << 10)
        .cache_size([0, 0, MIB][random.usize(..3)])
        .backup_limit([0, 4, 16, 100][random.usize(..4)])
        .redundancy(if is_mirrored { Redundancy::Mirror } else { Redundancy::Parity })
        .compression(if random.u8(..4) == 0 { Compression::None } else { Compression::Lz4 })
        // The largest log leaves the fewest zones to be filled.
        .log_size(if plan.start == Start::FullDevice { 16 * MIB } else { 4 * MIB });
    let options = if random.u8(..4) == 0 { options } else { testing::small_thresholds(options) };
    testing::recent_log(testing::seeded(options, plan.seed), 0)
}

impl World {
    pub(crate) fn new(plan: Plan) -> World {
        let mut random = fastrand::Rng::with_seed(plan.seed);
        let is_paired = plan.faults == Faults::Media;
        let max_zones = match plan.start {
            Start::FullDevice | Start::Format1(_) => [1, 3][random.usize(..2)],
            Start::Device | Start::File | Start::NextFitFile => [1, 4, 9, 9][random.usize(..4)],
        };
        let new_device = || match plan.start {
            Start::Device if max_zones > 1 && !is_paired => {
                Simulator::new(plan.seed, (64 + 32 * max_zones as u64) * MIB)
            }
            Start::Device | Start::FullDevice => Simulator::new(plan.seed, 64 * MIB),
            Start::File | Start::NextFitFile => Simulator::file(plan.seed),
            Start::Format1(name) => fixtures::format_1(name, plan.seed),
        };
        let device = new_device();
        if plan.start == Start::NextFitFile {
            device.set_next_fit(true);
        }
        let media = is_paired.then(|| match plan.start {
            Start::Format1(_) => Media::new(&device, fixtures::format_1("second", plan.seed)),
            _ => Media::new(&device, new_device()),
        });
        let repairs = Arc::<Mutex<Tally>>::default();
        let counter = repairs.clone();
        let options = random_options(plan, &mut random)
            .on_repair(move |repair| counter.lock().unwrap().note(Event::Repair(repair.source)));
        let options = match &media {
            Some(media) => options.archive(media.archive()).force(true),
            None => options.no_archive(),
        };
        let mut world = World {
            plan,
            device,
            media,
            options,
            max_zones,
            model: Model::default(),
            random,
            window: None,
            windows: 0,
            is_upgrading: matches!(plan.start, Start::Format1(_)),
            stripes: StripeWatch::default(),
            tally: Tally::default(),
            repairs,
        };
        if world.is_upgrading {
            world.adopt()
        } else {
            world.format()
        }
        world
    }

    fn format(&mut self) {
        let (device, options) =
            (self.device.clone(), testing::stripe_zones(self.options.clone(), self.max_zones));
        let db = match &self.media {
            Some(media) => testing::format_pair_on(device, media.partner.clone(), &options),
            None => testing::format_on(device, &options),
        };
        let db = db.unwrap();
        if self.plan.start == Start::FullDevice {
            Workload::new(db.clone(), &mut self.model, &mut self.random).fill().unwrap();
            self.tally.note(Event::Full);
        }
        testing::kill(&db);
    }

    /// Takes a store of format 1 as it is, with its rows and its damage.
    fn adopt(&mut self) {
        let db = self.open_with(&self.options.clone().read_only(true)).unwrap();
        self.model.visible = read_state(&db).unwrap();
        let problems = db.check().unwrap().problems;
        let damaged = problems.iter().find(|problem| problem.page.is_some());
        self.window = damaged.map(|problem| window_around(problem.offset, &mut self.random));
        self.windows = u32::from(self.window.is_some() || db.health().retired_blocks > 0);
    }

    /// The same workload from here on, with other outcomes of a cut.
    pub(crate) fn fork(&self, seed: u64) -> World {
        World {
            device: self.device.fork(seed),
            media: None,
            options: self.options.clone(),
            model: self.model.clone(),
            random: self.random.clone(),
            window: self.window.clone(),
            stripes: self.stripes.clone(),
            tally: self.tally.clone(),
            repairs: self.repairs.clone(),
            ..*self
        }
    }

    pub(crate) fn fingerprint(&self) -> (u64, u32) {
        (self.device.ops(), crc32fast::hash(&self.device.peek(0, 64 << 20)))
    }

    fn open_with(&self, options: &Options) -> mendb::Result<Db> {
        match &self.media {
            Some(media) => media.open(self.device.clone(), media.partner.clone(), options),
            None => testing::open_on(self.device.clone(), options),
        }
    }

    fn open(&mut self) -> mendb::Result<Db> {
        let options = match self.max_zones {
            // The store chooses.
            1 => self.options.clone(),
            max_zones => testing::stripe_zones(self.options.clone(), self.random.usize(1..=max_zones)),
        };
        self.open_with(&options)
    }

    pub(crate) fn live_until_cut(&mut self) {
        // Filling a new device takes more I/Os than most cuts leave, and a pair has other things to go through.
        if self.media.as_ref().is_some_and(|media| media.replacing) && self.random.u8(..3) == 0 {
            let db = self.open().unwrap();
            db.scrub().unwrap();
            testing::kill(&db);
        }
        let ios = if self.is_upgrading { [50, 50, 100, 300] } else { [30, 200, 700, 1500] };
        let ios = ios[self.random.usize(..4)];
        self.device.cut_power_after(self.random.u64(..ios));
        self.live(|world, db| {
            if world.plan.faults == Faults::Device {
                world.damage(&db)?;
            }
            world.work(db)
        });
    }

    fn work(&mut self, db: Db) -> mendb::Result<()> {
        let (closes, chore_at) =
            (self.random.u8(..6) == 0, self.random.u32(..if self.media.is_some() { 20 } else { 40 }));
        let mut workload = Workload::new(db.clone(), &mut self.model, &mut self.random);
        workload.may_be_full = self.plan.start == Start::FullDevice;
        let written_before = db.health().io_stats.bytes_written;
        let result = (0..if closes { 10 } else { 200 }).try_for_each(|step| {
            if step == 0 && workload.may_be_full && workload.random.bool() {
                workload.fill()?;
            }
            if step != chore_at {
                return workload.step();
            }
            // Some calls have too few I/Os for many cuts to meet them by chance.
            let cut_soon = |random: &mut fastrand::Rng| {
                if !self.device.is_off() {
                    self.device.cut_power_after(random.u64(..4));
                }
            };
            match (&mut self.media, workload.random.u8(..8)) {
                (Some(media), 0..4) => media.take_backup(&db),
                (Some(_), 4..7) => {
                    // With no page to write, a checkpoint is a piece of the archive and then the label.
                    workload.write_and_evict()?;
                    workload.commit()?;
                    db.sync()?;
                    cut_soon(workload.random);
                    db.checkpoint()
                }
                (None, 0) => {
                    workload.write_and_evict()?;
                    cut_soon(workload.random);
                    workload.rollback()
                }
                _ => db.compact().map(|report| self.tally.add(Event::Move, report.moves)),
            }
        });
        self.tally.add(Event::CutInRollback, workload.rolling_back);
        self.tally.add(Event::Full, workload.refusals);
        if self.is_upgrading && result.is_err() {
            // Without a backup, nothing but the upgrade writes to a store of format 1.
            let health = db.health();
            let has_begun = self.media.is_none() && health.io_stats.bytes_written > written_before;
            self.tally.add(Event::CutInUpgrade, has_begun && health.format_version == 1);
            self.tally.add(
                Event::CutAmongOldZones,
                health.format_version == 2 && testing::cleaning(&db).old_zones > 0,
            );
        }
        if !closes {
            testing::kill(&db);
        }
        drop(workload);
        result?;
        if closes { db.close() } else { Ok(()) }
    }

    /// A restart, a repair, commits, a rollback and reclaim. False if it ended before the cut.
    pub(crate) fn cut_during_short_workload(&mut self, io: u64) -> bool {
        self.device.cut_power_after(io);
        self.live(|world, db| {
            let page = *db.inspect_pages()?.last().expect("a page");
            // Its place is known only once it has been written, and the cut may come before that.
            world.window = Some(0..u64::MAX);
            db.inject(page, Fault::Garbage, 1)?;
            db.inspect_page(page)?;
            testing::step(&db)?;
            let mut workload = Workload::new(db.clone(), &mut world.model, &mut world.random);
            let steps = [
                Workload::write,
                Workload::commit,
                Workload::write,
                Workload::write,
                Workload::rollback,
                Workload::commit,
            ];
            let result = steps.repeat(2).into_iter().try_for_each(|step| match step(&mut workload) {
                Err(mendb::Error::Conflict { .. }) => Ok(()),
                result => result,
            });
            result.and_then(|()| testing::reclaim(&db))
        })
    }

    /// Opens the store, works, cuts the power if it is still on, and verifies. True if the work was cut short.
    fn live(&mut self, work: impl FnOnce(&mut World, Db) -> mendb::Result<()>) -> bool {
        let opened = self.open();
        // Until an open has ended, a commit that was in doubt may be on one device only.
        let mirrored = !self.device.is_off();
        self.tally.add(Event::CutInRestart, !mirrored);
        let mut has_cleaned = false;
        let result = opened.and_then(|db| {
            let (pages, losers) = testing::backlog(&db);
            self.tally.add(Event::Redone, pages as u64);
            self.tally.add(Event::Loser, losers as u64);
            let mut result = Ok(());
            let done = mendb::measure_work(|| result = work(self, db.clone()));
            self.tally.add(Event::Graft, done.grafts);
            self.tally.add(Event::LeafPastTheCache, done.leaves_past_the_cache);
            self.tally.add(Event::Prewrite, done.prewrites);
            self.tally.add(Event::LastBlockInPlace, done.last_blocks_in_place);
            self.tally.add(Event::LastBlockMoved, done.last_blocks_moved);
            testing::kill(&db);
            let cleaning = testing::cleaning(&db);
            has_cleaned = cleaning.begun > 0;
            // In a full store, a cleaning may also have been given up.
            let is_unfinished = cleaning.begun > cleaning.freed && self.plan.start != Start::FullDevice;
            self.tally.add(Event::CutInCleaning, is_unfinished && self.device.is_off());
            if self.is_upgrading && cleaning.old_zones == 0 && db.health().format_version == 2 {
                self.is_upgrading = false;
                self.tally.note(Event::Upgraded);
            }
            result
        });
        let cut_short = self.device.is_off();
        if let Err(error) = result {
            assert!(cut_short || self.is_cornered(&error), "failed with the power on: {error}");
        }
        // Sometimes the process dies first, and the power goes while the next one starts.
        if self.random.u8(..8) == 0 {
            self.device.revive();
            self.device.cut_power_after(self.random.u64(..40));
            if let Ok(db) = self.open() {
                let _ = testing::step(&db);
                testing::kill(&db);
                has_cleaned |= testing::cleaning(&db).begun > 0;
            }
        }
        self.device.restart();
        if let Some(media) = &mut self.media {
            media.partner.restart();
            // The cut takes a device with it. Which one may decide a commit in doubt, so this comes before the look.
            if mirrored && !media.replacing && self.random.u8(..6) == 0 {
                media.lose_a_device(&mut self.device, &mut self.random);
                self.tally.note(Event::Replacement);
            }
            media.cut_files(&self.device, &mut self.random, &mut self.tally);
        }
        self.tally.note(Event::Cut);
        self.tally.add(Event::CutAtWork, cut_short);
        self.tally.add(Event::CutWithDamage, self.window.is_some());
        self.verify(has_cleaned);
        cut_short
    }

    /// On the smallest device, the blocks that earlier windows moved may leave no place that is far from them all
    /// and from this window, and a full one may have no place at all. Writes may then stop, and nothing may be lost.
    pub(crate) fn is_cornered(&mut self, error: &Error) -> bool {
        let is_smallest = self.device.io_mode().is_device && self.device.size() == 64 * MIB;
        let cornered = matches!(error, Error::NoSpares { .. })
            && is_smallest
            && self.windows > u32::from(self.plan.start != Start::FullDevice);
        self.tally.add(Event::Cornered, cornered);
        cornered
    }

    /// Drops every table. What is still allocated then has leaked.
    pub(crate) fn finish(&mut self) -> Tally {
        self.device.heal();
        let db = self.open().unwrap();
        db.clone().close().unwrap();
        if let Some(state) = self.media.as_ref().and_then(|media| media.restored(self.random.u64(..))) {
            assert!(state == self.model.visible, "the restored store differs");
            self.tally.note(Event::Restore);
        }
        db.table_names().unwrap().iter().for_each(|name| assert!(db.drop_table(name).unwrap()));
        db.scrub().map(|report| assert_eq!(report.freed_pages, 0)).unwrap();
        db.clone().close().unwrap();
        assert_eq!(db.inspect_pages().unwrap().len(), 3, "only the built-in roots are left");
        assert_eq!(testing::cleaning(&db).old_zones, 0);
        let health = db.health();
        if !matches!(self.plan.start, Start::Format1(_)) {
            self.tally.add(Event::Retired, health.retired_blocks);
            self.tally.add(Event::Lap, health.log.end_lsn / health.log.target);
        }
        self.tally.merge(&self.repairs.lock().unwrap());
        self.tally.clone()
    }
}
