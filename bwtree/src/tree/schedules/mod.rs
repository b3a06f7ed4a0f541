//! The tree's races, explored by loom. `.ci/loom` runs them.

mod world;

use world::{LONG, World, explore};

use super::Counters;
use crate::page::OpKind;

fn folds(counters: &Counters) -> u64 {
    counters.consolidations.get()
}

fn splits(counters: &Counters) -> u64 {
    counters.splits.get()
}

fn merges(counters: &Counters) -> u64 {
    counters.merges.get()
}

/// Gives each of `keys` a leaf of its own.
fn leaves(world: &World, keys: &[u8]) {
    world.put(keys, LONG);
    world.fold(keys[0]);
    assert_eq!(world.space.leaves.get(), keys.len() as u64);
}

/// Empties the leaves of `keys`, so that they can be merged.
fn hollow(world: &World, keys: &[u8]) {
    world.commit(OpKind::Delete, keys, b"");
    keys.iter().for_each(|&key| world.fold(key));
}

#[test]
fn install_against_consolidate() {
    explore(
        |world| world.append(b"a"),
        &[|world| world.append(b"a"), |world| world.fold(b'a')],
        folds,
    );
}

#[test]
fn install_against_install_and_consolidate() {
    fn append_and_fold(world: &World) {
        world.append(b"a");
        world.fold(b'a');
    }
    explore(
        |_| {},
        &[|world| world.append(b"a"), append_and_fold],
        folds,
    );
}

#[test]
fn install_against_split() {
    explore(
        |world| world.put(b"ac", LONG),
        &[|world| world.append(b"acd"), |world| world.fold(b'a')],
        splits,
    );
}

#[test]
fn install_against_evict_and_load() {
    fn prepare(world: &World) {
        world.append(b"a");
        world.fold(b'a');
        world.write_out(b'a');
    }
    fn evict_and_read(world: &World) {
        world.evict();
        assert!(world.get(b'a', None).is_some());
    }
    fn append_and_fold(world: &World) {
        world.append(b"a");
        world.fold(b'a');
    }
    explore(prepare, &[append_and_fold, evict_and_read], |counters| {
        counters.loads.get()
    });
}

/// Two leaves that are on disk.
fn stubs(world: &World) {
    leaves(world, b"ac");
    world.write_out(b'a');
    world.write_out(b'c');
    world.evict();
}

fn collapses(counters: &Counters) -> u64 {
    counters.collapsed_stubs.get()
}

#[test]
fn install_against_collapse() {
    explore(
        stubs,
        &[|world| world.append(b"ac"), World::collapse],
        collapses,
    );
}

#[test]
fn load_against_collapse() {
    explore(
        stubs,
        &[
            |world| assert_eq!(world.get(b'c', None).unwrap(), LONG),
            World::collapse,
        ],
        collapses,
    );
}

#[test]
fn install_against_the_expansion_of_a_range_stub() {
    fn prepare(world: &World) {
        stubs(world);
        world.collapse();
    }
    explore(
        prepare,
        &[
            |world| world.append(b"ac"),
            |world| assert!(world.get(b'c', None).is_some()),
        ],
        splits,
    );
}

#[test]
fn a_fold_of_a_large_chain_carries_over_what_is_installed_meanwhile() {
    fn prepare(world: &World) {
        world.put(b"a", &[0; 2000]);
        world.fold(b'a');
        world.append(b"a");
    }
    fn append_and_fold(world: &World) {
        world.append(b"a");
        world.fold(b'a');
    }
    explore(prepare, &[append_and_fold, |world| world.fold(b'a')], folds);
}

#[test]
fn a_split_of_a_large_chain_shares_out_what_is_installed_meanwhile() {
    explore(
        |world| world.put(b"a", &[0; 2000]),
        &[|world| world.append(b"ac"), |world| world.fold(b'a')],
        splits,
    );
}

#[test]
fn install_against_merge() {
    fn prepare(world: &World) {
        leaves(world, b"ac");
        hollow(world, b"ac");
    }
    explore(
        prepare,
        &[|world| world.append(b"ad"), |world| world.merge(1, b'a')],
        merges,
    );
}

#[test]
fn split_against_split_of_the_same_leaf() {
    explore(
        |world| world.put(b"ac", LONG),
        &[|world| world.fold(b'a'), |world| world.fold(b'c')],
        splits,
    );
}

#[test]
fn split_against_split_under_a_root_that_must_grow() {
    fn prepare(world: &World) {
        leaves(world, b"aceg");
        world.put(b"bh", LONG);
    }
    explore(
        prepare,
        &[|world| world.fold(b'a'), |world| world.fold(b'h')],
        splits,
    );
}

#[test]
fn merge_against_the_split_of_its_parent() {
    fn prepare(world: &World) {
        leaves(world, b"acegikmo");
        hollow(world, b"eg");
        world.put(b"b", LONG);
    }
    // Two splits mean the leaf's and its parent's.
    explore(
        prepare,
        &[|world| world.merge(1, b'e'), |world| world.fold(b'a')],
        |counters| splits(counters) * merges(counters),
    );
}

#[test]
fn a_reader_against_reclamation() {
    fn replace_twice(world: &World) {
        world.fold(b'a');
        world.fold(b'a');
    }
    explore(
        |world| world.append(b"a"),
        &[
            |world| assert_eq!(world.get(b'a', None).unwrap(), b"+"),
            replace_twice,
        ],
        folds,
    );
}

#[test]
fn freeing_joined_deltas_does_not_read_the_one_below_them() {
    fn prepare(world: &World) {
        world.put(b"a", &[0; 2000]);
        (0..8).for_each(|_| world.append(b"a"));
    }
    fn join(world: &World) {
        let guard = &super::epoch::pin();
        let place = world
            .tree
            .find_leaf(&world.space, crate::page::Seek::At(b"a"), guard);
        place
            .head
            .top()
            .filter(|top| top.length > 1)
            .inspect(|&top| world.tree.join_deltas(place, top, guard));
    }
    explore(prepare, &[join, |world| world.fold(b'a')], folds);
}

#[test]
fn a_reader_against_a_merge_and_the_reuse_of_its_page_id() {
    fn prepare(world: &World) {
        leaves(world, b"acx");
        hollow(world, b"a");
        world.put(b"c", b"c");
        world.fold(b'c');
        world.put(b"y", LONG);
    }
    fn merge_and_split(world: &World) {
        world.merge(1, b'a');
        world.fold(b'x');
    }
    explore(
        prepare,
        &[
            |world| assert_eq!(world.get(b'c', None).unwrap(), b"c"),
            merge_and_split,
        ],
        merges,
    );
}

#[test]
fn a_snapshot_sees_whole_batches_while_they_are_installed_and_folded() {
    fn write(world: &World) {
        world.put(b"ac", b"new");
        world.fold(b'c');
    }
    fn read(world: &World) {
        let snapshot = world.tree.hold_snapshot();
        let [a, c] = [b'a', b'c'].map(|key| world.get(key, Some(snapshot.sequence())));
        assert_eq!(a, c);
    }
    explore(|world| leaves(world, b"ac"), &[read, write], folds);
}

#[test]
fn the_watermark_passes_only_finished_batches_and_wakes_every_waiter() {
    use std::sync::Arc;

    use chainleaf_lss::SequenceNumber;
    use chainleaf_lss::sync::{AtomicBool, Ordering::Relaxed};

    loom::model(|| {
        let shared = Arc::new((
            crate::time::Watermark::new(SequenceNumber::ZERO),
            [(); 3].map(|()| AtomicBool::new(false)),
        ));
        let commit = move |number: usize| {
            let ((watermark, installed), sequence) = (&*shared, SequenceNumber(number as u64));
            installed[number - 1].store(true, Relaxed);
            watermark.finish(sequence);
            watermark.wait_for(sequence);
            assert!(
                installed[..watermark.visible().0 as usize]
                    .iter()
                    .all(|flag| flag.load(Relaxed))
            );
        };
        let others = [1, 2].map(|number| {
            let commit = commit.clone();
            loom::thread::spawn(move || commit(number))
        });
        commit(3);
        others.into_iter().for_each(|thread| thread.join().unwrap());
    });
}
