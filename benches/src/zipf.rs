//! Zipf's distribution, by the method of Gray and others ("Quickly Generating Billion-Record Synthetic
//! Databases"), which both fio and YCSB use.

#[derive(Clone)]
pub(crate) struct Zipf {
    items: f64,
    theta: f64,
    zeta: f64,
    eta: f64,
}

impl Zipf {
    /// `theta` must be above 0, and not 1.
    pub(crate) fn new(items: u64, theta: f64) -> Zipf {
        // The tail of the sum is as good as its integral.
        let (exact, count) = (items.min(100_000), items as f64);
        let tail = ((count + 0.5).powf(1.0 - theta) - (exact as f64 + 0.5).powf(1.0 - theta)) / (1.0 - theta);
        let zeta = (1..=exact).map(|i| (i as f64).powf(-theta)).sum::<f64>() + tail;
        let eta = (1.0 - (2.0 / count).powf(1.0 - theta)) / (1.0 - (1.0 + 0.5f64.powf(theta)) / zeta);
        Zipf { items: count, theta, zeta, eta }
    }

    /// A rank from 0, the most popular.
    pub(crate) fn rank(&self, random: &mut fastrand::Rng) -> u64 {
        let u = random.f64();
        let rank = match u * self.zeta {
            ..1.0 => 0.0,
            weight if weight < 1.0 + 0.5f64.powf(self.theta) => 1.0,
            _ => self.items * (self.eta * u - self.eta + 1.0).powf(1.0 / (1.0 - self.theta)),
        };
        rank.min(self.items - 1.0) as u64
    }
}

/// Spreads ranks over `items`, so that the popular ones are not neighbours.
pub(crate) fn scatter(rank: u64, items: u64) -> u64 {
    fastrand::Rng::with_seed(rank).u64(..items)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_first_rank_gets_its_share() {
        for (theta, share) in [(0.99, 0.129), (1.2, 0.231)] {
            let (zipf, random) = (super::Zipf::new(1000, theta), &mut fastrand::Rng::with_seed(1));
            let first = (0..100_000).filter(|_| zipf.rank(random) == 0).count() as f64 / 1e5;
            assert!((first - share).abs() < 0.005, "{theta}: {first}");
        }
    }
}
