//! Seeded scripts against a model: on a sound disk, on a failing one, and on several threads.

use chainleaf_bwtree::Stats;
use chainleaf_bwtree::simulated::Fault;
use chainleaf_simulator::{
    Met, Script, check_agreement, check_damage, check_recovery, check_threads, count_calls, seeds,
};

fn assert_reached_every_kind_of_change(stats: &[Stats]) {
    let total = |field: fn(&Stats) -> u64| stats.iter().map(field).sum::<u64>();
    assert!(total(|stats| stats.splits) > 1000);
    assert!(total(|stats| stats.merges) > 100);
    assert!(total(|stats| stats.evictions) > 1000);
    assert!(total(|stats| stats.loads) > 1000);
    assert!(total(|stats| stats.evicted_stubs) > 1000);
}

#[test]
fn the_tree_agrees_with_a_btreemap() {
    let run = |seed| {
        println!("seed {seed}");
        check_agreement(&Script::from_seed(seed, 500))
    };
    assert_reached_every_kind_of_change(&seeds(100).flat_map(run).collect::<Vec<_>>());
}

#[test]
fn the_tree_agrees_with_a_btreemap_while_maintenance_runs_beside_it() {
    let run = |seed: u64| {
        println!("seed {seed}");
        check_agreement(&Script::from_seed(!seed, 500).with_background_threads())
    };
    assert_reached_every_kind_of_change(&seeds(40).flat_map(run).collect::<Vec<_>>());
}

#[test]
fn threads_lose_no_append_and_see_only_whole_batches() {
    let run = |seed| {
        println!("seed {seed}");
        check_threads(&Script::from_seed(seed, 400).with_background_threads(), 4)
    };
    assert_reached_every_kind_of_change(&seeds(20).map(run).collect::<Vec<_>>());
}

#[test]
fn damage_under_a_running_workload_costs_only_its_own_keys_and_a_salvage_saves_the_rest() {
    let run = |seed| {
        println!("seed {seed}");
        check_damage(&Script::from_seed(seed, 400), seed)
    };
    let runs: Vec<_> = seeds(150).map(run).collect();
    let total = |field: fn(&Met) -> u64| runs.iter().map(field).sum::<u64>();
    assert!(total(|met| met.failed_reads) > 100 && total(|met| met.lost_keys) > 100);
    assert!(total(|met| met.saved_keys) > 5 * total(|met| met.lost_keys));
}

/// Injects `fault` at every call of each script in turn.
fn fail_every_call(scripts: u64, fault: fn(u64) -> Fault) {
    let mut cuts = 0;
    for seed in seeds(scripts) {
        println!("seed {seed}");
        let script = Script::from_seed(seed, 40);
        for call in 0..=count_calls(&script) {
            cuts += check_recovery(&script, Some(fault(call)), seed << 32 | call);
        }
    }
    println!("{cuts} power cuts");
    assert!(cuts > 100 * scripts);
}

#[test]
fn a_power_loss_at_any_call_leaves_a_prefix_with_every_synced_batch() {
    fail_every_call(12, Fault::PowerLossAt);
}

#[test]
fn an_error_at_any_call_loses_nothing_that_was_acknowledged() {
    fail_every_call(6, Fault::ErrorAt);
}

#[test]
fn a_disk_that_fills_at_any_call_is_still_read_and_takes_writes_again() {
    fail_every_call(6, Fault::FullFrom);
}
