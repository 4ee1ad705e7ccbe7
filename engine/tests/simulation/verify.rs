//! What must hold after a cut. It looks at copies, so that the next life meets the store just as the cut left it.

use std::sync::Arc;

use mendb::{Db, Options, Structure, testing};
use mendb_blockdev::sim::Simulator;

use crate::damage::lose_a_window;
use crate::media::salvaged;
use crate::model::{Model, read_state};
use crate::tally::Event;
use crate::world::World;

impl World {
    pub(crate) fn verify(&mut self, has_cleaned: bool) {
        let seed = self.plan.seed;
        let read_only = self.random.u8(..4) == 0;
        let device = self.device.fork(seed);
        // The copy must keep out of the original's archive.
        let options = self.options.clone().read_only(read_only).no_archive();
        let db = match &self.media {
            Some(media) => media.open(device.clone(), media.partner.fork(seed), &options),
            None => testing::open_on(device.clone(), &options),
        };
        let db = db.unwrap();
        self.compare_rows(&db);
        let health = db.health();
        self.tally.add(Event::Holes, health.allocated < health.size);
        self.tally.add(Event::Dictionary, testing::has_dictionary(&db));
        self.stripes.look(db.inspect_map().unwrap().stripes, has_cleaned, &mut self.tally);
        if let Some(media) = &mut self.media {
            media.replacing = health.pair.unwrap().rebuilt.is_some();
            self.tally.add(Event::CutInRefill, media.replacing);
            if media.replacing && health.writes_stopped.is_some() {
                return;
            }
            if media.replacing {
                db.scrub().unwrap();
            } else if self.random.u8(..8) == 0 {
                let state = media.without_its_stripes(&self.device, &self.options);
                assert!(state.is_none_or(|state| state == self.model.visible), "the backup gives other rows");
            }
        } else if self.random.u8(..25) == 0 {
            assert!(salvaged(self.device.fork(seed), seed) == self.model.visible);
            self.tally.note(Event::Salvage);
        }

        if self.window.is_some() && !read_only {
            // Once with the faults at work, and once more for what they did to the scrub's own writes.
            let scrubbed = db.scrub();
            assert!(scrubbed.as_ref().err().is_none_or(|error| self.is_cornered(error)), "{scrubbed:?}");
            device.heal();
            db.scrub().unwrap();
        }
        self.check(&db, read_only);
        let is_spread = db.health().placement_warning.is_none();
        testing::kill(&db);
        if self.media.is_none() && !read_only && is_spread && self.random.u8(..6) == 0 {
            self.read_without_a_window(device, &options);
        }
    }

    fn compare_rows(&mut self, db: &Db) {
        let state = read_state(db).unwrap();
        if !self.model.doubtful.is_empty() {
            let outcome =
                if state == self.model.visible { Event::DoubtfulDropped } else { Event::DoubtfulKept };
            self.tally.note(outcome);
        }
        assert!(
            state == self.model.visible || self.model.doubtful.contains(&state),
            "a commit was lost, or part of one shows"
        );
        self.model = Model { visible: state, doubtful: Vec::new() };
    }

    fn check(&self, db: &Db, read_only: bool) {
        let report = db.check().unwrap();
        let excused = |problem: &mendb::Problem| match (read_only, problem.structure) {
            // A cut leaves labels, and the end of the log, with one copy behind, until the store is opened to write.
            (true, Structure::Label | Structure::Log) => true,
            // A retirement may bring a stripe's blocks too close together, until the scrub has it cleaned.
            (true, Structure::Stripe) if problem.cause.is_none() => self.window.is_some(),
            (true, _) => problem.kind == mendb::ProblemKind::Damaged && self.window.is_some(),
            (false, _) => false,
        };
        let problems = Vec::from_iter(report.problems.iter().filter(|problem| !excused(problem)).take(5));
        assert!(
            report.lost.is_empty() && problems.is_empty(),
            "read-only: {read_only}, {problems:?} {:?}",
            report.lost
        );
        assert!(self.windows > 0 || db.health().retired_blocks == 0, "a power cut retired a block");
    }

    /// The store on `device` has been opened to write, and has no damage left.
    fn read_without_a_window(&mut self, device: Arc<Simulator>, options: &Options) {
        lose_a_window(&device, &mut self.random);
        let db = testing::open_on(device, &options.clone().read_only(true)).unwrap();
        assert!(read_state(&db).unwrap() == self.model.visible, "a window took rows with it");
        self.tally.note(Event::WindowLost);
    }
}
