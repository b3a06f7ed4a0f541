//! Filtered and paged searches, on every plan.

use std::collections::BTreeSet;
use std::num::NonZeroUsize;

use chainleaf_docstore::{
    Collection, Document, Filter, FilterMethod, FilterPlan, Found, IndexKind, IndexOptions, Layout,
    Metric, Search, Sql,
};
use serde_json::json;

use crate::rows::{DIMENSIONS, ask, assert_settles, rows, store, vector};

const ROWS: u64 = 6000;
const METHODS: [FilterMethod; 5] = [
    FilterMethod::Auto,
    FilterMethod::Scan,
    FilterMethod::Inline,
    FilterMethod::Beta(0.3),
    FilterMethod::PostFilter,
];

/// Each vector occurs 3 times, so that scores tie. `side` is derived from the vector.
fn filled(kind: IndexKind, metric: Metric, rows: u64) -> Collection {
    let collection = store().collection_or_create("test").unwrap();
    collection
        .add_index(
            "/v",
            IndexOptions::new(DIMENSIONS).index(kind).metric(metric),
        )
        .unwrap();
    let document = |id: u64| {
        let vector = vector(id / 3, 0);
        Document::from_json(
            json!({"id": id, "n": id * 7919 % 1000, "side": vector[0], "v": vector}),
        )
        .unwrap()
    };
    for first in (0..rows).step_by(500) {
        collection
            .upsert((first..first + 500).map(document))
            .unwrap();
    }
    assert_settles(&collection);
    collection
}

fn scores(found: &Found) -> Vec<f32> {
    found.hits.iter().map(|hit| hit.score).collect()
}

#[test]
fn every_plan_returns_as_many_rows_as_match_and_keeps_to_a_bound() {
    let mut plans = BTreeSet::new();
    let metrics = [Metric::Euclidean, Metric::DotProduct].into_iter();
    for (metric, layout) in
        metrics.flat_map(|metric| [(metric, Layout::Compact), (metric, Layout::Packed)])
    {
        let collection = filled(IndexKind::DiskAnn, metric, ROWS);
        collection.set_layout("/v", layout).unwrap();
        assert_settles(&collection);
        for condition in [
            "true",
            "c.n < 700",
            "c.n < 100",
            "c.n = 5",
            "c.n = -1",
            "c.side < 300",
            "c.n % 2 = 0",
            "c.n % 500 = 0",
            "c.n < 500 AND c.id % 3 = 1",
        ] {
            let filter = Filter::parse(condition).unwrap();
            let allowed: BTreeSet<_> = ask(
                &collection,
                &format!("SELECT VALUE ToString(c.id) FROM c WHERE {condition}"),
            )
            .into_iter()
            .map(|id| id.as_str().unwrap().to_owned())
            .collect();
            for method in METHODS {
                let mut right = 0;
                let mut wanted = 0;
                for query in (0..12).map(|id| vector(100_000 + id, 0)) {
                    let search = Search::new(&query).filter(&filter).filter_method(method);
                    let found = collection.search(&search).unwrap();
                    let truth = scores(&collection.search(&search.clone().exact(true)).unwrap());
                    assert_eq!(
                        found.hits.len(),
                        allowed.len().min(10),
                        "{condition}, {method:?}"
                    );
                    assert!(found.hits.iter().all(|hit| allowed.contains(&hit.id)));
                    plans.extend(found.stats.plan.map(|plan| plan.to_string()));
                    plans.extend(
                        (found.stats.filter == FilterPlan::NearestDocuments)
                            .then(|| found.stats.filter.to_string()),
                    );
                    right += scores(&found)
                        .iter()
                        .filter(|score| truth.contains(score))
                        .count();
                    wanted += truth.len();
                    if let Some(&bound) = scores(&found).get(4) {
                        let within = scores(&found)
                            .into_iter()
                            .filter(|&score| metric.rank(score) <= metric.rank(bound));
                        assert_eq!(
                            scores(&collection.search(&search.within(bound)).unwrap()),
                            Vec::from_iter(within)
                        );
                    }
                }
                // Once its candidate list holds only matches, a beta-biased beam search can no
                // longer pass through other rows.
                let percent = if let FilterMethod::Beta(_) = method {
                    85
                } else {
                    95
                };
                assert!(
                    right * 100 >= wanted * percent,
                    "{metric}, {layout}, {condition}, {method:?}: {right} of {wanted}"
                );
            }
            let all = collection
                .search(
                    &Search::new(&vector(0, 0))
                        .filter(&filter)
                        .k(usize::MAX)
                        .ids_only(true),
                )
                .unwrap();
            assert_eq!(all.hits.len(), allowed.len());
        }
    }
    for plan in [
        "graph",
        "inline-graph",
        "beta-graph",
        "post-filter",
        "quantized-scan",
        "point-reads",
        "nearest-documents",
    ] {
        assert!(plans.contains(plan), "{plan} is not among {plans:?}");
    }
}

#[test]
fn pages_of_one_and_of_seven_have_no_repeat_no_gap_and_no_row_out_of_bound() {
    let query = vector(100_000, 0);
    for kind in [
        IndexKind::DiskAnn,
        IndexKind::QuantizedFlat,
        IndexKind::Flat,
    ] {
        let collection = filled(kind, Metric::Euclidean, 3000);
        for (condition, bound) in [
            ("true", 1e9),
            ("true", 1200.0),
            ("c.n < 600", 1200.0),
            ("c.n < 10", 1e9),
            ("c.n % 2 = 0", 1200.0),
        ] {
            let filter = Filter::parse(condition).unwrap();
            let search = Search::new(&query)
                .filter(&filter)
                .within(bound)
                .ids_only(true);
            let mut expected: Vec<_> = collection
                .search(&search.clone().k(3000).exact(true))
                .unwrap()
                .hits
                .into_iter()
                .map(|hit| hit.id)
                .collect();
            expected.sort();
            assert!(expected.len() > 20);
            for (size, method) in [1, 7]
                .into_iter()
                .flat_map(|size| METHODS.map(|method| (size, method)))
            {
                let mut cursor = collection.cursor(&search.clone().k(size).filter_method(method));
                let mut paged = Vec::new();
                while let hits @ [_, ..] = &cursor.next_page().unwrap().hits[..] {
                    assert!(paged.len() % size == 0 && hits.len() <= size);
                    paged.extend(hits.iter().map(|hit| hit.id.clone()));
                }
                paged.sort();
                assert_eq!(paged, expected, "{kind}, {condition}, {size}, {method:?}");

                let text = format!(
                    "SELECT VALUE ToString(c.id) FROM c WHERE {condition} AND VectorDistance(c.v, @v) <= {bound} ORDER BY VectorDistance(c.v, @v)"
                );
                let sql = Sql::with_parameters(&text, &[("v", json!(query))])
                    .unwrap()
                    .page_size(NonZeroUsize::new(size).unwrap())
                    .filter_method(method);
                let mut paged = rows(&collection, &sql).0;
                paged.sort_by(|a, b| a.as_str().cmp(&b.as_str()));
                assert_eq!(paged, expected, "{kind}, {condition}, {size}, {method:?}");
            }
        }
    }
}

#[test]
fn a_cursor_keeps_its_snapshot_and_a_token_survives_writes() {
    let collection = filled(IndexKind::DiskAnn, Metric::Euclidean, 1500);
    let query = vector(0, 0);
    let mut cursor = collection.cursor(&Search::new(&query).k(1000));
    let text = "SELECT TOP 70 VALUE c.id FROM c ORDER BY VectorDistance(c.v, @v)";
    let sql = Sql::with_parameters(text, &[("v", json!(query))])
        .unwrap()
        .page_size(NonZeroUsize::new(7).unwrap());
    let mut token = None;
    let mut seen = BTreeSet::new();
    for _ in 0..10 {
        let page = collection.query_page(&sql, token.as_ref()).unwrap();
        assert!(page.rows().iter().all(|id| seen.insert(id.to_string())));
        collection.delete([page.rows()[0].to_string()]).unwrap();
        token = page.continuation;
    }
    assert_eq!((seen.len(), token), (70, None));
    assert_eq!(
        [(); 3].map(|()| cursor.next_page().unwrap().hits.len()),
        [1000, 500, 0]
    );
}

#[test]
fn a_filtered_search_among_copies_returns_each_row_once() {
    let collection = store().collection_or_create("test").unwrap();
    collection
        .add_index(
            "/v",
            IndexOptions::new(DIMENSIONS).metric(Metric::Euclidean),
        )
        .unwrap();
    let document = |id: u64| {
        Document::from_json(json!({"id": id, "v": vector(id * (id / 900).min(1), 0)})).unwrap()
    };
    collection.upsert((0..1500).map(document)).unwrap();
    assert_settles(&collection);
    let query = vector(0, 0);
    let filter = Filter::parse("c.id != 5").unwrap();
    for (k, method) in (1..20).flat_map(|k| METHODS.map(|method| (k, method))) {
        let found = collection.search(
            &Search::new(&query)
                .k(k)
                .list_size(40)
                .rerank(k)
                .filter(&filter)
                .filter_method(method),
        );
        assert_eq!(found.unwrap().hits.len(), k, "{method:?}");
    }
}

#[test]
fn a_cursor_with_a_bound_finds_what_its_beam_searches_miss() {
    let collection = filled(IndexKind::DiskAnn, Metric::DotProduct, 1500);
    for query in (0..30).map(|id| vector(100_000 + id, 0)) {
        let truth = scores(
            &collection
                .search(&Search::new(&query).k(9).exact(true))
                .unwrap(),
        );
        let mut cursor =
            collection.cursor(&Search::new(&query).list_size(1).rerank(1).within(truth[8]));
        assert_eq!(scores(&cursor.next_page().unwrap()), truth);
    }
}

#[test]
fn a_packed_index_pages_through_every_row_once_and_stays_packed_through_a_split() {
    let collection = filled(IndexKind::DiskAnn, Metric::Euclidean, ROWS);
    let options = IndexOptions::new(DIMENSIONS).metric(Metric::Euclidean);
    collection
        .add_index("/v", options.clone().layout(Layout::Packed))
        .unwrap();
    collection.add_index("/v", options).unwrap();
    collection.repartition(2).unwrap();
    assert_settles(&collection);
    let index = collection.indexes().unwrap().remove(0);
    assert_eq!(
        (index.options.layout, index.stats.pack_backlog),
        (Layout::Packed, 0)
    );
    assert!(index.stats.memory.packed_bytes > index.stats.memory.vectors_bytes);

    let query = vector(100_000, 0);
    let mut cursor = collection.cursor(&Search::new(&query).k(50));
    let mut seen = BTreeSet::new();
    while let page = cursor.next_page().unwrap()
        && !page.hits.is_empty()
    {
        assert!(page.hits.into_iter().all(|hit| seen.insert(hit.id)));
    }
    assert_eq!(seen.len() as u64, ROWS);
}
