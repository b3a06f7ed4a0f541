//! Reads committed batches back from the write-ahead log.
//!
//! A batch is given out only once it is visible and synced. So no crash can take back a batch that a
//! subscriber has seen, or give its sequence number to another.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::SystemTime;

use chainleaf_lss::codec::Decoder;
use chainleaf_lss::{LogPosition, LogReader, SequenceNumber};

use super::Engine;
use super::catalog::Definition;
use super::record::{decode_definition, decode_write};
use crate::page::{Op, OpKind};
use crate::tree::SpaceId;
use crate::{Error, Result, expiry};

/// One read of the log ends after this many bytes.
const READ_BYTES: usize = 64 << 10;
/// A batch's memory besides its record.
const BATCH_OVERHEAD_BYTES: usize = 256;

/// One batch from a [`Feed`](crate::Feed). The creation or the drop of a keyspace is a batch of its own.
#[derive(Clone, Debug)]
pub struct CommittedBatch {
    sequence: SequenceNumber,
    /// The writes, as the log has them.
    record: Vec<u8>,
    /// The keyspaces that they are for.
    keyspaces: BTreeMap<SpaceId, Arc<Definition>>,
    definition: Option<Definition>,
}

/// What a [`CommittedBatch`] did to a keyspace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change<'a> {
    /// A key was set.
    #[non_exhaustive]
    Put {
        /// The key.
        key: &'a [u8],
        /// Its new value.
        value: &'a [u8],
        /// When it expires, if it does.
        expires_at: Option<SystemTime>,
    },
    /// A key was deleted.
    #[non_exhaustive]
    Delete {
        /// The key.
        key: &'a [u8],
    },
    /// An operand was merged into a key.
    #[non_exhaustive]
    Merge {
        /// The key.
        key: &'a [u8],
        /// The operand.
        operand: &'a [u8],
    },
    /// A range of keys was deleted.
    #[non_exhaustive]
    DeleteRange {
        /// The first key of the range.
        start: &'a [u8],
        /// The first key after the range, if there is one.
        end: Option<&'a [u8]>,
    },
    /// The keyspace was created, or was given other options.
    #[non_exhaustive]
    DefineKeyspace {},
    /// The keyspace was dropped.
    DropKeyspace,
}

impl CommittedBatch {
    /// Its sequence number, which is 1 more than that of the batch before it.
    pub fn sequence(&self) -> u64 {
        self.sequence.0
    }

    /// Its changes in order, each with the name of its keyspace.
    pub fn changes(&self) -> impl Iterator<Item = (&str, Change<'_>)> {
        let definition = self
            .definition
            .iter()
            .map(|definition| match definition.dropped {
                true => (&*definition.name, Change::DropKeyspace),
                false => (&*definition.name, Change::DefineKeyspace {}),
            });
        definition.chain(self.writes().map(|(keyspace, op)| {
            let Op { key, value, .. } = op;
            let change = match op.kind {
                OpKind::Put => {
                    let (value, deadline_ms) = match keyspace.expires() {
                        true => expiry::split(value),
                        false => (value, expiry::NEVER),
                    };
                    let expires_at = expiry::time_of(deadline_ms);
                    Change::Put {
                        key,
                        value,
                        expires_at,
                    }
                }
                OpKind::Delete => Change::Delete { key },
                OpKind::Merge => Change::Merge {
                    key,
                    operand: value,
                },
                OpKind::DeleteRange => Change::DeleteRange {
                    start: key,
                    end: op.deleted_range().and_then(|range| range.high),
                },
            };
            (&*keyspace.name, change)
        }))
    }

    pub(crate) fn definition(&self) -> Option<&Definition> {
        self.definition.as_ref()
    }

    pub(crate) fn writes(&self) -> impl Iterator<Item = (&Definition, Op<'_>)> {
        decode_writes(&self.record).map(|(id, op)| (&*self.keyspaces[&id], op))
    }
}

fn decode_writes(record: &[u8]) -> impl Iterator<Item = (SpaceId, Op<'_>)> {
    let mut fields = Decoder::new(record);
    std::iter::from_fn(move || decode_write(&mut fields))
}

/// One subscriber's place in the log.
#[derive(Debug)]
pub(crate) struct FeedReader {
    log: LogReader,
    /// A keyspace keeps its name, and whether its keys expire. Nothing else of these is used.
    keyspaces: BTreeMap<SpaceId, Arc<Definition>>,
    /// The batches that have been read, and not yet taken.
    pub ready: VecDeque<CommittedBatch>,
}

impl FeedReader {
    /// The most memory that a reader holds, unless a batch is larger.
    pub const BUFFER_BYTES: u64 = (LogReader::BUFFER_BYTES + READ_BYTES) as u64;

    pub fn new(engine: &Engine, after: SequenceNumber) -> Self {
        Self {
            log: LogReader::new(engine.store.storage(), LogPosition::after(after)),
            keyspaces: BTreeMap::new(),
            ready: VecDeque::new(),
        }
    }

    pub fn has_unread(&self, engine: &Engine) -> bool {
        self.log.position().last < engine.tree.watermark.visible()
    }

    /// Reads some batches, if none is ready. After an error, the next call tries the same batch again.
    pub fn fill(&mut self, engine: &Engine) -> Result<()> {
        if !self.ready.is_empty() || !self.has_unread(engine) {
            return Ok(());
        }
        let (through, mut bytes) = (engine.tree.watermark.visible(), 0);
        engine.log()?.sync_through(through)?;
        while bytes < READ_BYTES && self.log.position().last < through {
            let position = self.log.position();
            match self.read_batch(engine) {
                Ok(batch) => {
                    bytes += batch.record.len() + BATCH_OVERHEAD_BYTES;
                    self.ready.push_back(batch);
                }
                Err(error) => {
                    self.log = LogReader::new(engine.store.storage(), position);
                    return if self.ready.is_empty() {
                        Err(error)
                    } else {
                        Ok(())
                    };
                }
            }
        }
        Ok(())
    }

    fn read_batch(&mut self, engine: &Engine) -> Result<CommittedBatch> {
        let sequence = self.log.position().last.next();
        let gap = |reason| Error::FeedGap {
            sequence: sequence.0,
            reason,
        };
        let expired = || gap("it is no longer in the log");
        let (_, record) = self.log.next_record()?.ok_or_else(expired)?;
        let (record, definition) = match decode_definition(record) {
            Some((_, true)) => return Err(gap("it is a bulk load, whose rows are not in the log")),
            Some((definition, false)) => (Vec::new(), Some(definition)),
            None => (record.to_vec(), None),
        };
        if let Some(definition) = &definition {
            match definition.dropped {
                true => self.keyspaces.remove(&definition.id),
                false => self
                    .keyspaces
                    .insert(definition.id, Arc::new(definition.clone())),
            };
        }
        let mut keyspaces = BTreeMap::new();
        for (id, _) in decode_writes(&record) {
            if let std::collections::btree_map::Entry::Vacant(entry) = keyspaces.entry(id) {
                entry.insert(self.keyspace(engine, id)?.ok_or_else(expired)?);
            }
        }
        Ok(CommittedBatch {
            sequence,
            record,
            keyspaces,
            definition,
        })
    }

    fn keyspace(&mut self, engine: &Engine, id: SpaceId) -> Result<Option<Arc<Definition>>> {
        if let Some(known) = self.keyspaces.get(&id) {
            return Ok(Some(known.clone()));
        }
        match engine.definition(id) {
            Some(definition) => drop(self.keyspaces.insert(id, Arc::new(definition))),
            None => self.find_dropped_keyspaces(engine)?,
        }
        Ok(self.keyspaces.get(&id).cloned())
    }

    /// The catalog forgets a dropped keyspace, but the record of its drop is further on in the log.
    fn find_dropped_keyspaces(&mut self, engine: &Engine) -> Result<()> {
        engine.sync()?;
        let last = engine.log()?.last();
        let mut ahead = LogReader::new(engine.store.storage(), self.log.position());
        while let Some((_, record)) = ahead
            .next_record()?
            .filter(|(sequence, _)| *sequence <= last)
        {
            if let Some((definition, _)) = decode_definition(record) {
                self.keyspaces.insert(definition.id, Arc::new(definition));
            }
        }
        Ok(())
    }
}
