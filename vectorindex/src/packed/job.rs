//! Makes the records of the oldest rows in one shard's pack queue, in short steps.
//!
//! A record needs the full vector of every neighbour. So a job takes as many rows as its working memory holds,
//! sorts their edges by target, and reads each target's vector once, in key order.
//!
//! Rows may be linked between two steps. A row whose adjacency list changes is queued again, and the job
//! leaves it for a later one. The job's queue entries are removed last, so a crash only repeats work.

use chainleaf_bwtree::WorkingMemory;
use roaring::RoaringTreemap;

use super::encode::{edge_bytes, encode_dangling_edge, encode_edge, encode_row, row_bytes};
use super::{Frame, record};
use crate::blocking::block_on;
use crate::records::link_queue::QueuedSet;
use crate::records::{Id, Key, Reader, meta, pack_queue};
use crate::store::Batch;
use crate::threads::each_job;
use crate::{Result, Shard};

/// About how many bytes of vectors one step reads, or of records it writes.
const STEP_BYTES: usize = 4 << 20;
/// A step has at most this part of the job's memory in one batch of writes.
const BATCH_SHARE: usize = 16;
/// About how many bytes of vectors a thread reads at a time.
const READ_BYTES: usize = 128 << 10;
const ROWS_MAX: u64 = 1 << 20;
const SMALL_ROWS_MAX: u64 = 1024;
/// A row's id and where its edges start, and an edge's target, place and entry in the sorted order.
const ROW_INDEX_BYTES: usize = 16;
const EDGE_INDEX_BYTES: usize = 20;

/// What a try to start a job came to.
pub(crate) enum Start {
    Started(Box<Job>),
    /// Other work has the working memory.
    NoMemory,
}

pub(crate) struct Job {
    shard: Shard,
    threads: usize,
    frame: Frame,
    queued: QueuedSet,
    /// The queue entries from this ticket on were added after the job began.
    later_from: u64,
    /// The job's rows that are in those entries.
    changed: RoaringTreemap,
    stage: Stage,
    rows: Vec<Id>,
    /// Each of `rows`, encoded.
    encoded_rows: Vec<u8>,
    /// The targets of all edges, row by row, and where each row's edges start and the last row's end.
    targets: Vec<Id>,
    starts: Vec<u32>,
    /// The row and the number of each edge, in order of target.
    by_target: Vec<(u32, u32)>,
    /// The edges, encoded, in that order, and where each edge is in it.
    encoded_edges: Vec<u8>,
    places: Vec<u32>,
    batch_bytes: usize,
    _memory: WorkingMemory,
}

/// Each has the position at which it resumes.
#[derive(Clone, Copy)]
enum Stage {
    ReadingRows(Id),
    EncodingEdges(usize),
    Writing(usize),
}

impl Job {
    /// Starts a job for `shard`, which must have queued rows. A job that `is_small` has as many as a batch of links.
    pub fn start(reader: &Reader, shard: Shard, threads: usize, is_small: bool) -> Result<Start> {
        let data = &reader.data;
        let database = data
            .store
            .database()
            .expect("a hosted index is never packed");
        let frame = block_on(Frame::read(reader))?;
        let edges_per_row = data.options.degree * 3 / 2;
        let bytes_per_row = row_bytes(frame.width())
            + ROW_INDEX_BYTES
            + edges_per_row * (edge_bytes(frame.width()) + EDGE_INDEX_BYTES);
        let available = database.working_memory_max();
        let rows_max = (available / bytes_per_row as u64).min(if is_small {
            SMALL_ROWS_MAX
        } else {
            ROWS_MAX
        });
        let queued = pack_queue::read_oldest(data, &reader.snapshot, shard, rows_max)?;
        let rows = queued.rows.len() as usize;
        let bytes = available.min((rows * bytes_per_row) as u64);
        let Some(memory) = database.borrow_memory(bytes) else {
            return Ok(Start::NoMemory);
        };
        Ok(Start::Started(Box::new(Self {
            shard,
            threads,
            queued,
            later_from: data.next_ticket(),
            changed: RoaringTreemap::new(),
            stage: Stage::ReadingRows(0),
            rows: Vec::with_capacity(rows),
            encoded_rows: Vec::with_capacity(rows * row_bytes(frame.width())),
            targets: Vec::with_capacity(rows * edges_per_row),
            starts: vec![0],
            by_target: Vec::new(),
            encoded_edges: Vec::new(),
            places: Vec::new(),
            batch_bytes: STEP_BYTES.min(available as usize / BATCH_SHARE),
            frame,
            _memory: memory,
        })))
    }

    /// Takes one step, and says whether the job has ended.
    pub fn step(&mut self, reader: &Reader) -> Result<bool> {
        self.stage = match self.stage {
            Stage::ReadingRows(from) => match self.read_rows(reader, from)? {
                Some(next) => Stage::ReadingRows(next),
                None => {
                    self.sort_edges();
                    Stage::EncodingEdges(0)
                }
            },
            Stage::EncodingEdges(from) => match self.encode_edges(reader, from)? {
                next if next < self.targets.len() => Stage::EncodingEdges(next),
                _ => Stage::Writing(0),
            },
            Stage::Writing(from) => match self.write(reader, from)? {
                next if next < self.rows.len() => Stage::Writing(next),
                _ => return Ok(true),
            },
        };
        Ok(false)
    }

    /// Reads the adjacency lists and the vectors of some queued rows, and returns the id of the next. It leaves
    /// out the rows that have been deleted, and those that an earlier job has packed.
    fn read_rows(&mut self, reader: &Reader, from: Id) -> Result<Option<Id>> {
        let data = &reader.data;
        let rows_per_read = READ_BYTES.div_ceil(data.options.vector_bytes()).min(256);
        let mut ids = self.queued.rows.iter();
        ids.advance_to(from);
        for _ in 0..STEP_BYTES / READ_BYTES {
            let keys = ids
                .by_ref()
                .take(rows_per_read)
                .map(|id| Key::new(self.shard, id));
            let mut keys = Vec::from_iter(keys);
            let mut is_packed = block_on(reader.has(&data.packed().records, &keys))?.into_iter();
            keys.retain(|_| is_packed.next() == Some(false));
            let lists = block_on(reader.adjacency_lists(&keys))?;
            let vectors = block_on(reader.vectors(&keys))?;
            for ((key, list), vector) in keys.iter().zip(lists).zip(vectors) {
                let Some((list, vector)) = list.zip(vector) else {
                    continue;
                };
                let start = self.encoded_rows.len();
                self.encoded_rows
                    .resize(start + row_bytes(self.frame.width()), 0);
                let point = data.rotation.rotate(&vector);
                encode_row(&self.frame, point, &mut self.encoded_rows[start..]);
                self.rows.push(key.id());
                self.targets.extend(list.distinct_ids());
                self.starts.push(self.targets.len() as u32);
            }
        }
        Ok(ids.next())
    }

    fn sort_edges(&mut self) {
        let rows = self.starts.windows(2).zip(0..);
        let edges = rows.flat_map(|(span, row)| (span[0]..span[1]).map(move |edge| (row, edge)));
        let mut sorted = Vec::with_capacity(self.targets.len());
        sorted.extend(edges.map(|(row, edge)| (self.targets[edge as usize], row, edge)));
        // This is larger than `by_target`, but it is freed before the edges are encoded.
        sorted.sort_unstable_by_key(|&(target, ..)| target);
        self.by_target = sorted.iter().map(|&(_, row, edge)| (row, edge)).collect();
        drop(sorted);
        self.places = vec![0; self.targets.len()];
        for (&(_, edge), place) in self.by_target.iter().zip(0..) {
            self.places[edge as usize] = place;
        }
        self.encoded_edges = vec![0; self.targets.len() * edge_bytes(self.frame.width())];
    }

    /// Encodes some edges in order of target, and returns the position of the next.
    fn encode_edges(&mut self, reader: &Reader, from: usize) -> Result<usize> {
        let (data, frame) = (&reader.data, &self.frame);
        let (row_bytes, edge_bytes) = (row_bytes(frame.width()), edge_bytes(frame.width()));
        let edges_per_read = (4 * READ_BYTES)
            .div_ceil(data.options.vector_bytes())
            .min(1024);
        let end = self.by_target.len().min(from + 128 * edges_per_read);
        let encoded = &mut self.encoded_edges[from * edge_bytes..end * edge_bytes];
        let parts = self.by_target[from..end].chunks(edges_per_read);
        let parts = parts.zip(encoded.chunks_mut(edges_per_read * edge_bytes));
        let threads = &mut vec![(); self.threads.min(parts.len()).max(1)];
        each_job(&data.meter, threads, parts, |(), (edges, encoded)| {
            let (mut keys, mut starts) = (Vec::new(), Vec::new());
            for (at, &(_, edge)) in edges.iter().enumerate() {
                let key = Key::new(self.shard, self.targets[edge as usize]);
                if keys.last() != Some(&key) {
                    keys.push(key);
                    starts.push(at);
                }
            }
            starts.push(edges.len());
            encoded
                .chunks_exact_mut(edge_bytes)
                .for_each(encode_dangling_edge);
            block_on(reader.each(&data.vectors, &keys, |at, bytes| {
                let vector = data.decode_vector(keys[at], bytes).ok()?;
                let neighbour = frame.place(data.rotation.rotate(&vector));
                for edge in starts[at]..starts[at + 1] {
                    let row = &self.encoded_rows[edges[edge].0 as usize * row_bytes..][..row_bytes];
                    encode_edge(
                        frame,
                        row,
                        &neighbour,
                        &mut encoded[edge * edge_bytes..][..edge_bytes],
                    );
                }
                Some(())
            }))
        })?;
        Ok(end)
    }

    /// Commits the records of some rows, and returns the position of the next.
    fn write(&mut self, reader: &Reader, from: usize) -> Result<usize> {
        let data = &reader.data;
        self.later_from = pack_queue::read_from(
            data,
            &reader.snapshot,
            Key::new(self.shard, self.later_from),
            |id| {
                self.changed
                    .extend(self.queued.rows.contains(id).then_some(id))
            },
        )?;
        let (row_bytes, edge_bytes) = (
            row_bytes(self.frame.width()),
            edge_bytes(self.frame.width()),
        );
        let mut batch = data.store.buffered_batch();
        let (mut next, mut written_bytes, mut bytes) = (from, 0, Vec::new());
        while next < self.rows.len() && written_bytes <= self.batch_bytes {
            let (id, edges) = (
                self.rows[next],
                self.starts[next] as usize..self.starts[next + 1] as usize,
            );
            if !self.changed.contains(id) {
                let row = &self.encoded_rows[next * row_bytes..][..row_bytes];
                let places = &self.places[edges.clone()];
                let edge = |at: usize| {
                    &self.encoded_edges[places[at] as usize * edge_bytes..][..edge_bytes]
                };
                record::assemble(row, &self.targets[edges], edge, &mut bytes);
                batch.put(&data.packed().records, Key::new(self.shard, id), &bytes);
                written_bytes += bytes.len();
            }
            next += 1;
        }
        if next == self.rows.len() {
            pack_queue::remove(data, &mut batch, &self.queued);
            if !block_on(meta::visit_entry_record(reader, self.shard, |_| Some(())))? {
                self.pack_entry_points(reader, &mut batch)?;
            }
        }
        batch.commit()?;
        Ok(next)
    }

    fn pack_entry_points(&self, reader: &Reader, batch: &mut Batch) -> Result<()> {
        let (data, frame) = (&reader.data, &self.frame);
        let ids = block_on(meta::read_entry_points(data, &reader.snapshot, self.shard))?;
        let keys = Vec::from_iter(ids.iter().map(|&id| Key::new(self.shard, id)));
        let mut row = vec![0; row_bytes(frame.width())];
        encode_row(frame, frame.origin.clone(), &mut row);
        let encode = |vector: Option<Vec<f32>>| {
            let mut edge = vec![0; edge_bytes(frame.width())];
            match vector {
                Some(vector) => encode_edge(
                    frame,
                    &row,
                    &frame.place(data.rotation.rotate(&vector)),
                    &mut edge,
                ),
                None => encode_dangling_edge(&mut edge),
            }
            edge
        };
        let edges = Vec::from_iter(block_on(reader.vectors(&keys))?.into_iter().map(encode));
        if !edges.is_empty() {
            let mut bytes = Vec::new();
            record::assemble(&row, &ids, |at| &edges[at], &mut bytes);
            meta::write_entry_record(data, batch, self.shard, &bytes);
        }
        Ok(())
    }
}
