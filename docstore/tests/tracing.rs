//! What is traced. It has a process to itself, since `tracing` caches its subscribers' interest globally.
#![cfg(test)]

use std::sync::{Arc, Mutex};

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_docstore::{DatabaseOptions, Store};
use tracing_subscriber::fmt::format::FmtSpan;

fn store() -> Store {
    let disk = SimulatedDisk::new();
    Store::manual(DatabaseOptions::new().open_simulated(&disk).unwrap())
}

#[test]
fn a_request_has_a_span_with_its_charge() {
    struct Sink(Arc<Mutex<Vec<u8>>>);
    impl std::io::Write for Sink {
        fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
            self.0.lock().unwrap().write(bytes)
        }
        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }
    let log = Arc::<Mutex<Vec<u8>>>::default();
    let collection = store().collection_or_create("books").unwrap();
    let sink = log.clone();
    let subscriber = tracing_subscriber::fmt()
        .with_max_level(tracing::Level::DEBUG)
        .with_span_events(FmtSpan::CLOSE)
        .with_writer(move || Sink(sink.clone()));
    tracing::subscriber::with_default(subscriber.finish(), || collection.get("1").unwrap());
    let log = String::from_utf8(log.lock().unwrap().clone()).unwrap();
    assert!(
        log.contains(r#"request{collection="books" operation="get" request_units=1.0}"#),
        "{log}"
    );
}
