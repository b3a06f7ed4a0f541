//! The state that all the stages of a build share, and the stage that loads it.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use chainleaf_bwtree::{Database, WorkingMemory};

use super::clusters::{Clusterer, Source};
use super::codes::Codes;
use super::members::{Members, Row, Traits};
use super::memory::MemoryPlan;
use super::prune::Pruner;
use super::sorter::{Buffer, Sorter};
use crate::graph::entry_points::LONGEST_ROWS;
use crate::metric::norm;
use crate::quantizer::Codebook;
use crate::records::{Id, IndexData, Key, Reader};
use crate::threads::each_job;
use crate::top_k::TopK;
use crate::{Metric, Result, Shard};

/// How many codes one step loads.
const LOAD_STEP_ROWS: Row = 1 << 19;

pub(super) struct Build {
    pub data: Arc<IndexData>,
    pub shard: Shard,
    pub members: Members,
    pub codes: Codes,
    pub codebook: Arc<Codebook>,
    /// The ids of the longest members, under the inner product. They become entry points.
    pub longest: Vec<Id>,
    pub plan: MemoryPlan,
    pub workers: Vec<Worker>,
    database: Database,
    /// It is last, so that it is given back after the memory has been freed.
    _memory: WorkingMemory,
}

/// One thread's buffers.
pub(super) struct Worker {
    pub clusterer: Clusterer,
    pub pruner: Pruner,
    pub buffer: Buffer,
}

/// What a job can read.
#[derive(Clone, Copy)]
pub(super) struct Context<'a> {
    pub data: &'a IndexData,
    pub members: &'a Members,
    pub source: Source<'a>,
}

/// The stage that copies the members' codes out of the tree, and finds the rows that are copies of others.
pub(super) struct Loading {
    next: Row,
    /// The hash of each code, as two halves, and its row. An old row has its top bit clear, and so sorts first.
    hashes: Vec<[u32; 3]>,
    /// Ranked by their negated norms.
    longest: TopK<Id>,
}

impl Build {
    pub fn new(
        reader: &Reader,
        database: &Database,
        shard: Shard,
        members: Members,
        plan: MemoryPlan,
        memory: WorkingMemory,
    ) -> Result<Self> {
        let data = reader.data.clone();
        let worker = |_| Worker {
            clusterer: Clusterer::new(data.rotation.width()),
            pruner: Pruner::new(data.rotation.width(), &data.options),
            buffer: Buffer::new(plan.buffer_bytes),
        };
        Ok(Self {
            codes: Codes::new(
                database,
                data.rotation.code_bytes(),
                members.count() as usize,
                plan.resident_rows,
            )?,
            codebook: reader.codebooks()?.current.clone(),
            workers: (0..plan.threads).map(worker).collect(),
            data,
            shard,
            members,
            longest: Vec::new(),
            plan,
            database: database.clone(),
            _memory: memory,
        })
    }

    pub fn sorter(&self, keys: u32, bucket_bits: u32) -> Sorter {
        Sorter::new(&self.database, keys, bucket_bits, self.plan.sorter_bytes)
    }

    /// Does `work` for each of `jobs`, on all the build's threads.
    pub fn each<J: Send>(
        &mut self,
        jobs: impl Iterator<Item = J> + Send,
        work: impl Fn(Context<'_>, &mut Worker, J) -> Result<()> + Sync,
    ) -> Result<()> {
        let context = Context {
            data: &self.data,
            members: &self.members,
            source: Source {
                codes: &self.codes,
                codebook: &self.codebook,
            },
        };
        each_job(&self.data.meter, &mut self.workers, jobs, |worker, job| {
            work(context, worker, job)
        })
    }

    /// Moves what every thread has buffered into `sorter`.
    pub fn flush(&mut self, sorter: &Sorter) -> Result<()> {
        self.workers
            .iter_mut()
            .try_for_each(|worker| sorter.flush(&mut worker.buffer))
    }
}

impl Loading {
    pub fn new() -> Self {
        Self {
            next: 0,
            hashes: Vec::new(),
            longest: TopK::new(LONGEST_ROWS),
        }
    }

    /// Returns the share of the stage that is done.
    pub fn step(&mut self, build: &mut Build) -> Result<f64> {
        const NEW_BIT: u32 = 1 << 31;
        let Build {
            data,
            shard,
            members,
            codes,
            codebook,
            longest,
            ..
        } = build;
        self.hashes
            .reserve_exact((members.count() - self.next) as usize);
        let end = members.count().min(self.next + LOAD_STEP_ROWS);
        let keys = Key::new(*shard, members.id(self.next))..=Key::new(*shard, members.id(end - 1));
        let mut entries = data.store.snapshot().range(&data.codes, keys);
        let mut point = vec![0.0; data.rotation.width()];
        while self.next < end {
            let entry = entries.next().transpose()?;
            let key = entry
                .as_ref()
                .map(|entry| data.parse_key(entry.key()))
                .transpose()?;
            // A row that was written after the wave began is not a member.
            let Some(row) = key.map_or(Some(end), |key| members.row(key.id())) else {
                continue;
            };
            for deleted in self.next..row {
                members.traits[deleted as usize].add(Traits::DELETED);
                codes.push(None)?;
            }
            self.next = end.min(row + 1);
            if let Some((entry, key)) = entry.zip(key) {
                if !codebook.made(entry.value()) {
                    return Err(data.malformed_row(&data.codes, key));
                }
                codes.push(Some(entry.value()))?;
                if data.options.metric == Metric::DotProduct {
                    codebook.decode_for_pruning(entry.value(), &mut point);
                    self.longest.offer(-norm(&point) as f32, key.id());
                }
                let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(entry.value());
                let new_bit = u32::from(members.traits(row).has(Traits::NEW)) * NEW_BIT;
                self.hashes
                    .push([(hash >> 32) as u32, hash as u32, new_bit | row]);
            }
        }
        if end == members.count() {
            codes.finish()?;
            let ranked = std::mem::replace(&mut self.longest, TopK::new(0));
            longest.extend(ranked.into_sorted().map(|(_, id)| id));
            self.hashes.sort_unstable();
            for alike in std::mem::take(&mut self.hashes).chunk_by(|a, b| a[..2] == b[..2]) {
                for [.., copy] in &alike[1..] {
                    members.traits[(copy & !NEW_BIT) as usize].add(Traits::COPY);
                }
            }
        }
        Ok(f64::from(end) / f64::from(members.count()))
    }
}
