//! Search over a collection: it searches the partitions and merges their hits.

use std::borrow::Cow;

#[cfg(doc)]
use crate::Error;
use crate::query::fan_out::Route;
use crate::query::merge::merge;
use crate::query::requests::Nearest;
use crate::{Collection, Cursor, Found, Result, Search, Stats};

fn route<'a>(search: &'a Search<'_>) -> Route<'a> {
    // Text is scored by the statistics of every partition.
    if search.text.is_some() {
        return Route::All;
    }
    // A filter that is nested too deeply has no condition. The search itself reports that error.
    let condition = search
        .filter
        .as_deref()
        .and_then(|filter| filter.condition().ok());
    condition.map_or(Route::All, |condition| {
        Route::Matching(condition.conjuncts())
    })
}

impl Collection {
    /// Finds the documents whose vectors are nearest to the query vector, or that best match its
    /// [words](Search::for_text), or [both](Search::text).
    ///
    /// ```
    /// # use chainleaf_docstore::serde_json::json;
    /// # use chainleaf_docstore::{Document, IndexOptions, Search, Store};
    /// # let folder = tempfile::tempdir()?;
    /// # let store = Store::open(folder.path())?;
    /// # let books = store.collection_or_create("books")?;
    /// books.add_index("/embedding", IndexOptions::new(2))?;
    /// books.upsert([
    ///     Document::new("emma", json!({"embedding": [1.0, 0.0]})),
    ///     Document::new("dune", json!({"embedding": [0.0, 1.0]})),
    /// ])?;
    /// let found = books.search(&Search::new(&[0.1, 0.9]).k(1))?;
    /// assert_eq!(found.hits[0].id, "dune");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::NoSuchIndex`] if the search's path has no vector index, or if it names no path
    ///   and the collection has neither a default nor exactly one.
    /// - [`Error::NoSuchTextIndex`] if the search has text, and no text index to search.
    /// - [`Error::InvalidSearch`] if the text has over 1,024 words, or a setting would have no effect.
    /// - [`Error::Index`] if the query vector has the wrong number of dimensions or is not finite.
    /// - [`Error::InvalidQuery`] if the filter is nested too deeply.
    /// - [`Error::InvalidPath`] if the path to group by is malformed.
    /// - [`Error::Throttled`] if the collection is over its budget.
    /// - [`Error::Database`], [`Error::Index`] or [`Error::Unreadable`] if the stored data cannot
    ///   be read.
    pub fn search(&self, search: &Search<'_>) -> Result<Found> {
        search.check()?;
        if search.group_path.is_some() || search.text.is_some() {
            return self.cursor(search).next_page();
        }
        let search = &*self.with_default_path(search);
        let stats = &mut self.begin("search")?.stats;
        let lists = self
            .fan_out(route(search))
            .send_to_all(stats, &Nearest(Cow::Borrowed(search), None))?;
        Ok(Found {
            hits: merge(lists, search.settings.k as u64)
                .into_iter()
                .map(|ranked| ranked.row.0)
                .collect(),
            stats: *stats,
        })
    }

    /// Runs [`Self::search`] once for each of `vectors`, which replace the search's own vector, as
    /// one request.
    pub fn search_each(&self, search: &Search<'_>, vectors: &[&[f32]]) -> Result<Vec<Found>> {
        if search.group_path.is_some() || search.text.is_some() {
            let one = |vector: &&[f32]| self.search(&search.with_vector(vector.to_vec()));
            return vectors.iter().map(one).collect();
        }
        search.check()?;
        let stats = &mut self.begin("search")?.stats;
        let mut fan_out = self.fan_out(route(search));
        let request = |&vector: &&[f32]| {
            let mut own = search.with_vector(vector.to_vec());
            own.path = own
                .path
                .or_else(|| self.default_vector_path().map(Cow::Owned));
            Nearest(Cow::Owned(own), None)
        };
        let requests: Vec<_> = vectors.iter().map(request).collect();
        let count = fan_out.count();
        let each: Vec<_> = requests
            .iter()
            .flat_map(|request| (0..count).map(move |at| (at, request)))
            .collect();
        let mut responses = fan_out.send(stats, &each)?.into_iter();
        let found = |_| {
            let (lists, work): (Vec<_>, Vec<_>) = responses.by_ref().take(count).unzip();
            let hits = merge(lists, search.settings.k as u64)
                .into_iter()
                .map(|ranked| ranked.row.0)
                .collect();
            Found {
                hits,
                stats: work.into_iter().reduce(Stats::combine).unwrap_or_default(),
            }
        };
        Ok(vectors.iter().map(found).collect())
    }

    /// A cursor over every match of `search`, in pages of `k` hits.
    ///
    /// ```
    /// # use chainleaf_docstore::serde_json::json;
    /// # use chainleaf_docstore::{Document, IndexOptions, Search, Store};
    /// # let folder = tempfile::tempdir()?;
    /// # let store = Store::open(folder.path())?;
    /// # let books = store.collection_or_create("books")?;
    /// books.add_index("/embedding", IndexOptions::new(2))?;
    /// books.upsert((0..3).map(|n| Document::new(n.to_string(), json!({"embedding": [1, n]}))))?;
    /// let mut cursor = books.cursor(&Search::new(&[1.0, 0.0]).k(2));
    /// assert_eq!(cursor.next_page()?.hits.len(), 2);
    /// assert_eq!(cursor.next_page()?.hits.len(), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Creating the cursor cannot fail. [`Cursor::next_page`] returns the errors of
    /// [`Self::search`].
    pub fn cursor(&self, search: &Search<'_>) -> Cursor {
        let search = &*self.with_default_path(search);
        Cursor::new(self, self.fan_out(route(search)), search)
    }

    fn with_default_path<'s, 'a>(&self, search: &'s Search<'a>) -> Cow<'s, Search<'a>> {
        let lacks_path = search.settings.has_vector && search.path.is_none();
        match lacks_path.then(|| self.default_vector_path()).flatten() {
            Some(path) => Cow::Owned(Search {
                path: Some(path.into()),
                ..search.clone()
            }),
            None => Cow::Borrowed(search),
        }
    }
}
