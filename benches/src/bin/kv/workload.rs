//! The workloads. Every answer is checked.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fastrand::Rng;
use serde_json::{Value, json};

use crate::engines::Engine;
use crate::rows::{self, ROW_BYTES, Zipf, belong_together};

const BATCH_ROWS: u64 = 100;
const GETS_TOGETHER: u64 = 64;
const LISTS: usize = 100_000;
const ITEM_BYTES: usize = 8;
/// Reading the clock for every call would slow the fastest engines most.
const CALLS_PER_SAMPLE: u64 = 7;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Kind {
    Load,
    Get,
    BatchedGet,
    Scan,
    Update,
    /// Ten appends to random lists, and then a read of one.
    Append,
    /// YCSB's: half updates; 5% updates; reads; recent reads and 5% inserts; short scans and 5%
    /// inserts; half read-modify-writes.
    A,
    B,
    C,
    D,
    E,
    F,
}

#[derive(clap::Parser)]
pub struct Workload {
    kind: Kind,
    #[arg(long)]
    zipf: bool,
    #[arg(long, default_value_t = 1)]
    threads: u64,
    /// How long the workload runs. A load ignores this, and runs to completion.
    #[arg(long, default_value_t = 1.0)]
    seconds: f64,
}

/// What the workloads so far have left in the store.
pub struct State {
    rows: u64,
    zipf: Zipf,
    /// The rows inserted by each thread, since a thread can rely only on its own inserts being
    /// present. They are numbered after the loaded rows.
    inserted: [AtomicU64; 8],
    list_items: Vec<AtomicU32>,
    rows_written: AtomicU64,
    seeds: AtomicU64,
}

impl State {
    pub fn new(rows: u64) -> Self {
        Self {
            rows,
            zipf: Zipf::new(rows),
            inserted: Default::default(),
            list_items: (0..LISTS).map(|_| AtomicU32::new(0)).collect(),
            rows_written: AtomicU64::new(0),
            seeds: AtomicU64::new(1),
        }
    }

    pub fn written_bytes(&self) -> u64 {
        self.rows_written.load(Relaxed) * ROW_BYTES
    }

    pub fn live_bytes(&self) -> u64 {
        (self.rows
            + self
                .inserted
                .iter()
                .map(|count| count.load(Relaxed))
                .sum::<u64>())
            * ROW_BYTES
    }
}

struct Worker<'a> {
    engine: &'a dyn Engine,
    state: &'a State,
    workload: &'a Workload,
    random: Rng,
    thread: u64,
    inserted: u64,
    rows_written: u64,
}

impl Worker<'_> {
    fn draw(&mut self) -> u64 {
        match self.workload.zipf {
            true => self.state.zipf.rank(&mut self.random),
            false => self.random.u64(..self.state.rows),
        }
    }

    /// The row that this thread inserted `age` rows before its newest.
    fn recent(&self, age: u64) -> u64 {
        match self.inserted.checked_sub(age + 1) {
            Some(own) => self.state.rows + own * self.state.inserted.len() as u64 + self.thread,
            None => self.state.rows + self.inserted - age - 1,
        }
    }

    fn get(&self, row: u64) -> Result<()> {
        let (key, mut is_right) = (rows::key(row), false);
        self.engine
            .get(&key, &mut |value| is_right = belong_together(&key, value))?;
        ensure!(is_right, "row {row} is missing or wrong");
        Ok(())
    }

    fn put(&mut self, row: u64) -> Result<()> {
        let key = rows::key(row);
        self.rows_written += 1;
        self.engine.put(&key, &rows::value(&key, &mut self.random))
    }

    fn scan(&self, row: u64, count: usize) -> Result<()> {
        let (from, mut seen, mut is_right) = (rows::key(row), 0, true);
        let mut least = u128::from_be_bytes(from);
        self.engine.scan(&from, count, &mut |key, value| {
            let number = key.try_into().map_or(0, u128::from_be_bytes);
            is_right &=
                belong_together(key, value) && number >= least && (seen > 0 || number == least);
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
            (Kind::Load, _) => {
                let keys = (call * BATCH_ROWS..self.state.rows.min((call + 1) * BATCH_ROWS))
                    .map(rows::key);
                let batch: Vec<_> = keys
                    .map(|key| (key, rows::value(&key, &mut self.random)))
                    .collect();
                self.rows_written += batch.len() as u64;
                return self.engine.put_all(&batch).map(|()| batch.len() as u64);
            }
            (Kind::BatchedGet, _) => {
                let (keys, mut right): (Vec<_>, _) = (
                    (0..GETS_TOGETHER).map(|_| rows::key(self.draw())).collect(),
                    0,
                );
                self.engine.get_all(&keys, &mut |key, value| {
                    right += u64::from(belong_together(key, value))
                })?;
                ensure!(right == GETS_TOGETHER, "a row is missing or wrong");
                return Ok(right);
            }
            (Kind::Append, _) => return self.append().map(|()| 11),
            (Kind::Update, _) | (Kind::A, ..50) | (Kind::B, ..5) => self.put(row)?,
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

    /// Returns the number of operations done, and the latencies of a sample of the calls.
    fn run(mut self, deadline: Instant) -> Result<(u64, Vec<f32>)> {
        let (mut operations, mut times) = (0, Vec::new());
        let is_load = self.workload.kind == Kind::Load;
        for call in 0..if is_load {
            self.state.rows.div_ceil(BATCH_ROWS)
        } else {
            u64::MAX
        } {
            let started = (call % CALLS_PER_SAMPLE == 0).then(Instant::now);
            operations += self.step(call)?;
            times.extend(started.map(|started| started.elapsed().as_secs_f32()));
            if !is_load && started > Some(deadline) {
                break;
            }
        }
        self.state.inserted[self.thread as usize].store(self.inserted, Relaxed);
        self.state
            .rows_written
            .fetch_add(self.rows_written, Relaxed);
        Ok((operations, times))
    }
}

impl Workload {
    /// The time includes one sync at the end.
    pub fn run(&self, engine: &dyn Engine, state: &State) -> Result<Value> {
        let most = if matches!(self.kind, Kind::Load | Kind::Append) {
            1
        } else {
            state.inserted.len() as u64
        };
        ensure!(
            (1..=most).contains(&self.threads),
            "this workload takes 1 to {most} threads"
        );
        let (reads_before, written_before) = (engine.device_reads()?, state.written_bytes());
        let started = Instant::now();
        let deadline = started + Duration::from_secs_f64(self.seconds);
        let worker = |thread: u64| Worker {
            engine,
            state,
            workload: self,
            random: Rng::with_seed(state.seeds.fetch_add(1, Relaxed) << 40),
            thread,
            inserted: state.inserted[thread as usize].load(Relaxed),
            rows_written: 0,
        };
        let results: Vec<_> = std::thread::scope(|scope| {
            let threads: Vec<_> = (0..self.threads)
                .map(worker)
                .map(|worker| scope.spawn(move || worker.run(deadline)))
                .collect();
            threads
                .into_iter()
                .map(|thread| thread.join().expect("a panic is a failure"))
                .collect::<Result<_>>()
        })?;
        if self.kind == Kind::Append || state.written_bytes() > written_before {
            engine.sync()?;
        }
        let seconds = started.elapsed().as_secs_f64();
        let operations: u64 = results.iter().map(|result| result.0).sum();
        let mut times: Vec<f32> = results.into_iter().flat_map(|result| result.1).collect();
        times.sort_unstable_by(f32::total_cmp);
        let microseconds = |permille: usize| times[times.len() * permille / 1000] * 1e6;
        Ok(json!({
            "rate": operations as f64 / seconds,
            "p50_us": microseconds(500),
            "p99_us": microseconds(990),
            "p999_us": microseconds(999),
            "device_reads": engine.device_reads()? - reads_before,
            "seconds": seconds,
        }))
    }
}
