//! Seeded documents, and what every test asks of a collection.

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_docstore::{
    Collection, DatabaseOptions, Document, IndexOptions, Merger, Metric, Search, Sql, Stats, Store,
};
use serde_json::{Value, json};

pub const DIMENSIONS: usize = 32;

/// A store whose background work runs only when a writer or the test waits for it.
pub fn store() -> Store {
    Store::manual(
        DatabaseOptions::new()
            .open_simulated(&SimulatedDisk::new())
            .unwrap(),
    )
}

#[track_caller]
pub fn rows(collection: &Collection, sql: &Sql) -> (Vec<Value>, Stats) {
    let mut rows = collection.query(sql);
    (rows.by_ref().map(Result::unwrap).collect(), rows.stats())
}

#[track_caller]
pub fn ask(collection: &Collection, query: &str) -> Vec<Value> {
    rows(
        collection,
        &Sql::parse(query).unwrap_or_else(|error| panic!("{query}: {error}")),
    )
    .0
}

pub fn options() -> IndexOptions {
    IndexOptions::new(DIMENSIONS)
        .metric(Metric::Euclidean)
        .degree(12)
        .build_list_size(24)
}

/// Vectors of one `generation` lie together, far from those of any other.
pub fn vector(id: u64, generation: u64) -> Vec<f32> {
    let mut random = fastrand::Rng::with_seed(id << 8 | generation);
    let latent: [f32; 4] = std::array::from_fn(|_| random.u16(..1000).into());
    (0..DIMENSIONS)
        .map(|at| latent[at % 4] + 5000.0 * generation as f32)
        .collect()
}

pub fn document(id: u64, generation: u64) -> Document {
    Document::from_json(json!({"id": id, "v": vector(id, generation), "generation": generation}))
        .unwrap()
}

#[track_caller]
pub fn assert_found(collection: &Collection, id: u64, generation: u64) {
    let vector = vector(id, generation);
    let hits = collection
        .search(&Search::new(&vector).vector_path("/v"))
        .unwrap()
        .hits;
    assert_eq!((&*hits[0].id, hits[0].score), (&*id.to_string(), 0.0));
    assert_eq!(
        collection.get(&hits[0].id).unwrap(),
        Some(json!({"id": id, "v": vector, "generation": generation}))
    );
}

#[track_caller]
pub fn assert_settles(collection: &Collection) {
    collection.catch_up().unwrap();
    let checked = collection.check().unwrap();
    assert_eq!((checked.problems, checked.unreachable), (vec![], vec![]));
    for stats in collection
        .indexes()
        .unwrap()
        .into_iter()
        .map(|index| index.stats)
    {
        assert_eq!(
            (stats.backlog, stats.encoding, stats.sweeping),
            (0, false, false)
        );
    }
}

/// The files of such a store do not depend on timing.
pub fn open_without_threads(path: &std::path::Path) -> Store {
    let options = DatabaseOptions::new().background_threads(false);
    Store::manual(options.open(path).unwrap())
}

/// The pages of a query, with each token passed as text, and `between` called after each.
pub fn by_pages(collection: &Collection, sql: &Sql, mut between: impl FnMut()) -> Vec<Value> {
    let mut merger = Merger::new(sql);
    let mut all = Vec::new();
    let mut token = None;
    loop {
        let page = collection.query_page(sql, token.as_ref()).unwrap();
        token = page
            .continuation
            .as_ref()
            .map(|token| token.to_string().parse().unwrap());
        all.extend(merger.push(page));
        if token.is_none() || merger.is_done() {
            return [all, merger.finish()].concat();
        }
        between();
    }
}
