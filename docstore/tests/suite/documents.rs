//! What is stored comes back, and what cannot be stored is refused.

use chainleaf_docstore::{
    Collection, DOCUMENT_BYTES_MAX, DatabaseOptions, Document, Element, Error, IndexOptions,
    InvalidDocument, Linker, Search, Store,
};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::rows::{assert_settles, document, options, vector};

fn collection() -> (TempDir, Store, Collection) {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path()).unwrap();
    let collection = store.collection_or_create("test").unwrap();
    (folder, store, collection)
}

fn nested(levels: usize) -> Value {
    json!({"a": (1..levels).fold(json!(1), |inner, _| json!([inner]))})
}

#[test]
fn a_document_comes_back_as_it_was_written_after_reopening() {
    let (folder, store, books) = collection();
    books.add_index("/deep/v", IndexOptions::new(2)).unwrap();
    let text = r#"{"z":[18446744073709551615,-9223372036854775808,-0.0,1e-300,1.0,true,null,{}],"deep":{"v":[0.1,-3.0],"a":"\u0000é😀"},"id":"é/1"}"#;
    books
        .upsert([
            Document::from_json(text.parse().unwrap()).unwrap(),
            Document::new("deep", nested(128)),
        ])
        .unwrap();
    drop((books, store));

    let store = Store::new(
        DatabaseOptions::new()
            .read_only(true)
            .open(folder.path())
            .unwrap(),
        Linker::default(),
    );
    let books = store.collection("test").unwrap();
    assert_eq!(books.get("é/1").unwrap().unwrap().to_string(), text);
    assert_eq!(books.get("deep").unwrap(), Some(nested(128)));
    assert_eq!((books.get("").unwrap(), books.count().unwrap()), (None, 2));
    let hits = books.search(&Search::new(&[1.0, 0.0])).unwrap().hits;
    assert_eq!(hits.len(), 1);
    assert_eq!(
        hits[0].document.as_ref().unwrap()["deep"],
        json!({"a": "\0é😀"})
    );
    assert!(matches!(
        store.collection("other"),
        Err(Error::NoSuchCollection(_))
    ));
}

#[test]
fn a_batch_with_a_bad_document_names_it_and_changes_nothing() {
    let (_folder, _store, books) = collection();
    books
        .add_index("/v", IndexOptions::new(2).element(Element::U8))
        .unwrap();
    let refusal = |id: &str, body| match books.upsert([
        Document::new("good", json!({"v": [1, 2]})),
        Document::new(id, body),
    ]) {
        Err(Error::InvalidDocument {
            id: named, cause, ..
        }) if named == id => cause,
        other => panic!("{other:?}"),
    };
    assert_eq!(refusal("a", json!([1])), InvalidDocument::NotAnObject);
    assert_eq!(refusal("", json!({})), InvalidDocument::IdLength);
    assert_eq!(
        refusal(&"x".repeat(1024), json!({})),
        InvalidDocument::IdLength
    );
    assert_eq!(refusal("a", nested(129)), InvalidDocument::TooDeep);
    assert_eq!(
        refusal("a", json!({"text": "x".repeat(DOCUMENT_BYTES_MAX)})),
        InvalidDocument::TooLarge
    );
    assert_eq!(
        refusal("a", json!({"v": [1, "2"]})),
        InvalidDocument::NotAVector("/v".to_owned())
    );
    assert_eq!(
        refusal("a", json!({"v": [1]})).to_string(),
        "/v: the vector has 1 dimensions, and the index has 2"
    );
    assert!(
        refusal("a", json!({"v": [1, 256]}))
            .to_string()
            .contains("uint8")
    );
    assert_eq!(books.count().unwrap(), 0);
}

#[test]
fn the_last_write_to_an_id_wins_and_takes_the_old_vector_away() {
    let (_folder, _store, books) = collection();
    books.add_index("/v", options()).unwrap();
    books
        .upsert([
            document(1, 0),
            document(2, 0),
            document(3, 0),
            document(1, 1),
        ])
        .unwrap();
    books
        .upsert([Document::new("2", json!({"v": null}))])
        .unwrap();
    assert_eq!(books.delete(["3", "3", "4"]).unwrap().deleted, 1);
    assert_eq!(
        (books.count().unwrap(), books.get("2").unwrap()),
        (2, Some(json!({"v": null})))
    );
    assert_eq!(books.vector("1", None).unwrap(), Some(vector(1, 1)));
    assert_eq!(
        books
            .search(&Search::new(&vector(2, 0)))
            .unwrap()
            .hits
            .len(),
        1
    );
    assert_settles(&books);
}

#[test]
fn after_a_delete_and_a_compaction_no_file_has_the_bytes() {
    let (folder, store, books) = collection();
    books.add_index("/v", options()).unwrap();
    // The text must have no repeat, or compression would disguise it.
    let secret = Document::new("secret-id", json!({"text": "#kq7Zw(vX9j)"}))
        .with_vector("/v", vec![1234.567; 32])
        .unwrap();
    books
        .upsert(
            [secret]
                .into_iter()
                .chain((0..1200).map(|id| document(id, 0))),
        )
        .unwrap();
    assert_settles(&books);
    let traces = || {
        let files = std::fs::read_dir(folder.path()).unwrap();
        let bytes: Vec<u8> = files
            .flat_map(|file| std::fs::read(file.unwrap().path()).unwrap())
            .collect();
        let number = 1234.567_f32.to_le_bytes().repeat(4);
        [&b"secret-id"[..], b"#kq7Zw(vX9j)", &number]
            .map(|trace| bytes.windows(trace.len()).any(|found| found == trace))
    };
    store.database().checkpoint().unwrap();
    assert_eq!(traces(), [true; 3]);
    books.delete(["secret-id"]).unwrap();
    assert_settles(&books);
    store.database().compact().unwrap();
    assert_eq!(traces(), [false; 3]);
}

#[test]
fn a_hit_serializes_as_its_fields() {
    let collection = crate::rows::store().collection_or_create("test").unwrap();
    collection
        .add_index("/v", chainleaf_docstore::IndexOptions::new(1))
        .unwrap();
    collection
        .upsert([Document::from_json(json!({"id": "a", "v": [1]})).unwrap()])
        .unwrap();
    let hits = collection
        .search(&chainleaf_docstore::Search::new(&[1.0]))
        .unwrap()
        .hits;
    assert_eq!(
        json!(hits),
        json!([{"id": "a", "score": 1.0, "document": {"id": "a"}}])
    );
}

#[test]
fn a_handle_with_a_lower_durability_does_not_sync() {
    let database = chainleaf_docstore::DatabaseOptions::new().background_threads(false);
    let database = database
        .open_simulated(&chainleaf_bwtree::simulated::SimulatedDisk::new())
        .unwrap();
    let collection = chainleaf_docstore::Store::manual(database.clone())
        .collection_or_create("test")
        .unwrap();
    let syncs_of_a_write = |collection: &chainleaf_docstore::Collection| {
        let before = database.stats().unwrap().syncs;
        collection.upsert([Document::new("a", json!({}))]).unwrap();
        database.stats().unwrap().syncs - before
    };
    let flushing = collection.with_durability(chainleaf_docstore::Durability::Flushed);
    assert_eq!([&flushing, &collection].map(syncs_of_a_write), [0, 1]);
}
