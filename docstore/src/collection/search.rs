//! Vector search over a collection: it searches the partitions and merges their hits.

use std::borrow::Cow;
use std::collections::HashSet;

use roaring::RoaringTreemap;

#[cfg(doc)]
use crate::Error;
use crate::query::execute::lookahead::Delivered;
use crate::query::execute::search::GroupedHit;
use crate::query::fan_out::{FanOut, Route};
use crate::query::merge::{Ranked, Score, keep_best, merge};
use crate::query::requests::Nearest;
use crate::{Collection, Found, Result, Search, Stats};

/// A search for groups looks at this many hits for each group at first, and then at as many again as
/// it has seen, up to the second figure.
const HITS_PER_GROUP: usize = 4;
const HITS_PER_STEP_MAX: usize = 4096;

fn route<'a>(search: &'a Search<'_>) -> Route<'a> {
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
    /// Finds the documents whose vectors are nearest to the query vector.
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
    ///   and the collection does not have exactly one.
    /// - [`Error::Index`] if the query vector has the wrong number of dimensions or is not finite.
    /// - [`Error::InvalidQuery`] if the filter is nested too deeply.
    /// - [`Error::InvalidPath`] if the path to group by is malformed.
    /// - [`Error::Throttled`] if the collection is over its budget.
    /// - [`Error::Database`], [`Error::Index`] or [`Error::Unreadable`] if the stored data cannot
    ///   be read.
    pub fn search(&self, search: &Search<'_>) -> Result<Found> {
        if search.group_path.is_some() {
            return self.cursor(search).next_page();
        }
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
        if search.group_path.is_some() {
            let one = |vector: &&[f32]| self.search(&search.with_vector(vector.to_vec()));
            return vectors.iter().map(one).collect();
        }
        let stats = &mut self.begin("search")?.stats;
        let mut fan_out = self.fan_out(route(search));
        let request =
            |&vector: &&[f32]| Nearest(Cow::Owned(search.with_vector(vector.to_vec())), None);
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
        Cursor {
            fan_out: self.fan_out(route(search)),
            collection: self.clone(),
            search: search.to_static(),
            delivered: RoaringTreemap::new(),
            groups: HashSet::new(),
            undelivered: Vec::new(),
        }
    }
}

/// Every match of a [`Search`], nearest first and each once, from a snapshot taken when the cursor
/// was created.
///
/// A row that an approximate search missed comes on a later page, so scores can be slightly out of
/// order between pages. The cursor holds its snapshot, so do not keep it for long.
pub struct Cursor {
    fan_out: FanOut,
    collection: Collection,
    search: Search<'static>,
    delivered: RoaringTreemap,
    /// The groups that have been seen, and the best hits of those that no page has had yet.
    groups: HashSet<Vec<u8>>,
    undelivered: Vec<Ranked<Score, GroupedHit>>,
}

impl std::fmt::Debug for Cursor {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_struct("Cursor")
            .field("delivered", &self.delivered.len())
            .finish_non_exhaustive()
    }
}

impl Cursor {
    /// The next `k` hits. A page with fewer is the last. After an error, calling this again retries
    /// the same page.
    ///
    /// # Errors
    ///
    /// The same as [`Collection::search`].
    pub fn next_page(&mut self) -> Result<Found> {
        let stats = &mut self.collection.begin("search")?.stats;
        let k = self.search.settings.k;
        let is_grouped = self.search.group_path.is_some();
        while self.undelivered.len() < k {
            let count = match is_grouped {
                true => k
                    .saturating_mul(HITS_PER_GROUP)
                    .max(HITS_PER_STEP_MAX.min(self.delivered.len() as usize)),
                false => k,
            };
            let delivered = Delivered {
                ordinals: Cow::Borrowed(&self.delivered),
                partitions: self.fan_out.count(),
            };
            let request = Nearest(Cow::Owned(self.search.clone().k(count)), Some(delivered));
            let hits = merge(self.fan_out.send_to_all(stats, &request)?, count as u64);
            let is_last = hits.len() < count;
            self.delivered.extend(hits.iter().map(|hit| hit.ordinal));
            let is_best = |hit: &Ranked<Score, GroupedHit>| {
                !is_grouped || self.groups.insert(hit.row.1.clone())
            };
            self.undelivered.extend(hits.into_iter().filter(is_best));
            if is_last {
                break;
            }
        }
        keep_best(&mut self.undelivered, u64::MAX);
        let page = self.undelivered.drain(..k.min(self.undelivered.len()));
        Ok(Found {
            hits: page.map(|hit| hit.row.0).collect(),
            stats: *stats,
        })
    }
}
