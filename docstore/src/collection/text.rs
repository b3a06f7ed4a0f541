//! A collection's text indexes.

use crate::index::one_keyspace::OneKeyspace;
use crate::index::text::{self, TextIndex};
use crate::query::fan_out::Route;
use crate::query::requests::TextIndexes;
use crate::{Collection, Error, Language, Policy, Result, Stats, TextIndexInfo};

impl Collection {
    /// Adds a text index on `path`, unless the same index exists. It indexes the string at that path, or the
    /// strings of an array there, and passes over any other value.
    ///
    /// It returns once the existing documents have been indexed. Other threads can read and write meanwhile.
    /// From then on, each write changes the index in the same commit as its document.
    ///
    /// ```
    /// # use chainleaf_docstore::serde_json::json;
    /// # use chainleaf_docstore::{Document, Language, Sql, Store};
    /// # let folder = tempfile::tempdir()?;
    /// # let store = Store::open(folder.path())?;
    /// # let notes = store.collection_or_create("notes")?;
    /// notes.upsert([Document::new("1", json!({"text": "Die Häuser der Stadt"}))])?;
    /// notes.add_text_index("/text", Language::German)?;
    /// let sql = Sql::parse("SELECT VALUE COUNT(1) FROM c WHERE FullTextContains(c.text, 'Haus')")?;
    /// assert_eq!(notes.query(&sql).next().transpose()?, Some(json!(1)));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::InvalidPath`] if `path` is malformed, or [`Error::InvalidPolicy`] if it has a wildcard.
    /// - [`Error::IndexExists`] if `path` has a text index in another language.
    /// - [`Error::Database`] if the store is read-only or the disk fails. The index may then exist, and is
    ///   finished in the background.
    pub fn add_text_index(&self, path: &str, language: Language) -> Result<()> {
        self.add_and_backfill(&text::definition(&text::parse_path(path)?, language))
    }

    /// Drops the text index on `path`. The documents keep their text.
    ///
    /// # Errors
    ///
    /// [`Error::NoSuchTextIndex`] if `path` has no text index, or [`Error::Database`] if the store is read-only or
    /// the disk fails.
    pub fn drop_text_index(&self, path: &str) -> Result<()> {
        let dropped = self.local()?.0.drop_index(TextIndex::KIND_NAME, path);
        dropped.map_err(|error| match error {
            Error::NoSuchIndex { wanted, indexed } => Error::NoSuchTextIndex { wanted, indexed },
            error => error,
        })
    }

    /// The collection's text indexes, in the order in which they were added.
    pub fn text_indexes(&self) -> Result<Vec<TextIndexInfo>> {
        let mut lists = self
            .fan_out(Route::All)
            .send_to_all(&mut Stats::default(), &TextIndexes)?;
        let mut totals = lists.pop().unwrap_or_default();
        for list in lists {
            totals.retain_mut(|total| {
                let other = list.iter().find(|other| other.path == total.path);
                other
                    .inspect(|other| {
                        total.documents += other.documents;
                        total.words += other.words;
                    })
                    .is_some()
            });
        }
        Ok(totals)
    }

    /// Adds those of `policy`'s text indexes that the collection lacks. A read-only store is left as it is,
    /// because release 0.1.0 opened one with such a policy.
    pub(super) fn add_text_indexes_of(&self, policy: &Policy) -> Result<()> {
        if self.local()?.0.root().is_read_only() {
            return Ok(());
        }
        (policy.text_indexes.iter())
            .try_for_each(|(path, language)| self.add_text_index(path, *language))
    }
}
