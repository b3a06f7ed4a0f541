//! What the server stores of databases and containers.

use chainleaf_docstore::bwtree::simulated::{Fault, SimulatedDisk};
use chainleaf_docstore::{DatabaseOptions, Store};
use chainleaf_simulator::{Image, assert_pinned};
use fastrand::Rng;
use http::Method;
use serde_json::{Value, json};

use super::{answer, answer_with, contents, definition, outcome};
use crate::service::Service;

fn open(disk: &SimulatedDisk) -> Service {
    let options = DatabaseOptions::new().background_threads(false);
    Service::new(Store::manual(options.open_simulated(disk).unwrap()), false)
}

#[test]
fn a_container_whose_creation_has_failed_is_absent_or_whole() {
    let mut container = definition(&mut Rng::with_seed(1), "a");
    // The collection's policy does not keep this, so only the container's record has it.
    container["partitionKey"]["version"] = 1.into();
    let create =
        |service: &Service| answer(service, Method::POST, "/dbs/d/colls", container.clone()).status;
    let is_whole = |service: &Service| {
        let found = outcome(answer(service, Method::GET, "/dbs/d/colls/a", Value::Null));
        assert!(
            found[0] == 404 || found[2]["partitionKey"]["version"] == 1,
            "{found}"
        );
        found[0] == 200
    };
    for fault in [Fault::ErrorAt, Fault::PowerLossAt] {
        for call in 0.. {
            let disk = SimulatedDisk::new();
            let service = &open(&disk);
            assert_eq!(
                answer(service, Method::POST, "/dbs", json!({"id": "d"})).status,
                201
            );
            let failing = disk.calls() + call;
            disk.inject(Some(fault(failing)));
            let status = create(service);
            if disk.calls() <= failing {
                assert!(status == 201 && is_whole(service) && call > 5);
                break;
            }
            let service = &open(&disk.crash(call));
            let names = service.store().collection_names().unwrap();
            assert!(names.iter().all(|name| name == "d/a"), "{names:?}");
            assert!(is_whole(service) || (status != 201 && create(service) == 201));
            assert_eq!(service.store().collection_names().unwrap(), ["d/a"]);
        }
    }
}

#[test]
fn the_databases_and_containers_of_a_release_are_served_as_they_were() {
    let path =
        std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-2/served");
    let disk = SimulatedDisk::new();
    let service = open(&disk);
    let container = |id, seed| definition(&mut Rng::with_seed(seed), id);
    for (path, body, throughput) in [
        ("/dbs", json!({"id": "d"}), Some("400")),
        ("/dbs", json!({"id": "e"}), None),
        ("/dbs/d/colls", container("a", 1), Some("500")),
        ("/dbs/d/colls", container("b", 2), None),
    ] {
        let given =
            Vec::from_iter(throughput.map(|units| ("x-ms-offer-throughput", units.to_owned())));
        assert_eq!(
            answer_with(&service, Method::POST, path, &given, body).status,
            201
        );
    }
    let mut fresh = Image::of_disk(&disk);
    fresh.0.retain(|name, _| !name.ends_with("reserve"));
    assert_eq!(contents(&open(&fresh.to_disk())), contents(&service));
    let found = contents(&open(&fresh.or_fixture(&path).to_disk()));
    let lines = String::from_iter(found[..3].iter().map(|listing| format!("{listing:#}\n")));
    assert_pinned(&lines, &path.with_extension("txt"));
}
