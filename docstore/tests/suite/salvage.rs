//! Salvages stores whose files have been damaged, and compares the result with what was written.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;

use chainleaf_bwtree::{Counter, KeyspaceOptions};
use chainleaf_docstore::{
    Collection, Contents, DatabaseOptions, Document, Element, ErrorKind, IndexKind, IndexOptions,
    Linker, Policy, Result, Salvaged, SalvagedCollection, Store, VectorIndex,
};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::damaged_files::Files;
use crate::rows::{ask, assert_settles, open_without_threads, options, vector};

const DESCRIPTION: &str = "\"indexes_made\"";
const MAP: &str = "\"first_hash\"";
const FIRST_CHILD: &str = "parts/collection-0-1";

/// Compression finds no repeat in this, so it is stored as it is.
const MARKER: &str = "#kq7Zw(vX9j)";

/// Documents with their ids, in order of insertion.
type Model = Vec<(String, Value)>;

fn book(number: u64) -> Document {
    let body = json!({
        "id": format!("book {number}"),
        "tenant": format!("tenant {}", number % 7),
        "title": if number == 100 { MARKER.to_owned() } else { format!("The title of book number {number}.") },
        "v": vector(number, 0),
    });
    Document::from_json(body).unwrap()
}

fn flat() -> VectorIndex {
    VectorIndex::new("/v", options().index(IndexKind::Flat))
}

/// How the index's metadata starts: the format version, the metric, the element type, the kind, the
/// quantizer, the repair flag and the dimensions.
fn stored_options(element: u8) -> [u8; 8] {
    [1, 2, element, 0, 0, 1, 32, 0]
}

fn contents(collection: &Collection) -> Model {
    let documents = collection.documents().map(Result::unwrap);
    documents
        .map(|document| (document.id().to_owned(), document.into_body()))
        .collect()
}

/// The files of a store that `fill` has made, and the documents of its collection "books".
fn make(policy: &Policy, fill: impl FnOnce(&Store, &Collection)) -> (Files, Model) {
    let folder = tempfile::tempdir().unwrap();
    let store = open_without_threads(folder.path());
    let collection = store.collection_with_policy("books", policy).unwrap();
    fill(&store, &collection);
    collection.catch_up().unwrap();
    let model = contents(&collection);
    drop(collection);
    store.close().unwrap();
    (Files::read(folder.path()), model)
}

fn books(policy: &Policy, count: u64, partitions: usize) -> (Files, Model) {
    make(policy, |_, collection| {
        collection.repartition(partitions).unwrap();
        collection.upsert((0..count).map(book)).unwrap();
        let deleted = (0..count).step_by(9).map(|number| format!("book {number}"));
        collection.delete(deleted).unwrap();
    })
}

fn salvage_into(source: &Path, destination: &Path) -> Result<Salvaged> {
    Store::salvage(
        source,
        destination,
        &DatabaseOptions::new(),
        &Linker::default(),
    )
}

struct Outcome {
    report: Salvaged,
    store: Store,
    _folder: TempDir,
}

/// Salvages `files`, and requires that they are unchanged and that the new store is sound.
#[track_caller]
fn salvage(files: &Files) -> Outcome {
    let folder = tempfile::tempdir().unwrap();
    let source = folder.path().join("source");
    let destination = folder.path().join("saved");
    files.write(&source);
    let report = salvage_into(&source, &destination).unwrap();
    assert!(Files::read(&source) == *files, "the source was changed");
    let store = Store::open(destination).unwrap();
    store.database().verify().unwrap();
    let names = Vec::from_iter(report.collections.iter().map(|saved| saved.name.clone()));
    assert_eq!(store.collection_names().unwrap(), names);
    for name in names {
        assert_settles(&store.collection(&name).unwrap());
    }
    Outcome {
        report,
        store,
        _folder: folder,
    }
}

impl Outcome {
    fn saved(&self) -> &SalvagedCollection {
        &self.report.collections[0]
    }

    fn collection(&self) -> Collection {
        self.store.collection(&self.saved().name).unwrap()
    }

    #[track_caller]
    fn assert_noted(&self, words: &str) {
        let notes = &self.saved().notes;
        assert!(notes.iter().any(|note| note.contains(words)), "{notes:?}");
        assert!(!self.report.is_complete());
    }

    /// Requires that each document of `model` is intact and in order, or that the report accounts for it.
    #[track_caller]
    fn assert_accounts_for(&self, model: &Model) {
        let saved = self.saved();
        let found = contents(&self.collection());
        assert_eq!(saved.documents, found.len() as u64);
        let found_ids: HashSet<_> = found.iter().map(|(id, _)| id).collect();
        let (kept, lost): (Vec<_>, Vec<_>) =
            model.iter().partition(|(id, _)| found_ids.contains(id));
        assert_eq!(kept.len(), found.len());
        let mut without_vector = Vec::new();
        for ((id, written), (found_id, body)) in kept.into_iter().zip(&found) {
            assert_eq!(id, found_id);
            if body != written {
                let mut expected = written.clone();
                expected["v"] = Value::Null;
                assert_eq!(*body, expected);
                without_vector.push(id.clone());
            }
        }
        let has_index = !self.collection().indexes().unwrap().is_empty();
        assert!(has_index || !saved.notes.is_empty());
        assert_eq!(saved.lost_vector_ids, without_vector);
        assert_eq!(saved.lost_vectors, without_vector.len() as u64);

        let lost: HashSet<_> = lost.into_iter().map(|(id, _)| id).collect();
        assert!(saved.lost_ids.iter().all(|id| lost.contains(id)));
        assert!(saved.lost_documents <= lost.len() as u64);
        if saved.lost_documents_exact {
            assert_eq!(saved.lost_documents, lost.len() as u64);
        }
        let has_all_ids = self
            .report
            .damage
            .iter()
            .all(|range| range.contents != Contents::Ids);
        if has_all_ids && saved.lost_documents_exact {
            assert_eq!(saved.lost_ids.len(), lost.len());
        }
        assert!(!self.report.is_complete() || found == *model);
    }
}

#[test]
fn a_sound_store_is_copied_with_all_its_settings() {
    let policy = Policy::new()
        .exclude("/title/?")
        .and_then(|policy| policy.partition_key(["/tenant"]))
        .and_then(|policy| policy.index(flat().shard_key("/tenant")))
        .unwrap();
    let mut versions = Vec::new();
    let mut partitions = Vec::new();
    let counter = || KeyspaceOptions::new().merge_operator(Counter);
    let (files, model) = make(&policy, |store, collection| {
        collection.upsert((0..300).map(book)).unwrap();
        collection.repartition(3).unwrap();
        collection.set_partition_limit(Some(1 << 30)).unwrap();
        collection.upsert((250..400).map(book)).unwrap();
        versions.push(collection.version("book 260").unwrap().unwrap());
        versions.push(collection.delete(["book 399"]).unwrap().version);
        partitions = collection.partitions().unwrap();
        store.collection_or_create("empty").unwrap();
        store.collection_or_create("dropped").unwrap();
        store.drop_collection("dropped").unwrap();
        let visits = store.keyspace("visits", counter()).unwrap();
        visits.merge("home", 2_i64.to_le_bytes()).unwrap();
        visits.merge("home", 3_i64.to_le_bytes()).unwrap();
    });

    let outcome = salvage(&files);
    assert!(outcome.report.is_complete() && outcome.report.damage.is_empty());
    assert_eq!(
        outcome.store.collection_names().unwrap(),
        ["books", "empty"]
    );
    let collection = outcome.collection();
    assert_eq!(contents(&collection), model);
    let index = collection.indexes().unwrap().remove(0);
    assert_eq!(index.options, flat().options);
    assert_eq!(index.shard_key.as_deref(), Some("/tenant"));
    // This fails unless the indexed paths and the partition key agree.
    outcome
        .store
        .collection_with_policy("books", &policy)
        .unwrap();
    let sizes = |all: Vec<chainleaf_docstore::PartitionInfo>| {
        Vec::from_iter(all.iter().map(|each| (each.number, each.documents)))
    };
    assert_eq!(sizes(collection.partitions().unwrap()), sizes(partitions));
    assert_eq!(collection.version("book 260").unwrap(), Some(versions[0]));
    assert!(collection.upsert([book(500)]).unwrap().version > versions[1]);
    assert_eq!(contents(&collection).last().unwrap().0, "book 500");
    assert_settles(&collection);

    assert_eq!(
        outcome.report.to_json()["keyspaces"],
        json!([{"name": "visits", "keys": 1}])
    );
    let visits = outcome.store.keyspace("visits", counter()).unwrap();
    assert_eq!(visits.get("home").unwrap().unwrap(), 5_i64.to_le_bytes());
    let keyspaces = outcome.store.database().keyspace_names();
    assert!(!keyspaces.iter().any(|name| name.contains("salvage")));
}

#[test]
fn whichever_block_is_zeroed_each_document_is_intact_or_reported() {
    let sharded = Policy::new().index(flat().shard_key("/tenant")).unwrap();
    let by_tenant = sharded.clone().partition_key(["/tenant"]).unwrap();
    for (policy, partitions) in [(sharded, 1), (by_tenant, 3)] {
        let (files, model) = books(&policy, 500, partitions);
        let mut met = HashSet::new();
        for (name, offset) in files.blocks() {
            println!("{} at {offset}, in {partitions} partitions", name.display());
            let outcome = salvage(&files.clone().zero_block(&name, offset));
            outcome.assert_accounts_for(&model);
            met.extend(outcome.report.damage.iter().map(|range| range.contents));
        }
        let expected = [
            Contents::Documents,
            Contents::Vectors,
            Contents::Ids,
            Contents::Catalog,
        ];
        assert!(
            expected.iter().all(|contents| met.contains(contents)),
            "{met:?}"
        );
    }
}

#[test]
fn the_graph_is_rebuilt_after_damage_at_seeded_places() {
    let policy = Policy::new()
        .index(VectorIndex::new("/v", options()))
        .unwrap();
    let (files, model) = books(&policy, 2500, 1);
    let blocks = files.blocks();
    let mut random = fastrand::Rng::with_seed(1);
    let mut graphs = 0;
    // The linker's threads decide what each block holds, and damage to some blocks loses most vectors.
    for _ in 0..40 {
        let places = random.choose_multiple(&blocks, 8);
        let damaged = places.iter().fold(files.clone(), |files, (name, offset)| {
            files.zero_block(name, *offset)
        });
        let outcome = salvage(&damaged);
        outcome.assert_accounts_for(&model);
        assert!(!outcome.report.damage.is_empty());
        let vectors = outcome.saved().documents - outcome.saved().lost_vectors;
        let Some(index) = outcome.collection().indexes().unwrap().pop() else {
            outcome.assert_noted("it has no readable vector");
            assert_eq!(vectors, 0);
            continue;
        };
        assert_eq!(index.stats.rows, vectors);
        assert_eq!(index.stats.trainings > 0, vectors >= 1000);
        graphs += usize::from(index.stats.trainings > 0);
        if graphs == 4 {
            return;
        }
    }
    panic!("only {graphs} graphs were rebuilt");
}

#[test]
fn lost_documents_and_lost_vectors_are_named() {
    let (files, model) = books(&Policy::new().index(flat()).unwrap(), 600, 1);
    let stored_vector = Vec::from_iter(vector(500, 0).into_iter().flat_map(f32::to_le_bytes));
    let damaged = files
        .damage_pages_with("", MARKER)
        .damage_pages_with("", stored_vector);
    let outcome = salvage(&damaged);
    outcome.assert_accounts_for(&model);
    let saved = outcome.saved();
    assert!(saved.lost_documents_exact && saved.notes.is_empty());
    assert!(saved.lost_ids.contains(&"book 100".to_owned()));
    assert!(saved.lost_vector_ids.contains(&"book 500".to_owned()));
    assert!(saved.lost_documents + saved.lost_vectors < 250, "{saved:?}");

    let folder = tempfile::tempdir().unwrap();
    damaged.write(folder.path());
    let store = Store::open(folder.path()).unwrap();
    let error = store
        .collection("books")
        .unwrap()
        .get("book 100")
        .unwrap_err();
    assert!(error.is_damage() && !error.is_disk_full() && !error.was_applied());
    let lines = Vec::from_iter(store.find_damage().unwrap().iter().map(ToString::to_string));
    for start in [
        "collection \"books\": documents from position ",
        "collection \"books\", index on /v: vectors cannot be read",
    ] {
        assert!(
            lines.iter().any(|line| line.starts_with(start)),
            "{lines:?}"
        );
    }
}

#[test]
fn a_vector_that_its_document_also_holds_is_not_lost() {
    let (files, model) = make(&Policy::new(), |_, collection| {
        collection.upsert((0..200).map(book)).unwrap();
        collection.add_vector_index(&flat()).unwrap();
    });
    let stored_vector = Vec::from_iter(vector(50, 0).into_iter().flat_map(f32::to_le_bytes));
    let outcome = salvage(&files.damage_pages_with("", stored_vector));
    assert!(outcome.report.is_complete() && !outcome.report.damage.is_empty());
    assert_eq!(contents(&outcome.collection()), model);
    assert_eq!(outcome.collection().indexes().unwrap()[0].stats.rows, 200);
}

#[test]
fn the_vectors_of_an_index_that_was_being_dropped_go_back_into_their_documents() {
    let (files, model) = make(
        &Policy::new().index(flat()).unwrap(),
        |store, collection| {
            collection.upsert((0..50).map(book)).unwrap();
            let catalog = store
                .database()
                .keyspace("collections", KeyspaceOptions::new())
                .unwrap();
            let mut description: Value =
                serde_json::from_slice(&catalog.get("books").unwrap().unwrap()).unwrap();
            description["indexes"][0]["phase"] = json!({"draining": {"next": 0}});
            catalog.put("books", description.to_string()).unwrap();
        },
    );
    let outcome = salvage(&files);
    assert_eq!(contents(&outcome.collection()), model);
    assert!(outcome.collection().indexes().unwrap().is_empty());
}

#[test]
fn a_lost_description_is_inferred_from_the_documents() {
    let policy = Policy::new()
        .partition_key(["/tenant", "/shelf/row"])
        .and_then(|policy| policy.index(flat().shard_key("/tenant")))
        .unwrap();
    let (files, model) = make(&policy, |_, collection| {
        let with_shared_id = |number| {
            let mut body = book(number).into_body();
            body["shelf"] = json!({"row": number % 2, "note": (number > 50).then_some("new")});
            Document::new(format!("{}", number / 2), body)
        };
        collection.upsert((0..100).map(with_shared_id)).unwrap();
    });
    let outcome = salvage(&files.damage_pages_with("", DESCRIPTION));
    outcome.assert_noted("saved as \"salvaged-0\"");
    outcome.assert_noted("inferred to be /tenant, /shelf/row");
    outcome.assert_noted("shard key of the index on /v is lost");
    let collection = outcome.collection();
    assert_eq!(contents(&collection), model);
    assert_eq!(collection.indexes().unwrap()[0].options, flat().options);
}

#[test]
fn what_the_documents_do_not_prove_is_made_up_and_noted() {
    // No document shows the second level of the key, and each has `null` at two paths.
    let policy = Policy::new()
        .partition_key(["/tenant", "/absent"])
        .and_then(|policy| policy.index(flat()))
        .unwrap();
    let (files, _) = make(&policy, |_, collection| {
        let body = |tenant| json!({"tenant": tenant, "other": null, "v": vector(tenant, 0)});
        collection
            .upsert([1, 2].map(|tenant| Document::new("same", body(tenant))))
            .unwrap();
    });
    let outcome = salvage(&files.damage_pages_with("", DESCRIPTION));
    outcome.assert_noted("the id takes its place");
    outcome.assert_noted("had the id of another");
    outcome.assert_noted("put at /salvaged_vector_0");
    let body = |tenant| json!({"tenant": tenant, "other": null, "v": null, "salvaged_vector_0": vector(tenant, 0)});
    let expected = [("same".to_owned(), body(1)), ("same~1".to_owned(), body(2))];
    assert_eq!(contents(&outcome.collection()), expected);
}

#[test]
fn lost_index_options_are_estimated_from_the_vectors() {
    let elements = [Element::F32, Element::F16, Element::I8, Element::U8];
    for (tag, element) in (0..).zip(elements) {
        let index = VectorIndex::new("/v", flat().options.element(element));
        let (files, model) = make(&Policy::new().index(index).unwrap(), |_, collection| {
            let mut random = fastrand::Rng::with_seed(tag.into());
            let mut component = || {
                let bell = random.f32() + random.f32() + random.f32() - 1.5;
                match element {
                    Element::I8 => (bell * 80.0).round(),
                    Element::U8 => (bell.abs() * 160.0).round(),
                    _ => bell / 4.0,
                }
            };
            let mut document = |number: u32| {
                let vector = Vec::from_iter((0..32).map(|_| component()));
                Document::new(number.to_string(), json!({"v": vector}))
            };
            collection.upsert((0..300).map(&mut document)).unwrap();
        });
        let outcome = salvage(&files.damage_pages_with("", stored_options(tag)));
        outcome.assert_noted(&format!("look like 32 dimensions of {element}"));
        outcome.assert_noted("The metric (cosine)");
        assert_eq!(contents(&outcome.collection()), model);
    }
}

#[test]
fn one_partition_supplies_what_another_or_the_catalog_has_lost() {
    let second = VectorIndex::new("/w", IndexOptions::new(2));
    let policy = Policy::new()
        .index(flat())
        .and_then(|policy| policy.index(second))
        .unwrap();
    let (files, model) = make(&policy, |_, collection| {
        collection.repartition(3).unwrap();
        let with_two = |number| {
            book(number)
                .with_vector("/w", vec![number as f32, 1.0])
                .unwrap()
        };
        collection.upsert((0..200).map(with_two)).unwrap();
    });
    let damaged = files
        .damage_pages_with("", DESCRIPTION)
        .damage_pages_with(FIRST_CHILD, DESCRIPTION)
        .damage_pages_with(FIRST_CHILD, stored_options(0));
    let outcome = salvage(&damaged);
    assert!(outcome.report.is_complete(), "{:?}", outcome.report);
    assert_eq!(outcome.saved().name, "books");
    assert_eq!(contents(&outcome.collection()), model);
    assert_eq!(
        outcome.collection().indexes().unwrap()[0].options,
        flat().options
    );
}

#[test]
fn a_lost_map_is_redrawn_and_a_lost_partition_is_reported() {
    let (files, model) = books(&Policy::new().index(flat()).unwrap(), 300, 3);
    let outcome = salvage(&files.clone().damage_pages_with("", MAP));
    outcome.assert_noted("It now has 3 of equal");
    assert_eq!(contents(&outcome.collection()), model);
    assert_eq!(
        ask(
            &outcome.collection(),
            "SELECT VALUE c.id FROM c WHERE c.id = 'book 7'"
        ),
        ["book 7"]
    );

    let mut unopenable = files.clone();
    for (name, bytes) in &mut unopenable.0 {
        if name.starts_with(FIRST_CHILD) {
            bytes.fill(0);
        }
    }
    let mut removed = files;
    removed.0.retain(|name, _| !name.starts_with(FIRST_CHILD));
    for damaged in [unopenable, removed] {
        let outcome = salvage(&damaged);
        outcome.assert_accounts_for(&model);
        outcome.assert_noted("Partition 1 cannot be opened");
        assert!(!outcome.saved().lost_documents_exact && outcome.saved().documents > 150);
    }
}

#[test]
fn the_remains_of_a_split_count_only_if_the_map_is_lost() {
    let mut old_parts = BTreeMap::new();
    let (mut files, model) = {
        let (files, _) = books(&Policy::new().index(flat()).unwrap(), 100, 2);
        let folder = tempfile::tempdir().unwrap();
        files.write(folder.path());
        old_parts.extend(
            files
                .0
                .into_iter()
                .filter(|(name, _)| name.starts_with("parts")),
        );
        let store = open_without_threads(folder.path());
        let collection = store.collection("books").unwrap();
        collection.repartition(3).unwrap();
        let edited = Document::new("book 1", json!({"edition": 2}));
        collection.upsert([edited]).unwrap();
        collection.delete(["book 2"]).unwrap();
        collection.upsert([book(2)]).unwrap();
        let model = contents(&collection);
        drop(collection);
        store.close().unwrap();
        (Files::read(folder.path()), model)
    };
    files.0.append(&mut old_parts);

    let outcome = salvage(&files);
    assert!(outcome.report.is_complete());
    assert_eq!(contents(&outcome.collection()), model);
    let outcome = salvage(&files.damage_pages_with("", MAP));
    outcome.assert_noted("two copies");
    assert_eq!(contents(&outcome.collection()), model);
}

#[test]
fn a_log_is_replayed_up_to_its_damage() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path()).unwrap();
    let policy = Policy::new().index(flat()).unwrap();
    let collection = store.collection_with_policy("books", &policy).unwrap();
    for number in 0..100 {
        collection.upsert([book(number)]).unwrap();
    }
    let crashed = Files::read(folder.path());
    let model = contents(&collection);
    assert_eq!(contents(&salvage(&crashed).collection()), model);

    let mut logs = crashed.blocks();
    logs.retain(|(name, _)| name.to_str().unwrap().starts_with("log-"));
    let (name, offset) = &logs[logs.len() / 2];
    let outcome = salvage(&crashed.zero_block(name, *offset));
    let found = contents(&outcome.collection());
    assert!((20..80).contains(&found.len()) && model.starts_with(&found));
    assert!(outcome.report.notes[0].contains("write-ahead log"));
    assert!(!outcome.saved().lost_documents_exact);
}

#[test]
fn a_refused_or_abandoned_salvage_leaves_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let source = folder.path().join("source");
    let saved = folder.path().join("saved");
    let (files, _) = books(&Policy::new(), 50, 2);
    files.write(&source);
    let before = Files::read(folder.path());
    let refused =
        |source: &Path, destination: &Path| salvage_into(source, destination).unwrap_err().kind();
    for destination in [
        source.clone(),
        source.join("parts/inner"),
        source.join("checkpoint"),
        saved.join("../source"),
        folder.path().to_owned(),
        "".into(),
    ] {
        assert_eq!(
            refused(&source, &destination),
            ErrorKind::Invalid,
            "{destination:?}"
        );
    }
    assert_eq!(
        refused(&folder.path().join("absent"), &saved),
        ErrorKind::NotFound
    );
    let options = DatabaseOptions::new();
    let linker = Linker::default();
    let abandoned = Store::salvage_while(&source, &saved, &options, &linker, |copied| copied == 0);
    assert_eq!(abandoned.unwrap(), None);
    assert!(!saved.exists() && Files::read(folder.path()) == before);

    let writer = Store::open(&source).unwrap();
    assert_eq!(refused(&source, &saved), ErrorKind::Busy);
    writer.close().unwrap();
    std::fs::create_dir(&saved).unwrap();
    assert!(salvage_into(&source, &saved).unwrap().is_complete());
}
