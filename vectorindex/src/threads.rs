//! Spreads one step of a bulk job over threads.

use std::panic::resume_unwind;

use parking_lot::Mutex;

use crate::Result;
use crate::meter::Meter;

/// Calls `work` for each of `jobs`, on one thread for each of `states`, of which the caller's is the first.
/// A thread that cannot start leaves its share to the others.
pub(crate) fn each_job<S: Send, J: Send>(
    meter: &Meter,
    states: &mut [S],
    jobs: impl Iterator<Item = J> + Send,
    work: impl Fn(&mut S, J) -> Result<()> + Sync,
) -> Result<()> {
    let jobs = Mutex::new(jobs);
    let run = &|state: &mut S| {
        std::iter::from_fn(|| jobs.lock().next()).try_for_each(|job| work(state, job))
    };
    let (own, others) = states.split_first_mut().expect("there is a thread");
    std::thread::scope(|scope| {
        let spawn = |state| {
            std::thread::Builder::new().spawn_scoped(scope, move || meter.measure(|| run(state)))
        };
        let others: Vec<_> = others.iter_mut().flat_map(spawn).collect();
        let outcomes = [run(own)].into_iter();
        let mut outcomes = outcomes.chain(
            others
                .into_iter()
                .map(|other| other.join().unwrap_or_else(|panic| resume_unwind(panic))),
        );
        outcomes.try_for_each(|outcome| outcome)
    })
}
