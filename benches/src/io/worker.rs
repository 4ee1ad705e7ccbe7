//! One thread of a job: it keeps its queue full, and times each I/O.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use super::job::{Job, Order};
use super::target::Target;
use crate::timing::Times;
use crate::zipf::{Zipf, scatter};

/// The queue is filled again once this many bytes have come back.
const REFILL_BYTES: u64 = 32 << 10;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Direction {
    Read,
    Write,
}

impl Direction {
    pub(super) const BOTH: [Direction; 2] = [Direction::Read, Direction::Write];

    pub(super) fn name(self) -> &'static str {
        match self {
            Direction::Read => "read",
            Direction::Write => "write",
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct Outcome {
    /// By [`Direction`].
    times: [Times; 2],
    pub runtime: Duration,
}

impl Outcome {
    pub(super) fn times(&self, direction: Direction) -> &Times {
        &self.times[direction as usize]
    }

    pub(super) fn add(&mut self, other: &Outcome) {
        for (ours, theirs) in self.times.iter_mut().zip(&other.times) {
            ours.0 += &theirs.0;
        }
        self.runtime = self.runtime.max(other.runtime);
    }

    pub(super) fn iops(&self, direction: Direction) -> f64 {
        self.times(direction).0.len() as f64 / self.runtime.as_secs_f64().max(1e-9)
    }

    pub(super) fn total_iops(&self) -> f64 {
        self.iops(Direction::Read) + self.iops(Direction::Write)
    }
}

/// Chooses each I/O's block, from those below `count`.
struct Blocks {
    count: u64,
    pattern: Pattern,
    random: fastrand::Rng,
}

enum Pattern {
    /// Reads and writes go through the file each by itself, so there is a position for each [`Direction`].
    Sequential {
        next: [u64; 2],
    },
    Shuffled {
        counter: u64,
    },
    Uniform,
    Zipf(Zipf),
    Pareto {
        exponent: f64,
    },
}

impl Blocks {
    fn new(order: Order, count: u64, mut random: fastrand::Rng) -> Blocks {
        let pattern = match order {
            Order::Sequential => Pattern::Sequential { next: [0; 2] },
            Order::Shuffled => Pattern::Shuffled { counter: random.u64(..) },
            Order::Uniform => Pattern::Uniform,
            Order::Zipf(theta) => Pattern::Zipf(Zipf::new(count, theta)),
            Order::Pareto(h) => Pattern::Pareto { exponent: h.ln() / (1.0 - h).ln() },
        };
        Blocks { count, pattern, random }
    }

    #[inline]
    fn next(&mut self, direction: Direction) -> u64 {
        let count = self.count;
        match &mut self.pattern {
            Pattern::Sequential { next } => {
                let block = next[direction as usize] % count;
                next[direction as usize] += 1;
                block
            }
            Pattern::Shuffled { counter } => loop {
                *counter = counter.wrapping_add(1);
                let block = permute(*counter, count);
                if block < count {
                    return block;
                }
            },
            Pattern::Uniform => self.random.u64(..count),
            Pattern::Zipf(zipf) => scatter(zipf.rank(&mut self.random), count),
            Pattern::Pareto { exponent } => {
                scatter((count as f64 * self.random.f64().powf(*exponent)) as u64, count)
            }
        }
    }
}

/// A permutation of the numbers below the power of two that covers `count`. It needs no map of visited blocks.
#[inline]
fn permute(number: u64, count: u64) -> u64 {
    let mask = count.next_power_of_two() - 1;
    let shift = count.ilog2() / 2 + 1;
    // Both the shift with XOR and the product with an odd number can be undone.
    (0..3).fold(number & mask, |x, _| (x ^ x >> shift).wrapping_mul(0x9e37_79b9_7f4a_7c15) & mask)
}

#[derive(Clone, Copy)]
struct Request {
    issued: Instant,
    direction: Direction,
}

pub(super) fn run(job: &Job, target: &Target, size: u64, seed: u64) -> Result<Outcome> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut blocks = Blocks::new(job.order, size / job.bs, random.fork());
    let depth = job.depth();
    let mut queue = target.volume.queue(depth, job.bs as usize);
    for slot in 0..depth {
        random.fill(queue.page(slot));
    }

    // I/O before `start` warms the device up, and is not counted.
    let start = Instant::now() + job.ramp_time;
    let deadline = job.runtime.and_then(|runtime| start.checked_add(runtime));
    let mut free_slots = Vec::from_iter(0..depth);
    let mut requests = vec![Request { issued: start, direction: Direction::Read }; depth];
    let mut outcome = Outcome::default();
    let mut counted = 0;
    let mut unflushed = 0;
    loop {
        let now = Instant::now();
        while (job.time_based || counted < blocks.count)
            && deadline.is_none_or(|deadline| now < deadline)
            && let Some(slot) = free_slots.pop()
        {
            let direction =
                if random.u8(..100) < job.read_percent { Direction::Read } else { Direction::Write };
            let at = target.address(job.offset + blocks.next(direction) * job.bs);
            match direction {
                Direction::Read => queue.read(slot, at),
                Direction::Write => queue.write(slot, at),
            }
            requests[slot] = Request { issued: now, direction };
            if now >= start {
                counted += 1;
            }
        }
        queue.submit();
        let mut next = queue.wait();
        let now = Instant::now();
        if next.is_none() {
            return Ok(Outcome { runtime: now.saturating_duration_since(start), ..outcome });
        }
        while let Some(done) = next {
            if let Some(fault) = done.fault {
                bail!("job {}: a page failed its read: {fault:?}", job.name);
            }
            if let Some(error) = done.error {
                bail!("job {}: {error}", job.name);
            }
            free_slots.push(done.slot);
            let Request { issued, direction } = requests[done.slot];
            if issued >= start {
                outcome.times[direction as usize].record(now.saturating_duration_since(issued));
            }
            if direction == Direction::Write {
                unflushed += 1;
            }
            if job.sync_every > 0 && unflushed >= job.sync_every {
                target.volume.flush()?;
                unflushed = 0;
            }
            // The device should not wait while a whole round of pages is verified.
            next = if free_slots.len() as u64 * job.bs >= REFILL_BYTES { None } else { queue.poll() };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_random_pass_visits_each_block_once() {
        for count in [1, 2, 1000, 1024] {
            let mut blocks = Blocks::new(Order::Shuffled, count, fastrand::Rng::with_seed(1));
            let mut seen: Vec<u64> = (0..count).map(|_| blocks.next(Direction::Read)).collect();
            assert!(count < 3 || !seen.is_sorted());
            seen.sort_unstable();
            assert!(seen.into_iter().eq(0..count));
        }
    }
}
