//! fio's options, from a job file or from flags, and what they mean.

use std::path::PathBuf;
use std::time::Duration;

use mendb_blockdev::{BLOCK, BackendKind, ZONE_BYTES};

/// A job's options in the order given, the global ones first. The last of a name counts.
pub(super) type Section = Vec<(String, String)>;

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

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Order {
    Sequential,
    /// Each block once, then again.
    Shuffled,
    Uniform,
    Zipf(f64),
    Pareto(f64),
}

#[derive(Clone, Debug)]
pub(super) struct Job {
    pub name: String,
    pub filename: PathBuf,
    pub rw: String,
    /// Of a hundred.
    pub reads: u8,
    pub order: Order,
    pub bs: u64,
    pub iodepth: usize,
    pub numjobs: usize,
    pub size: Option<u64>,
    pub offset: u64,
    pub runtime: Option<Duration>,
    pub ramp_time: Duration,
    pub time_based: bool,
    pub backend: BackendKind,
    /// Writes between flushes; zero for none.
    pub sync_every: u64,
    pub stonewall: bool,
    pub group_reporting: bool,
    pub options: Section,
}

/// Splits options into jobs, each of which starts at its `name`.
pub(super) fn sections(options: Section) -> Vec<Section> {
    let (mut globals, mut jobs, mut in_job) = (Section::new(), Vec::<Section>::new(), false);
    for option in options {
        if option.0 == "name" {
            in_job = option.1 != "global";
            jobs.extend(in_job.then(|| globals.clone()));
        }
        jobs.last_mut().filter(|_| in_job).unwrap_or(&mut globals).push(option);
    }
    jobs
}

pub(super) fn read_file(text: &str) -> Result<Section, String> {
    let lines = text
        .trim_start_matches('\u{feff}')
        .lines()
        .map(|line| line.split([';', '#']).next().unwrap_or_default().trim());
    let option = |line: &str| match (
        line.strip_prefix('[').map(|rest| rest.strip_suffix(']')),
        line.split_once('=').unwrap_or((line, "")),
    ) {
        (Some(name), _) => {
            Ok(("name".into(), name.ok_or(format!("the section {line} is not closed"))?.trim().into()))
        }
        (None, (name, value)) => Ok((name.trim().into(), expand(value.trim())?)),
    };
    lines.filter(|line| !line.is_empty()).map(option).collect()
}

fn expand(value: &str) -> Result<String, String> {
    let Some((before, (name, after))) =
        value.split_once("${").and_then(|(before, rest)| Some((before, rest.split_once('}')?)))
    else {
        return Ok(value.into());
    };
    Ok(format!(
        "{before}{}{}",
        std::env::var(name).map_err(|_| format!("the environment variable {name} is not set"))?,
        expand(after)?
    ))
}

fn split_number(text: &str) -> Option<(u64, String)> {
    if let Some(hex) = text.strip_prefix("0x") {
        return Some((u64::from_str_radix(hex, 16).ok()?, String::new()));
    }
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    Some((digits.parse().ok()?, unit.trim().to_ascii_lowercase()))
}

/// As with fio's default `kb_base`, `k` and `kb` are 1,024, and `kib` is 1,000.
fn size(text: &str) -> Option<u64> {
    let (number, unit) = split_number(text)?;
    let unit = unit.strip_suffix('b').unwrap_or(&unit);
    let (prefix, base) = unit.strip_suffix('i').map_or((unit, 1024u64), |prefix| (prefix, 1000));
    number.checked_mul(
        base.pow(["", "k", "m", "g", "t", "p"].iter().position(|known| *known == prefix)? as u32),
    )
}

fn time(text: &str) -> Option<Duration> {
    let (number, unit) = split_number(text)?;
    let micros = match unit.as_str() {
        "us" | "usec" => 1,
        "ms" | "msec" => 1000,
        "" | "s" | "sec" => 1_000_000,
        "m" => 60_000_000,
        "h" => 3_600_000_000,
        "d" => 86_400_000_000,
        _ => return None,
    };
    number.checked_mul(micros).map(Duration::from_micros)
}

fn distribution(text: &str) -> Option<Option<Order>> {
    let parameter = |text: &str| {
        text.parse::<f64>().ok().filter(|number| *number > 0.0 && *number != 1.0 && number.is_finite())
    };
    match text.split_once(':') {
        None if text == "random" => Some(None),
        Some(("zipf", theta)) => Some(Some(Order::Zipf(parameter(theta)?))),
        Some(("pareto", h)) => Some(Some(Order::Pareto(parameter(h).filter(|h| *h < 1.0)?))),
        _ => None,
    }
}

impl Job {
    pub(super) fn new(options: Section) -> Result<Job, String> {
        let mut job = Job {
            name: String::new(),
            filename: PathBuf::new(),
            rw: "read".into(),
            reads: 50,
            order: Order::Shuffled,
            bs: 4096,
            iodepth: 1,
            numjobs: 1,
            size: None,
            offset: 0,
            runtime: None,
            ramp_time: Duration::ZERO,
            time_based: false,
            backend: BackendKind::Uring,
            sync_every: 0,
            stonewall: false,
            group_reporting: false,
            options: Vec::new(),
        };
        let (mut directory, mut skew) = (PathBuf::new(), None);
        for (name, value) in &options {
            let bad = |expected: &str| format!("{name}={value}: expected {expected}");
            let count = |most: u64| {
                size(value)
                    .filter(|count| (1..=most).contains(count))
                    .ok_or_else(|| bad(&format!("a number from 1 to {most}")))
            };
            let flag = || {
                ["0", "1", ""]
                    .iter()
                    .position(|known| known == value)
                    .map(|at| at > 0)
                    .ok_or_else(|| bad("0 or 1"))
            };
            let block_multiple = || {
                size(value)
                    .filter(|bytes| bytes.is_multiple_of(BLOCK as u64) && *bytes < 1 << 48)
                    .ok_or_else(|| bad("a size that is a multiple of 4k"))
            };
            match name.as_str() {
                "name" => job.name = value.clone(),
                "filename" if value.contains(':') => return Err(bad("one file")),
                "filename" => job.filename = value.into(),
                "directory" => directory = value.into(),
                "rw" | "readwrite" => job.rw = value.clone(),
                "rwmixread" => {
                    job.reads =
                        value.parse().ok().filter(|share| *share <= 100).ok_or_else(|| bad("0 to 100"))?
                }
                "rwmixwrite" => {
                    job.reads = value
                        .parse()
                        .ok()
                        .and_then(|share| 100u8.checked_sub(share))
                        .ok_or_else(|| bad("0 to 100"))?
                }
                "bs" | "blocksize" => {
                    job.bs = size(value)
                        .filter(|bs| bs.is_power_of_two() && (BLOCK as u64..=ZONE_BYTES).contains(bs))
                        .ok_or_else(|| bad("a power of two from 4k to 1m"))?
                }
                "iodepth" => job.iodepth = count(4096)? as usize,
                "numjobs" => job.numjobs = count(1024)? as usize,
                "size" => {
                    job.size = Some(
                        size(value)
                            .filter(|bytes| *bytes < 1 << 48)
                            .ok_or_else(|| bad("a size such as 256m"))?,
                    )
                }
                "offset" => job.offset = block_multiple()?,
                "runtime" => {
                    job.runtime = Some(time(value).ok_or_else(|| bad("a time such as 10s"))?)
                        .filter(|time| !time.is_zero())
                }
                "ramp_time" => job.ramp_time = time(value).ok_or_else(|| bad("a time such as 10s"))?,
                "time_based" => job.time_based = flag()?,
                "direct" if !flag()? => {
                    return Err(bad("direct=1, since the block layer always uses O_DIRECT"));
                }
                "direct" => {}
                "ioengine" if ["io_uring", "libaio"].contains(&value.as_str()) => {
                    job.backend = BackendKind::Uring
                }
                "ioengine" if ["psync", "sync", "pvsync", "pvsync2"].contains(&value.as_str()) => {
                    job.backend = BackendKind::Sync
                }
                "ioengine" => return Err(bad("io_uring, libaio or psync")),
                "fsync" | "fdatasync" => {
                    job.sync_every = size(value).ok_or_else(|| bad("a number of writes"))?
                }
                "stonewall" | "wait_for_previous" => job.stonewall = flag()?,
                "group_reporting" => job.group_reporting = flag()?,
                "norandommap" => job.order = if flag()? { Order::Uniform } else { Order::Shuffled },
                "random_distribution" => {
                    skew = distribution(value).ok_or_else(|| bad("random, zipf:THETA or pareto:H"))?
                }
                name if IGNORED.contains(&name) => {}
                _ => {
                    return Err(format!(
                        "the option {name} is not supported, and could change the result; take it out"
                    ));
                }
            }
        }
        let (random, direction) =
            job.rw.strip_prefix("rand").map_or((false, job.rw.as_str()), |direction| (true, direction));
        job.reads = match direction {
            "read" => 100,
            "write" => 0,
            "rw" | "readwrite" => job.reads,
            _ => {
                return Err(format!(
                    "rw={}: expected read, write, randread, randwrite, rw or randrw",
                    job.rw
                ));
            }
        };
        job.order = if random { skew.unwrap_or(job.order) } else { Order::Sequential };
        job.filename = directory.join(if job.filename.as_os_str().is_empty() {
            format!("{}.0.0", job.name).into()
        } else {
            job.filename
        });
        if job.time_based && job.runtime.is_none() {
            return Err("time_based needs a runtime".into());
        }
        if job.size.is_some_and(|size| size < job.bs) || !job.offset.is_multiple_of(job.bs) {
            return Err("size must be at least bs, and offset a multiple of it".into());
        }
        Ok(Job { options, ..job })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn jobs(text: &str) -> Result<Vec<Job>, String> {
        sections(read_file(text)?).into_iter().map(Job::new).collect()
    }

    #[test]
    fn sizes_and_times_are_spelled_as_in_fio() {
        assert_eq!(
            ["4k", "4KB", "4KiB", "0x1000", "1g", "50%"].map(size),
            [Some(4096), Some(4096), Some(4000), Some(4096), Some(1 << 30), None]
        );
        assert_eq!(["2", "2m", "20ms"].map(|text| time(text).unwrap().as_millis()), [2000, 120_000, 20]);
    }

    #[test]
    fn a_global_section_applies_to_the_jobs_after_it() {
        let jobs = jobs("[global]\r\nbs=8k ; why not\r\n[a]\r\n[global]\r\nbs = 16k\r\n[b]\r\nrw=randrw\r\nrwmixread=70\r\nstonewall\r\n").unwrap();
        assert_eq!(
            Vec::from_iter(jobs.iter().map(|job| (job.bs, job.reads, job.stonewall))),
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
        ] {
            assert!(
                jobs(&format!("[a]\n{option}")).unwrap_err().contains(option.split('=').next().unwrap()),
                "{option}"
            );
        }
    }
}
