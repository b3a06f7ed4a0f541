//! Reciprocal rank fusion of vectors and text.

use std::collections::BTreeSet;

use chainleaf_docstore::{
    Collection, Document, Error, Filter, Hit, IndexOptions, Language, Search, Store, cluster,
};
use serde_json::{Value, json};

use super::ids;
use crate::cluster::connect;
use crate::rows::{ask, options, store, vector};

const COUNT: u64 = 500;

fn fill(collection: &Collection) {
    collection.add_index("/v", options()).unwrap();
    collection.add_text_index("/t", Language::Plain).unwrap();
    let document = |id: u64| {
        let text = format!(
            "a{} b{} {}",
            id % 3,
            id % 50,
            "pad ".repeat(id as usize % 11)
        );
        let mut body =
            json!({"id": id.to_string(), "n": id, "file": id % 4, "t": text, "v": vector(id, 0)});
        if id % 10 == 7 {
            body["v"] = Value::Null;
        }
        Document::from_json(body).unwrap()
    };
    collection.upsert((0..COUNT).map(document)).unwrap();
}

fn filled() -> Collection {
    let collection = store().collection_or_create("test").unwrap();
    fill(&collection);
    collection
}

/// The fusion of the best 120 of two complete rankings. With `ranks_all`, it is as Cosmos DB defines it.
fn fuse(sides: [&[Hit]; 2], weights: [f64; 2], ranks_all: bool) -> Vec<(u64, f64)> {
    let id = |hit: &Hit| hit.id.parse::<u64>().unwrap();
    let union = BTreeSet::from_iter(sides.iter().flat_map(|hits| hits[..120].iter().map(id)));
    let rank = |hits: &[Hit], wanted| {
        let members = hits.iter().filter(|hit| union.contains(&id(hit)));
        let own = hits
            .iter()
            .find(|hit| id(hit) == wanted)
            .map(|hit| hit.score);
        let better = members
            .map(|hit| hit.score)
            .take_while(|&score| Some(score) != own);
        let rank = BTreeSet::from_iter(better.map(f32::to_bits)).len() as f64 + 1.0;
        if own.is_some() || ranks_all {
            rank
        } else {
            f64::INFINITY
        }
    };
    let score = |id| {
        (0..2)
            .map(|side| weights[side] / (60.0 + rank(sides[side], id)))
            .sum::<f64>()
    };
    let mut fused = Vec::from_iter(union.iter().map(|&id| (id, score(id))));
    fused.sort_by(|a, b| b.1.total_cmp(&a.1));
    fused
}

#[test]
fn a_hybrid_search_and_rrf_fuse_dense_ranks_and_the_search_reports_both_scores() {
    let collection = filled();
    for (partitions, weights) in [(1, [1.0, 1.0]), (3, [1.0, 1.0]), (3, [0.5, 2.0])] {
        collection.repartition(partitions).unwrap();
        let query = vector(9000, 0);
        let all = |search: Search<'_>| collection.search(&search.k(1000).exact(true)).unwrap().hits;
        let sides = [all(Search::new(&query)), all(Search::for_text("a1 b7"))];
        let [expected, in_sql] =
            [false, true].map(|ranks_all| fuse([&sides[0], &sides[1]], weights, ranks_all));

        let search = Search::new(&query)
            .text("a1 b7")
            .weights(weights[0], weights[1])
            .k(40);
        let hits = collection.search(&search).unwrap().hits;
        assert_eq!(hits.len(), 40);
        for (hit, (id, score)) in hits.iter().zip(expected) {
            assert_eq!((hit.id.parse(), hit.score), (Ok(id), score as f32));
            let score_in = |side: &[Hit]| {
                side.iter()
                    .find(|own| own.id == hit.id)
                    .map(|own| own.score)
            };
            assert_eq!(hit.vector_score, score_in(&sides[0]));
            assert_eq!(hit.text_score, score_in(&sides[1]).or(Some(0.0)));
        }
        for distance in [
            format!("c.v, {query:?}"),
            format!("ARRAY_SLICE(c.v, 0), {query:?}, true, {{distanceFunction: 'euclidean'}}"),
        ] {
            let rank = format!(
                "RRF(VectorDistance({distance}), FullTextScore(c.t, 'a1', 'b7'), {weights:?})"
            );
            let rows = ask(
                &collection,
                &format!("SELECT TOP 40 VALUE c.id FROM c ORDER BY RANK {rank}"),
            );
            assert_eq!(
                rows,
                Vec::from_iter(in_sql[..40].iter().map(|(id, _)| id.to_string()))
            );
        }
    }
}

#[test]
fn the_only_document_that_has_a_word_comes_first_however_far_its_vector_is() {
    let collection = filled();
    let far = json!({"id": "999", "t": "os.path.join", "v": vector(999, 9)});
    collection
        .upsert([Document::from_json(far).unwrap()])
        .unwrap();
    assert_eq!(
        ids(
            &collection,
            &Search::new(&vector(1, 0)).text("os.path.join").k(2)
        ),
        [999, 1]
    );
}

#[test]
fn cursors_groups_and_bounds_apply_to_searches_that_have_text() {
    let collection = filled();
    let query = vector(1, 0);
    let filter = Filter::parse("c.n % 2 = 1").unwrap();
    let keywords = Search::for_text("a1").filter(&filter);
    let hybrid = Search::new(&query).text("a1").filter(&filter);
    for (search, has_vector) in [(keywords, false), (hybrid, true)] {
        let mut cursor = collection.cursor(&search.clone().k(16));
        let pages = std::iter::from_fn(|| {
            Some(cursor.next_page().unwrap().hits).filter(|hits| !hits.is_empty())
        });
        let hits = Vec::from_iter(pages.flatten());
        let mut found = Vec::from_iter(hits.iter().map(|hit| hit.id.parse::<u64>().unwrap()));
        assert_eq!(ids(&collection, &search.clone().k(16)), found[..16]);

        let mut files = BTreeSet::new();
        let best_of_files = Vec::from_iter(found.iter().copied().filter(|id| files.insert(id % 4)));
        assert_eq!(
            ids(&collection, &search.clone().group_by("/file")),
            best_of_files
        );
        let within = hits
            .iter()
            .take_while(|hit| hit.score >= hits[3].score)
            .count();
        assert_eq!(
            ids(&collection, &search.k(50).within(hits[3].score)),
            found[..within]
        );

        found.sort_unstable();
        let matches = |id: &u64| id % 2 == 1 && (id % 3 == 1 || has_vector && id % 10 != 7);
        assert_eq!(found, Vec::from_iter((0..COUNT).filter(matches)));
    }
}

#[test]
fn a_setting_that_would_have_no_effect_is_refused() {
    let collection = filled();
    let query = vector(1, 0);
    for search in [
        Search::for_text("a1").list_size(10),
        Search::for_text("a1").vector_path("/v"),
        Search::for_text("a1").weights(1.0, 2.0),
        Search::new(&query).weights(1.0, 2.0),
        Search::new(&query).text_path("/t"),
        Search::new(&query).text("a1").weights(f64::NAN, 1.0),
    ] {
        assert!(
            matches!(collection.search(&search), Err(Error::InvalidSearch(_))),
            "{search:?}"
        );
    }
    assert!(matches!(
        collection.search(&Search::new(&[]).text("a1")),
        Err(Error::Index(_))
    ));
}

#[test]
fn a_cluster_ranks_as_one_store_does_and_leaves_out_what_is_deleted_between_pages() {
    let folder = tempfile::tempdir().unwrap();
    let spread = Store::open(folder.path())
        .unwrap()
        .collection_or_create("test")
        .unwrap();
    fill(&spread);
    spread.repartition(3).unwrap();
    cluster::prepare(&spread).unwrap();
    drop(spread);
    let (remote, _network) = connect(folder.path());
    let query = vector(1, 0);
    let answers = |collection: &Collection| {
        let searches = [Search::for_text("a1 b7"), Search::new(&query).text("b7")];
        let sql = "SELECT TOP 5 c.n FROM c WHERE FullTextContains(c.t, 'a2') ORDER BY RANK FullTextScore(c.t, 'b2 pad')";
        (
            searches.map(|search| collection.search(&search).unwrap().hits),
            ask(collection, sql),
            collection.text_indexes().unwrap(),
        )
    };
    assert_eq!(answers(&remote), answers(&filled()));

    let mut cursor = remote.cursor(&Search::new(&query).text("b7").k(3));
    let order = ids(&remote, &Search::new(&query).text("b7").k(7));
    cursor.next_page().unwrap();
    remote.delete([order[4].to_string()]).unwrap();
    let second = cursor
        .next_page()
        .unwrap()
        .hits
        .into_iter()
        .map(|hit| hit.id);
    assert_eq!(
        Vec::from_iter(second),
        [3, 5, 6].map(|at| order[at].to_string())
    );
}

#[test]
fn a_side_with_no_weight_adds_no_hits_and_a_missing_score_ranks_last_under_any_weight() {
    let collection = store().collection_or_create("test").unwrap();
    let bodies = [
        json!({"id": "0", "t": "fox"}),
        json!({"id": "1", "v": [1, 0]}),
        json!({"id": "2", "v": [0, 1]}),
    ];
    collection
        .upsert(bodies.map(|body| Document::from_json(body).unwrap()))
        .unwrap();
    collection.add_text_index("/t", Language::English).unwrap();
    collection.add_index("/v", IndexOptions::new(2)).unwrap();
    let search = || Search::new(&[1.0, 0.0]).text("fox");
    assert_eq!(ids(&collection, &search().weights(0.0, 1.0)), [0]);
    assert!(collection.search(&search().weights(1e41, 1.0)).is_err());
    let query = "SELECT VALUE c.id FROM c ORDER BY RANK \
        RRF(VectorDistance(c.v, [1, 0]), FullTextScore(c.t, 'wolf'), [-1, 1])";
    assert_eq!(ask(&collection, query), ["2", "1", "0"]);
}
