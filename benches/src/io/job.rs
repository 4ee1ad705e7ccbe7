//! What fio's options mean for one thread.

use std::path::PathBuf;
use std::time::Duration;

use mendb_blockdev::{BLOCK, BackendKind, ZONE_BYTES};

use super::options::{Section, Setting, size, time};

/// Options that only tune fio or its output.
const IGNORED: &[&str] = &[
    "description",
    "thread",
    "fixedbufs",
    "registerfiles",
    "randrepeat",
    "randseed",
    "invalidate",
    "eta",
    "iodepth_batch",
    "iodepth_batch_submit",
    "iodepth_batch_complete_min",
    "iodepth_batch_complete_max",
];

/// Sizes and offsets stay under the largest volume, so that their sums cannot overflow.
const MAX_BYTES: u64 = 1 << 48;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Order {
    Sequential,
    /// Each block once, then again.
    Shuffled,
    Uniform,
    Zipf(f64),
    Pareto(f64),
}

/// One thread's work. A section with `numjobs` gives that many.
#[derive(Clone, Debug)]
pub(super) struct Job {
    pub name: String,
    pub filename: PathBuf,
    pub rw: String,
    pub read_percent: u8,
    pub order: Order,
    pub bs: u64,
    pub iodepth: usize,
    pub size: Option<u64>,
    pub offset: u64,
    pub runtime: Option<Duration>,
    pub ramp_time: Duration,
    pub time_based: bool,
    pub backend: BackendKind,
    /// Writes between flushes; zero for none.
    pub sync_every: u64,
    /// It starts a new group, once all jobs before it have ended.
    pub stonewall: bool,
    pub group_reporting: bool,
    pub settings: Vec<Setting>,
}

/// fio's defaults.
impl Default for Job {
    fn default() -> Job {
        Job {
            name: String::new(),
            filename: PathBuf::new(),
            rw: "read".into(),
            read_percent: 50,
            order: Order::Shuffled,
            bs: 4096,
            iodepth: 1,
            size: None,
            offset: 0,
            runtime: None,
            ramp_time: Duration::ZERO,
            time_based: false,
            backend: BackendKind::Sync,
            sync_every: 0,
            stonewall: false,
            group_reporting: false,
            settings: Vec::new(),
        }
    }
}

impl Setting {
    pub(super) fn expected(&self, what: &str) -> String {
        format!("{}={}: expected {what}", self.name, self.value)
    }

    fn number(&self, what: &str, is_valid: impl Fn(u64) -> bool) -> Result<u64, String> {
        match size(&self.value) {
            Some(number) if is_valid(number) => Ok(number),
            _ => Err(self.expected(what)),
        }
    }

    fn count(&self, max: u64) -> Result<usize, String> {
        Ok(self.number(&format!("a number from 1 to {max}"), |count| (1..=max).contains(&count))? as usize)
    }

    fn percent(&self) -> Result<u8, String> {
        Ok(self.number("0 to 100", |share| share <= 100)? as u8)
    }

    fn flag(&self) -> Result<bool, String> {
        match self.value.as_str() {
            "0" => Ok(false),
            "1" | "" => Ok(true),
            _ => Err(self.expected("0 or 1")),
        }
    }

    fn time(&self) -> Result<Duration, String> {
        time(&self.value).ok_or_else(|| self.expected("a time such as 10s"))
    }

    /// fio reads a colon as a list of paths.
    fn path(&self, what: &str) -> Result<PathBuf, String> {
        if self.value.contains(':') { Err(self.expected(what)) } else { Ok(PathBuf::from(&self.value)) }
    }

    fn engine(&self) -> Result<BackendKind, String> {
        match self.value.as_str() {
            "io_uring" | "libaio" => Ok(BackendKind::Uring),
            "psync" | "sync" | "pvsync" | "pvsync2" => Ok(BackendKind::Sync),
            _ => Err(self.expected("io_uring, libaio or psync")),
        }
    }

    /// `None` where no block is favoured.
    fn skew(&self) -> Result<Option<Order>, String> {
        let (kind, parameter) = self.value.split_once(':').unwrap_or((&self.value, ""));
        match (kind, parameter.parse::<f64>()) {
            ("random", _) if parameter.is_empty() => Ok(None),
            ("zipf", Ok(theta)) if theta > 0.0 && theta != 1.0 && theta.is_finite() => {
                Ok(Some(Order::Zipf(theta)))
            }
            ("pareto", Ok(h)) if h > 0.0 && h < 1.0 => Ok(Some(Order::Pareto(h))),
            _ => Err(self.expected("random, zipf:THETA or pareto:H")),
        }
    }
}

impl Job {
    /// The threads of one section.
    pub(super) fn all_of(section: Section) -> Result<Vec<Job>, String> {
        let mut job = Job::default();
        let mut directory = PathBuf::new();
        let mut numjobs = 1;
        let mut skew = None;
        for setting in &section.settings {
            match setting.name.as_str() {
                "directory" => directory = setting.path("one directory")?,
                "numjobs" => numjobs = setting.count(1024)?,
                "random_distribution" => skew = setting.skew()?,
                _ => job.set(setting)?,
            }
        }
        job.settings = section.settings;
        job.apply_rw(skew)?;
        if job.time_based && job.runtime.is_none() {
            return Err("time_based needs a runtime".into());
        }
        if job.size.is_some_and(|size| size < job.bs) || !job.offset.is_multiple_of(job.bs) {
            return Err("size must be at least bs, and offset a multiple of it".into());
        }

        let thread = |number: usize| {
            // Threads share a file only if it is named. Otherwise each has its own.
            let filename = if job.filename.as_os_str().is_empty() {
                directory.join(format!("{}.{number}.0", section.title))
            } else {
                directory.join(&job.filename)
            };
            Job { filename, stonewall: job.stonewall && number == 0, ..job.clone() }
        };
        Ok((0..numjobs).map(thread).collect())
    }

    fn set(&mut self, setting: &Setting) -> Result<(), String> {
        match setting.name.as_str() {
            "name" => self.name = setting.value.clone(),
            "filename" => self.filename = setting.path("one file")?,
            "rw" | "readwrite" => self.rw = setting.value.clone(),
            "rwmixread" => self.read_percent = setting.percent()?,
            "rwmixwrite" => self.read_percent = 100 - setting.percent()?,
            "bs" | "blocksize" => {
                let is_valid = |bs: u64| bs.is_power_of_two() && (BLOCK as u64..=ZONE_BYTES).contains(&bs);
                self.bs = setting.number("a power of two from 4k to 1m", is_valid)?;
            }
            "iodepth" => self.iodepth = setting.count(4096)?,
            "size" => self.size = Some(setting.number("a size such as 256m", |bytes| bytes < MAX_BYTES)?),
            "offset" => {
                let is_valid = |bytes: u64| bytes.is_multiple_of(BLOCK as u64) && bytes < MAX_BYTES;
                self.offset = setting.number("a size that is a multiple of 4k", is_valid)?;
            }
            "runtime" => {
                let runtime = setting.time()?;
                self.runtime = if runtime.is_zero() { None } else { Some(runtime) };
            }
            "ramp_time" => self.ramp_time = setting.time()?,
            "time_based" => self.time_based = setting.flag()?,
            "direct" if setting.flag()? => {}
            "direct" => return Err(setting.expected("direct=1, since the block layer always uses O_DIRECT")),
            "ioengine" => self.backend = setting.engine()?,
            "fsync" | "fdatasync" => self.sync_every = setting.number("a number of writes", |_| true)?,
            "stonewall" | "wait_for_previous" => self.stonewall = setting.flag()?,
            "group_reporting" => self.group_reporting = setting.flag()?,
            "norandommap" => self.order = if setting.flag()? { Order::Uniform } else { Order::Shuffled },
            name if IGNORED.contains(&name) => {}
            name => {
                return Err(format!(
                    "the option {name} is not supported, and could change the result; take it out"
                ));
            }
        }
        Ok(())
    }

    /// `rw` overrules the mix and the order, wherever they stood.
    fn apply_rw(&mut self, skew: Option<Order>) -> Result<(), String> {
        match self.rw.strip_prefix("rand").unwrap_or(&self.rw) {
            "read" => self.read_percent = 100,
            "write" => self.read_percent = 0,
            "rw" | "readwrite" => {}
            _ => {
                return Err(format!(
                    "rw={}: expected read, write, randread, randwrite, rw or randrw",
                    self.rw
                ));
            }
        }
        if !self.rw.starts_with("rand") {
            self.order = Order::Sequential;
        } else if let Some(skew) = skew {
            self.order = skew;
        }
        Ok(())
    }

    /// A synchronous engine has one I/O under way, whatever `iodepth` says.
    pub(super) fn depth(&self) -> usize {
        if self.backend == BackendKind::Sync { 1 } else { self.iodepth }
    }
}

#[cfg(test)]
mod tests {
    use super::super::options::read_file;
    use super::*;

    fn jobs(text: &str) -> Result<Vec<Job>, String> {
        let sections = read_file(text)?.into_iter().map(Job::all_of);
        Ok(sections.collect::<Result<Vec<_>, _>>()?.concat())
    }

    #[test]
    fn a_global_section_applies_to_the_jobs_after_it() {
        let jobs = jobs("[global]\r\nbs=8k ; why not\r\n[a]\r\n[global]\r\nbs = 16k\r\n[b]\r\nrw=randrw\r\nrwmixread=70\r\nstonewall\r\n").unwrap();
        assert_eq!(
            Vec::from_iter(jobs.iter().map(|job| (job.bs, job.read_percent, job.stonewall))),
            [(8192, 100, false), (16_384, 70, true)]
        );
    }

    #[test]
    fn what_would_change_the_result_is_refused_by_name() {
        for option in [
            "rate_iops=100",
            "direct=0",
            "bs=512",
            "rw=trim",
            "ioengine=mmap",
            "random_distribution=zoned:1/2",
            "time_based",
            "filename=a:b",
            "directory=a:b",
            "filename_format=$jobname",
        ] {
            let problem = jobs(&format!("[a]\n{option}")).unwrap_err();
            assert!(problem.contains(option.split('=').next().unwrap()), "{option}");
        }
    }
}
