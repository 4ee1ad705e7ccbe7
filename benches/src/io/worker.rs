//! One thread of a job: it keeps its queue full, and times each I/O.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use mendb_blockdev::BackendKind;

use super::job::{Job, Order};
use super::target::Target;
use crate::timing::Times;
use crate::zipf::{Zipf, scatter};

/// The queue is filled again once this many bytes have come back.
const REFILL: u64 = 32 << 10;

#[derive(Clone, Default)]
pub(super) struct Outcome {
    /// Of reads, and of writes.
    pub times: [Times; 2],
    pub runtime: Duration,
}

impl Outcome {
    pub(super) fn add(&mut self, other: &Outcome) {
        self.times.iter_mut().zip(&other.times).for_each(|(ours, theirs)| ours.0 += &theirs.0);
        self.runtime = self.runtime.max(other.runtime);
    }

    pub(super) fn iops(&self, direction: usize) -> f64 {
        self.times[direction].0.len() as f64 / self.runtime.as_secs_f64().max(1e-9)
    }
}

struct Blocks {
    order: Order,
    count: u64,
    /// For reads and for writes, which go through the file each by itself.
    next: [u64; 2],
    zipf: Option<Zipf>,
    random: fastrand::Rng,
}

impl Blocks {
    #[inline]
    fn next(&mut self, direction: usize) -> u64 {
        let Blocks { order, count, next, zipf, random } = self;
        match (*order, zipf) {
            (Order::Sequential, _) => (next[direction] % *count, next[direction] += 1).0,
            (Order::Shuffled, _) => loop {
                // Each of these steps permutes the numbers below a power of two.
                let (mask, half) = (count.next_power_of_two() - 1, count.ilog2() / 2 + 1);
                next[0] = next[0].wrapping_add(1);
                let block = (0..3)
                    .fold(next[0] & mask, |x, _| (x ^ x >> half).wrapping_mul(0x9e37_79b9_7f4a_7c15) & mask);
                if block < *count {
                    break block;
                }
            },
            (_, Some(zipf)) => scatter(zipf.rank(random), *count),
            (Order::Pareto(h), _) => {
                scatter((*count as f64 * random.f64().powf(h.ln() / (1.0 - h).ln())) as u64, *count)
            }
            _ => random.u64(..*count),
        }
    }
}

pub(super) fn run(job: &Job, target: &Target, size: u64, seed: u64) -> Result<Outcome> {
    let (count, mut random) = (size / job.bs, fastrand::Rng::with_seed(seed));
    let zipf = if let Order::Zipf(theta) = job.order { Some(Zipf::new(count, theta)) } else { None };
    let first = if job.order == Order::Shuffled { random.u64(..) } else { 0 };
    let mut blocks = Blocks { order: job.order, count, next: [first; 2], zipf, random: random.fork() };
    let depth = if job.backend == BackendKind::Sync { 1 } else { job.iodepth };
    let mut queue = target.volume.queue(depth, job.bs as usize);
    (0..depth).for_each(|slot| random.fill(queue.page(slot)));

    let start = Instant::now() + job.ramp_time;
    let deadline = job.runtime.and_then(|runtime| start.checked_add(runtime));
    let (mut free, mut issued) = (Vec::from_iter(0..depth), vec![(start, 0); depth]);

    let (mut outcome, mut counted, mut unflushed) = (Outcome::default(), 0, 0);
    loop {
        let now = Instant::now();
        while (job.time_based || counted < count)
            && deadline.is_none_or(|deadline| now < deadline)
            && let Some(slot) = free.pop()
        {
            let direction = usize::from(random.u8(..100) >= job.reads);
            let at = target.address(job.offset + blocks.next(direction) * job.bs);
            if direction == 0 {
                queue.read(slot, at)
            } else {
                queue.write(slot, at)
            }
            issued[slot] = (now, direction);
            counted += u64::from(now >= start);
        }
        queue.submit();
        let mut next = queue.wait();
        let now = Instant::now();
        if next.is_none() {
            return Ok(Outcome { runtime: now.saturating_duration_since(start), ..outcome });
        }
        while let Some(done) = next {
            match (done.fault, done.error) {
                (Some(fault), _) => bail!("job {}: a page failed its read: {fault:?}", job.name),
                (_, Some(error)) => bail!("job {}: {error}", job.name),
                _ => free.push(done.slot),
            }
            let (since, direction) = issued[done.slot];
            if since >= start {
                outcome.times[direction].record(now.saturating_duration_since(since));
            }
            unflushed += direction as u64;
            if job.sync_every > 0 && unflushed >= job.sync_every {
                target.volume.flush()?;
                unflushed = 0;
            }
            // The device should not wait while a whole round of pages is verified.
            next = if free.len() as u64 * job.bs >= REFILL { None } else { queue.poll() };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_random_pass_visits_each_block_once() {
        for count in [1, 2, 1000, 1024] {
            let mut blocks = Blocks {
                order: Order::Shuffled,
                count,
                next: [77; 2],
                zipf: None,
                random: fastrand::Rng::with_seed(1),
            };
            let mut seen: Vec<u64> = (0..count).map(|_| blocks.next(0)).collect();
            assert!(count < 3 || !seen.is_sorted());
            seen.sort_unstable();
            assert!(seen.into_iter().eq(0..count));
        }
    }
}
