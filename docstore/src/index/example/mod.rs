//! The smallest kind of index, for tests: it stores the length of the string at a path.
//!
//! No code outside this folder knows of it, except the line that registers it.

mod tests;

use chainleaf_bwtree::{Batch, Keyspace};

use super::one_keyspace::{KindOf, OneKeyspace};
use super::set::IndexSet;
use super::{Checker, Entry, Index, Kind, Mutation, Staged, Stager, unpack};
use crate::catalog::description::{Definition, Phase};
use crate::document::path::Path;
use crate::metering::stats::Writes;
use crate::partition::reader::{PartitionReader, StoredDocument, record_key};
use crate::{Checked, Contents, Document, Result};

pub(super) const KIND: &dyn Kind = &KindOf::<LengthIndex>::KIND;

impl OneKeyspace for LengthIndex {
    const KIND_NAME: &'static str = "length";
    const CONTENTS: Contents = Contents::PropertyIndex;

    fn new(definition: &Definition, number: u32, lengths: Keyspace) -> Result<Self> {
        Ok(Self {
            path: Path::parse(&definition.path)?,
            definition: definition.clone(),
            number,
            lengths,
        })
    }

    fn admit(_: &IndexSet, _: &Definition) -> Result<()> {
        Ok(())
    }
}

struct LengthIndex {
    definition: Definition,
    number: u32,
    path: Path,
    /// From a document's number to the length.
    lengths: Keyspace,
}

impl LengthIndex {
    fn length(&self, body: &serde_json::Value) -> Option<Vec<u8>> {
        Some(self.path.get(body)?.as_str()?.len().to_le_bytes().to_vec())
    }
}

impl Index for LengthIndex {
    fn number(&self) -> Option<u32> {
        Some(self.number)
    }

    fn definition(&self) -> Option<Definition> {
        Some(self.definition.clone())
    }

    fn prepare(&self, document: &Document) -> Result<Option<Entry>> {
        Ok(self
            .length(&document.body)
            .map(|length| Box::new(length) as Entry))
    }

    fn stager<'a>(&'a self, _: &'a PartitionReader<'a>) -> Box<dyn Stager + 'a> {
        Box::new(self)
    }

    fn checker<'a>(&'a self, reader: &'a PartitionReader<'a>) -> Box<dyn Checker + 'a> {
        Box::new(LengthChecker {
            index: self,
            reader,
            expected: 0,
        })
    }
}

impl Stager for &LengthIndex {
    fn stage(
        &mut self,
        mutation: &Mutation<'_>,
        entry: Option<Entry>,
        batch: &mut Batch,
    ) -> Result<()> {
        let key = record_key(mutation.number);
        match entry {
            Some(length) => batch.put(&self.lengths, key, unpack::<Vec<u8>>(length)),
            None => batch.delete(&self.lengths, key),
        }
        Ok(())
    }

    fn finish(&mut self, _: &mut Batch, _: &mut Writes) -> Result<Staged> {
        Ok(Staged::default())
    }
}

struct LengthChecker<'a> {
    index: &'a LengthIndex,
    reader: &'a PartitionReader<'a>,
    expected: usize,
}

impl Checker for LengthChecker<'_> {
    fn visit(&mut self, document: &StoredDocument, checked: &mut Checked) -> Result<()> {
        let stored = self
            .reader
            .snapshot
            .get(&self.index.lengths, record_key(document.number))?;
        let is_ready = self.reader.indexes.phase(self.index) == Phase::Ready;
        if is_ready && stored != self.index.length(&document.body) {
            checked.report(format!("the length of {} is wrong", document.id));
        }
        self.expected += usize::from(stored.is_some());
        Ok(())
    }

    fn finish(&mut self, checked: &mut Checked) -> Result<()> {
        if self.reader.snapshot.iter(&self.index.lengths).count() != self.expected {
            checked.report("a length has no document".to_owned());
        }
        Ok(())
    }
}
