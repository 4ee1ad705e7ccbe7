//! Which record each operation touches, as YCSB's `CoreWorkload` chooses it.

use super::properties::{Distribution, Operation, Workload};
use crate::zipf::Zipf;

const THETA: f64 = 0.99;
/// YCSB's `zipfian` draws a rank among this many, whatever the number of records, and hashes it onto them. So the
/// hottest record gets 3.8% of the requests, where a plain Zipf over 1,000 records would give it 13%.
const SCRAMBLED_ITEMS: u64 = 10_000_000_000;

pub(super) enum Requests {
    /// Over the records of the load alone.
    Uniform { loaded: u64 },
    /// `key_space` has room for inserts, so that they do not change which records are popular.
    Scrambled { zipf: Zipf, key_space: u64 },
    /// The rank counts back from the newest record.
    Latest(Zipf),
}

impl Requests {
    pub(super) fn new(workload: &Workload) -> Requests {
        match workload.distribution {
            Distribution::Uniform => Requests::Uniform { loaded: workload.records },
            Distribution::Zipfian => {
                // YCSB allows for twice the inserts that it expects, and its upper bound is inclusive.
                let inserts = workload.operations as f64 * workload.proportion(Operation::Insert) * 2.0;
                let key_space = workload.records + inserts as u64 + 1;
                Requests::Scrambled { zipf: Zipf::new(SCRAMBLED_ITEMS, THETA), key_space }
            }
            Distribution::Latest => Requests::Latest(Zipf::new(workload.records, THETA)),
        }
    }

    pub(super) fn note_insert(&mut self) {
        if let Requests::Latest(zipf) = self {
            zipf.grow();
        }
    }

    /// One of the `records` that there are now.
    pub(super) fn next(&self, records: u64, random: &mut fastrand::Rng) -> u64 {
        match self {
            Requests::Uniform { loaded } => random.u64(..*loaded),
            Requests::Scrambled { zipf, key_space } => loop {
                let record = fnv_hash(zipf.rank(random)) % key_space;
                if record < records {
                    return record;
                }
            },
            Requests::Latest(zipf) => records - 1 - zipf.rank(random),
        }
    }
}

/// FNV-1a of the number's bytes, lowest first. Java has no unsigned numbers, so YCSB takes the absolute value.
fn fnv_hash(number: u64) -> u64 {
    let step = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    number.to_le_bytes().into_iter().fold(0xcbf2_9ce4_8422_2325, step).cast_signed().unsigned_abs()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of the requests that each record gets, after `inserts` beyond 1,000 loaded records.
    fn shares(properties: &str, inserts: usize) -> Vec<f64> {
        let mut requests = Requests::new(&Workload::parse("test", properties).unwrap());
        for _ in 0..inserts {
            requests.note_insert();
        }
        let mut shares = vec![0.0; 1000 + inserts];
        let random = &mut fastrand::Rng::with_seed(1);
        for _ in 0..100_000 {
            let record = requests.next(shares.len() as u64, random);
            shares[record as usize] += 1e-5;
        }
        shares
    }

    #[test]
    fn zipfian_is_the_scrambled_one() {
        // YCSB's first key is "user6284781860667377211".
        assert_eq!(fnv_hash(0), 6_284_781_860_667_377_211);
        let shares = shares("requestdistribution=zipfian", 0);
        let hottest = shares[(fnv_hash(0) % 1001) as usize];
        assert!((hottest - 1.0 / 26.469).abs() < 0.003, "{hottest}");
        assert!(shares.iter().all(|share| *share > 0.0 && *share <= hottest));
    }

    #[test]
    fn inserted_records_are_requested_as_in_ycsb() {
        let share_of_inserts = |distribution: &str| -> f64 {
            let properties = format!("insertproportion=0.5\nrequestdistribution={distribution}");
            shares(&properties, 500)[1000..].iter().sum()
        };
        assert_eq!(share_of_inserts("uniform"), 0.0);
        assert!((0.25..0.45).contains(&share_of_inserts("zipfian")));
        assert!(share_of_inserts("latest") > 0.8);
        // The oldest records stay within reach.
        assert!(shares("requestdistribution=latest", 500)[..500].iter().sum::<f64>() > 0.03);
    }
}
