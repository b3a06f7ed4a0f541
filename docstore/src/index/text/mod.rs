//! A text index: for each [term](crate::text::analyser) at one path, the documents that have it.
//!
//! | Key | Value |
//! |---|---|
//! | a term, 0, and a bucket of document numbers | the term's [posting] for that bucket |
//! | 0 | the [`Totals`] |
//!
//! Writers update postings by blind merges, in the same batch as the document. A posting holds counts and
//! lengths, and never scores, since those change with every write.
//!
//! 1. A document's terms depend only on its record and on the index's language. So the old record
//!    determines which terms to remove.
//! 2. During a backfill, the index has exactly the documents outside the range that is still to be built.
//!    So the totals count each document once.
//! 3. Queries read only an index that is ready. Until then they analyse the documents.

mod check;
pub(crate) mod lists;
mod lookup;
pub(crate) mod posting;
mod stager;
pub(crate) mod top_k;

use chainleaf_bwtree::{Keyspace, KeyspaceOptions};
use chainleaf_lss::codec::Decoder;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use self::posting::TextPostings;
use super::one_keyspace::{KindOf, OneKeyspace};
use super::set::IndexSet;
use super::{Checker, Entry, Index, Kind, Stager};
use crate::catalog::description::{Definition, Phase};
use crate::document::path::Path;
use crate::partition::reader::PartitionReader;
use crate::text::analyser;
use crate::text::bm25::Totals;
use crate::text::terms::Terms;
use crate::{Contents, Database, Document, Error, Language, Result};

pub(super) const KIND: &dyn Kind = &KindOf::<TextIndex>::KIND;

const TOTALS_KEY: [u8; 1] = [0];

/// What the catalog stores.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Options {
    language: Language,
    analyser: u32,
}

/// A text index, and its size. It serializes as the object that the command line prints.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TextIndexInfo {
    /// The path of the text.
    pub path: String,
    /// How the text is turned into terms.
    pub language: Language,
    /// The indexed documents that have text at the path.
    pub documents: u64,
    /// The words in those texts, besides stop words.
    pub words: u64,
}

/// Parses the path of a text index.
pub(crate) fn parse_path(path: &str) -> Result<Path> {
    if path.split('/').any(|step| ["*", "?", "[]"].contains(&step)) {
        return Err(crate::Error::InvalidPolicy(format!(
            "the full-text path {:?} cannot have a wildcard; name a string, or an array of strings",
            crate::error::excerpt(path)
        )));
    }
    Path::parse(path)
}

pub(crate) fn definition(path: &Path, language: Language) -> Definition {
    let options = Options {
        language,
        analyser: analyser::VERSION,
    };
    Definition {
        kind: TextIndex::KIND_NAME.to_owned(),
        path: path.to_string(),
        shard_key: None,
        options: serde_json::to_value(options).expect("options are plain data"),
    }
}

pub(crate) struct TextIndex {
    pub path: Path,
    pub language: Language,
    number: u32,
    keys: Keyspace,
}

impl TextIndex {
    pub fn describe(&self, reader: &PartitionReader<'_>) -> Result<TextIndexInfo> {
        let Totals { documents, words } = self.totals(reader)?;
        Ok(TextIndexInfo {
            path: self.path.to_string(),
            language: self.language,
            documents,
            words,
        })
    }

    fn terms_of(&self, body: &Value) -> Option<Terms> {
        Terms::of(self.language, self.path.get(body)?)
    }

    pub fn totals(&self, reader: &PartitionReader<'_>) -> Result<Totals> {
        let Some(bytes) = reader.snapshot.get(&self.keys, TOTALS_KEY)? else {
            return Ok(Totals::default());
        };
        let mut fields = Decoder::new(&bytes);
        let (documents, words) = (fields.u64().zip(fields.u64())).ok_or_else(|| {
            reader
                .partition
                .malformed("the count of a text index's words")
        })?;
        Ok(Totals { documents, words })
    }
}

impl OneKeyspace for TextIndex {
    const KIND_NAME: &'static str = "text";
    const CONTENTS: Contents = Contents::TextIndex;

    fn new(definition: &Definition, number: u32, keys: Keyspace) -> Result<Self> {
        let options = Options::deserialize(&definition.options).ok();
        let options = options.filter(|options| options.analyser == analyser::VERSION);
        let unknown = || {
            Error::InvalidPolicy(format!(
                "the text index on {} has options that this release does not know: {}",
                definition.path, definition.options
            ))
        };
        Ok(Self {
            path: Path::parse(&definition.path)?,
            language: options.ok_or_else(unknown)?.language,
            number,
            keys,
        })
    }

    fn admit(others: &IndexSet, definition: &Definition) -> Result<()> {
        let path = Path::parse(&definition.path)?;
        match others
            .text_indexes()
            .find(|other| other.path.steps() == path.steps())
        {
            Some(other) => Err(Error::IndexExists(other.path.to_string())),
            None => Ok(()),
        }
    }

    fn keyspace_options() -> KeyspaceOptions {
        KeyspaceOptions::new().merge_operator(TextPostings)
    }

    fn register_merge_operators(database: &Database) {
        database.register_merge_operator(TextPostings);
    }
}

impl Index for TextIndex {
    fn number(&self) -> Option<u32> {
        Some(self.number)
    }

    fn definition(&self) -> Option<Definition> {
        Some(definition(&self.path, self.language))
    }

    /// The entry is the document's [`Terms`].
    fn prepare(&self, document: &Document) -> Result<Option<Entry>> {
        Ok(self
            .terms_of(&document.body)
            .map(|terms| Box::new(terms) as Entry))
    }

    fn stager<'a>(&'a self, reader: &'a PartitionReader<'a>) -> Box<dyn Stager + 'a> {
        Box::new(stager::TextStager::new(self, reader))
    }

    /// A batch has one merge for each distinct term, so longer steps have fewer for each document.
    fn backfill_step_documents(&self) -> usize {
        8192
    }

    fn checker<'a>(&'a self, reader: &'a PartitionReader<'a>) -> Box<dyn Checker + 'a> {
        Box::new(check::TextChecker::new(self, reader))
    }
}

impl IndexSet {
    /// The text indexes that are not being dropped, in the order in which they were added.
    pub fn text_indexes(&self) -> impl Iterator<Item = &TextIndex> {
        self.of_type()
            .filter(|&index: &&TextIndex| self.is_active(index))
    }

    /// Whether `index` should have the document with this `number`, if that has text.
    fn covers(&self, index: &TextIndex, number: u64) -> bool {
        match self.phase(index) {
            Phase::Building { next, end } => !(next..end).contains(&number),
            phase => phase.is_active(),
        }
    }
}
