//! The property index: for each path and value, the documents that have it.
//!
//! A key is a [term] (an encoded path and value) followed by a bucket of 65,536 document numbers.
//! Its value is the [posting] list for that bucket. Writers update postings by blind merges, in the
//! same batch as the document.
//!
//! 1. A document's terms depend only on its stored record and on the collection's [`Rules`], which
//!    never change. So the old record determines which terms to remove.
//! 2. The index never misses a match. Where it cannot be sure, it marks its result as inexact, and
//!    the documents are read and tested.

pub(crate) mod lookup;
pub(crate) mod ordered;
mod posting;
pub(crate) mod reader;
pub(crate) mod rules;
pub(crate) mod term;
mod updates;
pub(crate) mod wide_reads;

use std::sync::Arc;

use chainleaf_bwtree::{Batch, Keyspace, KeyspaceOptions};

use self::lookup::{Lookup, Translator};
use self::posting::Postings;
use self::reader::{Candidates, PostingReader};
use self::rules::Rules;
use self::updates::PostingUpdates;
use super::digest::Digest;
use super::set::IndexSet;
use super::{Checker, Entry, Index, Kind, Mutation, Staged, Stager, unpack};
use crate::catalog::description::{Definition, Description};
use crate::metering::stats::Writes;
use crate::partition::context::PartitionContext;
use crate::partition::reader::{PartitionReader, StoredDocument};
use crate::{Checked, Contents, Database, Document, Error, Result};

pub(super) const KIND: &dyn Kind = &PropertyKind;
const KEYSPACE: &str = "properties";

/// Every partition has exactly one property index.
struct PropertyKind;

impl Kind for PropertyKind {
    fn name(&self) -> &'static str {
        "property"
    }

    fn open(
        &self,
        context: &PartitionContext,
        description: &Description,
    ) -> Result<Vec<Arc<dyn Index>>> {
        let options = KeyspaceOptions::new().merge_operator(Postings);
        let name = description.keyspace_name(KEYSPACE);
        Ok(vec![Arc::new(PropertyIndex {
            postings: context.database.keyspace_buffered(&name, options)?,
            rules: description.properties.clone(),
        })])
    }

    fn create(
        &self,
        _: &PartitionContext,
        _: &IndexSet,
        _: &Definition,
        _: u32,
    ) -> Result<Arc<dyn Index>> {
        Err(Error::InvalidPolicy(
            "a collection has only one property index".to_owned(),
        ))
    }

    /// The property index is removed only with its collection.
    fn destroy(&self, _: &PartitionContext, _: &Description, _: u32, _: &mut Batch) -> Result<()> {
        Ok(())
    }

    fn contents(&self, keyspace: &str) -> Option<Contents> {
        (keyspace == KEYSPACE).then_some(Contents::PropertyIndex)
    }

    fn register_merge_operators(&self, database: &Database) {
        database.register_merge_operator(Postings);
    }
}

pub(crate) struct PropertyIndex {
    postings: Keyspace,
    rules: Rules,
}

impl Index for PropertyIndex {
    fn number(&self) -> Option<u32> {
        None
    }

    fn definition(&self) -> Option<Definition> {
        None
    }

    /// The entry is the document's terms.
    fn prepare(&self, document: &Document) -> Result<Option<Entry>> {
        Ok(Some(Box::new(term::of_document(
            &document.body,
            &self.rules,
        ))))
    }

    fn stager<'a>(&'a self, _: &'a PartitionReader<'a>) -> Box<dyn Stager + 'a> {
        Box::new(PropertyStager {
            index: self,
            updates: PostingUpdates::default(),
        })
    }

    fn checker<'a>(&'a self, reader: &'a PartitionReader<'a>) -> Box<dyn Checker + 'a> {
        Box::new(PropertyChecker {
            index: self,
            reader,
            expected: Digest::default(),
        })
    }
}

struct PropertyStager<'a> {
    index: &'a PropertyIndex,
    updates: PostingUpdates,
}

impl Stager for PropertyStager<'_> {
    fn stage(
        &mut self,
        mutation: &Mutation<'_>,
        entry: Option<Entry>,
        _: &mut Batch,
    ) -> Result<()> {
        let old = mutation
            .old
            .map(|old| term::of_document(&old.body, &self.index.rules));
        let new = entry.map(unpack);
        self.updates.replace(
            mutation.number,
            old.unwrap_or_default(),
            new.unwrap_or_default(),
        );
        Ok(())
    }

    fn finish(&mut self, batch: &mut Batch, work: &mut Writes) -> Result<Staged> {
        work.terms += self.updates.count();
        self.updates.write(&self.index.postings, batch);
        Ok(Staged::default())
    }
}

struct PropertyChecker<'a> {
    index: &'a PropertyIndex,
    reader: &'a PartitionReader<'a>,
    /// A digest of the terms of the documents visited so far.
    expected: Digest,
}

impl Checker for PropertyChecker<'_> {
    fn visit(&mut self, document: &StoredDocument, _: &mut Checked) -> Result<()> {
        for term in term::of_document(&document.body, &self.index.rules) {
            self.expected.add((&term[..], document.number.0));
        }
        Ok(())
    }

    fn finish(&mut self, checked: &mut Checked) -> Result<()> {
        let mut stored = Digest::default();
        for posting in self.reader.snapshot.iter(&self.index.postings) {
            let posting = posting?;
            let key = posting.key();
            let mut rows = posting::Union::default();
            let term = rows.add(key, posting.value()).and(posting::parse_key(key));
            match (term, rows.finish()) {
                (Some((term, _)), rows) if !rows.is_empty() => {
                    rows.iter().for_each(|number| stored.add((term, number)));
                }
                _ => checked.report(format!("the posting at key {key:02x?} is malformed")),
            }
        }
        if stored != self.expected {
            checked.report(format!(
                "the property index differs from the documents: it lists {} values, and they have {}",
                stored.items, self.expected.items
            ));
        }
        Ok(())
    }
}

impl PartitionReader<'_> {
    fn property_index(&self) -> &PropertyIndex {
        let index = self.indexes.of_type().next();
        index.expect("every partition has a property index")
    }

    /// Turns conditions into lookups in this partition's property index.
    pub fn translator(&self) -> Translator<'_> {
        let detached = self
            .indexes
            .all()
            .iter()
            .filter_map(|index| index.detached_path());
        Translator {
            rules: &self.property_index().rules,
            vector_paths: detached.map(|(path, _)| path).collect(),
        }
    }

    /// The candidates for `lookup`, and whether any range was abandoned because it needed more than
    /// `reads_max` reads. No candidate has expired.
    pub fn look_up(&self, lookup: &Lookup, reads_max: u64) -> Result<(Candidates, bool)> {
        let mut postings = PostingReader {
            reader: self,
            postings: &self.property_index().postings,
            reads_max,
            reads: 0,
            gave_up: false,
        };
        let mut candidates = postings.candidates(lookup)?;
        if let Some(rows) = &mut candidates.rows {
            let unindexed = postings.unindexed()?;
            candidates.exact &= unindexed.is_empty();
            *rows |= unindexed;
        }
        if let expired = self.expired()?
            && !expired.is_empty()
        {
            let rows = candidates
                .rows
                .map_or_else(|| postings.every_document(), Ok)?;
            candidates.rows = Some(rows - expired);
        }
        self.stats().posting_reads += postings.reads;
        Ok((candidates, postings.gave_up))
    }
}
