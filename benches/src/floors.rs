//! `floors`: the I/O of mendb's workloads alone. The processor only makes the rows, as it does for every engine. No
//! engine that does this I/O, one step after the other, is quicker on the same device.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use mendb_blockdev::{Access, AlignedBuf, BLOCK, Backend, BackendKind, ReadOp, WriteOp, open_target};
use serde_json::json;

use self::Step::{Flush, Images, Read, Rows, Write};
use crate::io::fio_random_reads;
use crate::results::{Output, io_mode, table};
use crate::timing::{median, median_if_any};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
/// Requests of one step go to lanes of their own, as the copies of the log and the extents of a stripe do.
const LANES: usize = 18;
const LANE_BYTES: usize = 24 * MIB;
const HUGE_PAGE: usize = 2 * MIB;
const MAX_STEP_BYTES: usize = 6 * MIB;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The longest that one pattern runs in each of the three rounds
    #[arg(long, value_name = "MS", default_value_t = 500)]
    round_ms: u32,
    /// Where to make the scratch folder [default: the system's]
    #[arg(long)]
    dir: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

/// Lengths are in bytes. The requests of one step go in one submission.
#[derive(Clone, Copy)]
enum Step {
    /// Makes random values, in memory that is at hand.
    Rows {
        count: usize,
        len: usize,
    },
    Read {
        count: usize,
        len: usize,
    },
    /// Reads the blocks of images that start anywhere in a block.
    Images {
        count: usize,
        len: usize,
    },
    Write {
        count: usize,
        len: usize,
    },
    Flush,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Space {
    Written,
    /// Allocated, and never written.
    New,
}

struct Pattern {
    name: &'static str,
    title: &'static str,
    /// The rows, or MiB, that one pass through the steps stands for.
    units: u32,
    space: Space,
    steps: &'static [Step],
}

/// The bytes are those that `kv` counts for a commit, with its share of write-back and cleaning.
const PATTERNS: [Pattern; 11] = [
    Pattern {
        name: "one_copy",
        title: "commits of one block",
        units: 1,
        space: Space::Written,
        steps: &[Write { count: 1, len: BLOCK }, Flush],
    },
    Pattern {
        name: "two_copies",
        title: "commits of two distant blocks",
        units: 1,
        space: Space::Written,
        steps: &[Write { count: 2, len: BLOCK }, Flush],
    },
    Pattern {
        name: "load_small",
        title: "rows of 100 bytes, loaded",
        units: 1000,
        space: Space::New,
        steps: &[Rows { count: 1000, len: 100 }, Write { count: 3, len: 268 * KIB }, Flush],
    },
    Pattern {
        name: "load_1000",
        title: "rows of 1,000 bytes, loaded",
        units: 100,
        space: Space::New,
        steps: &[Rows { count: 100, len: 1000 }, Write { count: 3, len: 180 * KIB }, Flush],
    },
    Pattern {
        name: "update_cold",
        title: "rows of 1,000 bytes, updated out of cache",
        units: 100,
        space: Space::Written,
        steps: &[
            Rows { count: 100, len: 1000 },
            Images { count: 93, len: 2600 },
            Read { count: 1, len: 300 * KIB },
            Write { count: 4, len: 212 * KIB },
            Flush,
        ],
    },
    Pattern {
        name: "load_large",
        title: "values of 1 MiB, loaded",
        units: 4,
        space: Space::New,
        steps: &[
            Rows { count: 4, len: MIB },
            Write { count: 18, len: 264 * KIB },
            Flush,
            Write { count: 2, len: 64 * KIB },
            Flush,
        ],
    },
    Pattern {
        name: "update_large",
        title: "values of 1 MiB, updated",
        units: 4,
        space: Space::Written,
        steps: &[
            Rows { count: 4, len: MIB },
            Write { count: 18, len: 264 * KIB },
            Flush,
            Write { count: 2, len: 64 * KIB },
            Flush,
            Read { count: 10, len: 256 * KIB },
            Write { count: 18, len: 144 * KIB },
        ],
    },
    Pattern {
        name: "get_32",
        title: "cold gets, 32 at once",
        units: 32,
        space: Space::Written,
        steps: &[Images { count: 29, len: 2400 }],
    },
    Pattern {
        name: "get_128",
        title: "cold gets, 128 at once",
        units: 128,
        space: Space::Written,
        steps: &[Images { count: 116, len: 2400 }],
    },
    Pattern {
        name: "write",
        title: "MiB written",
        units: 4,
        space: Space::New,
        steps: &[Write { count: 4, len: MIB }],
    },
    Pattern {
        name: "restore",
        title: "MiB read, and written with parity",
        units: 4,
        space: Space::New,
        steps: &[Read { count: 4, len: MIB }, Write { count: 18, len: 256 * KIB }],
    },
];

impl Pattern {
    /// The depth at which fio's random reads are its yardstick, if they are.
    fn read_depth(&self) -> Option<usize> {
        matches!(self.steps, [Images { .. }]).then_some(self.units as usize)
    }
}

pub(crate) fn run(args: Args) -> Result<()> {
    args.output.prepare()?;
    let scratch = tempfile::tempdir_in(args.dir.unwrap_or_else(std::env::temp_dir))?;
    let mut memory = AlignedBuf::zeroed(MAX_STEP_BYTES + HUGE_PAGE);
    let buffer = on_huge_pages(&mut memory);
    fastrand::Rng::new().fill(buffer);
    let written = new_file(&scratch.path().join("written"))?;
    for offset in (0..LANES * LANE_BYTES).step_by(MIB) {
        written.write_at(offset as u64, &buffer[..MIB])?;
    }
    written.flush()?;

    let round = Duration::from_millis(args.round_ms.into());
    let mut rates = vec![Vec::new(); PATTERNS.len()];
    let mut over_fio = vec![Vec::new(); PATTERNS.len()];
    for _ in 0..3 {
        for (i, pattern) in PATTERNS.iter().enumerate() {
            let folder = tempfile::tempdir_in(scratch.path())?;
            let target = match pattern.space {
                Space::Written => written.clone(),
                Space::New => new_file(&folder.path().join("new"))?,
            };
            let rate = measure(pattern, &*written, &*target, buffer, round)?;
            rates[i].push(rate);
            if let Some(depth) = pattern.read_depth()
                && let Ok(fio) = fio_random_reads(&scratch.path().join("fio"), depth, round)
            {
                over_fio[i].push(rate / fio);
            }
        }
    }

    let mut figures = json!({});
    let mut rows = Vec::new();
    for ((pattern, rate), over_fio) in PATTERNS.iter().zip(rates.into_iter().map(median)).zip(over_fio) {
        figures[pattern.name] = rate.into();
        rows.push(json!([
            pattern.title,
            rate,
            1e6 * f64::from(pattern.units) / rate,
            median_if_any(over_fio)
        ]));
    }
    let io = written.io_mode();
    let results = json!({
        "floors": figures,
        "io": io_mode(io.backend, io.direct),
        "tables": [table("The I/O alone", &["workload", "per second", "µs for a pass", "over fio"], rows)],
        "notes": ["Each is the median of three rounds. Loads and the last two write to space that has never been written."],
    });
    args.output.finish("floors", results, &[])
}

/// The engine's busy buffers lie on huge pages, which makes large requests quicker.
fn on_huge_pages(memory: &mut [u8]) -> &mut [u8] {
    const MADV_COLLAPSE: libc::c_int = 25;
    let skip = memory.as_ptr().align_offset(HUGE_PAGE);
    let buffer = &mut memory[skip..][..MAX_STEP_BYTES];
    // SAFETY: this advice changes no contents, and the range is ours. A refusal only costs speed.
    unsafe { libc::madvise(buffer.as_mut_ptr().cast(), buffer.len(), MADV_COLLAPSE) };
    buffer
}

fn new_file(path: &Path) -> Result<Arc<dyn Backend>> {
    let file = open_target(path, Access::Create, BackendKind::default())?;
    file.resize((LANES * LANE_BYTES) as u64)?;
    file.flush()?;
    Ok(file)
}

/// Units a second. New space ends the round once it is used up.
fn measure(
    pattern: &Pattern,
    source: &dyn Backend,
    target: &dyn Backend,
    buffer: &mut [u8],
    round: Duration,
) -> Result<f64> {
    let lane_bytes = |step: &Step| if let Write { len, .. } = step { *len } else { 0 };
    let passes_in_a_lane = LANE_BYTES / pattern.steps.iter().map(lane_bytes).sum::<usize>().max(1);
    let started = Instant::now();
    let mut passes = 0;
    let mut position = 0;
    while passes == 0
        || (started.elapsed() < round && (pattern.space == Space::Written || passes < passes_in_a_lane))
    {
        if passes.is_multiple_of(passes_in_a_lane) {
            position = 0;
        }
        for step in pattern.steps {
            take(*step, source, target, buffer, position)?;
            position += lane_bytes(step);
        }
        passes += 1;
    }
    target.flush()?;
    Ok(passes as f64 * f64::from(pattern.units) / started.elapsed().as_secs_f64())
}

/// Reads come from random places, and writes go to `position` in each lane.
fn take(
    step: Step,
    source: &dyn Backend,
    target: &dyn Backend,
    buffer: &mut [u8],
    position: usize,
) -> Result<()> {
    let errno = match step {
        Flush => return Ok(target.flush()?),
        Rows { count, len } => {
            fastrand::Rng::new().fill(&mut buffer[..count * len]);
            return Ok(());
        }
        Read { count, len } | Images { count, len } => {
            let most = len.next_multiple_of(BLOCK) + BLOCK;
            let start = || if matches!(step, Images { .. }) { fastrand::usize(..BLOCK) } else { 0 };
            let stride = LANES * LANE_BYTES / count / BLOCK;
            let offset = |i: usize| ((i * stride + fastrand::usize(..stride - most / BLOCK)) * BLOCK) as u64;
            let buffers =
                buffer.chunks_mut(most).map(|buf| &mut buf[..(start() + len).next_multiple_of(BLOCK)]);
            let buffers = buffers.take(count).enumerate();
            let mut ops =
                Vec::from_iter(buffers.map(|(i, buf)| ReadOp { offset: offset(i), buf, errno: None }));
            source.read(&mut ops);
            ops.iter().find_map(|op| op.errno)
        }
        Write { count, len } => {
            let offset = |lane: usize| (lane * LANE_BYTES + position) as u64;
            let buffers = buffer.chunks(len).take(count).enumerate();
            let mut ops =
                Vec::from_iter(buffers.map(|(i, buf)| WriteOp { offset: offset(i), buf, errno: None }));
            target.write(&mut ops);
            ops.iter().find_map(|op| op.errno)
        }
    };
    match errno {
        Some(errno) => bail!("the scratch file failed: {}", std::io::Error::from_raw_os_error(errno)),
        None => Ok(()),
    }
}
