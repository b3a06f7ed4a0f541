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

fn assert_wrote_delta_runs(stats: &[Stats]) {
    let runs: u64 = stats.iter().map(|stats| stats.delta_runs).sum();
    assert!(runs > 1000, "{runs}");
}

fn agree(scripts: u64, script: impl Fn(u64) -> Script) -> Vec<Stats> {
    let run = |seed| {
        println!("seed {seed}");
        check_agreement(&script(seed))
    };
    seeds(scripts).flat_map(run).collect()
}

#[test]
fn the_tree_agrees_with_a_btreemap() {
    assert_reached_every_kind_of_change(&agree(100, |seed| Script::from_seed(seed, 500)));
}

#[test]
fn the_tree_agrees_with_a_btreemap_while_maintenance_runs_beside_it() {
    let script = |seed: u64| Script::from_seed(!seed, 500).with_background_threads();
    assert_reached_every_kind_of_change(&agree(40, script));
}

#[test]
fn the_tree_agrees_with_a_btreemap_when_blind_writes_go_to_delta_runs() {
    assert_wrote_delta_runs(&agree(30, |seed| Script::blind_from_seed(seed, 400)));
    let script = |seed: u64| Script::blind_from_seed(!seed, 400).with_background_threads();
    assert_wrote_delta_runs(&agree(15, script));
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
fn threads_lose_no_append_when_blind_writes_go_to_delta_runs() {
    let run = |seed| {
        println!("seed {seed}");
        check_threads(
            &Script::blind_from_seed(seed, 300).with_background_threads(),
            4,
        )
    };
    assert_wrote_delta_runs(&seeds(10).map(run).collect::<Vec<_>>());
}

#[test]
fn damage_under_a_running_workload_costs_only_its_own_keys_and_a_salvage_saves_the_rest() {
    let run = |seed| {
        println!("seed {seed}");
        match seed % 4 {
            0 => check_damage(&Script::blind_from_seed(seed, 200), seed),
            _ => check_damage(&Script::from_seed(seed, 400), seed),
        }
    };
    let runs: Vec<_> = seeds(200).map(run).collect();
    let total = |field: fn(&Met) -> u64| runs.iter().map(field).sum::<u64>();
    assert!(total(|met| met.failed_reads) > 100 && total(|met| met.lost_keys) > 100);
    assert!(total(|met| met.saved_keys) > 5 * total(|met| met.lost_keys));
}

fn mixed(seed: u64) -> Script {
    Script::from_seed(seed, 40)
}

fn blind(seed: u64) -> Script {
    Script::blind_from_seed(seed, 20)
}

/// Injects `fault` at every call of each script in turn.
fn fail_every_call(scripts: u64, fault: fn(u64) -> Fault) {
    fail_calls(scripts, mixed, 1, fault);
}

/// Injects `fault` at one in `stride` of the calls of each script, in turn.
fn fail_calls(scripts: u64, script: fn(u64) -> Script, stride: u64, fault: fn(u64) -> Fault) {
    let mut cuts = 0;
    for seed in seeds(scripts) {
        println!("seed {seed}");
        let script = script(seed);
        for call in (seed % stride..=count_calls(&script)).step_by(stride as usize) {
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

#[test]
fn delta_runs_survive_a_power_loss() {
    fail_calls(4, blind, 11, Fault::PowerLossAt);
}

#[test]
fn delta_runs_survive_an_error_or_a_full_disk() {
    fail_calls(2, blind, 11, Fault::ErrorAt);
    fail_calls(2, blind, 11, Fault::FullFrom);
}
