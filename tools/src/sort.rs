//! Sorting rows by key in bounded memory.
//!
//! Rows that do not fit go to a scratch file in sorted runs, which are merged at the end. The file has no name, so
//! nothing is left of it however the process ends. Rows with one key keep their order.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::rc::Rc;

/// For the rows of one run, and later for the buffers of all runs.
const MEMORY: usize = 40 << 20;
const BUFFER: Range<usize> = 4 << 10..512 << 10;

pub(crate) struct Sorter {
    folder: PathBuf,
    memory: usize,
    /// The rows that are in no run yet, as the file will have them.
    bytes: Vec<u8>,
    rows: Vec<Slot>,
    file: Option<File>,
    /// Where each run lies in the file.
    runs: Vec<Range<u64>>,
}

#[derive(Clone, Copy)]
struct Slot {
    /// The key's first bytes, which decide most comparisons without a look at the row.
    head: u64,
    start: u32,
    key_len: u32,
}

/// The lengths of the key and of the value, which stand before them.
const LENGTHS: usize = 8;

fn lengths(bytes: &[u8]) -> [usize; 2] {
    let (words, _) = bytes[..LENGTHS].as_chunks();
    [words[0], words[1]].map(|word| u32::from_ne_bytes(word) as usize)
}

fn write_row(out: &mut impl Write, key: &[u8], value: &[u8]) -> io::Result<()> {
    let [key_len, value_len] = [key, value].map(|part| (part.len() as u32).to_ne_bytes());
    [&key_len[..], &value_len, key, value].into_iter().try_for_each(|part| out.write_all(part))
}

impl Sorter {
    /// The file is made in `folder`, if one is needed.
    pub(crate) fn new(folder: PathBuf) -> Sorter {
        Sorter { folder, memory: MEMORY, bytes: Vec::new(), rows: Vec::new(), file: None, runs: Vec::new() }
    }

    pub(crate) fn add(&mut self, key: &[u8], value: &[u8]) -> io::Result<()> {
        let size = LENGTHS + key.len() + value.len() + size_of::<Slot>();
        if !self.rows.is_empty() && self.bytes.len() + size_of_val(&self.rows[..]) + size > self.memory {
            self.spill()?;
        }
        if size > self.memory {
            return self.write_run(|_, out| write_row(out, key, value));
        }
        let mut head = [0; 8];
        head.iter_mut().zip(key).for_each(|(ours, theirs)| *ours = *theirs);
        self.rows.push(Slot {
            head: u64::from_be_bytes(head),
            start: self.bytes.len() as u32,
            key_len: key.len() as u32,
        });
        write_row(&mut self.bytes, key, value)
    }

    fn sort(&mut self) {
        let key = |slot: &Slot| &self.bytes[slot.start as usize + LENGTHS..][..slot.key_len as usize];
        self.rows.sort_unstable_by(|a, b| {
            a.head.cmp(&b.head).then_with(|| (key(a), a.start).cmp(&(key(b), b.start)))
        });
    }

    fn spill(&mut self) -> io::Result<()> {
        self.sort();
        self.write_run(|sorter, out| {
            sorter.rows.iter().try_for_each(|slot| out.write_all(row_at(&sorter.bytes, slot)))
        })?;
        self.rows.clear();
        self.bytes.clear();
        Ok(())
    }

    fn write_run(
        &mut self,
        write: impl FnOnce(&Sorter, &mut BufWriter<&File>) -> io::Result<()>,
    ) -> io::Result<()> {
        let file = self.file.take().map_or_else(|| tempfile::tempfile_in(&self.folder), Ok)?;
        let mut out = BufWriter::with_capacity(BUFFER.end, &file);
        write(self, &mut out).and_then(|()| out.flush())?;
        drop(out);
        self.runs.push(self.runs.last().map_or(0, |run| run.end)..file.metadata()?.len());
        self.file = Some(file);
        Ok(())
    }

    pub(crate) fn finish(mut self) -> io::Result<Sorted> {
        let mut runs: Vec<Box<dyn Read>> = Vec::new();
        if self.file.is_some() && !self.rows.is_empty() {
            self.spill()?;
        }
        match self.file.take().map(Rc::new) {
            Some(file) => {
                drop((self.bytes, self.rows));
                let buffer = (self.memory / self.runs.len()).clamp(BUFFER.start, BUFFER.end);
                for unread in self.runs {
                    runs.push(Box::new(BufReader::with_capacity(
                        buffer,
                        RunInFile { file: file.clone(), unread },
                    )));
                }
            }
            None => {
                self.sort();
                runs.push(Box::new(RunInMemory {
                    bytes: self.bytes,
                    rows: self.rows.into_iter(),
                    unread: 0..0,
                }));
            }
        }
        let mut sorted = Sorted { runs, heads: BinaryHeap::new() };
        (0..sorted.runs.len()).try_for_each(|run| sorted.read_head(run))?;
        Ok(sorted)
    }
}

fn row_at<'a>(bytes: &'a [u8], slot: &Slot) -> &'a [u8] {
    let row = &bytes[slot.start as usize..];
    &row[..LENGTHS + lengths(row).iter().sum::<usize>()]
}

struct RunInFile {
    file: Rc<File>,
    unread: Range<u64>,
}

impl Read for RunInFile {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let len = (self.unread.end - self.unread.start).min(out.len() as u64) as usize;
        self.file.read_exact_at(&mut out[..len], self.unread.start)?;
        self.unread.start += len as u64;
        Ok(len)
    }
}

struct RunInMemory {
    bytes: Vec<u8>,
    rows: std::vec::IntoIter<Slot>,
    /// Of the current row.
    unread: Range<usize>,
}

impl Read for RunInMemory {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.unread.is_empty()
            && let Some(slot) = self.rows.next()
        {
            self.unread = slot.start as usize..slot.start as usize + row_at(&self.bytes, &slot).len();
        }
        let len = (&self.bytes[self.unread.clone()]).read(out)?;
        self.unread.start += len;
        Ok(len)
    }
}

/// The next row of one run. Its value is read only when its turn comes, since that may be large.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Head {
    key: Vec<u8>,
    run: usize,
    value_len: usize,
}

/// Keys and values, in order.
pub(crate) struct Sorted {
    runs: Vec<Box<dyn Read>>,
    heads: BinaryHeap<Reverse<Head>>,
}

impl Sorted {
    fn read_head(&mut self, run: usize) -> io::Result<()> {
        let mut bytes = [0; LENGTHS];
        if self.runs[run].read(&mut bytes[..1])? == 0 {
            return Ok(());
        }
        self.runs[run].read_exact(&mut bytes[1..])?;
        let [key_len, value_len] = lengths(&bytes);
        let mut key = vec![0; key_len];
        self.runs[run].read_exact(&mut key)?;
        self.heads.push(Reverse(Head { key, run, value_len }));
        Ok(())
    }
}

impl Iterator for Sorted {
    type Item = io::Result<(Vec<u8>, Vec<u8>)>;

    fn next(&mut self) -> Option<Self::Item> {
        let Reverse(Head { key, run, value_len }) = self.heads.pop()?;
        let mut value = vec![0; value_len];
        Some(self.runs[run].read_exact(&mut value).and_then(|()| self.read_head(run)).map(|()| (key, value)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_come_out_as_a_stable_sort_has_them_and_memory_holds_one_run() {
        let mut random = fastrand::Rng::with_seed(1);
        for (count, spills) in [(0, false), (20, false), (3000, true)] {
            let dir = tempfile::tempdir().unwrap();
            let mut sorter = Sorter { memory: 5000, ..Sorter::new(dir.path().into()) };
            let mut rows = Vec::new();
            for number in 0..count {
                // Keys that tie in their heads, that are prefixes of others, and that come twice.
                let key = Vec::from_iter((0..random.usize(..12)).map(|_| random.u8(..2)));
                let value = u32::to_be_bytes(number).repeat(if number % 500 == 499 {
                    2000
                } else {
                    random.usize(..9)
                });
                sorter.add(&key, &value).unwrap();
                assert!(sorter.bytes.len() <= 5000);
                rows.push((key, value));
            }
            assert_eq!(sorter.runs.len() > 20, spills);
            assert_eq!(dir.path().read_dir().unwrap().count(), 0);
            rows.sort_by(|a, b| a.0.cmp(&b.0));
            assert!(sorter.finish().unwrap().collect::<io::Result<Vec<_>>>().unwrap() == rows);
        }
    }
}
