//! The background work of an index, in short steps.
//!
//! Each step reads a snapshot and commits one batch, which also records that the step is done. So
//! a crash or a failure at any point loses only the step under way, and nothing but the stored
//! terms says what is left to do. One step of an index runs at a time.

mod encode;
mod link;
mod linker;
mod sweep;
mod train;
mod workers;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use pollster::block_on;

pub use linker::Linker;
pub(crate) use train::TRAINING_ROWS;
use workers::Workers;

use crate::graph::Graph;
use crate::store::Batch;
use crate::terms::{Adjacency, Reader, Terms, pending};
use crate::{IndexKind, Result, Shard};

/// Writers wait while this many rows are pending, since every search reads the code of each.
pub(crate) const BACKLOG_MAX: u64 = 2048;

/// An index, as its linker sees it.
pub(crate) struct Upkeep {
    pub terms: Arc<Terms>,
    pub graph: Graph,
    /// The shard that was linked last, so that the others get their turn.
    last_shard: AtomicU32,
    closed: AtomicBool,
}

impl Upkeep {
    pub fn new(terms: Terms, linker: &Linker) -> Self {
        Self {
            graph: Graph::new(&terms.options, linker.threads()),
            terms: Arc::new(terms),
            last_shard: AtomicU32::default(),
            closed: AtomicBool::default(),
        }
    }

    fn reader(&self) -> Result<Reader> {
        block_on(Reader::latest(&self.terms))
    }

    /// Gives each kind of work that is due one step, and says whether any was.
    fn round(&self, workers: &Workers) -> Result<bool> {
        let kind = self.terms.options.kind;
        if kind == IndexKind::Flat {
            return Ok(false);
        }
        let mut worked = train::step(&self.reader()?)?;
        worked |= encode::step(&self.reader()?, workers)?;
        if kind == IndexKind::DiskAnn {
            let (reader, last) = (self.reader()?, Shard(self.last_shard.load(Relaxed)));
            if let Some(shard) = pending::next_shard(&self.terms, &reader.snapshot, last)? {
                self.last_shard.store(shard.0, Relaxed);
                link::step(reader, shard, &self.graph, workers)?;
                worked = true;
            }
            worked |= sweep::step(&self.reader()?, workers)?;
        }
        Ok(worked)
    }
}

/// A batch for a step. If it is lost, the step is done again.
fn batch(terms: &Terms) -> Batch {
    terms.store.buffered_batch()
}

/// Whether a row that deletes have left with `list` is worth linking afresh.
fn is_thin(terms: &Terms, list: &Adjacency) -> bool {
    terms.options.repair && list.neighbours.len() < terms.options.degree / 4
}
