//! The races between taking snapshots and collecting the live ones, explored by loom. There is 1
//! exclusive slot here.

use std::sync::Arc;

use chainleaf_lss::SequenceNumber;

use super::{LiveSnapshots, SnapshotSlot, Snapshots, Watermark};

struct Clock {
    watermark: Watermark,
    snapshots: Snapshots,
}

impl Clock {
    /// A clock at batch 1, whose exclusive slot is held by a snapshot at batch 0.
    fn with_only_shared_slots_free() -> Arc<Self> {
        let clock = Self {
            watermark: Watermark::new(SequenceNumber::ZERO),
            snapshots: Snapshots::default(),
        };
        clock.take();
        clock.commit();
        Arc::new(clock)
    }

    fn take(&self) -> SnapshotSlot {
        self.snapshots.take(&self.watermark)
    }

    fn commit(&self) {
        let next = SequenceNumber(self.watermark.visible().0 + 1);
        self.watermark.finish(next);
    }

    fn live_snapshots(&self) -> LiveSnapshots {
        self.snapshots.live_snapshots(&self.watermark)
    }

    /// Releases the `live` snapshots, and checks that no shared slot is still reported as live.
    fn assert_empty_without(&self, live: &[SnapshotSlot]) {
        live.iter().for_each(|&slot| self.snapshots.release(slot));
        self.commit();
        let live_snapshots = self.live_snapshots();
        assert_eq!(
            live_snapshots.first_to_see(SequenceNumber(1)),
            Some(live_snapshots.visible())
        );
    }
}

fn spawn<T: 'static>(
    clock: &Arc<Clock>,
    work: impl FnOnce(&Clock) -> T + 'static,
) -> loom::thread::JoinHandle<T> {
    let clock = clock.clone();
    loom::thread::spawn(move || work(&clock))
}

fn assert_protects(live_snapshots: &LiveSnapshots, slot: SnapshotSlot) {
    if slot.sequence < live_snapshots.visible() {
        assert_eq!(
            live_snapshots.first_to_see(slot.sequence),
            Some(slot.sequence)
        );
    }
}

#[test]
fn the_live_snapshots_include_one_whose_parent_slot_is_freed_meanwhile() {
    loom::model(|| {
        let clock = Clock::with_only_shared_slots_free();
        let parent = clock.take();
        clock.commit();
        let taker = spawn(&clock, Clock::take);
        clock.snapshots.release(parent);
        clock.commit();
        let live_snapshots = clock.live_snapshots();
        let taken = taker.join().unwrap();
        assert_protects(&live_snapshots, taken);
        clock.assert_empty_without(&[taken]);
    });
}

#[test]
fn a_snapshot_that_joins_a_slot_survives_its_release_and_reuse() {
    loom::model(|| {
        let clock = Clock::with_only_shared_slots_free();
        let first = clock.take();
        let joiner = spawn(&clock, Clock::take);
        clock.snapshots.release(first);
        clock.commit();
        let reuser = clock.take();
        clock.commit();
        let live_snapshots = clock.live_snapshots();
        let joined = joiner.join().unwrap();
        assert_protects(&live_snapshots, joined);
        assert_protects(&live_snapshots, reuser);
        clock.assert_empty_without(&[joined, reuser]);
    });
}

#[test]
fn snapshots_that_race_for_a_shared_slot_and_with_a_commit_are_both_listed() {
    loom::model(|| {
        let clock = Clock::with_only_shared_slots_free();
        let takers = [(); 2].map(|()| spawn(&clock, Clock::take));
        clock.commit();
        let live_snapshots = clock.live_snapshots();
        let taken = takers.map(|taker| taker.join().unwrap());
        for slot in taken {
            assert_protects(&live_snapshots, slot);
        }
        clock.assert_empty_without(&taken);
    });
}
