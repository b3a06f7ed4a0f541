//! Counts allocations as collections multiply. It sets the allocator, so it is a program of its own.
#![cfg(test)]
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_docstore::{DatabaseOptions, IndexOptions, Store};

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller keeps the same contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The allocations made to create, to open and to drop `count` collections that each have an index.
fn allocations(count: usize) -> [u64; 3] {
    let disk = SimulatedDisk::new();
    let options = DatabaseOptions::new().background_threads(false);
    let measure = |work: fn(&Store, &str)| {
        let before = ALLOCATIONS.get();
        let store = Store::manual(options.open_simulated(&disk).unwrap());
        for number in 0..count {
            work(&store, &format!("collection {number}"));
        }
        store.close().unwrap();
        ALLOCATIONS.get() - before
    };
    [
        measure(|store, name| {
            let collection = store.collection_or_create(name).unwrap();
            collection.add_index("/v", IndexOptions::new(4)).unwrap();
        }),
        measure(|store, name| drop(store.collection(name).unwrap())),
        measure(|store, name| store.drop_collection(name).unwrap()),
    ]
}

#[test]
fn creating_opening_and_dropping_ten_times_the_collections_takes_ten_times_the_work() {
    let few = allocations(150);
    let many = allocations(1500);
    for (step, (few, many)) in ["create", "open", "drop"].iter().zip(few.iter().zip(many)) {
        assert!(many < 13 * few, "{step}: {few}, and then {many}");
    }
}
