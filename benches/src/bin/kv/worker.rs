//! One thread of a workload. Every answer is checked.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use anyhow::{Result, ensure};
use fastrand::Rng;
use hdrhistogram::Histogram;

use crate::engines::Engine;
use crate::rows;
use crate::workload::{Kind, LISTS, State, THREADS_MAX, Workload};

const BATCH_ROWS: u64 = 100;
const GETS_TOGETHER: u64 = 64;
const ITEM_BYTES: usize = 8;
/// Reading the clock for every read would slow the fastest engines most. Every write is timed, so
/// that the slowest is known.
const READS_PER_SAMPLE: u64 = 7;

/// What one or more threads have done.
pub struct Tally {
    pub operations: u64,
    pub rows_written: u64,
    /// The latencies of the calls that were timed.
    pub nanoseconds: Histogram<u64>,
}

impl Tally {
    pub fn new() -> Result<Self> {
        Ok(Self {
            operations: 0,
            rows_written: 0,
            nanoseconds: Histogram::new(2)?,
        })
    }

    pub fn add(&mut self, other: &Self) -> Result<()> {
        self.operations += other.operations;
        self.rows_written += other.rows_written;
        Ok(self.nanoseconds.add(&other.nanoseconds)?)
    }
}

pub struct Worker<'a> {
    engine: &'a dyn Engine,
    state: &'a State,
    workload: &'a Workload,
    random: Rng,
    thread: usize,
    inserted: u64,
    rows_written: u64,
    /// Space for the values of one batch.
    values: Vec<u8>,
}

impl<'a> Worker<'a> {
    pub fn new(
        engine: &'a dyn Engine,
        state: &'a State,
        workload: &'a Workload,
        thread: usize,
    ) -> Self {
        Self {
            engine,
            state,
            workload,
            random: Rng::with_seed(state.seeds.fetch_add(1, Relaxed) << 40),
            thread,
            inserted: state.inserted[thread].load(Relaxed),
            rows_written: 0,
            values: vec![0; BATCH_ROWS as usize * state.value_bytes],
        }
    }

    fn draw(&mut self) -> u64 {
        match self.workload.zipf {
            true => self.state.zipf.rank(&mut self.random),
            false => self.random.u64(..self.state.rows),
        }
    }

    /// The row that this thread inserted `age` rows before its newest.
    fn recent(&self, age: u64) -> u64 {
        match self.inserted.checked_sub(age + 1) {
            Some(own) => self.state.rows + own * THREADS_MAX as u64 + self.thread as u64,
            None => self.state.rows + self.inserted - age - 1,
        }
    }

    fn get(&self, row: u64) -> Result<()> {
        let (key, mut is_right) = (rows::key(row), false);
        self.engine
            .get(&key, &mut |value| is_right = self.is_right(&key, value))?;
        ensure!(is_right, "row {row} is missing or wrong");
        Ok(())
    }

    fn put(&mut self, row: u64) -> Result<()> {
        let key = rows::key(row);
        self.rows_written += 1;
        let value = &mut self.values[..self.state.value_bytes];
        rows::fill(value, &key, self.state.compressible, &mut self.random);
        match self.workload.kind {
            Kind::SyncedUpdate => self.engine.put_synced(&key, value),
            _ => self.engine.put(&key, value),
        }
    }

    fn is_right(&self, key: &[u8], value: &[u8]) -> bool {
        rows::belong_together(key, value, self.state.value_bytes)
    }

    /// Writes the batch that starts at row `first`, and returns its number of rows.
    fn load_batch(&mut self, first: u64) -> Result<u64> {
        let keys = (first..self.state.rows.min(first + BATCH_ROWS)).map(rows::key);
        let values = self.values.chunks_mut(self.state.value_bytes);
        let fill = |(key, value)| {
            let value: &mut [u8] = value;
            rows::fill(value, &key, self.state.compressible, &mut self.random);
            (key, &*value)
        };
        let batch: Vec<_> = keys.zip(values).map(fill).collect();
        self.rows_written += batch.len() as u64;
        self.engine.put_all(&batch).map(|()| batch.len() as u64)
    }

    fn load_sorted(&mut self, batch_rows: Option<u64>) -> Result<u64> {
        let (name, count) = (format!("sorted {}", self.random.u64(..)), self.state.rows);
        let value = &mut self.values[..self.state.value_bytes];
        self.engine.load_sorted(&name, batch_rows, &mut |put| {
            (0..count).try_for_each(|row| {
                let key = rows::sorted_key(row, count);
                rows::fill(value, &key, self.state.compressible, &mut self.random);
                put(&key, value)
            })
        })?;
        self.rows_written += count;
        Ok(count)
    }

    fn scan(&self, row: u64, count: usize) -> Result<()> {
        let (from, mut seen, mut is_right) = (rows::key(row), 0, true);
        let mut least = u128::from_be_bytes(from);
        self.engine.scan(&from, count, &mut |key, value| {
            let number = key.try_into().map_or(0, u128::from_be_bytes);
            is_right &=
                self.is_right(key, value) && number >= least && (seen > 0 || number == least);
            (least, seen) = (number + 1, seen + 1);
        })?;
        // Only at the very end of the keys can a scan be short.
        ensure!(
            is_right && (seen == count || least >> 120 == 0xFF),
            "the scan from row {row} is wrong"
        );
        Ok(())
    }

    fn append(&mut self) -> Result<()> {
        for _ in 0..10 {
            let list = self.random.usize(..LISTS);
            self.engine
                .append(&rows::key(list as u64), &self.random.u64(..).to_le_bytes())?;
            self.state.list_items[list].fetch_add(1, Relaxed);
        }
        let list = self.random.usize(..LISTS);
        let bytes = self.engine.list_bytes(&rows::key(list as u64))?;
        ensure!(
            bytes == ITEM_BYTES * self.state.list_items[list].load(Relaxed) as usize,
            "list {list} is wrong"
        );
        Ok(())
    }

    /// Makes call number `call`, and returns how many operations it counts as.
    fn step(&mut self, call: u64) -> Result<u64> {
        let (row, percent) = (self.draw(), self.random.u8(..100));
        match (self.workload.kind, percent) {
            (Kind::Load, _) => return self.load_batch(call * BATCH_ROWS),
            (Kind::SortedLoad, _) => return self.load_sorted(Some(BATCH_ROWS)),
            (Kind::BulkLoad, _) => return self.load_sorted(None),
            (Kind::BatchedGet, _) => {
                let (keys, mut right): (Vec<_>, _) = (
                    (0..GETS_TOGETHER).map(|_| rows::key(self.draw())).collect(),
                    0,
                );
                self.engine.get_all(&keys, &mut |key, value| {
                    right += u64::from(self.is_right(key, value))
                })?;
                ensure!(right == GETS_TOGETHER, "a row is missing or wrong");
                return Ok(right);
            }
            (Kind::Append, _) => return self.append().map(|()| 11),
            (Kind::Update | Kind::SyncedUpdate, _) | (Kind::A, ..50) | (Kind::B, ..5) => {
                self.put(row)?
            }
            (Kind::D | Kind::E, ..5) => {
                self.inserted += 1;
                self.put(self.recent(0))?;
            }
            (Kind::D, _) => self.get(self.recent(row))?,
            (Kind::Scan, _) => self.scan(row, 100)?,
            (Kind::E, _) => {
                let count = self.random.usize(1..=100);
                self.scan(row, count)?;
            }
            (Kind::F, ..50) => self.get(row).and_then(|()| self.put(row))?,
            _ => self.get(row)?,
        }
        Ok(1)
    }

    pub fn run(mut self, deadline: Instant) -> Result<Tally> {
        let (kind, mut tally) = (self.workload.kind, Tally::new()?);
        let calls_per_sample = if kind.only_reads() {
            READS_PER_SAMPLE
        } else {
            1
        };
        for call in 0_u64.. {
            let started = call.is_multiple_of(calls_per_sample).then(Instant::now);
            tally.operations += self.step(call)?;
            if let Some(started) = started {
                tally
                    .nanoseconds
                    .record(started.elapsed().as_nanos() as u64)?;
            }
            let is_done = match kind.is_load() {
                true => tally.operations >= self.state.rows,
                false => started > Some(deadline),
            };
            if is_done {
                break;
            }
        }
        self.state.inserted[self.thread].store(self.inserted, Relaxed);
        tally.rows_written = self.rows_written;
        Ok(tally)
    }
}
