//! Waits for a collection's graphs, and shows how far they have got.

use std::time::{Duration, Instant};

use anyhow::Result;
use chainleaf_docstore::Collection;

use crate::{interrupt, output};

const REFRESH_INTERVAL: Duration = Duration::from_millis(200);

/// What to tell a user who has stopped a command while rows were waiting for their graph.
const UNFINISHED: &str =
    "Searches find every row, but are slow until `chainleaf compact` has finished the graph.";

/// Returns when the collection has no background work left, or at Ctrl-C.
pub fn finish(collection: &Collection) -> Result<()> {
    let mut bar = None;
    let mut most = 0;
    while !collection.catch_up_by(Instant::now() + REFRESH_INTERVAL)? {
        let (mut left, mut unpacked) = (0, 0);
        for index in collection.indexes()? {
            unpacked += index.stats.pack_backlog;
            left += index
                .stats
                .backlog
                .saturating_sub(index.stats.build.map_or(0, |build| build.done));
        }
        let (label, left) = match (left, unpacked) {
            (0, 1..) => ("Packing", unpacked),
            _ => ("Linking", left),
        };
        if bar.take_if(|(shown, _)| *shown != label).is_some() {
            most = 0;
        }
        most = most.max(left);
        let (_, bar) = bar.get_or_insert_with(|| (label, output::progress(label, Some(most))));
        bar.set_length(most);
        bar.set_position(most - left);
        interrupt::check()?;
    }
    Ok(())
}

/// After Ctrl-C, keeps closing the collection from waiting for its graph, and says so if that matters.
pub fn leave_if_interrupted(collection: &Collection) {
    /// Fewer queued rows than this make little difference to a search.
    const NOTICEABLE_ROWS: u64 = 10_000;
    if interrupt::has_come() {
        collection.leave_backlog();
        let indexes = collection.indexes().unwrap_or_default();
        if indexes
            .iter()
            .any(|index| index.stats.backlog >= NOTICEABLE_ROWS)
        {
            output::message(UNFINISHED);
        }
    }
}
