//! An external merge sort that keeps only the least keys, and combines entries whose keys are equal.

use std::collections::VecDeque;

use chainleaf_lss::SpillFile;

use super::allowance::{Allowance, Workspace};
use super::runs::{Merge, Run};
use super::{Entry, Step, malformed};
use crate::Result;
use crate::query::sql::grouping::{Group, Grouping};

/// Below this many entries, sorting early to drop some is not worth while.
const SORTED_ENTRIES_MIN: u64 = 64;

/// An entry in the buffer. Its payload follows its key.
#[derive(Clone, Copy)]
struct Span {
    start: usize,
    key_bytes: u32,
    payload_bytes: u32,
}

/// Entries in memory, in one allocation.
#[derive(Default)]
struct Buffer {
    bytes: Vec<u8>,
    spans: Vec<Span>,
}

impl Buffer {
    fn push(&mut self, key: &[u8], payload: &[u8]) {
        self.spans.push(Span {
            start: self.bytes.len(),
            key_bytes: key.len() as u32,
            payload_bytes: payload.len() as u32,
        });
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(payload);
    }

    fn entry(bytes: &[u8], span: Span) -> (&[u8], &[u8]) {
        let (key, rest) = bytes[span.start..].split_at(span.key_bytes as usize);
        (key, &rest[..span.payload_bytes as usize])
    }

    /// A vector's capacity can be twice its length, and so can a buffer and its sorted copy be.
    fn memory_bytes(&self) -> usize {
        2 * (self.bytes.len() + size_of_val(&self.spans[..]))
    }

    /// Sorts the entries, and gives `keep` one for each of the least `limit` keys. The buffer is left
    /// empty, with its capacity.
    fn drain_sorted(
        &mut self,
        limit: u64,
        grouping: Option<&Grouping>,
        mut keep: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        let entry = |span: &Span| Self::entry(&self.bytes, *span);
        self.spans
            .sort_unstable_by_key(|span| (entry(span).0, span.start));
        let equals = self.spans.chunk_by(|a, b| entry(a).0 == entry(b).0);
        for spans in equals.take(limit.try_into().unwrap_or(usize::MAX)) {
            let (key, first) = entry(&spans[0]);
            match grouping.filter(|_| spans.len() > 1) {
                Some(grouping) => keep(
                    key,
                    &combine(grouping, spans.iter().map(|span| entry(span).1))?,
                )?,
                None => keep(key, first)?,
            }
        }
        self.bytes.clear();
        self.spans.clear();
        Ok(())
    }
}

fn combine<'a>(
    grouping: &Grouping,
    payloads: impl IntoIterator<Item = &'a [u8]>,
) -> Result<Vec<u8>> {
    let mut groups = payloads.into_iter().map(Group::decode);
    let mut total = groups.next().flatten().ok_or_else(malformed)?;
    for group in groups {
        grouping.merge(&mut total, group.ok_or_else(malformed)?);
    }
    Ok(total.encode())
}

/// The entries that did not fit in memory.
struct Spilled {
    file: SpillFile,
    /// Oldest first.
    runs: VecDeque<Run>,
    /// The merge under way, and the run that it writes unless it is the last merge.
    merge: Option<(Merge, Option<Run>)>,
    /// The results of the merges in the current pass over `runs`.
    merged: VecDeque<Run>,
}

pub(super) struct Sorter {
    allowance: Allowance,
    /// With this, payloads are groups, and those with equal keys are merged. Otherwise the first is kept.
    grouping: Option<Grouping>,
    /// How many more entries may come out.
    limit: u64,
    /// No greater key can be among the least `limit`.
    key_max: Option<Vec<u8>>,
    buffer: Buffer,
    /// The buffer is sorted into this, and the two change places. Both are kept until the merge, since an
    /// allocator holds on to large blocks for a while after they are freed.
    spare: Buffer,
    spilled: Option<Spilled>,
    /// How many entries have been popped from the buffer. It is `None` until the first pop.
    popped: Option<usize>,
}

impl Sorter {
    pub fn new(workspace: &Workspace, limit: u64, grouping: Option<Grouping>) -> Self {
        Self {
            allowance: Allowance::new(workspace),
            grouping,
            limit,
            key_max: None,
            buffer: Buffer::default(),
            spare: Buffer::default(),
            spilled: None,
            popped: None,
        }
    }

    pub fn push(&mut self, key: &[u8], payload: &[u8]) -> Result<()> {
        if self.key_max.as_deref().is_some_and(|key_max| key > key_max) {
            return Ok(());
        }
        self.buffer.push(key, payload);
        let is_full = !self.allowance.admits(self.buffer.memory_bytes());
        let has_surplus = self.buffer.spans.len() as u64 / 2 > self.limit.max(SORTED_ENTRIES_MIN);
        if has_surplus || is_full && self.grouping.is_some() {
            self.sort_buffer()?;
        }
        if is_full && self.buffer.memory_bytes() > self.allowance.bytes() / 2 {
            self.spill()?;
        }
        Ok(())
    }

    fn sort_buffer(&mut self) -> Result<()> {
        std::mem::swap(&mut self.buffer, &mut self.spare);
        self.spare
            .drain_sorted(self.limit, self.grouping.as_ref(), |key, payload| {
                self.buffer.push(key, payload);
                if self.buffer.spans.len() as u64 == self.limit {
                    self.key_max = Some(key.to_vec());
                }
                Ok(())
            })
    }

    fn spill(&mut self) -> Result<()> {
        let spilled = match &mut self.spilled {
            Some(spilled) => spilled,
            none => none.insert(Spilled {
                file: self.allowance.create_file()?,
                runs: VecDeque::new(),
                merge: None,
                merged: VecDeque::new(),
            }),
        };
        let mut run = Run::default();
        let write = |key: &[u8], payload: &[u8]| run.push(&spilled.file, key, payload);
        self.buffer
            .drain_sorted(self.limit, self.grouping.as_ref(), write)?;
        run.end_block(&spilled.file)?;
        spilled.runs.push_back(run);
        Ok(())
    }

    fn end_input(&mut self) -> Result<()> {
        if self.spilled.is_some() {
            self.spill()?;
            self.buffer = Buffer::default();
        } else {
            self.sort_buffer()?;
        }
        self.spare = Buffer::default();
        Ok(())
    }

    /// The next entry in order of key. Nothing may be pushed after the first call.
    pub fn pop(&mut self) -> Result<Step<Entry>> {
        let popped = match self.popped {
            _ if self.limit == 0 => return Ok(Step::End),
            Some(popped) => popped,
            None => self.end_input().map(|()| 0)?,
        };
        self.popped = Some(popped + 1);
        let step = match (&mut self.spilled, self.buffer.spans.get(popped)) {
            (Some(spilled), _) => spilled.step(self.allowance.bytes(), self.grouping.as_ref())?,
            (None, Some(&span)) => {
                let (key, payload) = Buffer::entry(&self.buffer.bytes, span);
                Step::Item((key.to_vec(), payload.to_vec()))
            }
            (None, None) => Step::End,
        };
        self.limit -= u64::from(matches!(step, Step::Item(_)));
        Ok(step)
    }
}

impl Spilled {
    /// Moves one entry. It merges adjacent runs in passes, until one merge can read all that are left.
    fn step(&mut self, bytes_max: usize, grouping: Option<&Grouping>) -> Result<Step<Entry>> {
        let Some((merge, output)) = &mut self.merge else {
            return self.start_merge(bytes_max).map(|()| Step::Busy);
        };
        let mut entry = merge.pop(&self.file)?;
        while let Some((key, payload)) = &mut entry
            && merge.next_key() == Some(key)
        {
            if let Some(((_, other), grouping)) = merge.pop(&self.file)?.zip(grouping) {
                *payload = combine(grouping, [&payload[..], &other])?;
            }
        }
        match (entry, output) {
            (Some(entry), None) => return Ok(Step::Item(entry)),
            (None, None) => return Ok(Step::End),
            (Some((key, payload)), Some(run)) => run.push(&self.file, &key, &payload)?,
            (None, Some(run)) => {
                run.end_block(&self.file)?;
                self.merged.push_back(std::mem::take(run));
                self.merge = None;
            }
        }
        Ok(Step::Busy)
    }

    fn start_merge(&mut self, bytes_max: usize) -> Result<()> {
        if self.runs.len() < 2 {
            self.merged.append(&mut self.runs);
            std::mem::swap(&mut self.runs, &mut self.merged);
        }
        let mut bytes = 0;
        let fitting = self.runs.iter().take_while(|run| {
            bytes += run.reading_bytes();
            bytes <= bytes_max
        });
        let count = fitting.count().max(2).min(self.runs.len());
        let merge = Merge::new(self.runs.drain(..count).collect(), &self.file)?;
        let is_last = self.runs.is_empty() && self.merged.is_empty();
        self.merge = Some((merge, (!is_last).then(Run::default)));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use chainleaf_bwtree::simulated::SimulatedDisk;

    use super::*;
    use crate::DatabaseOptions;

    #[test]
    fn the_least_keys_come_out_in_order_with_their_first_payloads_however_many_passes_it_takes() {
        let options = DatabaseOptions::new().memory_bytes(1 << 20);
        let workspace = Workspace::Store(options.open_simulated(&SimulatedDisk::new()).unwrap());
        let mut random = fastrand::Rng::with_seed(1);
        for (count, payload_bytes, limit) in [
            (100, 9, 7),
            (40_000, 200, u64::MAX),
            (40_000, 200, 5000),
            (40, 900_000, 30),
        ] {
            let mut sorter = Sorter::new(&workspace, limit, None);
            let mut expected = BTreeMap::new();
            for _ in 0..count {
                let key = random.u32(..count).to_be_bytes().to_vec();
                let payload = vec![random.u8(..); random.usize(..payload_bytes)];
                sorter.push(&key, &payload).unwrap();
                expected.entry(key).or_insert(payload);
            }
            assert_eq!(sorter.spilled.is_some(), count != 100);
            let mut found = Vec::new();
            loop {
                match sorter.pop().unwrap() {
                    Step::Item(entry) => found.push(entry),
                    Step::End => break,
                    _ => {}
                }
            }
            assert!(
                found
                    .into_iter()
                    .eq(expected.into_iter().take(limit as usize))
            );
        }
    }
}
