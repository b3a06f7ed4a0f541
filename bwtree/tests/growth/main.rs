//! How the cost of operations grows with their size, in counted work.
//!
//! All the databases of a process share one epoch collector. While another test's thread pins an epoch, retired
//! nodes and page ids cannot be reused, which changes what is evicted and how far the clock hand moves. So
//! these tests have a process of their own, and run one at a time.
#![cfg(test)]

mod cost;
mod every_operation;
mod scenarios;
#[expect(dead_code, reason = "the main suite uses the rest")]
#[path = "../suite/setup.rs"]
mod setup;

use std::sync::{Mutex, MutexGuard, PoisonError};

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_bwtree::{Database, Keyspace, Options};

/// [`setup::open`], once no other test is running. The calling test keeps its turn until its thread ends.
fn open(options: &Options, disk: &SimulatedDisk, page_bytes: u32) -> (Database, Keyspace) {
    static TURN: Mutex<()> = Mutex::new(());
    thread_local! {
        static OWN_TURN: MutexGuard<'static, ()> = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    }
    OWN_TURN.with(|_| setup::open(options, disk, page_bytes))
}
