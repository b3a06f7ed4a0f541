//! Reader processes beside a writer process that checkpoints, compacts, repartitions and is killed.
//!
//! The test's own binary plays every role. Batch `n` replaces all the documents of tenant `n % TENANTS`.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use chainleaf_docstore::{
    Collection, DatabaseOptions, Document, IndexOptions, Linker, Operation, Policy, Search, Sql,
    Store, VectorIndex,
};
use serde_json::{Value, json};

const FOLDER: &str = "CHAINLEAF_TEST_FOLDER";
const TENANTS: u64 = 16;
const DOCUMENTS: u64 = 4;
/// A process whose parent has died ends by itself after this long.
const LIFETIME: Duration = Duration::from_secs(300);

fn open(folder: &Path, read_only: bool) -> Store {
    let options = DatabaseOptions::new()
        .memory_bytes(4 << 20)
        .log_bytes(256 << 10)
        .read_only(read_only);
    Store::new(
        options.open(folder.join("store")).unwrap(),
        Linker::default(),
    )
}

fn documents_of(batch: u64) -> impl Iterator<Item = Value> {
    (0..DOCUMENTS).map(move |at| {
        let (id, text) = (format!("{batch}-{at}"), format!("batch {batch} ").repeat(100));
        json!({"id": id, "tenant": batch % TENANTS, "batch": batch, "text": text, "v": [batch % 100 + 1, at]})
    })
}

fn commit(collection: &Collection, batch: u64) {
    let old = batch
        .checked_sub(TENANTS)
        .into_iter()
        .flat_map(documents_of);
    let deletes = old.map(|body| Operation::delete(body["id"].as_str().unwrap()));
    let upserts =
        documents_of(batch).map(|body| Operation::upsert(Document::from_json(body).unwrap()));
    let tenant = collection
        .with_partition_key([json!(batch % TENANTS)])
        .unwrap();
    tenant.write(deletes.chain(upserts)).unwrap();
}

/// Checks that `collection` is exactly as some batch left it, and returns that batch's number.
fn batch_seen_in(collection: &Collection) -> u64 {
    let sql = Sql::parse("SELECT c.id, c.tenant, c.batch, c.text FROM c ORDER BY c.id").unwrap();
    let found = Vec::from_iter(collection.query(&sql).map(Result::unwrap));
    let last = found
        .iter()
        .map(|body| body["batch"].as_u64().unwrap())
        .max()
        .unwrap();
    let mut expected = Vec::from_iter((last + 1 - TENANTS..=last).flat_map(documents_of));
    expected.sort_by(|a, b| a["id"].as_str().cmp(&b["id"].as_str()));
    expected
        .iter_mut()
        .for_each(|body| drop(body.as_object_mut().unwrap().remove("v")));
    assert!(
        found == expected,
        "{last}: {:?}",
        Vec::from_iter(found.iter().map(|body| &body["id"]))
    );
    assert_eq!(
        collection
            .search(&Search::new(&[1.0, 1.0]).k(5))
            .unwrap()
            .hits
            .len(),
        5
    );
    last
}

/// The last batch whose write has returned. It is kept as a file's length, which changes atomically.
fn returned(folder: &Path) -> u64 {
    folder.join("returned").metadata().unwrap().len()
}

#[test]
#[ignore = "a process of the test below"]
fn writer() {
    let Some(folder) = std::env::var_os(FOLDER).map(PathBuf::from) else {
        return;
    };
    let (store, began) = (open(&folder, false), Instant::now());
    let collection = store.collection("rows").unwrap();
    let first = batch_seen_in(&collection) + 1;
    assert!(first > returned(&folder));
    let progress = std::fs::File::options()
        .write(true)
        .open(folder.join("returned"))
        .unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for step in (first..).take_while(|_| began.elapsed() < LIFETIME) {
                match step % 3 {
                    0 => collection.repartition(1 + (step / 3 % 4) as usize).unwrap(),
                    1 => store.database().checkpoint().unwrap(),
                    _ => store.database().compact().unwrap(),
                }
                std::thread::sleep(Duration::from_millis(30));
            }
        });
        for batch in (first..).take_while(|_| began.elapsed() < LIFETIME) {
            commit(&collection, batch);
            progress.set_len(batch).unwrap();
        }
    });
}

#[test]
#[ignore = "a process of the test below"]
fn reader() {
    let Some(folder) = std::env::var_os(FOLDER).map(PathBuf::from) else {
        return;
    };
    let (mut store, began) = (open(&folder, true), Instant::now());
    let (mut seen, mut reads, mut has_seen_a_split) = (0, 0, false);
    while !folder.join("stop").exists() && began.elapsed() < LIFETIME {
        let floor = returned(&folder).max(seen);
        store = match reads % 4 {
            0 => open(&folder, true),
            _ => store
                .refresh(Duration::from_millis(10))
                .unwrap()
                .unwrap_or(store),
        };
        let collection = store.collection("rows").unwrap();
        seen = batch_seen_in(&collection);
        assert!(seen >= floor, "{seen} < {floor}");
        has_seen_a_split |= collection.partitions().unwrap().len() > 1;
        reads += 1;
    }
    assert!(has_seen_a_split && reads > 8, "{reads}");
}

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
fn four_readers_each_see_the_model_at_some_batch_and_never_go_back() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    let policy = Policy::new().partition_key(["/tenant"]).unwrap();
    let policy = policy
        .index(VectorIndex::new("/v", IndexOptions::new(2)))
        .unwrap();
    let collection = open(folder, false)
        .collection_with_policy("rows", &policy)
        .unwrap();
    (0..TENANTS).for_each(|batch| commit(&collection, batch));
    drop(collection);
    std::fs::File::create(folder.join("returned")).unwrap();
    let start = |role: &str| {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args([
            "--ignored",
            "--exact",
            "--nocapture",
            &format!("readers::{role}"),
        ]);
        Process(
            command
                .env(FOLDER, folder)
                .stdout(Stdio::null())
                .spawn()
                .unwrap(),
        )
    };

    let readers = ["reader"; 4].map(start);
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..8 {
        let (mut writer, goal) = (start("writer"), returned(folder) + random.u64(100..300));
        while returned(folder) < goal {
            assert!(
                writer.0.try_wait().unwrap().is_none(),
                "the writer has failed"
            );
            std::thread::sleep(Duration::from_millis(1));
        }
    }
    std::fs::File::create(folder.join("stop")).unwrap();
    assert!(readers.map(|mut reader| reader.0.wait().unwrap().success()) == [true; 4]);
}
