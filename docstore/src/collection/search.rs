//! Merges the hits of the partitions.

use std::borrow::Cow;

use roaring::RoaringTreemap;

use super::Collection;
use super::reading::{Reach, Reading};
use crate::partition::questions::Nearest;
use crate::partition::{Delivered, Placed};
use crate::{Found, Result, Search, Stats};

fn reach<'a>(search: &'a Search<'_>) -> Reach<'a> {
    // A filter that has no condition fails when it is used.
    let condition = search
        .filter
        .as_deref()
        .and_then(|filter| filter.condition().ok());
    condition.map_or(Reach::All, |condition| {
        Reach::Matching(condition.conjuncts())
    })
}

fn best(lists: impl IntoIterator<Item = Vec<Placed>>, k: usize) -> impl Iterator<Item = Placed> {
    let mut all: Vec<Placed> = lists.into_iter().flatten().collect();
    all.sort_by(|a, b| a.rank.total_cmp(&b.rank).then(a.ordinal.cmp(&b.ordinal)));
    all.into_iter().take(k)
}

impl Collection {
    /// The documents whose vectors are nearest to the search's.
    pub fn search(&self, search: &Search<'_>) -> Result<Found> {
        let stats = &mut self.begin("search")?.stats;
        let lists = self
            .reading(reach(search))
            .ask_all(stats, &Nearest(Cow::Borrowed(search), None))?;
        Ok(Found {
            hits: best(lists, search.settings.k)
                .map(|placed| placed.hit)
                .collect(),
            stats: *stats,
        })
    }

    /// [`Self::search`] for each of `vectors`, in place of the search's own, as one request.
    pub fn search_each(&self, search: &Search<'_>, vectors: &[&[f32]]) -> Result<Vec<Found>> {
        let (stats, mut reading) = (
            &mut self.begin("search")?.stats,
            self.reading(reach(search)),
        );
        let question =
            |&vector: &&[f32]| Nearest(Cow::Owned(search.with_vector(vector.to_vec())), None);
        let (questions, count): (Vec<_>, _) =
            (vectors.iter().map(question).collect(), reading.count());
        let each: Vec<_> = questions
            .iter()
            .flat_map(|question| (0..count).map(move |at| (at, question)))
            .collect();
        let mut answers = reading.ask(stats, &each)?.into_iter();
        let merge = |_| {
            let (lists, work): (Vec<_>, Vec<_>) = answers.by_ref().take(count).unzip();
            let hits = best(lists, search.settings.k)
                .map(|placed| placed.hit)
                .collect();
            Found {
                hits,
                stats: work.into_iter().reduce(Stats::beside).unwrap_or_default(),
            }
        };
        Ok(vectors.iter().map(merge).collect())
    }

    /// Every match of `search`, in pages of its `k`.
    pub fn cursor(&self, search: &Search<'_>) -> Cursor {
        Cursor {
            reading: self.reading(reach(search)),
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
    reading: Reading,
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
            partitions: self.reading.count(),
        };
        let lists = self.reading.ask_all(
            stats,
            &Nearest(Cow::Borrowed(&self.search), Some(delivered)),
        )?;
        let deliver = |placed: Placed| {
            self.delivered.insert(placed.ordinal);
            placed.hit
        };
        Ok(Found {
            hits: best(lists, self.search.settings.k).map(deliver).collect(),
            stats: *stats,
        })
    }
}
