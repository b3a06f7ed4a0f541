//! An index on a simulated disk, beside a plain map of what it should hold.

use std::collections::BTreeMap;

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_bwtree::{Database, Options};
use chainleaf_vectorindex::{
    DocumentId, Found, Index, IndexOptions, IndexStats, Linker, Metric, Query, Shard,
};

pub struct Fixture {
    pub index: Index,
    pub db: Database,
    pub disk: SimulatedDisk,
    pub rows: BTreeMap<u64, Vec<f32>>,
    pub shard: Shard,
}

pub fn euclidean(dimensions: usize) -> IndexOptions {
    IndexOptions::new(dimensions).metric(Metric::Euclidean)
}

impl Fixture {
    /// The index has no background thread. Its maintenance runs when a writer or the test waits for
    /// it.
    pub fn new(options: IndexOptions) -> Self {
        Self::with(options, &Options::new(), &Linker::manual())
    }

    pub fn with(options: IndexOptions, database: &Options, linker: &Linker) -> Self {
        let disk = SimulatedDisk::new();
        let db = database.open_simulated(&disk).unwrap();
        let index = Index::create(&db, "test", options, linker).unwrap();
        Self {
            index,
            db,
            disk,
            rows: BTreeMap::new(),
            shard: Shard::default(),
        }
    }

    pub fn reopen(self, database: &Options) -> Self {
        let Self {
            index,
            db,
            disk,
            rows,
            shard,
        } = self;
        drop((index, db));
        let db = database.open_simulated(&disk).unwrap();
        Self {
            index: Index::open(&db, "test", &Linker::manual()).unwrap(),
            db,
            disk,
            rows,
            shard,
        }
    }

    /// Commits a few hundred rows at a time, and runs a round of background work after each commit.
    pub fn write(&mut self, rows: impl IntoIterator<Item = (u64, Option<Vec<f32>>)>) {
        for group in rows.into_iter().collect::<Vec<_>>().chunks(250) {
            self.commit(group);
            self.index.work().unwrap();
        }
    }

    pub fn commit(&mut self, rows: &[(u64, Option<Vec<f32>>)]) {
        let mut changes = self.index.changes();
        for (id, vector) in rows {
            match vector {
                Some(vector) => {
                    changes.put(self.shard, DocumentId(*id), vector).unwrap();
                    self.rows.insert(*id, vector.clone());
                }
                None => {
                    changes.delete(self.shard, DocumentId(*id));
                    self.rows.remove(id);
                }
            }
        }
        changes.commit(self.db.batch()).unwrap();
    }

    pub fn put(&mut self, ids: impl IntoIterator<Item = u64>, vectors: Vec<Vec<f32>>) {
        self.write(ids.into_iter().zip(vectors.into_iter().map(Some)));
    }

    /// Commits all the rows, and then lets the bulk builder link them.
    #[track_caller]
    pub fn load(&mut self, ids: impl IntoIterator<Item = u64>, vectors: Vec<Vec<f32>>) {
        self.commit(&Vec::from_iter(
            ids.into_iter().zip(vectors.into_iter().map(Some)),
        ));
        assert!(self.after_each_round(|_| {}), "there was no bulk build");
    }

    /// Does all the background work, and calls `look` after each round. It says whether a bulk build got past
    /// its middle.
    pub fn after_each_round(&mut self, mut look: impl FnMut(&mut Self)) -> bool {
        let mut has_built = false;
        loop {
            self.index.work().unwrap();
            let stats = self.stats();
            if stats.backlog == 0 && !stats.encoding {
                return has_built;
            }
            has_built |= stats.build.is_some_and(|build| build.done > build.rows / 2);
            look(self);
        }
    }

    pub fn delete(&mut self, ids: impl IntoIterator<Item = u64>) {
        self.write(ids.into_iter().map(|id| (id, None)));
    }

    pub fn search(&self, query: Query<'_>) -> Found {
        self.index
            .search(&self.db.snapshot(), &query.shard(self.shard))
            .unwrap()
    }

    pub fn stats(&self) -> IndexStats {
        self.index.stats(&self.db.snapshot()).unwrap()
    }

    /// Finishes the background work, and requires a sound index in which every row can be reached.
    #[track_caller]
    pub fn settle(&self) {
        self.index.catch_up().unwrap();
        let checked = self.index.check(&self.db.snapshot()).unwrap();
        assert_eq!((checked.problems, checked.unreachable), (vec![], vec![]));
        assert_eq!(self.stats().backlog, 0);
    }

    /// Recall@10 at default settings, against an exact search of the map. A row that ties with the
    /// tenth counts as correct.
    pub fn recall(&self, queries: &[Vec<f32>]) -> f64 {
        let metric = self.index.options().metric;
        let right = |query: &Vec<f32>| {
            let rank = |vector: &Vec<f32>| metric.rank(metric.score(query, vector).unwrap());
            let mut ranks: Vec<f32> = self.rows.values().map(rank).collect();
            let bar = *ranks.select_nth_unstable_by(9, f32::total_cmp).1;
            let hits = self.search(Query::new(query)).hits;
            assert_eq!(hits.len(), 10);
            hits.iter()
                .filter(|hit| rank(&self.rows[&hit.id.0]) <= bar)
                .count()
        };
        queries.iter().map(right).sum::<usize>() as f64 / (10 * queries.len()) as f64
    }

    #[track_caller]
    pub fn assert_each_finds_itself(&self, ids: impl IntoIterator<Item = u64>) {
        let is_lost = |id: &u64| {
            let stored = self
                .index
                .get(&self.db.snapshot(), self.shard, DocumentId(*id))
                .unwrap();
            assert_eq!(stored.as_ref(), Some(&self.rows[id]));
            self.rows[&self.search(Query::new(&self.rows[id])).hits[0].id.0] != self.rows[id]
        };
        assert_eq!(ids.into_iter().filter(is_lost).collect::<Vec<_>>(), []);
    }

    #[track_caller]
    pub fn assert_all_find_themselves(&self) {
        self.assert_each_finds_itself(self.rows.keys().copied());
    }
}
