//! Counts the keys that come more than once in a load, in bounded memory.
//!
//! The store cannot tell, since a key that it holds may be older than the load. So each key's 128-bit hash is
//! kept, in sorted runs in an unnamed file, and the runs are merged at the end. At that width no two keys collide.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

const HASH_BYTES: usize = size_of::<u128>();
/// 4 MiB of hashes. A smaller load writes no file.
const RUN_LEN: usize = 1 << 18;
/// For each run during the merge, which comes to 4 MiB for a billion rows.
const READ_BYTES: u64 = 1024;

pub(super) struct Duplicates {
    hashers: [RandomState; 2],
    run_len: usize,
    /// The hashes that are in no run yet.
    recent: Vec<u128>,
    folder: PathBuf,
    file: Option<File>,
    /// Where each run lies in the file.
    runs: Vec<Range<u64>>,
    /// The count is only a courtesy, so an error ends it and not the load.
    error: Option<io::Error>,
}

impl Duplicates {
    /// The file is made in `folder`, if one is needed.
    pub(super) fn new(folder: PathBuf) -> Duplicates {
        Duplicates {
            hashers: Default::default(),
            run_len: RUN_LEN,
            recent: Vec::new(),
            folder,
            file: None,
            runs: Vec::new(),
            error: None,
        }
    }

    pub(super) fn add(&mut self, table: &str, key: &[u8]) {
        if self.error.is_some() {
            return;
        }
        let [high, low] = self.hashers.each_ref().map(|hasher| u128::from(hasher.hash_one((table, key))));
        self.recent.push(high << 64 | low);
        if self.recent.len() == self.run_len
            && let Err(error) = self.write_run()
        {
            self.error = Some(error);
            // The store may need the space.
            self.file = None;
        }
    }

    fn write_run(&mut self) -> io::Result<()> {
        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(tempfile::tempfile_in(&self.folder).or_else(|_| tempfile::tempfile())?),
        };
        self.recent.sort_unstable();
        let start = self.runs.last().map_or(0, |run| run.end);
        self.runs.push(start..start + (self.recent.len() * HASH_BYTES) as u64);
        let mut out = BufWriter::with_capacity(64 << 10, file);
        for hash in self.recent.drain(..) {
            out.write_all(&hash.to_ne_bytes())?;
        }
        out.flush()
    }

    /// The number of keys that were added twice or more.
    pub(super) fn count(mut self) -> io::Result<u64> {
        if let Some(error) = self.error {
            return Err(error);
        }
        self.recent.sort_unstable_by_key(|hash| Reverse(*hash));
        let mut runs: Vec<_> =
            self.runs.into_iter().map(|unread| Run { unread, buffered: Vec::new() }).collect();
        runs.push(Run { unread: 0..0, buffered: self.recent });

        let file = self.file.as_ref();
        let mut heads = BinaryHeap::new();
        for (index, run) in runs.iter_mut().enumerate() {
            heads.extend(run.next(file)?.map(|hash| Reverse((hash, index))));
        }
        let mut duplicates = 0;
        let mut previous = None;
        let mut last_counted = None;
        while let Some(Reverse((hash, index))) = heads.pop() {
            if previous == Some(hash) && last_counted != Some(hash) {
                duplicates += 1;
                last_counted = Some(hash);
            }
            previous = Some(hash);
            heads.extend(runs[index].next(file)?.map(|hash| Reverse((hash, index))));
        }
        Ok(duplicates)
    }
}

/// A sorted run during the merge.
struct Run {
    unread: Range<u64>,
    /// Descending, so that the next is the last.
    buffered: Vec<u128>,
}

impl Run {
    fn next(&mut self, file: Option<&File>) -> io::Result<Option<u128>> {
        if self.buffered.is_empty() && !self.unread.is_empty() {
            let mut bytes = vec![0; (self.unread.end - self.unread.start).min(READ_BYTES) as usize];
            file.expect("a run was written").read_exact_at(&mut bytes, self.unread.start)?;
            self.unread.start += bytes.len() as u64;
            let (hashes, _) = bytes.as_chunks::<HASH_BYTES>();
            self.buffered.extend(hashes.iter().rev().map(|hash| u128::from_ne_bytes(*hash)));
        }
        Ok(self.buffered.pop())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn the_count_is_exact_across_runs_and_memory_holds_one_run() {
        let mut random = fastrand::Rng::with_seed(1);
        for rows in [0, 99, 100, 5000] {
            let mut duplicates = Duplicates { run_len: 100, ..Duplicates::new(std::env::temp_dir()) };
            let mut model = HashMap::new();
            for _ in 0..rows {
                let table = if random.bool() { "a" } else { "b" };
                let key = random.u32(..rows / 2).to_be_bytes();
                duplicates.add(table, &key);
                *model.entry((table, key)).or_insert(0) += 1;
                assert!(duplicates.recent.len() < 100);
            }
            assert_eq!(duplicates.runs.len(), rows as usize / 100);
            assert_eq!(
                duplicates.count().unwrap(),
                model.values().filter(|times| **times > 1).count() as u64
            );
        }
    }
}
