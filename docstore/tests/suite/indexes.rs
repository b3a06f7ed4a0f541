//! Adding and dropping indexes on a collection that is in use.

use chainleaf_docstore::{
    Database, Document, Element, Error, IndexOptions, IndexState, Search, Store,
};
use serde_json::json;

use crate::rows::{assert_found, assert_settles, document, options, vector};

#[test]
fn documents_are_found_at_every_step_of_a_backfill() {
    let folder = tempfile::tempdir().unwrap();
    let books = Store::manual(Database::open(folder.path()).unwrap())
        .collection_or_create("books")
        .unwrap();
    let misfit = json!({"v": [0.123456789012345, 2]});
    books
        .upsert(
            (0..2000)
                .map(|id| document(id, 0))
                .chain([Document::new("misfit", misfit.clone())]),
        )
        .unwrap();
    books.add_index("/v", options()).unwrap();
    let mut steps = 0;
    while books.indexes().unwrap()[0].state == IndexState::Filling {
        books
            .upsert([document(1999 - steps, 1), document(3000 + steps, 0)])
            .unwrap();
        books.delete([(1500 + steps).to_string()]).unwrap();
        [(7, 0), (1400, 0), (1999 - steps, 1), (3000 + steps, 0)]
            .into_iter()
            .for_each(|(id, generation)| assert_found(&books, id, generation));
        assert_eq!(
            books
                .search(&Search::new(&vector(0, 0)).k(5000).ids_only(true))
                .unwrap()
                .hits
                .len(),
            2000
        );
        assert_eq!(books.check().unwrap().problems, [""; 0]);
        books.work().unwrap();
        steps += 1;
    }
    assert!(steps > 5);
    assert_settles(&books);
    assert_eq!(
        (
            books.indexes().unwrap()[0].stats.rows,
            books.get("misfit").unwrap()
        ),
        (2000, Some(misfit))
    );
}

#[test]
fn a_backfill_finishes_unaided_while_searches_race_with_it_and_with_deletes() {
    let folder = tempfile::tempdir().unwrap();
    let books = Store::open(folder.path())
        .unwrap()
        .collection_or_create("books")
        .unwrap();
    books.upsert((0..6000).map(|id| document(id, 0))).unwrap();
    books.add_index("/v", options()).unwrap();
    for id in (0..6000)
        .rev()
        .take_while(|_| books.indexes().unwrap()[0].state == IndexState::Filling)
    {
        assert_found(&books, id, 0);
        books.delete([id.to_string()]).unwrap();
        assert!(
            books
                .search(&Search::new(&vector(id, 0)))
                .unwrap()
                .hits
                .iter()
                .all(|hit| hit.id != id.to_string())
        );
    }
    assert_eq!(books.indexes().unwrap()[0].state, IndexState::Ready);
    assert_settles(&books);
}

#[test]
fn several_paths_have_indexes_of_their_own_and_a_dropped_one_gives_its_vectors_back() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path()).unwrap();
    let books = store.collection_or_create("books").unwrap();
    books.add_index("/v", options()).unwrap();
    let keyspaces = store.database().keyspace_names();
    books
        .add_index("/cover/colour", IndexOptions::new(3).element(Element::U8))
        .unwrap();
    let coloured = |id| {
        document(id, 0)
            .with_vector("/cover/colour", vec![(id % 256) as f32, 9.0, 0.0])
            .unwrap()
    };
    books.upsert((0..1100).map(coloured)).unwrap();

    assert_eq!(
        books
            .search(&Search::new(&[0.0, 1.0, 0.0]).vector_path("/cover/colour"))
            .unwrap()
            .hits[0]
            .id,
        "0"
    );
    let unnamed = books.search(&Search::new(&[0.0; 3])).unwrap_err();
    assert_eq!(
        unnamed.to_string(),
        "name the vector path: there are indexes on /v, /cover/colour"
    );
    books.add_index("/v", options()).unwrap();
    assert!(matches!(
        books.add_index("/v", IndexOptions::new(3)),
        Err(Error::IndexExists(_))
    ));
    assert!(matches!(
        books.add_index("/cover", IndexOptions::new(3)),
        Err(Error::IndexExists(_))
    ));
    assert!(matches!(
        books.add_index("cover", IndexOptions::new(3)),
        Err(Error::InvalidPath(_))
    ));

    let before = books.get("1099").unwrap();
    books.drop_index("/cover/colour").unwrap();
    assert_eq!(books.get("1099").unwrap(), before);
    assert_eq!(before.unwrap()["cover"], json!({"colour": [75, 9, 0]}));
    assert_eq!(store.database().keyspace_names(), keyspaces);
    assert_settles(&books);
}
