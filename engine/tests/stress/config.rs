//! The configurations, and what a supervisor tells its child.

use std::fmt;
use std::path::PathBuf;
use std::process::Command;
use std::str::FromStr;
use std::time::Duration;

use mendb::Options;

pub(crate) const MIB: u64 = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Config {
    pub name: &'static str,
    /// `None` for a file that grows.
    pub size: Option<u64>,
    pub damage: bool,
    pub kills: bool,
}

pub(crate) const CONFIGS: [Config; 8] = [
    Config { name: "64", size: Some(64 * MIB), damage: false, kills: false },
    Config { name: "64-damage-kills", size: Some(64 * MIB), damage: true, kills: true },
    Config { name: "256", size: Some(256 * MIB), damage: false, kills: false },
    Config { name: "256-kills", size: Some(256 * MIB), damage: false, kills: true },
    Config { name: "256-damage", size: Some(256 * MIB), damage: true, kills: false },
    Config { name: "growing", size: None, damage: false, kills: false },
    Config { name: "growing-damage", size: None, damage: true, kills: false },
    Config { name: "growing-damage-kills", size: None, damage: true, kills: true },
];

impl Config {
    pub(crate) fn is_smallest(&self) -> bool {
        self.size == Some(64 * MIB)
    }
}

/// One store's life.
#[derive(Clone, Debug)]
pub(crate) struct Run {
    pub config: &'static Config,
    pub seed: u64,
    pub dir: PathBuf,
    /// The work goes on at least this long.
    pub length: Duration,
}

impl Run {
    pub(crate) fn store(&self) -> PathBuf {
        self.dir.join("store")
    }

    /// The cache holds a small part of the rows. `force` lets a backup replace one that a kill left behind.
    pub(crate) fn options(&self) -> Options {
        Options::new().cache_size(MIB).create(false).force(true)
    }

    pub(crate) fn pass_to(&self, child: &mut Command) {
        child.env("MENDB_STRESS_CHILD_DIR", &self.dir);
        child.env("MENDB_STRESS_CHILD_MILLIS", self.length.as_millis().to_string());
        child.env("MENDB_STRESS_CONFIG", self.config.name);
        child.env("MENDB_STRESS_SEED", self.seed.to_string());
    }

    /// `None` in the supervisor.
    pub(crate) fn of_this_child() -> Option<Run> {
        let dir = variable("MENDB_STRESS_CHILD_DIR")?;
        let name: String = variable("MENDB_STRESS_CONFIG").unwrap();
        Some(Run {
            config: CONFIGS.iter().find(|config| config.name == name).unwrap(),
            seed: variable("MENDB_STRESS_SEED").unwrap(),
            dir,
            length: Duration::from_millis(variable("MENDB_STRESS_CHILD_MILLIS").unwrap()),
        })
    }
}

/// As the settings that repeat it.
impl fmt::Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "MENDB_STRESS_SEED={} MENDB_STRESS_CONFIG={}", self.seed, self.config.name)?;
        write!(f, " MENDB_STRESS_SECONDS={:.0}", self.length.as_secs_f64())
    }
}

pub(crate) fn variable<T: FromStr>(name: &str) -> Option<T> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name}={text} is not valid")))
}

/// Whether `MENDB_STRESS_WITHOUT` names this writer or job, to narrow a failure down.
pub(crate) fn is_left_out(name: &str) -> bool {
    variable::<String>("MENDB_STRESS_WITHOUT").is_some_and(|names| names.split(',').any(|left| left == name))
}
