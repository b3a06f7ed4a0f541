//! The workloads, and what is measured of a run of one.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use chainleaf_benches::{processor_seconds, written_bytes};
use serde_json::{Value, json};

use crate::engines::Engine;
use crate::rows::{Key, Zipf};
use crate::worker::{Tally, Worker};

pub const LISTS: usize = 100_000;
pub const THREADS_MAX: usize = 64;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Kind {
    /// Every row once, in no order, in batches.
    Load,
    /// As many rows in order of key, into a new table: in batches, and by a bulk load.
    SortedLoad,
    BulkLoad,
    Get,
    BatchedGet,
    Scan,
    Update,
    SyncedUpdate,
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

impl Kind {
    pub fn is_load(self) -> bool {
        matches!(self, Self::Load | Self::SortedLoad | Self::BulkLoad)
    }

    pub fn only_reads(self) -> bool {
        matches!(self, Self::Get | Self::BatchedGet | Self::Scan | Self::C)
    }
}

#[derive(clap::Parser)]
pub struct Workload {
    pub kind: Kind,
    #[arg(long)]
    pub zipf: bool,
    #[arg(long, default_value_t = 1)]
    threads: usize,
    /// How long the workload runs. A load ignores this, and runs to completion.
    #[arg(long, default_value_t = 1.0)]
    seconds: f64,
}

/// What the workloads so far have left in the store.
pub struct State {
    pub rows: u64,
    pub value_bytes: usize,
    pub zipf: Zipf,
    /// The rows inserted by each thread, since a thread can rely only on its own inserts being
    /// present. They are numbered after the loaded rows.
    pub inserted: [AtomicU64; THREADS_MAX],
    pub list_items: Vec<AtomicU32>,
    pub seeds: AtomicU64,
    pub compressible: bool,
}

impl State {
    pub fn new(rows: u64, value_bytes: usize, compressible: bool) -> Self {
        Self {
            rows,
            compressible,
            value_bytes,
            zipf: Zipf::new(rows),
            inserted: [const { AtomicU64::new(0) }; THREADS_MAX],
            list_items: (0..LISTS).map(|_| AtomicU32::new(0)).collect(),
            seeds: AtomicU64::new(1),
        }
    }

    fn row_bytes(&self) -> u64 {
        (size_of::<Key>() + self.value_bytes) as u64
    }

    pub fn live_bytes(&self) -> u64 {
        let inserted = self.inserted.iter().map(|count| count.load(Relaxed));
        (self.rows + inserted.sum::<u64>()) * self.row_bytes()
    }
}

impl Workload {
    /// The time of a workload that writes includes one sync at the end.
    pub fn run(&self, engine: &dyn Engine, state: &State) -> Result<Value> {
        let most = match self.kind.is_load() || self.kind == Kind::Append {
            true => 1,
            false => THREADS_MAX,
        };
        ensure!(
            (1..=most).contains(&self.threads),
            "this workload takes 1 to {most} threads"
        );
        let (reads_before, written_before) = (engine.device_reads()?, written_bytes()?);
        let (started, processor_before) = (Instant::now(), processor_seconds()?);
        let deadline = started + Duration::from_secs_f64(self.seconds);
        let mut total = Tally::new()?;
        std::thread::scope(|scope| {
            let workers = (0..self.threads).map(|thread| Worker::new(engine, state, self, thread));
            let threads: Vec<_> = workers
                .map(|worker| scope.spawn(move || worker.run(deadline)))
                .collect();
            let mut tallies = threads
                .into_iter()
                .map(|thread| thread.join().expect("a panic is a failure"));
            tallies.try_for_each(|tally| total.add(&tally?))
        })?;
        if !self.kind.only_reads() {
            engine.sync()?;
        }
        let (seconds, operations) = (started.elapsed().as_secs_f64(), total.operations as f64);
        let microseconds = |quantile| total.nanoseconds.value_at_quantile(quantile) as f64 / 1e3;
        let device_bytes = written_bytes()?.saturating_sub(written_before);
        Ok(json!({
            "rate": operations / seconds,
            "p50_us": microseconds(0.5),
            "p99_us": microseconds(0.99),
            "p999_us": microseconds(0.999),
            "slowest_ms": microseconds(1.0) / 1e3,
            "processor_us": (processor_seconds()? - processor_before) * 1e6 / operations,
            "write_amplification": device_bytes as f64 / (total.rows_written * state.row_bytes()).max(1) as f64,
            "device_reads": engine.device_reads()? - reads_before,
            "seconds": seconds,
        }))
    }
}
