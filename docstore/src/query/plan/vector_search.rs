//! Decides how a filter and a vector search are combined.
//!
//! 1. A condition on the shard key picks the shards.
//! 2. The property index answers the other conditions, unless a range is too wide to be worth reading.
//! 3. If many documents are still uncertain, the search post-filters: it tests the nearest
//!    documents until enough of them pass.
//! 4. If too few pass, the wide range is read after all, and the documents that are still uncertain
//!    are tested.
//! 5. Each shard is searched among the matches. The vector index chooses its method from how many
//!    matches there are.

use chainleaf_vectorindex::{DocumentId, Query, Selection, Shard};
use roaring::RoaringTreemap;

use super::predicate::{Deadline, Predicate, READS_PER_DOCUMENT};
use super::subset::{Subset, Window};
use super::target::{Scored, VectorSearch};
use crate::catalog::description::Phase;
use crate::index::property::reader::Candidates;
use crate::index::vector::shards::TargetShard;
use crate::partition::reader::PartitionReader;
use crate::query::merge::{Ranked, Score, keep_best};
use crate::query::sql::expr::Expr;
use crate::{FilterPlan, IndexKind, Plan, Result};

/// A range is wide if it takes more reads than this times the square root of the row count. Reading
/// a range costs in proportion to its matches, and post-filtering in proportion to rows / matches,
/// so the two break even near the square root.
const READS_PER_ROOT: u64 = 12;
const READS_MIN: u64 = 256;
/// Finding and testing one more candidate in a post-filter costs as much as testing this many
/// documents in a scan.
const TESTS_PER_CANDIDATE: u64 = 8;
/// With more shards than this, testing every document is cheaper than post-filtering each shard.
const POST_FILTER_SHARDS_MAX: usize = 8;
/// An exact search checks its deadline after each window of document numbers. The window's size
/// doubles from the first of these values to the second.
const WINDOW_NUMBERS: (u64, u64) = (1 << 10, 1 << 18);

/// Where a search that ran out of time resumes. The documents from `number` on, in the shards from
/// `shard` on, are still to be searched.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Position {
    pub number: u64,
    pub shard: Shard,
}

/// The best documents found from `start` on, and where to resume if the deadline passed first.
pub(crate) fn nearest(
    reader: &PartitionReader<'_>,
    target: &VectorSearch<'_>,
    query: &Query<'_>,
    start: Position,
    deadline: Deadline,
) -> Result<(Vec<Scored>, Option<Position>)> {
    target
        .index
        .options()
        .admit_query(target.vector)
        .map_err(chainleaf_vectorindex::Error::from)?;
    let mut conditions = target.conditions.clone();
    let (mut shards, enforced) = reader.shards_to_search(target.index, &mut conditions)?;
    shards.retain(|target_shard| target_shard.shard >= start.shard);
    let mut planner = Planner {
        reader,
        target,
        query,
        start,
        deadline,
        best: Vec::new(),
    };
    let next = planner.run(&shards, Predicate::new(reader, conditions), enforced)?;
    if start == Position::default()
        && let Phase::Building { next, end } = reader.indexes.phase(target.index)
    {
        planner.add_unindexed(next..end)?;
    }
    planner.trim_best();
    let mut best = Vec::from_iter(planner.best.into_iter().map(|ranked| ranked.row));
    best.truncate(best.partition_point(|row| target.is_within_bounds(row.score)));
    Ok((best, next))
}

struct Planner<'a> {
    reader: &'a PartitionReader<'a>,
    target: &'a VectorSearch<'a>,
    query: &'a Query<'a>,
    start: Position,
    deadline: Deadline,
    best: Vec<Ranked<Score, Scored>>,
}

impl Planner<'_> {
    fn run(
        &mut self,
        shards: &[TargetShard],
        predicate: Predicate<'_>,
        enforced: Option<&Expr>,
    ) -> Result<Option<Position>> {
        let reader = self.reader;
        let start = self.start;
        if shards.is_empty() || predicate.is_empty() && reader.expired()?.is_empty() {
            return self.search_shards(shards, None, true);
        }
        let documents = reader.counts()?.documents;
        let rows = match shards {
            [only] => self
                .target
                .index
                .vectors
                .rows(&reader.snapshot, only.shard)?,
            _ => documents,
        };
        let reads_max = READS_MIN.max(READS_PER_ROOT * rows.isqrt());
        let (mut candidates, gave_up) = predicate.look_up(reads_max)?;
        // The shards already enforce the condition on the shard key. Looking it up too avoids
        // testing the documents of other shards, and gives the count of matches.
        let own = enforced.map(|enforced| {
            reader.look_up(&reader.translator().translate(enforced, true), u64::MAX)
        });
        let own = Candidates {
            exact: true,
            ..own.transpose()?.unwrap_or_default().0
        };
        candidates = candidates.intersect(own.clone());

        let uncertain = candidates
            .rows
            .as_ref()
            .map_or(documents, RoaringTreemap::len);
        let tests_left = if gave_up {
            uncertain.min(documents / READS_PER_DOCUMENT)
        } else {
            uncertain
        };
        let may_post_filter = !candidates.exact
            && !self.is_exact()
            && start == Position::default()
            && shards.len() <= POST_FILTER_SHARDS_MAX;
        if may_post_filter
            && self.post_filter_shards(
                shards,
                &predicate,
                &candidates,
                tests_left / TESTS_PER_CANDIDATE,
            )?
        {
            reader.stats().filter = FilterPlan::NearestDocuments;
            return Ok(None);
        }

        let mut candidates = predicate
            .refine((candidates, gave_up), reads_max)?
            .intersect(own);
        let mut untested = None;
        if !candidates.exact {
            let mut passed = RoaringTreemap::new();
            untested = predicate.each(&candidates, start.number, self.deadline, |document| {
                passed.insert(document.number.0);
                Ok(false)
            })?;
            reader.stats().matches =
                (untested.is_none() && start.number == 0).then(|| passed.len());
            candidates.rows = Some(passed);
        }
        // A position can resume partway through the documents or partway through the shards, but
        // not both. So the shard search may stop early only if every document has been tested.
        let unsearched = self.search_shards(shards, candidates.rows, untested.is_none())?;
        Ok(untested
            .map(|number| Position { number, ..start })
            .or(unsearched))
    }

    fn is_exact(&self) -> bool {
        self.target.exact || self.target.index.options().index == IndexKind::Flat
    }

    /// Searches each shard among `matches`, or else among all its rows.
    fn search_shards(
        &mut self,
        shards: &[TargetShard],
        mut matches: Option<RoaringTreemap>,
        may_stop: bool,
    ) -> Result<Option<Position>> {
        let start = self.start;
        if let ([only], true) = (
            shards,
            may_stop && self.deadline.0.is_some() && self.is_exact(),
        ) {
            return self.search_by_windows(only.shard, matches.as_ref());
        }
        if let Some(rows) = &mut matches {
            rows.remove_range(..start.number);
        }
        let all = matches.as_ref().map(Subset::new);
        let rest = Window(start.number..u64::MAX);
        for (count, target_shard) in shards.iter().enumerate() {
            if may_stop && count > 0 && self.deadline.has_passed() {
                return Ok(Some(Position {
                    shard: target_shard.shard,
                    ..start
                }));
            }
            match (&matches, &all) {
                // Otherwise each shard would look for the matches of all the others too.
                (Some(matches), _)
                    if shards.len() > 1
                        && let Some(own) = self.documents_with(target_shard)? =>
                {
                    self.search(target_shard.shard, Some(&Subset::new(&(own & matches))))?;
                }
                (_, Some(all)) => self.search(target_shard.shard, Some(all))?,
                _ => self.search(target_shard.shard, (start.number > 0).then_some(&rest))?,
            }
        }
        Ok(None)
    }

    /// A superset of a shard's documents, if the property index covers the shard key.
    fn documents_with(&self, target_shard: &TargetShard) -> Result<Option<RoaringTreemap>> {
        let Some((value, key)) = target_shard
            .value
            .as_ref()
            .zip(self.target.index.shard_key.as_ref())
        else {
            return Ok(None);
        };
        Ok(self
            .reader
            .look_up(
                &self
                    .reader
                    .translator()
                    .documents_with(&key.to_steps(), value),
                u64::MAX,
            )?
            .0
            .rows)
    }

    fn search_by_windows(
        &mut self,
        shard: Shard,
        matches: Option<&RoaringTreemap>,
    ) -> Result<Option<Position>> {
        let end = self.reader.counts()?.next_number;
        let mut number = self.start.number;
        let mut width = WINDOW_NUMBERS.0;
        while number < end {
            if number > self.start.number && self.deadline.has_passed() {
                return Ok(Some(Position { number, shard }));
            }
            let window = number..end.min(number + width);
            number = window.end;
            width = WINDOW_NUMBERS.1.min(2 * width);
            match matches {
                None => self.search(shard, Some(&Window(window)))?,
                Some(matches) => {
                    let mut within = RoaringTreemap::new();
                    within.insert_range(window);
                    self.search(shard, Some(&Subset::new(&(within & matches))))?;
                }
            }
        }
        let mut stats = self.reader.stats();
        stats.plan = Some(if matches.is_some() {
            Plan::PointReads
        } else {
            Plan::Exact
        });
        stats.shards = 1;
        Ok(None)
    }

    fn query_for<'q>(&'q self, shard: Shard, among: Option<&'q dyn Selection>) -> Query<'q> {
        let is_tenant = self.target.index.shard_key.is_some();
        let query = self.query.clone().shard(shard).tenant(is_tenant);
        match among {
            Some(rows) => query.among(rows),
            None => query,
        }
    }

    fn search(&mut self, shard: Shard, among: Option<&dyn Selection>) -> Result<()> {
        let query = self.query_for(shard, among);
        let found = self
            .target
            .index
            .vectors
            .search(&self.reader.snapshot, &query)?;
        let mut stats = self.reader.stats();
        // A shard that had nothing to search must not overwrite the reported plan.
        if stats.plan.is_none() || found.stats.vector_reads > 0 {
            stats.add_search(found.stats);
        }
        stats.shards += 1;
        found
            .hits
            .iter()
            .for_each(|hit| self.offer(hit.id, hit.score));
        Ok(())
    }

    /// Post-filters each shard, testing at most `candidates_max` nearest documents in all. Returns
    /// whether that was enough for every shard.
    fn post_filter_shards(
        &mut self,
        shards: &[TargetShard],
        predicate: &Predicate<'_>,
        candidates: &Candidates,
        candidates_max: u64,
    ) -> Result<bool> {
        let among = candidates.rows.as_ref().map(Subset::new);
        let mut shortlists = Vec::new();
        for &TargetShard { shard, .. } in shards {
            let query = self.query_for(shard, among.as_ref().map(|rows| rows as &dyn Selection));
            match self.post_filter(query, predicate, candidates_max / shards.len() as u64)? {
                Some(passed) => shortlists.push((shard, passed)),
                None => return Ok(false),
            }
        }
        let plan = self.reader.stats().plan;
        for (shard, passed) in shortlists {
            self.search(shard, Some(&Subset::new(&passed)))?;
        }
        self.reader.stats().plan = plan;
        Ok(true)
    }

    /// Tests the nearest documents against `predicate`, with a growing candidate list, until enough
    /// pass to contain the best results or none are left. Returns those that passed, or `None` if
    /// it ran into `candidates_max` or the deadline.
    fn post_filter(
        &self,
        query: Query<'_>,
        predicate: &Predicate<'_>,
        candidates_max: u64,
    ) -> Result<Option<RoaringTreemap>> {
        let (mut count, wanted) = query.sizes();
        let needed = wanted.min(query.limit().saturating_mul(2)) as u64;
        let mut tested = RoaringTreemap::new();
        let mut passed = RoaringTreemap::new();
        while count as u64 <= candidates_max && !self.deadline.has_passed() {
            let query = query.clone().k(count).list_size(count).rerank(count);
            let (numbers, stats) = self
                .target
                .index
                .vectors
                .candidates(&self.reader.snapshot, &query)?;
            self.reader.stats().add_search(stats);
            let is_everything = numbers.len() < count;
            for document in self
                .reader
                .in_groups(numbers.into_iter().filter(|number| tested.insert(number.0)))
            {
                passed.extend(
                    predicate
                        .apply(document?)?
                        .map(|document| document.number.0),
                );
                if passed.len() >= wanted as u64 {
                    break;
                }
            }
            if is_everything || passed.len() >= needed {
                return Ok(Some(passed));
            }
            count = (1.5 * count as f64 * needed as f64 / passed.len().max(1) as f64) as usize;
        }
        Ok(None)
    }

    /// Scores the documents that the index's backfill has not reached yet.
    fn add_unindexed(&mut self, numbers: std::ops::Range<u64>) -> Result<()> {
        let VectorSearch {
            index,
            vector,
            conditions,
            ..
        } = self.target;
        let reader = self.reader;
        let metric = index.options().metric;
        let predicate = Predicate::new(reader, conditions.clone());
        for document in reader.scan(numbers) {
            let document = document?;
            if let Some(score) = index
                .inline_vector(&document.body)
                .and_then(|own| metric.score(vector, &own))
                && !reader.expired()?.contains(document.number.0)
                && let Some(document) = predicate.apply(document)?
            {
                reader.stats().vector_reads += 1;
                self.offer(document.number, score);
            }
        }
        Ok(())
    }

    fn offer(&mut self, number: DocumentId, score: f32) {
        self.best.push(Ranked {
            key: Score::of_vector(self.target.index.options().metric, score),
            ordinal: number.0,
            row: Scored { number, score },
        });
        if self.best.len() / 2 > self.query.limit() {
            self.trim_best();
        }
    }

    fn trim_best(&mut self) {
        // The snapshot can be one step of a backfill ahead of the index's phase. A document can then come
        // both from the index and from the scan of what is not indexed yet.
        self.best.sort_by_key(|ranked| ranked.ordinal);
        self.best.dedup_by_key(|ranked| ranked.ordinal);
        keep_best(&mut self.best, self.query.limit() as u64);
    }
}
