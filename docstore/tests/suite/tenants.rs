//! Indexes with a shard key.

use chainleaf_docstore::{
    Collection, Document, Filter, FilterMethod, Found, Layout, Patch, Plan, Property, Search,
    VectorIndex,
};
use serde_json::{Value, json};

use crate::rows::{assert_settles, options, store, vector};

fn tenant_of(id: u64) -> Option<Value> {
    Some(match id % 100 {
        0 => return None,
        1 => json!(null),
        2 => json!(7),
        3 => json!("7"),
        4 => json!("long".repeat(1000)),
        5 => json!("long".repeat(1000) + "er"),
        6 => json!(["list"]),
        7..50 => json!("large"),
        _ => json!("larger"),
    })
}

fn add_documents(collection: &Collection) {
    let document = |id: u64| {
        let mut body = json!({"id": id, "odd": id % 2 == 1, "v": vector(id, 0)});
        tenant_of(id)
            .into_iter()
            .for_each(|tenant| body["tenant"] = tenant);
        Document::from_json(body).unwrap()
    };
    collection.upsert((0..3000).map(document)).unwrap();
}

fn add_index(collection: &Collection) {
    collection
        .add_vector_index(&VectorIndex::new("/v", options()).shard_key("/tenant"))
        .unwrap();
}

fn search(collection: &Collection, id: u64, filter: &Filter, k: usize) -> Found {
    collection
        .search(
            &Search::new(&vector(id, 0))
                .filter(filter)
                .k(k)
                .filter_method(FilterMethod::Inline),
        )
        .unwrap()
}

fn of(tenant: impl Into<Value>) -> Filter {
    Property::new("tenant").equals(tenant)
}

fn assert_isolated(collection: &Collection) {
    for id in (0..8).chain([50]) {
        let filter = tenant_of(id).map_or(!Property::new("tenant").is_defined(), of);
        let mut found: Vec<u64> = search(collection, 2999, &filter, 3000)
            .hits
            .iter()
            .map(|hit| hit.id.parse().unwrap())
            .collect();
        found.sort_unstable();
        assert_eq!(
            found,
            Vec::from_iter((0..3000).filter(|&other| tenant_of(other) == tenant_of(id)))
        );
        for filter in [filter, Filter::all([])] {
            assert_eq!(
                search(collection, id, &filter, 10).hits[0].id,
                id.to_string()
            );
        }
    }
}

#[test]
fn a_query_sees_just_its_tenant_during_a_backfill_and_after() {
    let collection = store().collection_or_create("test").unwrap();
    add_documents(&collection);
    add_index(&collection);
    for _ in 0..3 {
        assert_isolated(&collection);
        collection.work().unwrap();
    }
    assert_settles(&collection);
    assert_isolated(&collection);

    let plan = |filter: Filter| {
        let stats = search(&collection, 0, &filter, 10).stats;
        (stats.plan.unwrap(), stats.shards, stats.posting_reads > 0)
    };
    assert_eq!(plan(of("large")), (Plan::Graph, 1, false));
    let by_default = collection
        .search(&Search::new(&vector(0, 0)).filter(&of("large")))
        .unwrap();
    assert_eq!(by_default.stats.plan, Some(Plan::QuantizedScan));
    assert_eq!(plan(of(7.0)), (Plan::Exact, 1, false));
    assert_eq!(plan(of("large").or(of("larger"))), (Plan::Graph, 2, false));
    assert_eq!(search(&collection, 0, &of("nobody"), 10).hits, []);
    let odd = search(
        &collection,
        0,
        &of("large").and(Property::new("odd").equals(true)),
        3000,
    );
    assert_eq!((odd.hits.len(), odd.stats.shards), (22 * 30, 1));
}

#[test]
fn a_document_moves_with_its_key_and_an_emptied_tenant_can_be_refilled() {
    let collection = store().collection_or_create("test").unwrap();
    add_index(&collection);
    add_documents(&collection);
    assert_settles(&collection);
    collection
        .patch("10", Patch::new().set("/tenant", "larger"))
        .unwrap();
    assert_eq!(search(&collection, 10, &of("larger"), 1).hits[0].id, "10");
    assert_ne!(search(&collection, 10, &of("large"), 1).hits[0].id, "10");
    assert_eq!(collection.vector("10", None).unwrap(), Some(vector(10, 0)));

    assert_eq!(
        collection
            .delete_matching(&of("large").or(of(7)), usize::MAX)
            .unwrap()
            .deleted,
        44 * 30 - 1
    );
    assert_eq!(search(&collection, 10, &of("large"), 1).hits, []);
    add_documents(&collection);
    assert_isolated(&collection);
    assert_settles(&collection);
    assert_isolated(&collection);
    collection.drop_index("/v").unwrap();
    assert_eq!(
        collection.get("10").unwrap().unwrap()["v"],
        json!(vector(10, 0))
    );
    assert_settles(&collection);
}

#[test]
fn a_packed_index_keeps_its_tenants_apart() {
    let collection = store().collection_or_create("test").unwrap();
    add_index(&collection);
    collection.set_layout("/v", Layout::Packed).unwrap();
    add_documents(&collection);
    assert_settles(&collection);
    assert_isolated(&collection);
    let stats = search(&collection, 10, &of("large"), 10).stats;
    assert_eq!((stats.plan, stats.quantized_reads), (Some(Plan::Graph), 0));
}

#[test]
fn a_small_tenant_is_scanned_even_for_a_filter_that_no_index_answers() {
    let collection = store().collection_or_create("test").unwrap();
    add_index(&collection);
    let document = |id: u64| json!({"id": id, "tenant": "a", "n": id, "v": vector(id, 0)});
    let documents = (0..8000).map(|id| Document::from_json(document(id)).unwrap());
    collection.upsert(documents).unwrap();
    assert_settles(&collection);
    let (query, filter) = (vector(7, 0), Filter::parse("c.n % 10 != 0").unwrap());
    let found = collection
        .search(&Search::new(&query).filter(&filter))
        .unwrap();
    assert_eq!(found.hits[0].id, "7");
    assert_eq!(found.stats.adjacency_reads, 0);
    assert!(found.stats.quantized_reads >= 8000);
}
