//! Groups pairs of integers by key, in bounded memory.
//!
//! Each thread fills a buffer of its own. A full buffer becomes a *run*, which is ordered by *bucket*: a range
//! of consecutive keys. Runs stay in memory while they fit, and then go to a temporary file. Reading a bucket
//! gathers its part of every run.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use chainleaf_bwtree::Database;
use chainleaf_lss::SpillFile;
use parking_lot::Mutex;

use crate::Result;

/// A key and a value.
type Pair = [u8; 8];

pub(super) const PAIR_BYTES: usize = size_of::<Pair>();

fn pair(key: u32, value: u32) -> Pair {
    (u64::from(key) << 32 | u64::from(value)).to_ne_bytes()
}

fn key_of(pair: &Pair) -> u32 {
    (u64::from_ne_bytes(*pair) >> 32) as u32
}

fn value_of(pair: &Pair) -> u32 {
    u64::from_ne_bytes(*pair) as u32
}

/// One thread's pairs that are not yet in a run. It serves one sorter at a time.
pub(super) struct Buffer(Vec<Pair>);

impl Buffer {
    pub fn new(bytes: usize) -> Self {
        Self(Vec::with_capacity(bytes / PAIR_BYTES))
    }
}

pub(super) struct Sorter {
    database: Database,
    keys: u32,
    /// A bucket has 2 to this power of keys.
    bucket_bits: u32,
    file: OnceLock<Result<SpillFile>>,
    state: Mutex<SorterState>,
}

struct SorterState {
    runs: Vec<Arc<Run>>,
    /// How many more bytes of runs may stay in memory.
    free_bytes: usize,
}

struct Run {
    /// Where each bucket starts among the pairs, and where the last ends.
    starts: Vec<u32>,
    pairs: Place,
}

enum Place {
    Memory(Vec<Pair>),
    File { offset: u64 },
}

/// The values of a range of keys.
pub(super) struct Bucket {
    pub keys: Range<u32>,
    starts: Vec<u32>,
    values: Vec<u32>,
}

impl Bucket {
    /// In no particular order, and with any repeats.
    pub fn values(&self, key: u32) -> &[u32] {
        let at = (key - self.keys.start) as usize;
        &self.values[self.starts[at] as usize..self.starts[at + 1] as usize]
    }
}

/// Orders `pairs` by their class, which is below `classes`, and keeps `part` of each. It also returns where
/// each class starts, and where the last ends.
fn counting_sort<T: Copy + Default>(
    pairs: &[Pair],
    classes: usize,
    class: impl Fn(&Pair) -> usize,
    part: impl Fn(&Pair) -> T,
) -> (Vec<T>, Vec<u32>) {
    let mut starts = vec![0_u32; classes + 2];
    for pair in pairs {
        starts[class(pair) + 2] += 1;
    }
    for at in 2..starts.len() {
        starts[at] += starts[at - 1];
    }
    let mut sorted = vec![T::default(); pairs.len()];
    for pair in pairs {
        let next = &mut starts[class(pair) + 1];
        sorted[*next as usize] = part(pair);
        *next += 1;
    }
    starts.pop();
    (sorted, starts)
}

impl Sorter {
    /// For keys below `keys`. Up to `memory_bytes` of runs stay in memory.
    pub fn new(database: &Database, keys: u32, bucket_bits: u32, memory_bytes: usize) -> Self {
        Self {
            database: database.clone(),
            keys,
            bucket_bits,
            file: OnceLock::new(),
            state: Mutex::new(SorterState {
                runs: Vec::new(),
                free_bytes: memory_bytes,
            }),
        }
    }

    pub fn buckets(&self) -> usize {
        self.keys.div_ceil(1 << self.bucket_bits) as usize
    }

    #[inline]
    pub fn push(&self, buffer: &mut Buffer, key: u32, value: u32) -> Result<()> {
        if buffer.0.len() == buffer.0.capacity() {
            self.flush(buffer)?;
        }
        buffer.0.push(pair(key, value));
        Ok(())
    }

    /// Makes a run of what is in `buffer`. Every buffer must be flushed before a bucket is read.
    pub fn flush(&self, buffer: &mut Buffer) -> Result<()> {
        let bucket = |pair: &Pair| (key_of(pair) >> self.bucket_bits) as usize;
        let (pairs, starts) = counting_sort(&buffer.0, self.buckets(), bucket, |pair| *pair);
        buffer.0.clear();
        let fits = {
            let free_bytes = &mut self.state.lock().free_bytes;
            let left = free_bytes.checked_sub(size_of_val(&pairs[..]));
            left.map(|left| *free_bytes = left).is_some()
        };
        let pairs = match fits {
            true => Place::Memory(pairs),
            false => Place::File {
                offset: self.file()?.append(pairs.as_flattened())?,
            },
        };
        self.state.lock().runs.push(Arc::new(Run { starts, pairs }));
        Ok(())
    }

    fn file(&self) -> Result<&SpillFile> {
        let file = self
            .file
            .get_or_init(|| Ok(self.database.create_spill_file()?));
        file.as_ref().map_err(Clone::clone)
    }

    /// How many pairs a bucket has.
    pub fn bucket_len(&self, bucket: usize) -> usize {
        let state = self.state.lock();
        let lengths = state
            .runs
            .iter()
            .map(|run| run.starts[bucket + 1] - run.starts[bucket]);
        lengths.map(|length| length as usize).sum()
    }

    pub fn bucket(&self, bucket: usize) -> Result<Bucket> {
        let mut pairs = Vec::with_capacity(self.bucket_len(bucket));
        let runs = self.state.lock().runs.clone();
        for run in runs {
            let part = run.starts[bucket] as usize..run.starts[bucket + 1] as usize;
            match &run.pairs {
                _ if part.is_empty() => {}
                Place::Memory(all) => pairs.extend_from_slice(&all[part]),
                Place::File { offset } => {
                    let filled = pairs.len();
                    pairs.resize(filled + part.len(), Pair::default());
                    let offset = offset + (part.start * PAIR_BYTES) as u64;
                    self.file()?
                        .read(offset, pairs[filled..].as_flattened_mut())?;
                }
            }
        }
        let first = (bucket as u32) << self.bucket_bits;
        let keys = first..self.keys.min(first + (1 << self.bucket_bits));
        let (values, starts) = counting_sort(
            &pairs,
            keys.len(),
            |pair| (key_of(pair) - first) as usize,
            value_of,
        );
        Ok(Bucket {
            keys,
            starts,
            values,
        })
    }
}

#[cfg(test)]
mod tests {
    use chainleaf_bwtree::Options;
    use chainleaf_bwtree::simulated::SimulatedDisk;

    use super::*;

    #[test]
    fn every_pair_comes_back_under_its_key_from_memory_and_from_the_file() {
        let database = Options::new()
            .open_simulated(&SimulatedDisk::new())
            .unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        for (bucket_bits, memory_bytes) in [(0, 0), (3, 4000), (10, usize::MAX)] {
            let sorter = Sorter::new(&database, 100, bucket_bits, memory_bytes);
            let mut buffer = Buffer::new(1000);
            let mut expected = vec![Vec::new(); 100];
            for value in 0..3000 {
                let key = random.u32(..50) * 2 + 1;
                sorter.push(&mut buffer, key, value).unwrap();
                expected[key as usize].push(value);
            }
            sorter.flush(&mut buffer).unwrap();
            let buckets = (0..sorter.buckets()).map(|bucket| sorter.bucket(bucket).unwrap());
            let found = buckets.flat_map(|bucket| {
                bucket
                    .keys
                    .clone()
                    .map(move |key| bucket.values(key).to_vec())
            });
            assert_eq!(Vec::from_iter(found), expected);
            assert_eq!(sorter.file.get().is_some(), memory_bytes != usize::MAX);
        }
    }
}
