//! Pages through the hits of a search, and keeps the best hit of each group.

use std::borrow::Cow;
use std::collections::HashSet;

use roaring::RoaringTreemap;

use crate::query::execute::lookahead::Delivered;
use crate::query::execute::search::GroupedHit;
use crate::query::fan_out::FanOut;
use crate::query::merge::{Ranked, Score, keep_best, merge};
use crate::query::rank::Ranking;
use crate::query::rank::requests::FetchHits;
use crate::query::requests::Nearest;
use crate::{Collection, Found, Hit, Result, Search, Stats};

/// A search for groups looks at this many hits for each group at first, and then at as many again as
/// it has seen, up to the second figure.
const HITS_PER_GROUP: usize = 4;
const HITS_PER_STEP_MAX: usize = 4096;

/// Every match of a [`Search`], best first and each once, from a snapshot taken when the cursor
/// was created.
///
/// A row that an approximate search missed comes on a later page, so scores can be slightly out of
/// order between pages. So can those of a hybrid search, whose later pages fuse longer rankings. The
/// cursor holds its snapshot, so do not keep it for long.
pub struct Cursor {
    fan_out: FanOut,
    collection: Collection,
    search: Search<'static>,
    source: Source,
    /// The groups that have been seen, and the best hits of those that no page has had yet.
    groups: HashSet<Vec<u8>>,
    undelivered: Vec<Ranked<Score, GroupedHit>>,
}

enum Source {
    /// The ordinals of the documents that the partitions have given.
    Vectors(RoaringTreemap),
    /// For a search that has text, with the position of the next document.
    Ranking(Box<Ranking>, usize),
}

impl std::fmt::Debug for Cursor {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_struct("Cursor")
            .field("delivered", &self.seen())
            .finish_non_exhaustive()
    }
}

impl Cursor {
    pub(super) fn new(collection: &Collection, fan_out: FanOut, search: &Search<'_>) -> Self {
        Self {
            fan_out,
            collection: collection.clone(),
            search: search.to_static(),
            source: match search.text {
                Some(_) => Source::Ranking(Ranking::of_search(search).into(), 0),
                None => Source::Vectors(RoaringTreemap::new()),
            },
            groups: HashSet::new(),
            undelivered: Vec::new(),
        }
    }

    fn seen(&self) -> usize {
        match &self.source {
            Source::Vectors(ordinals) => ordinals.len() as usize,
            Source::Ranking(_, position) => *position,
        }
    }

    /// The next `k` hits. A page with fewer is the last. After an error, calling this again retries
    /// the same page.
    ///
    /// # Errors
    ///
    /// The same as [`Collection::search`].
    pub fn next_page(&mut self) -> Result<Found> {
        self.search.check()?;
        let collection = self.collection.clone();
        let stats = &mut collection.begin("search")?.stats;
        let k = self.search.settings.k;
        let is_grouped = self.search.group_path.is_some();
        while self.undelivered.len() < k {
            let count = match (is_grouped, &self.source) {
                (true, _) => k
                    .saturating_mul(HITS_PER_GROUP)
                    .max(HITS_PER_STEP_MAX.min(self.seen())),
                (false, Source::Ranking(..)) => k - self.undelivered.len(),
                (false, Source::Vectors(_)) => k,
            };
            let (hits, is_last) = self.next_hits(count, stats)?;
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

    /// Up to `count` more hits, and whether they are the last.
    fn next_hits(
        &mut self,
        count: usize,
        stats: &mut Stats,
    ) -> Result<(Vec<Ranked<Score, GroupedHit>>, bool)> {
        let (ranking, position) = match &mut self.source {
            Source::Ranking(ranking, position) => (ranking, position),
            Source::Vectors(ordinals) => {
                let delivered = Delivered {
                    ordinals: Cow::Borrowed(ordinals),
                    partitions: self.fan_out.count(),
                };
                let request = Nearest(Cow::Owned(self.search.clone().k(count)), Some(delivered));
                let hits = merge(self.fan_out.send_to_all(stats, &request)?, count as u64);
                ordinals.extend(hits.iter().map(|hit| hit.ordinal));
                let is_last = hits.len() < count;
                return Ok((hits, is_last));
            }
        };
        let positions = *position..position.saturating_add(count);
        let mut hits = Vec::new();
        for (document, row) in ranking.read(&mut self.fan_out, stats, positions, FetchHits)? {
            let score = document.score as f32;
            if self
                .search
                .settings
                .bound
                .is_some_and(|bound| score < bound)
            {
                return Ok((hits, true));
            }
            let [vector_score, text_score] = match document.sides[..] {
                [vector, text] => [
                    vector.map(|side| side.score),
                    Some(text.map_or(0.0, |side| side.score)),
                ],
                _ => [None; 2],
            };
            *position += 1;
            hits.extend(row.map(|(hit, group)| Ranked {
                key: Score::TIED,
                ordinal: *position as u64,
                row: (
                    Hit {
                        score,
                        vector_score,
                        text_score,
                        ..hit
                    },
                    group,
                ),
            }));
        }
        Ok((hits, ranking.ends_before(*position)))
    }
}
