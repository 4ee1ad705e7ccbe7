//! One store's life: open, work, lose power, and verify, over and over.

use std::ops::Range;
use std::sync::Arc;

use mendb::fault::Fault;
use mendb::inspect::Contents;
use mendb::{Db, Options, Structure, testing};
use mendb_blockdev::Backend;
use mendb_blockdev::sim::Simulator;

use crate::media::{Media, salvaged};
use crate::model::{Model, read_state};
use crate::workload::Workload;

const MIB: u64 = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Faults {
    PowerOnly,
    /// Also damage within one window at a time, with a scrub before the next.
    Device,
    /// Two devices, either of which may die, with backups and an archive.
    Media,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tally {
    pub cuts: u64,
    pub cuts_in_restart: u64,
    pub cuts_in_rollback: u64,
    /// Transactions and pages that restart found unfinished.
    pub losers: u64,
    pub redone: u64,
    /// Cuts after which a commit in doubt turned out one way or the other.
    pub doubtful_kept: u64,
    pub doubtful_dropped: u64,
    pub repairs: u64,
    pub retired: u64,
    /// Of the log.
    pub laps: u64,
    /// Lives in which writes stopped for want of a place to move a block to.
    pub cornered: u64,
    pub restores: u64,
    pub salvages: u64,
    pub replacements: u64,
    pub cuts_in_refill: u64,
    /// Of pages, by compactions that ended.
    pub moves: u64,
}

impl std::ops::AddAssign for Tally {
    fn add_assign(&mut self, other: Tally) {
        macro_rules! add { ($($field:ident),*) => { $(self.$field += other.$field;)* } }
        add!(
            cuts,
            cuts_in_restart,
            cuts_in_rollback,
            losers,
            redone,
            doubtful_kept,
            doubtful_dropped,
            repairs,
            retired,
            laps,
            cornered,
            restores,
            salvages,
            replacements,
            cuts_in_refill,
            moves
        );
    }
}

pub(crate) struct World {
    seed: u64,
    faults: Faults,
    device: Arc<Simulator>,
    media: Option<Media>,
    options: Options,
    model: Model,
    random: fastrand::Rng,
    /// Where damage may fall until the next whole scrub.
    window: Option<Range<u64>>,
    /// The windows so far.
    windows: u32,
    pub tally: Tally,
}

impl Drop for World {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("after {} cuts; replay with MENDB_SIM_SEED={}", self.tally.cuts, self.seed);
        }
    }
}

impl World {
    pub(crate) fn new(seed: u64, faults: Faults) -> World {
        let mut random = fastrand::Rng::with_seed(seed);
        let device = if random.bool() && faults != Faults::Media {
            Simulator::new(seed, 64 * MIB)
        } else {
            Simulator::file(seed)
        };
        let options = Options::new()
            .page_size([4, 4, 4, 4, 4, 8, 16, 64][random.usize(..8)] << 10)
            .cache_size([0, 0, MIB][random.usize(..3)])
            .backup_limit([0, 4, 16, 100][random.usize(..4)])
            .log_size(4 * MIB);
        let options = testing::recent_log(testing::seeded(options, seed), 0);
        let media = (faults == Faults::Media).then(|| Media::new(&device, seed));
        let db = match &media {
            Some(media) => testing::format_pair_on(
                device.clone(),
                media.partner.clone(),
                &options.clone().archive(media.archive()),
            ),
            None => testing::format_on(device.clone(), &options),
        };
        testing::kill(&db.unwrap());
        World {
            seed,
            faults,
            device,
            media,
            options,
            model: Model::default(),
            random,
            window: None,
            windows: 0,
            tally: Tally::default(),
        }
    }

    /// The same workload from here on, with other outcomes of a cut.
    pub(crate) fn fork(&self, seed: u64) -> World {
        let (device, options, model) = (self.device.fork(seed), self.options.clone(), self.model.clone());
        World {
            device,
            media: None,
            options,
            model,
            random: self.random.clone(),
            window: self.window.clone(),
            ..*self
        }
    }

    pub(crate) fn fingerprint(&self) -> (u64, u32) {
        (self.device.ops(), crc32fast::hash(&self.device.peek(0, 64 << 20)))
    }

    fn open(&self) -> mendb::Result<Db> {
        match &self.media {
            Some(media) => media.open(self.device.clone(), media.partner.clone(), &self.options),
            None => testing::open_on(self.device.clone(), &self.options),
        }
    }

    pub(crate) fn live_until_cut(&mut self) {
        let ios = [20, 150, 600, 1500][self.random.usize(..4)];
        self.device.cut_power_after(self.random.u64(..ios));
        self.live(|world, db| {
            if world.faults == Faults::Device {
                world.damage(&db)?;
            }
            let (close, chore_at) = (world.random.u8(..10) == 0, world.random.u32(..60));
            let mut workload = Workload::new(db.clone(), &mut world.model, &mut world.random);
            let result = (0..if close { 10 } else { 200 }).try_for_each(|step| {
                match &mut world.media {
                    _ if step != chore_at => {}
                    Some(media) if step % 3 > 0 => media.take_backup(&db)?,
                    _ => world.tally.moves += db.compact()?.moves,
                }
                workload.step()
            });
            world.tally.cuts_in_rollback += u64::from(workload.rolling_back);
            if !close {
                testing::kill(&db);
            }
            drop(workload);
            result?;
            db.close()
        });
    }

    /// A restart, a repair, commits, a rollback and reclaim. False if it ended before the cut.
    pub(crate) fn cut_during_short_workload(&mut self, io: u64) -> bool {
        self.device.cut_power_after(io);
        self.live(|world, db| {
            let page = *db.inspect_pages()?.last().expect("a page");
            let offset = db.inspect_page(page)?.offset;
            world.window = Some(offset..offset + 1);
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
        self.tally.cuts_in_restart += u64::from(!mirrored);
        let result = opened.and_then(|db| {
            let (pages, losers) = testing::backlog(&db);
            self.tally.redone += pages as u64;
            self.tally.losers += losers as u64;
            let result = work(self, db.clone());
            testing::kill(&db);
            result
        });
        let cut_short = self.device.is_off();
        if let Err(error) = result {
            assert!(
                cut_short || matches!(error, mendb::Error::ReadOnly) || self.is_cornered(&error),
                "failed with the power on: {error}"
            );
        }
        // Sometimes the process dies first, and the power goes while the next one starts.
        if self.random.u8(..8) == 0 {
            self.device.revive();
            self.device.cut_power_after(self.random.u64(..40));
            if let Ok(db) = self.open() {
                let _ = testing::step(&db);
                testing::kill(&db);
            }
        }
        self.device.restart();
        self.media.iter().for_each(|media| media.partner.restart());
        // The cut takes a device with it. Which one may decide a commit in doubt, so this comes before the look.
        if let Some(media) =
            self.media.as_mut().filter(|media| mirrored && !media.replacing && self.random.u8(..6) == 0)
        {
            media.lose_a_device(&mut self.device, &mut self.random);
            self.tally.replacements += 1;
        }
        self.tally.cuts += 1;
        self.verify();
        cut_short
    }

    /// On the smallest device, the blocks that earlier windows moved may leave no place that is far from them all
    /// and from this window. Writes may then stop, and nothing may be lost.
    fn is_cornered(&mut self, error: &mendb::Error) -> bool {
        let cornered = matches!(error, mendb::Error::NoSpares { .. })
            && self.windows > 1
            && self.device.io_mode().is_device;
        self.tally.cornered += u64::from(cornered);
        cornered
    }

    /// Looks at a copy, so that the next life meets the store just as the cut left it.
    fn verify(&mut self) {
        let read_only = self.random.u8(..4) == 0;
        let device = self.device.fork(self.seed);
        let options = self.options.clone().read_only(read_only);
        let db = match &self.media {
            // The copy must keep out of the original's archive.
            Some(media) => media.open(device.clone(), media.partner.fork(self.seed), &options.no_archive()),
            None => testing::open_on(device.clone(), &options),
        };
        let db = db.unwrap();
        let state = read_state(&db).unwrap();
        if !self.model.doubtful.is_empty() {
            *if state == self.model.visible {
                &mut self.tally.doubtful_dropped
            } else {
                &mut self.tally.doubtful_kept
            } += 1;
        }
        assert!(
            state == self.model.visible || self.model.doubtful.contains(&state),
            "a commit was lost, or part of one shows"
        );
        self.model = Model { visible: state, doubtful: Vec::new() };
        if let Some(media) = &mut self.media {
            media.replacing = db.health().pair.unwrap().rebuilt.is_some();
            self.tally.cuts_in_refill += u64::from(media.replacing);
            if media.replacing && db.health().writes_stopped.is_some() {
                return;
            }
            while media.replacing && testing::step(&db).unwrap() {}
        } else if self.random.u8(..25) == 0 {
            assert!(salvaged(self.device.fork(self.seed), self.seed) == self.model.visible);
            self.tally.salvages += 1;
        }

        if self.window.is_some() && !read_only {
            // Once with the faults at work, and once more for what they did to the scrub's own writes.
            let scrubbed = db.scrub();
            assert!(scrubbed.as_ref().err().is_none_or(|error| self.is_cornered(error)), "{scrubbed:?}");
            device.heal();
            db.scrub().unwrap();
        }
        let report = db.check().unwrap();

        let excused = |problem: &mendb::Problem| match (read_only, problem.structure) {
            // A cut leaves labels, and the end of the log, with one copy behind, until the store is opened to write.
            (true, Structure::Label | Structure::Log) => true,
            (true, _) => problem.kind == mendb::ProblemKind::Damaged && self.window.is_some(),
            (false, _) => false,
        };
        assert!(report.lost.is_empty() && report.problems.iter().all(excused), "{report:?}");
        assert!(
            self.faults == Faults::Device || db.health().retired_blocks == 0,
            "a power cut retired a block"
        );
        testing::kill(&db);
    }

    /// Ends the damage in one window with a scrub, or adds to it.
    fn damage(&mut self, db: &Db) -> mendb::Result<()> {
        if self.window.is_some() && self.random.u8(..3) == 0 {
            self.device.heal();
            assert!(db.scrub()?.lost.is_empty());
            self.window = None;
            return Ok(());
        }
        let mut used = db.inspect_map()?.extents;
        used.retain(|(_, contents)| *contents != Contents::Free);
        let random = &mut self.random;
        let window = self.window.get_or_insert_with(|| {
            self.windows += 1;
            let start = used[random.usize(..used.len())].0.start.saturating_sub(random.u64(..8 * MIB));
            start..start + 16 * MIB
        });
        used.retain(|(range, _)| window.contains(&range.start));
        for _ in 0..3 {
            let Some((range, _)) = random.choice(&used) else { break };
            let start = (range.start + if random.bool() { 0 } else { random.u64(..range.end - range.start) })
                .min(window.end - 1);
            let bytes = start..(start + (1 << random.u8(..20))).min(window.end);
            match random.u8(..6) {
                0 => self.device.fail_reads(bytes),
                1 => self.device.fail_writes(bytes),
                2 => self.device.drop_writes(bytes),
                3 => self.device.fail_reads_once(bytes),
                fill => self.device.poke(start, &vec![(fill - 4) * 0x5a; (bytes.end - start) as usize]),
            }
        }
        Ok(())
    }

    /// Drops every table. What is still allocated then has leaked.
    pub(crate) fn finish(&mut self) {
        self.device.heal();
        let db = self.open().unwrap();
        db.clone().close().unwrap();
        if let Some(state) = self.media.as_ref().and_then(|media| media.restored(self.random.u64(..))) {
            assert!(state == self.model.visible, "the restored store differs");
            self.tally.restores += 1;
        }
        db.table_names().unwrap().iter().for_each(|name| assert!(db.drop_table(name).unwrap()));
        db.scrub().map(|report| assert_eq!(report.freed_pages, 0)).unwrap();
        db.clone().close().unwrap();
        assert_eq!(db.inspect_pages().unwrap().len(), 3, "only the built-in roots are left");
        let health = db.health();
        self.tally += Tally {
            repairs: health.repairs.total,
            retired: health.retired_blocks,
            laps: health.log.end_lsn / health.log.size,
            ..Tally::default()
        };
    }
}
