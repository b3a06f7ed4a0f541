//! A client and servers, with the messages carried within one process.

use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use chainleaf_docstore::cluster::{self, Messages, Server, Transport};
use chainleaf_docstore::{
    Collection, DatabaseOptions, Error, ErrorKind, Filter, Linker, Operation, Patch, Store,
};

use crate::partitions::{answers, assert_same, fill};
use crate::rows::{assert_settles, document, options, store};

pub struct Network {
    servers: [Server; 2],
    sent: Mutex<Messages>,
    tokens: AtomicU64,
}

/// A transport that delivers each message twice, and returns the second response.
struct Echoing(Arc<Network>);

impl Transport for Echoing {
    fn exchange(
        &self,
        messages: Messages,
    ) -> Result<Vec<Vec<u8>>, Box<dyn std::error::Error + Send + Sync>> {
        self.0.sent.lock().unwrap().extend(messages.clone());
        let deliver = |(number, message): &(u32, Vec<u8>)| {
            let server = &self.0.servers[*number as usize % 2];
            server
                .respond(message)
                .and_then(|_| server.respond(message))
        };
        Ok(messages.iter().map(deliver).collect::<Result<_, _>>()?)
    }

    fn token(&self) -> u128 {
        self.0.tokens.fetch_add(1, Relaxed).into()
    }
}

fn servers(path: &Path) -> [Server; 2] {
    [(); 2].map(|()| {
        Server::new(Store::new(
            DatabaseOptions::new().read_only(true).open(path).unwrap(),
            Linker::default(),
        ))
    })
}

fn repartition(path: &Path, count: usize) {
    let collection = Store::open(path)
        .unwrap()
        .collection_or_create("test")
        .unwrap();
    collection.add_index("/v", options()).unwrap();
    collection.repartition(count).unwrap();
    cluster::prepare(&collection).unwrap();
    assert_settles(&collection);
}

pub fn connect(path: &Path) -> (Collection, Arc<Network>) {
    let network = Arc::new(Network {
        servers: servers(path),
        sent: Mutex::default(),
        tokens: AtomicU64::default(),
    });
    let description = network.servers[0].describe("test").unwrap();
    (
        cluster::connect(&description, Echoing(network.clone())).unwrap(),
        network,
    )
}

#[test]
fn a_cluster_answers_as_one_store_does() {
    let local = store().collection_or_create("test").unwrap();
    local.add_index("/v", options()).unwrap();
    fill(&local);
    let expected = answers(&local);
    for count in [1, 5] {
        let folder = tempfile::tempdir().unwrap();
        repartition(folder.path(), count);
        let (collection, _) = connect(folder.path());
        fill(&collection);
        collection.catch_up().unwrap();
        assert_same(&collection, &expected);
        drop(collection);
        assert_same(
            &Store::open(folder.path())
                .unwrap()
                .collection("test")
                .unwrap(),
            &expected,
        );
    }
}

#[test]
fn a_message_has_no_second_effect_and_a_partition_no_second_writer() {
    let folder = tempfile::tempdir().unwrap();
    repartition(folder.path(), 2);
    let (collection, network) = connect(folder.path());
    collection
        .upsert((0..50).map(|id| document(id, 0)))
        .unwrap();
    assert_eq!(
        collection
            .delete((0..10).map(|id| id.to_string()))
            .unwrap()
            .deleted,
        10
    );
    assert_eq!(
        collection
            .delete_matching(&Filter::parse("c.id < 30").unwrap(), 15)
            .unwrap()
            .deleted,
        15
    );
    let early = network.sent.lock().unwrap().clone();
    collection
        .upsert((0..60).map(|id| document(id, 1)))
        .unwrap();
    let before = answers(&collection);
    let (number, message) = &early[0];
    assert_eq!(
        network.servers[1 - *number as usize % 2]
            .respond(message)
            .unwrap_err()
            .kind(),
        ErrorKind::Busy
    );
    assert_eq!(
        Store::open(folder.path()).unwrap_err().kind(),
        ErrorKind::Busy
    );
    drop((collection, network));

    let (collection, network) = connect(folder.path());
    Echoing(network.clone()).exchange(early.clone()).unwrap();
    assert_same(&collection, &before);
    drop((collection, network));
    repartition(folder.path(), 3);
    let [server, _] = servers(folder.path());
    assert!(matches!(server.respond(message), Err(Error::StaleMap(_))));
    assert!(matches!(
        server.respond(&message[1..]),
        Err(Error::InvalidMessage)
    ));
}

#[test]
fn a_client_of_a_dropped_collection_and_a_batch_that_could_be_refused_in_part_are_refused() {
    let folder = tempfile::tempdir().unwrap();
    repartition(folder.path(), 2);
    let (collection, network) = connect(folder.path());
    let upserts = (0..9).map(|id| Operation::upsert(document(id, 0)));
    assert!(
        collection
            .write(upserts.chain([Operation::patch("missing", Patch::new())]))
            .is_err()
    );
    assert_eq!(collection.count().unwrap(), 0);
    let (_, message) = network.sent.lock().unwrap().remove(0);
    drop((collection, network));
    Store::open(folder.path())
        .unwrap()
        .drop_collection("test")
        .unwrap();
    repartition(folder.path(), 4);
    assert!(matches!(
        servers(folder.path())[0].respond(&message),
        Err(Error::StaleMap(_))
    ));
}
