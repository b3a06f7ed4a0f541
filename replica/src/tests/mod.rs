//! They are unit tests so that openraft's runtime can be seeded.
#![allow(clippy::unwrap_used)]

mod fixtures;
mod overload;
mod simulation;
mod storage;
mod world;

use std::io;

use chainleaf_docstore::serde_json::{self, json};
use chainleaf_docstore::{Document, Error, Store};
use chainleaf_lss::storage::simulated::SimulatedDisk;

use crate::types::{IntoIo, Runtime};
use crate::{Application, Folder, Turn};

/// Lists of numbers. A command appends to one, and its reply is the list's new length.
struct Lists(Store);

impl Lists {
    fn command(key: u8, number: u32) -> Vec<u8> {
        [&[key][..], &number.to_le_bytes()].concat()
    }

    fn get(&self, key: u8) -> io::Result<Vec<u32>> {
        let document = match self.0.collection("lists") {
            Err(Error::NoSuchCollection(_)) => None,
            lists => lists.io()?.get(&key.to_string()).io()?,
        };
        document.map_or(Ok(Vec::new()), |mut own| {
            serde_json::from_value(own["list"].take()).io()
        })
    }
}

impl Application for Lists {
    fn new(store: Store) -> Self {
        Self(store)
    }

    fn apply(&self, command: &[u8], turn: &Turn<'_>) -> io::Result<Vec<u8>> {
        let mut list = self.get(command[0])?;
        if !turn.has_done(0) {
            turn.begin(0);
            list.push(u32::from_le_bytes(command[1..5].try_into().unwrap()));
            let document = Document::new(command[0].to_string(), json!({"list": list}));
            self.0
                .collection_or_create("lists")
                .io()?
                .upsert([document])
                .io()?;
        }
        Ok(list.len().to_le_bytes().to_vec())
    }
}

#[derive(Clone, Default)]
struct Disks {
    store: SimulatedDisk,
    log: SimulatedDisk,
}

impl Disks {
    fn folder(&self) -> io::Result<Folder> {
        Folder::simulated(&self.store, &self.log)
    }

    fn crash(&self, seed: u64) -> Self {
        Self {
            store: self.store.crash(seed),
            log: self.log.crash(!seed),
        }
    }
}

/// Runs `test` on one thread, with a clock that jumps ahead whenever every task is waiting.
fn simulate<T>(seed: u64, test: impl Future<Output = T>) -> T {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_time().start_paused(true).build().unwrap();
    fastrand::seed(seed);
    runtime.block_on(Runtime::scope(seed, test))
}
