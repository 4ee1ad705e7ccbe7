//! One store's life: open, work, lose power, and verify, over and over.

use std::ops::Range;
use std::sync::Arc;

use mendb::fault::Fault;
use mendb::inspect::Contents;
use mendb::{Db, Options, Structure, testing};
use mendb_blockdev::sim::Simulator;

use crate::model::{Model, read_state};
use crate::workload::Workload;

const MIB: u64 = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Faults {
    PowerOnly,
    /// Also damage within one window at a time, with a scrub before the next.
    Device,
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
            laps
        );
    }
}

pub(crate) struct World {
    seed: u64,
    faults: Faults,
    device: Arc<Simulator>,
    options: Options,
    model: Model,
    random: fastrand::Rng,
    /// Where damage may fall until the next whole scrub.
    window: Option<Range<u64>>,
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
        let device = if random.bool() { Simulator::new(seed, 64 * MIB) } else { Simulator::file(seed) };
        let options = Options::new()
            .page_size([4, 4, 4, 4, 4, 8, 16, 64][random.usize(..8)] << 10)
            .cache_size([0, 0, MIB][random.usize(..3)])
            .backup_limit([0, 4, 16, 100][random.usize(..4)])
            .log_size(4 * MIB);
        let options = testing::recent_log(testing::seeded(options, seed), 0);
        testing::kill(&testing::format_on(device.clone(), &options).unwrap());
        World {
            seed,
            faults,
            device,
            options,
            model: Model::default(),
            random,
            window: None,
            tally: Tally::default(),
        }
    }

    /// The same workload from here on, with other outcomes of a cut.
    pub(crate) fn fork(&self, seed: u64) -> World {
        let (device, options, model) = (self.device.fork(seed), self.options.clone(), self.model.clone());
        World { device, options, model, random: self.random.clone(), window: self.window.clone(), ..*self }
    }

    pub(crate) fn fingerprint(&self) -> (u64, u32) {
        (self.device.ops(), crc32fast::hash(&self.device.peek(0, 64 << 20)))
    }

    pub(crate) fn live_until_cut(&mut self) {
        let ios = [20, 150, 600, 1500][self.random.usize(..4)];
        self.device.cut_power_after(self.random.u64(..ios));
        self.live(|world, db| {
            if world.faults == Faults::Device {
                world.damage(&db)?;
            }
            let close = world.random.u8(..10) == 0;
            let mut workload = Workload::new(db.clone(), &mut world.model, &mut world.random);
            let result = (0..if close { 10 } else { 200 }).try_for_each(|_| workload.step());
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
        let opened = testing::open_on(self.device.clone(), &self.options);
        self.tally.cuts_in_restart += u64::from(self.device.is_off());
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
                cut_short || matches!(error, mendb::Error::ReadOnly),
                "failed with the power on: {error}"
            );
        }
        // Sometimes the process dies first, and the power goes while the next one starts.
        if self.random.u8(..8) == 0 {
            self.device.revive();
            self.device.cut_power_after(self.random.u64(..40));
            if let Ok(db) = testing::open_on(self.device.clone(), &self.options) {
                let _ = testing::step(&db);
                testing::kill(&db);
            }
        }
        self.device.restart();
        self.tally.cuts += 1;
        self.verify();
        cut_short
    }

    /// Looks at a copy, so that the next life meets the store just as the cut left it.
    fn verify(&mut self) {
        let read_only = self.random.u8(..4) == 0;
        let device = self.device.fork(self.seed);
        let db = testing::open_on(device.clone(), &self.options.clone().read_only(read_only)).unwrap();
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

        if self.window.is_some() && !read_only {
            // Once with the faults at work, and once more for what they did to the scrub's own writes.
            db.scrub().unwrap();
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
        let db = testing::open_on(self.device.clone(), &self.options).unwrap();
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
