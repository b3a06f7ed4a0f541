//! Reads the full vectors of an index that may be too damaged to open.
//!
//! Codes, edges and counters can all be rebuilt from the vectors, so nothing here reads them.

use std::ops::RangeInclusive;

use chainleaf_bwtree::{Damage, Database, Entry, Error as TreeError, Keyspace, KeyspaceOptions};

use crate::records::{Key, keyspace_name, meta};
use crate::store::Store;
use crate::{DocumentId, Element, IndexOptions, Result, Shard};

/// The components of real vectors have similar magnitudes: the standard deviation of their base-2
/// logarithms is about 1.6. Pairs of `f16` that are misread as `f32` have 8 times as much.
const EXPONENT_DEVIATION_MAX: f64 = 6.0;

/// The stored rows of an index, in a database that was opened for salvage.
#[derive(Debug)]
pub struct RawIndex {
    database: Database,
    name: String,
    /// `None` if the keyspace is missing, as it can be after a crash while the index was being
    /// created or destroyed.
    vectors: Option<Keyspace>,
}

impl RawIndex {
    /// Opens what is left of the index called `name`.
    pub fn open(database: &Database, name: &str) -> Result<Self> {
        let opened = database.keyspace(&keyspace_name(name, "vectors"), KeyspaceOptions::new());
        let vectors = match opened {
            Err(TreeError::NoSuchKeyspace { .. }) => None,
            opened => Some(opened?),
        };
        Ok(Self {
            database: database.clone(),
            name: name.to_owned(),
            vectors,
        })
    }

    /// The options that the index was made with, unless they are lost.
    pub fn options(&self) -> Result<Option<IndexOptions>> {
        meta::read_options(&Store::Tree(self.database.clone()), &self.name)
    }

    fn entries_from(&self, shard: Shard) -> impl Iterator<Item = Result<Entry>> {
        self.vectors
            .iter()
            .flat_map(move |vectors| vectors.range(Key::new(shard, 0)..))
            .map(|entry| Ok(entry?))
    }

    /// The readable rows of `shard` and of every later shard, in order.
    pub fn rows_from(&self, shard: Shard) -> impl Iterator<Item = Result<(Shard, DocumentId)>> {
        self.entries_from(shard).filter_map(|entry| {
            let key = entry.map(|entry| Key::parse(entry.key())).transpose()?;
            Some(key.map(|key| (key.shard(), DocumentId(key.id()))))
        })
    }

    /// The vector of a row, if it is readable and an index with `options` would accept it.
    pub fn get(
        &self,
        shard: Shard,
        id: DocumentId,
        options: &IndexOptions,
    ) -> Result<Option<Vec<f32>>> {
        let Some(vectors) = &self.vectors else {
            return Ok(None);
        };
        let bytes = vectors.get(Key::new(shard, id.0))?;
        Ok(bytes.and_then(|bytes| decode(&bytes, options)))
    }

    /// The ids whose vectors may have been in one of the `damaged` ranges, as sorted, disjoint ranges.
    /// An index that is not sharded has all its rows in shard 0.
    pub fn damaged_ids(&self, damaged: &[Damage], is_sharded: bool) -> Vec<RangeInclusive<u64>> {
        let keyspace = keyspace_name(&self.name, "vectors");
        let keys_end: u128 = if is_sharded { 1 << 96 } else { 1 << 64 };
        let mut ranges = Vec::new();
        for damage in damaged.iter().filter(|damage| damage.keyspace == keyspace) {
            let start = first_key_from(&damage.start);
            let end = damage.end.as_deref().map_or(keys_end, first_key_from);
            let end = end.min(keys_end);
            if start >= end {
                continue;
            }
            // The low 64 bits of a key are its id.
            let (first, last) = (start as u64, (end - 1) as u64);
            if end - start >= 1 << 64 {
                ranges.push(0..=u64::MAX);
            } else if first <= last {
                ranges.push(first..=last);
            } else {
                ranges.extend([0..=last, first..=u64::MAX]);
            }
        }
        ranges.sort_by_key(|range| *range.start());
        ranges.dedup_by(|later, earlier| {
            let overlaps = later.start() <= earlier.end();
            if overlaps {
                *earlier = *earlier.start()..=*earlier.end().max(later.end());
            }
            overlaps
        });
        ranges
    }

    /// Guesses the options of an index that has lost them: the defaults, with the element type and
    /// the dimensions that make the stored bytes the most plausible vectors. Returns `None` if no
    /// row is readable.
    pub fn estimate_options(&self) -> Result<Option<IndexOptions>> {
        let Some(first) = self.entries_from(Shard(0)).next().transpose()? else {
            return Ok(None);
        };
        let options = |element: Element| {
            IndexOptions::new(first.value().len() / element.bytes()).element(element)
        };
        let mut as_f32 = FloatEvidence::new(options(Element::F32));
        let mut as_f16 = FloatEvidence::new(options(Element::F16));
        // Small negative `i8` values are common, and are bytes from 0xE0 up. `u8` values get rarer
        // from 128 upwards, so they favour 0x80..0xA0.
        let mut votes_for_signed = 0_i64;
        for entry in self.entries_from(Shard(0)) {
            let entry = entry?;
            as_f32.add(entry.value());
            as_f16.add(entry.value());
            for byte in entry.value() {
                votes_for_signed += i64::from(*byte >= 0xE0);
                votes_for_signed -= i64::from((0x80..0xA0).contains(byte));
            }
        }
        let is_f32 = as_f32.is_valid
            && (!as_f16.is_valid || as_f32.exponent_deviation() <= EXPONENT_DEVIATION_MAX);
        let element = if is_f32 {
            Element::F32
        } else if as_f16.is_valid {
            Element::F16
        } else if votes_for_signed > 0 {
            Element::I8
        } else {
            Element::U8
        };
        Ok(Some(options(element)).filter(|options| options.validate().is_ok()))
    }
}

fn decode(bytes: &[u8], options: &IndexOptions) -> Option<Vec<f32>> {
    let mut vector = vec![0.0; options.dimensions];
    options.element.decode(bytes, &mut vector)?;
    options.admit(&vector).is_ok().then_some(vector)
}

/// The least row key that is not below `bound`, as a big-endian number. `bound` can have any
/// length.
fn first_key_from(bound: &[u8]) -> u128 {
    const KEY_BYTES: usize = 12;
    let padded = bound.iter().copied().chain(std::iter::repeat(0));
    let key = padded
        .take(KEY_BYTES)
        .fold(0, |key, byte| key << 8 | u128::from(byte));
    key + u128::from(bound.len() > KEY_BYTES)
}

/// What the stored rows look like when they are read as one floating-point type.
struct FloatEvidence {
    options: IndexOptions,
    /// Whether an index of this type would have accepted every row so far.
    is_valid: bool,
    components: f64,
    exponent_sum: f64,
    exponent_square_sum: f64,
}

impl FloatEvidence {
    fn new(options: IndexOptions) -> Self {
        Self {
            is_valid: options.validate().is_ok(),
            options,
            components: 0.0,
            exponent_sum: 0.0,
            exponent_square_sum: 0.0,
        }
    }

    fn add(&mut self, bytes: &[u8]) {
        if !self.is_valid {
            return;
        }
        let Some(vector) = decode(bytes, &self.options) else {
            self.is_valid = false;
            return;
        };
        for component in vector.into_iter().filter(|&component| component != 0.0) {
            let exponent = f64::from(component.abs().log2());
            self.components += 1.0;
            self.exponent_sum += exponent;
            self.exponent_square_sum += exponent * exponent;
        }
    }

    fn exponent_deviation(&self) -> f64 {
        let components = self.components.max(1.0);
        let mean = self.exponent_sum / components;
        let variance = self.exponent_square_sum / components - mean * mean;
        variance.max(0.0).sqrt()
    }
}
