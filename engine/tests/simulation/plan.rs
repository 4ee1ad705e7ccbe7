//! What kind of life each seed has. The kinds come again after a [`ROUND`] of seeds.

pub(crate) const ROUND: u64 = 32;

/// Those of one device. `store/upgrade.rs` has the two that are too large to be read after every cut.
const FIXTURES: [&str; 7] = ["torn", "crashed", "clean", "stale", "archived", "retired", "pages-64k"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Faults {
    PowerOnly,
    /// Also damage within one window at a time, with a scrub before the next.
    Device,
    /// Two devices, either of which may die, with backups and an archive.
    Media,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Start {
    Device,
    /// The smallest device, filled until it refuses a write.
    FullDevice,
    /// It grows, and gets holes.
    File,
    /// The same, where a refilled hole lies next to whatever was allocated last.
    NextFitFile,
    /// A fixture, which has a partner if the faults need one.
    Format1(&'static str),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Plan {
    pub seed: u64,
    pub faults: Faults,
    pub start: Start,
}

impl Plan {
    pub(crate) fn of(seed: u64) -> Plan {
        let faults = [Faults::PowerOnly, Faults::Device, Faults::Media, Faults::Device][seed as usize % 4];
        let start = match seed / 4 % 8 {
            0 => Start::Device,
            2 => Start::File,
            4 => Start::NextFitFile,
            // A pair takes four times as much to fill.
            6 if faults == Faults::Media && seed / ROUND % 8 < 7 => Start::File,
            6 => Start::FullDevice,
            _ if faults == Faults::Media => Start::Format1("first"),
            _ => Start::Format1(FIXTURES[(seed / 8 * 3 + seed % 4) as usize % FIXTURES.len()]),
        };
        Plan { seed, faults, start }
    }

    pub(crate) fn cuts(self) -> u64 {
        match self.start {
            Start::Format1(_) => 10,
            Start::FullDevice => 15,
            // So that half of all cuts come while some window is damaged.
            _ if self.faults == Faults::Device => 95,
            Start::Device | Start::File | Start::NextFitFile => 40,
        }
    }
}
