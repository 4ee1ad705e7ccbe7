//! Zipf's distribution, by the method of Gray and others ("Quickly Generating Billion-Record Synthetic
//! Databases"), which both fio and YCSB use.

/// The terms of zeta that are added one by one. The rest of the sum is as good as its integral.
const EXACT_TERMS: u64 = 100_000;

#[derive(Clone)]
pub(crate) struct Zipf {
    items: u64,
    theta: f64,
    /// The sum of all items' weights, where rank `r` from 1 weighs `r` to the power of `-theta`.
    zeta: f64,
    eta: f64,
}

impl Zipf {
    pub(crate) fn new(items: u64, theta: f64) -> Zipf {
        assert!(items > 0 && theta > 0.0 && theta != 1.0, "no Zipf distribution of {items} with {theta}");
        let exact = items.min(EXACT_TERMS);
        let integral = |up_to: u64| (up_to as f64 + 0.5).powf(1.0 - theta) / (1.0 - theta);
        let head: f64 = (1..=exact).map(|rank| (rank as f64).powf(-theta)).sum();
        Zipf::with_zeta(items, theta, head + integral(items) - integral(exact))
    }

    fn with_zeta(items: u64, theta: f64, zeta: f64) -> Zipf {
        let eta = (1.0 - (2.0 / items as f64).powf(1.0 - theta)) / (1.0 - (1.0 + 0.5f64.powf(theta)) / zeta);
        Zipf { items, theta, zeta, eta }
    }

    /// Adds an item, as the least popular.
    pub(crate) fn grow(&mut self) {
        let items = self.items + 1;
        *self = Zipf::with_zeta(items, self.theta, self.zeta + (items as f64).powf(-self.theta));
    }

    /// A rank from 0, the most popular.
    pub(crate) fn rank(&self, random: &mut fastrand::Rng) -> u64 {
        let u = random.f64();
        let rank = match u * self.zeta {
            ..1.0 => 0.0,
            weight if weight < 1.0 + 0.5f64.powf(self.theta) => 1.0,
            _ => self.items as f64 * (self.eta * u - self.eta + 1.0).powf(1.0 / (1.0 - self.theta)),
        };
        (rank as u64).min(self.items - 1)
    }
}

/// Spreads ranks over `items`, so that the popular ones are not neighbours.
pub(crate) fn scatter(rank: u64, items: u64) -> u64 {
    fastrand::Rng::with_seed(rank).u64(..items)
}

#[cfg(test)]
mod tests {
    use super::Zipf;

    #[test]
    fn the_first_rank_gets_its_share() {
        for (theta, share) in [(0.99, 0.129), (1.2, 0.231)] {
            let zipf = Zipf::new(1000, theta);
            let random = &mut fastrand::Rng::with_seed(1);
            let first = (0..100_000).filter(|_| zipf.rank(random) == 0).count() as f64 / 1e5;
            assert!((first - share).abs() < 0.005, "{theta}: {first}");
        }
    }

    #[test]
    fn zeta_of_ten_billion_items_is_the_constant_in_ycsbs_source() {
        assert!((Zipf::new(10_000_000_000, 0.99).zeta - 26.469_028_201_783).abs() < 1e-6);
    }
}
