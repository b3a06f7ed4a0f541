//! The tree's races, explored by loom. `.ci/loom` runs them.

mod world;

use world::{LONG, World, explore};

use super::Counters;
use crate::page::OpKind;

fn consolidations(counters: &Counters) -> u64 {
    counters.consolidations.get()
}

fn splits(counters: &Counters) -> u64 {
    counters.splits.get()
}

fn merges(counters: &Counters) -> u64 {
    counters.page_merges.get()
}

/// Gives each of `keys` a leaf of its own.
fn leaves(world: &World, keys: &[u8]) {
    world.put(keys, LONG);
    world.consolidate(keys[0]);
    assert_eq!(world.space.leaves.get(), keys.len() as u64);
}

/// Empties the leaves of `keys`, so that they can be merged.
fn empty_leaves(world: &World, keys: &[u8]) {
    world.commit(OpKind::Delete, keys, b"");
    keys.iter().for_each(|&key| world.consolidate(key));
}

#[test]
fn install_against_consolidate() {
    explore(
        |world| world.append(b"a"),
        &[|world| world.append(b"a"), |world| world.consolidate(b'a')],
        consolidations,
    );
}

#[test]
fn install_against_install_and_consolidate() {
    fn append_and_consolidate(world: &World) {
        world.append(b"a");
        world.consolidate(b'a');
    }
    explore(
        |_| {},
        &[|world| world.append(b"a"), append_and_consolidate],
        consolidations,
    );
}

#[test]
fn install_against_split() {
    explore(
        |world| world.put(b"ac", LONG),
        &[
            |world| world.append(b"acd"),
            |world| world.consolidate(b'a'),
        ],
        splits,
    );
}

#[test]
fn install_against_evict_and_load() {
    fn prepare(world: &World) {
        world.append(b"a");
        world.consolidate(b'a');
        world.write_out(b'a');
    }
    fn evict_and_read(world: &World) {
        world.evict();
        assert!(world.get(b'a', None).is_some());
    }
    fn append_and_consolidate(world: &World) {
        world.append(b"a");
        world.consolidate(b'a');
    }
    explore(
        prepare,
        &[append_and_consolidate, evict_and_read],
        |counters| counters.loads.get(),
    );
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
fn a_consolidation_of_a_large_chain_carries_over_what_is_installed_meanwhile() {
    fn prepare(world: &World) {
        world.put(b"a", &[0; 2000]);
        world.consolidate(b'a');
        world.append(b"a");
    }
    fn append_and_consolidate(world: &World) {
        world.append(b"a");
        world.consolidate(b'a');
    }
    explore(
        prepare,
        &[append_and_consolidate, |world| world.consolidate(b'a')],
        consolidations,
    );
}

#[test]
fn a_split_of_a_large_chain_shares_out_what_is_installed_meanwhile() {
    explore(
        |world| world.put(b"a", &[0; 2000]),
        &[|world| world.append(b"ac"), |world| world.consolidate(b'a')],
        splits,
    );
}

#[test]
fn install_against_page_merge() {
    fn prepare(world: &World) {
        leaves(world, b"ac");
        empty_leaves(world, b"ac");
    }
    explore(
        prepare,
        &[|world| world.append(b"ad"), |world| world.merge(1, b'a')],
        merges,
    );
}

#[test]
fn install_and_split_against_the_removal_of_a_fence() {
    fn write_and_split(world: &World) {
        world.put(b"b", LONG);
        world.consolidate(b'b');
    }
    explore(
        |world| leaves(world, b"ac"),
        &[write_and_split, |world| world.remove_fence(b'c')],
        merges,
    );
}

#[test]
fn split_against_split_of_the_same_leaf() {
    explore(
        |world| world.put(b"ac", LONG),
        &[
            |world| world.consolidate(b'a'),
            |world| world.consolidate(b'c'),
        ],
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
        &[
            |world| world.consolidate(b'a'),
            |world| world.consolidate(b'h'),
        ],
        splits,
    );
}

#[test]
fn page_merge_against_the_split_of_its_parent() {
    fn prepare(world: &World) {
        leaves(world, b"acegikmo");
        empty_leaves(world, b"eg");
        world.put(b"b", LONG);
    }
    // Two splits mean the leaf's and its parent's.
    explore(
        prepare,
        &[
            |world| world.merge(1, b'e'),
            |world| world.consolidate(b'a'),
        ],
        |counters| splits(counters) * merges(counters),
    );
}

#[test]
fn a_reader_against_reclamation() {
    fn replace_twice(world: &World) {
        world.consolidate(b'a');
        world.consolidate(b'a');
    }
    explore(
        |world| world.append(b"a"),
        &[
            |world| assert_eq!(world.get(b'a', None).unwrap(), b"+"),
            replace_twice,
        ],
        consolidations,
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
        let page_ref = world
            .tree
            .find_leaf(&world.space, crate::page::Seek::At(b"a"), guard);
        page_ref
            .head
            .top()
            .filter(|top| top.length > 1)
            .inspect(|&top| world.tree.join_deltas(page_ref, top, guard));
    }
    explore(
        prepare,
        &[join, |world| world.consolidate(b'a')],
        consolidations,
    );
}

#[test]
fn a_reader_against_a_page_merge_and_the_reuse_of_its_page_id() {
    fn prepare(world: &World) {
        leaves(world, b"acx");
        empty_leaves(world, b"a");
        world.put(b"c", b"c");
        world.consolidate(b'c');
        world.put(b"y", LONG);
    }
    fn merge_and_split(world: &World) {
        world.merge(1, b'a');
        world.consolidate(b'x');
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
fn a_snapshot_sees_whole_batches_while_they_are_installed_and_consolidated() {
    fn write(world: &World) {
        world.put(b"ac", b"new");
        world.consolidate(b'c');
    }
    fn read(world: &World) {
        let snapshot = world.tree.hold_snapshot();
        let [a, c] = [b'a', b'c'].map(|key| world.get(key, Some(snapshot.sequence())));
        assert_eq!(a, c);
    }
    explore(|world| leaves(world, b"ac"), &[read, write], consolidations);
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

/// Leaves "a" and "c" on disk, under one range stub that has an operand for each.
fn a_range_stub_with_deltas(world: &World) {
    leaves(world, b"ac");
    b"ac".iter().for_each(|&key| world.write_out(key));
    world.evict();
    world.collapse();
    world.append(b"ac");
}

fn loads(counters: &Counters) -> u64 {
    counters.loads.get()
}

#[test]
fn a_delta_run_against_the_expansion_and_load_of_its_stub() {
    fn read(world: &World) {
        assert_eq!(world.get(b'a', None).unwrap(), [LONG, b"+"].concat());
    }
    // The second run would have the operand on "c" again, if a piece of the stub had kept it.
    fn write_twice(world: &World) {
        world.write_delta_run(b'a');
        world.write_delta_run(b'c');
    }
    explore(a_range_stub_with_deltas, &[write_twice, read], loads);
}

#[test]
fn a_delta_run_against_an_install_on_its_stub() {
    explore(
        a_range_stub_with_deltas,
        &[
            |world| world.write_delta_run(b'a'),
            |world| {
                world.append(b"c");
                world.get(b'a', None);
            },
        ],
        loads,
    );
}
