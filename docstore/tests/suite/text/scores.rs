//! Pruned searches give what exhaustive scoring does.

use chainleaf_docstore::{
    Document, Error, Language, Patch, Policy, Search, Store, TextPlan, TimeToLive,
};
use fastrand::Rng;
use serde_json::json;

use super::model::Model;
use super::{ids, with};
use crate::rows::{ask, assert_settles, open_without_threads, store};

#[test]
fn searches_follow_the_model_through_writes_deletes_splits_and_merges() {
    for seed in 0..3 {
        let mut random = Rng::with_seed(seed);
        let mut model = Model::default();
        let collection = store().collection_or_create("test").unwrap();
        collection.upsert(model.write(&mut random, 0..900)).unwrap();
        collection.add_text_index("/t", Language::Plain).unwrap();
        collection
            .upsert(model.write(&mut random, 800..2000))
            .unwrap();
        for partitions in [1, 3, 4, 1] {
            collection.repartition(partitions).unwrap();
            model.churn(&collection, &mut random, 2000, 300).unwrap();
            model.assert_searches(&collection, &mut random, 40, 10);
            assert_settles(&collection);
        }
    }
}

#[test]
fn pruning_over_several_buckets_skips_most_scores_and_changes_no_result() {
    const COUNT: u64 = 140_000;
    let mut random = Rng::with_seed(7);
    let mut model = Model::default();
    let policy = Policy::new()
        .exclude("/t/?")
        .unwrap()
        .text_index("/t", Language::Plain)
        .unwrap();
    let collection = store().collection_with_policy("test", &policy).unwrap();
    for first in (0..COUNT).step_by(10_000) {
        collection
            .upsert(model.write(&mut random, first..first + 10_000))
            .unwrap();
    }
    model.churn(&collection, &mut random, COUNT, 300).unwrap();
    model.assert_searches(&collection, &mut random, 60, 1);

    let search = Search::for_text("longword1 longword2 longword300");
    let [pruned, exhaustive] =
        [false, true].map(|exact| collection.search(&search.clone().exact(exact)).unwrap());
    assert_eq!(
        (pruned.stats.text_plan, &pruned.hits),
        (Some(TextPlan::Index), &exhaustive.hits)
    );
    assert!(pruned.stats.scored_terms * 10 < exhaustive.stats.scored_terms);
    assert_eq!(pruned.stats.document_reads, 10);
}

#[test]
fn after_a_delete_and_a_compaction_no_file_has_the_words() {
    let folder = tempfile::tempdir().unwrap();
    let store = open_without_threads(folder.path());
    let collection = store.collection_or_create("test").unwrap();
    collection.add_text_index("/t", Language::English).unwrap();
    // So many that they are the bounds of pages too. Stems and case differ from what the documents hold.
    let secret = |id: u32| Document::new(format!("s{id}"), json!({"t": format!("ZQXSECRET{id}Z")}));
    let other = |id: u32| {
        Document::new(
            id.to_string(),
            json!({"t": format!("a{id} zqa{id} zz{id}")}),
        )
    };
    collection
        .upsert((0..3000).map(secret).chain((0..3000).map(other)))
        .unwrap();
    let has_traces = || {
        let mut files = std::fs::read_dir(folder.path()).unwrap();
        files.any(|file| {
            let bytes = std::fs::read(file.unwrap().path()).unwrap();
            bytes
                .windows(6)
                .any(|found| found.eq_ignore_ascii_case(b"zqxsec"))
        })
    };
    store.database().compact().unwrap();
    assert!(has_traces());
    collection
        .delete((0..2000).map(|id| format!("s{id}")))
        .unwrap();
    for id in 2000..3000 {
        collection
            .patch(&format!("s{id}"), Patch::new().set("/t", "public"))
            .unwrap();
    }
    assert_settles(&collection);
    drop(collection);
    store.close().unwrap();
    // The collection need not be open.
    open_without_threads(folder.path())
        .database()
        .compact()
        .unwrap();
    assert!(!has_traces());
}

#[test]
fn the_scores_of_several_indexes_add_up_unless_one_is_named() {
    let collection = with(
        Some(Language::English),
        [json!("red"), json!("fox"), json!("fox red")],
    );
    collection
        .patch("1", Patch::new().set("/title", json!(["Red", "Fox"])))
        .unwrap();
    collection
        .add_text_index("/title", Language::Plain)
        .unwrap();
    let search = Search::for_text("red fox");
    let score = |search: &Search<'_>| {
        let hits = collection.search(search).unwrap().hits;
        hits.iter().find(|hit| hit.id == "1").unwrap().score
    };
    let parts = ["/t", "/title"].map(|path| score(&search.clone().text_path(path)));
    assert!((score(&search) - parts[0] - parts[1]).abs() < 1e-6);
    assert_eq!(
        ids(&collection, &search),
        ids(&collection, &search.clone().exact(true))
    );

    let conflict = collection.add_text_index("/t", Language::German);
    assert!(matches!(conflict, Err(Error::IndexExists(_))));
    collection.drop_text_index("/t").unwrap();
    assert_eq!(ids(&collection, &search), [1]);
    let missing = collection.search(&search.text_path("/t")).unwrap_err();
    assert_eq!(
        missing.to_string(),
        "there is no text index on /t, only on /title"
    );
    assert_settles(&collection);
}

#[test]
fn an_expired_document_is_found_by_no_text_query() {
    let store: Store = store();
    store.set_time(std::time::Duration::from_secs(1000));
    let collection = store.collection_or_create("test").unwrap();
    collection.add_text_index("/t", Language::English).unwrap();
    collection
        .set_default_ttl(Some(TimeToLive::Forever))
        .unwrap();
    let document = |(id, ttl)| Document::new(id, json!({"t": "fox", "ttl": ttl}));
    collection
        .upsert([("0", 5), ("1", -1)].map(document))
        .unwrap();
    store.set_time(std::time::Duration::from_secs(1006));
    assert_eq!(ids(&collection, &Search::for_text("fox")), [1]);
    for rest in [
        "WHERE FullTextContains(c.t, 'fox')",
        "ORDER BY RANK FullTextScore(c.t, 'wolf')",
    ] {
        assert_eq!(
            ask(&collection, &format!("SELECT VALUE c.ttl FROM c {rest}")),
            [-1]
        );
    }
}
