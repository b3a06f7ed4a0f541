//! Merges the hits of the partitions.

use std::borrow::Cow;

use roaring::RoaringTreemap;

use crate::query::execute::lookahead::Delivered;
use crate::query::fan_out::{FanOut, Route};
use crate::query::merge::{Ranked, Score, merge};
use crate::query::requests::Nearest;
use crate::{Collection, Found, Hit, Result, Search, Stats};

fn route<'a>(search: &'a Search<'_>) -> Route<'a> {
    // A filter that has no condition fails when it is used.
    let condition = search
        .filter
        .as_deref()
        .and_then(|filter| filter.condition().ok());
    condition.map_or(Route::All, |condition| {
        Route::Matching(condition.conjuncts())
    })
}

impl Collection {
    /// The documents whose vectors are nearest to the search's.
    pub fn search(&self, search: &Search<'_>) -> Result<Found> {
        let stats = &mut self.begin("search")?.stats;
        let lists = self
            .fan_out(route(search))
            .send_to_all(stats, &Nearest(Cow::Borrowed(search), None))?;
        Ok(Found {
            hits: merge(lists, search.settings.k as u64)
                .into_iter()
                .map(|ranked| ranked.row)
                .collect(),
            stats: *stats,
        })
    }

    /// [`Self::search`] for each of `vectors`, in place of the search's own, as one request.
    pub fn search_each(&self, search: &Search<'_>, vectors: &[&[f32]]) -> Result<Vec<Found>> {
        let (stats, mut fan_out) = (
            &mut self.begin("search")?.stats,
            self.fan_out(route(search)),
        );
        let request =
            |&vector: &&[f32]| Nearest(Cow::Owned(search.with_vector(vector.to_vec())), None);
        let (requests, count): (Vec<_>, _) =
            (vectors.iter().map(request).collect(), fan_out.count());
        let each: Vec<_> = requests
            .iter()
            .flat_map(|request| (0..count).map(move |at| (at, request)))
            .collect();
        let mut responses = fan_out.send(stats, &each)?.into_iter();
        let found = |_| {
            let (lists, work): (Vec<_>, Vec<_>) = responses.by_ref().take(count).unzip();
            let hits = merge(lists, search.settings.k as u64)
                .into_iter()
                .map(|ranked| ranked.row)
                .collect();
            Found {
                hits,
                stats: work.into_iter().reduce(Stats::combine).unwrap_or_default(),
            }
        };
        Ok(vectors.iter().map(found).collect())
    }

    /// Every match of `search`, in pages of its `k`.
    pub fn cursor(&self, search: &Search<'_>) -> Cursor {
        Cursor {
            fan_out: self.fan_out(route(search)),
            collection: self.clone(),
            search: search.to_static(),
            delivered: RoaringTreemap::new(),
        }
    }
}

/// Every match of a [`Search`], nearest first, each once, as the collection was when it was made.
///
/// A row that an approximate search missed comes on a later page, so scores can be slightly out of
/// order between pages. It keeps a snapshot, so do not keep it for long.
pub struct Cursor {
    fan_out: FanOut,
    collection: Collection,
    search: Search<'static>,
    delivered: RoaringTreemap,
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
    /// The next `k` hits, as the search set it. A page with fewer is the last. After an error, the
    /// same page can be asked for again.
    pub fn next_page(&mut self) -> Result<Found> {
        let stats = &mut self.collection.begin("search")?.stats;
        let delivered = Delivered {
            ordinals: Cow::Borrowed(&self.delivered),
            partitions: self.fan_out.count(),
        };
        let lists = self.fan_out.send_to_all(
            stats,
            &Nearest(Cow::Borrowed(&self.search), Some(delivered)),
        )?;
        let deliver = |ranked: Ranked<Score, Hit>| {
            self.delivered.insert(ranked.ordinal);
            ranked.row
        };
        Ok(Found {
            hits: merge(lists, self.search.settings.k as u64)
                .into_iter()
                .map(deliver)
                .collect(),
            stats: *stats,
        })
    }
}
