use serde_json::json;

use super::LengthIndex;
use crate::catalog::description::Definition;
use crate::{Collection, Database, DatabaseOptions, Document, IndexOptions, Linker, Patch, Store};

/// The total number of entries in the length index over all partitions, or `None` if there is no
/// such index.
fn lengths(collection: &Collection) -> Option<usize> {
    let routing = collection.local().unwrap().0.routing();
    let in_partition = |partition: &crate::partition::Partition| {
        let indexes = partition.state.indexes();
        let index = indexes.of_type::<LengthIndex>().next()?;
        Some(index.lengths.iter().count())
    };
    routing.partitions.iter().map(in_partition).sum()
}

fn assert_sound(collection: &Collection, expected: Option<usize>) {
    collection.catch_up().unwrap();
    assert_eq!(collection.check().unwrap().problems, [""; 0]);
    assert_eq!(lengths(collection), expected);
}

#[test]
fn a_new_kind_of_index_is_built_written_split_reopened_salvaged_and_dropped() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("store");
    let store = Store::manual(Database::open(&path).unwrap());
    let books = store.collection_or_create("books").unwrap();
    books.add_index("/v", IndexOptions::new(2)).unwrap();
    let book = |id: usize| {
        Document::new(
            id.to_string(),
            json!({"title": "x".repeat(id % 9), "v": [id, 1]}),
        )
    };
    books.upsert((0..600).map(book)).unwrap();

    let definition = Definition {
        kind: "length".to_owned(),
        path: "/title".to_owned(),
        shard_key: None,
        options: json!({"any": 1}),
    };
    books.local().unwrap().0.add_index(&definition).unwrap();
    books.work().unwrap();
    books.upsert((590..700).map(book)).unwrap();
    books.delete(["1", "500"]).unwrap();
    books.patch("2", Patch::new().remove("/title")).unwrap();
    assert_sound(&books, Some(697));

    books.repartition(3).unwrap();
    books.drop_index("/v").unwrap();
    assert_sound(&books, Some(697));
    drop(books);
    store.close().unwrap();

    let copy = folder.path().join("copy");
    Store::salvage(&path, &copy, &DatabaseOptions::new(), &Linker::manual()).unwrap();
    for path in [path, copy] {
        let store = Store::open(path).unwrap();
        let books = store.collection("books").unwrap();
        assert_sound(&books, Some(697));
        let indexes = books.local().unwrap().0.routing().partitions[2]
            .state
            .indexes();
        let index = indexes.of_type::<LengthIndex>().next().unwrap();
        index.lengths.put("extra", "").unwrap();
        assert_eq!(
            books.check().unwrap().problems,
            ["a length has no document"]
        );
        books
            .local()
            .unwrap()
            .0
            .drop_index("length", "/title")
            .unwrap();
        assert_sound(&books, None);
    }
}
