//! What the indexes that follow from a collection's settings have in common: expiry, unique keys and the
//! change feed. A partition has at most one of each. It has no path and one keyspace, and needs no
//! entries to be prepared.

use chainleaf_bwtree::{Batch, Keyspace};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::one_keyspace::OneKeyspace;
use super::set::IndexSet;
use super::{Checker, Entry, Index, Mutation, Staged, Stager};
use crate::catalog::description::{Definition, Phase};
use crate::error::excerpt;
use crate::metering::stats::Writes;
use crate::partition::reader::{PartitionReader, StoredDocument};
use crate::{Checked, Contents, Document, Error, Result};

/// The options of one such index, which the catalog stores as JSON, and what it does with them.
pub(crate) trait Setting:
    Clone + Serialize + DeserializeOwned + Send + Sync + 'static
{
    /// The name of the kind, and of its keyspace.
    const NAME: &'static str;
    /// The words for it in a message.
    const WORDS: &'static str;
    const CONTENTS: Contents;
    /// What it remembers of the earlier mutations of a batch, which the reader does not see.
    type Staging: Default;

    /// Whether asking for `wanted` would only repeat this setting.
    fn satisfies(&self, wanted: &Self) -> bool;

    /// Adds the keys for `mutation` to `batch`. In a backfill, the index may have the document already.
    fn stage(
        index: &SettingIndex<Self>,
        reader: &PartitionReader<'_>,
        staging: &mut Self::Staging,
        mutation: &Mutation<'_>,
        batch: &mut Batch,
    ) -> Result<()>;

    /// The keys that the index must have for `document`.
    fn keys_of(
        index: &SettingIndex<Self>,
        reader: &PartitionReader<'_>,
        document: &StoredDocument,
    ) -> Result<Vec<Vec<u8>>>;

    /// Whether `key` is of the sort that [`Self::keys_of`] gives.
    fn is_for_document(_key: &[u8]) -> bool {
        true
    }

    /// The error for a collection that has this setting with other options.
    fn conflict() -> Error {
        Error::InvalidPolicy(format!(
            "the collection already has other settings for its {}",
            Self::WORDS
        ))
    }

    fn definition(&self) -> Definition {
        Definition {
            kind: Self::NAME.to_owned(),
            path: String::new(),
            shard_key: None,
            options: serde_json::to_value(self).expect("a setting is plain data"),
        }
    }
}

pub(crate) struct SettingIndex<S> {
    pub setting: S,
    pub keys: Keyspace,
    number: u32,
}

impl IndexSet {
    /// The index for this setting, if the partition has it in force.
    pub fn setting<S: Setting>(&self) -> Option<&SettingIndex<S>> {
        self.of_type()
            .find(|&index: &&SettingIndex<S>| self.is_active(index))
    }
}

impl<S: Setting> OneKeyspace for SettingIndex<S> {
    const KIND_NAME: &'static str = S::NAME;
    const CONTENTS: Contents = S::CONTENTS;

    fn new(definition: &Definition, number: u32, keys: Keyspace) -> Result<Self> {
        let malformed = |cause| {
            Error::InvalidPolicy(format!(
                "the options of its {} are malformed: {cause}",
                S::WORDS
            ))
        };
        Ok(Self {
            setting: S::deserialize(&definition.options).map_err(malformed)?,
            keys,
            number,
        })
    }

    fn admit(others: &IndexSet, _: &Definition) -> Result<()> {
        others.setting::<S>().map_or(Ok(()), |_| Err(S::conflict()))
    }
}

impl<S: Setting> Index for SettingIndex<S> {
    fn number(&self) -> Option<u32> {
        Some(self.number)
    }

    fn definition(&self) -> Option<Definition> {
        Some(self.setting.definition())
    }

    fn satisfies(&self, wanted: &Definition) -> bool {
        wanted.kind == S::NAME
            && S::deserialize(&wanted.options).is_ok_and(|wanted| self.setting.satisfies(&wanted))
    }

    fn prepare(&self, _: &Document) -> Result<Option<Entry>> {
        Ok(None)
    }

    fn stager<'a>(&'a self, reader: &'a PartitionReader<'a>) -> Box<dyn Stager + 'a> {
        Box::new(SettingStager {
            index: Some(self).filter(|&index| reader.indexes.is_active(index)),
            reader,
            staging: S::Staging::default(),
        })
    }

    fn checker<'a>(&'a self, reader: &'a PartitionReader<'a>) -> Box<dyn Checker + 'a> {
        Box::new(SettingChecker {
            index: Some(self).filter(|&index| reader.indexes.phase(index) == Phase::Ready),
            reader,
            expected: 0,
        })
    }
}

struct SettingStager<'a, S: Setting> {
    /// `None` if it is being dropped.
    index: Option<&'a SettingIndex<S>>,
    reader: &'a PartitionReader<'a>,
    staging: S::Staging,
}

impl<S: Setting> Stager for SettingStager<'_, S> {
    fn stage(
        &mut self,
        mutation: &Mutation<'_>,
        _: Option<Entry>,
        batch: &mut Batch,
    ) -> Result<()> {
        (self.index).map_or(Ok(()), |index| {
            S::stage(index, self.reader, &mut self.staging, mutation, batch)
        })
    }

    fn finish(&mut self, _: &mut Batch, _: &mut Writes) -> Result<Staged> {
        Ok(Staged::default())
    }
}

struct SettingChecker<'a, S> {
    /// `None` if it is being built or dropped.
    index: Option<&'a SettingIndex<S>>,
    reader: &'a PartitionReader<'a>,
    expected: usize,
}

impl<S: Setting> Checker for SettingChecker<'_, S> {
    fn visit(&mut self, document: &StoredDocument, checked: &mut Checked) -> Result<()> {
        let Some(index) = self.index else {
            return Ok(());
        };
        for key in S::keys_of(index, self.reader, document)? {
            self.expected += 1;
            if self.reader.snapshot.get(&index.keys, key)?.is_none() {
                checked.report(format!(
                    "document {:?} is missing from the {}",
                    excerpt(&document.id),
                    S::WORDS
                ));
            }
        }
        Ok(())
    }

    fn finish(&mut self, checked: &mut Checked) -> Result<()> {
        let mut stored = 0;
        for entry in self
            .index
            .iter()
            .flat_map(|index| self.reader.snapshot.iter(&index.keys))
        {
            stored += usize::from(S::is_for_document(entry?.key()));
        }
        if stored != self.expected {
            checked.report(format!(
                "there are {stored} entries in the {}, and the documents need {}",
                S::WORDS,
                self.expected
            ));
        }
        Ok(())
    }
}
