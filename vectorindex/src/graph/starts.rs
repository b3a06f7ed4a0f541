//! Chooses the rows from which walks begin.
//!
//! They are a uniform sample of the live rows, so they follow the data wherever it moves, and every
//! sizeable cluster has one: those whose ids hash lowest. The first is the root of the
//! [wards](super::wards), and stays until it is removed.

use super::Session;
use crate::Result;
use crate::quantizer::scramble;
use crate::terms::{Id, Key};

const STARTS_MAX: usize = 128;

/// The start points once `linked` have joined the graph.
pub(crate) fn with(starts: &[Id], linked: &[Id]) -> Vec<Id> {
    let mut all = starts.iter().chain(linked).copied();
    let Some(root) = all.next() else {
        return Vec::new();
    };
    let mut rest: Vec<Id> = all.filter(|&id| id != root).collect();
    rest.sort_by_cached_key(|&id| scramble(id));
    rest.dedup();
    [root].into_iter().chain(rest).take(STARTS_MAX).collect()
}

/// The start points once the session's absent rows have left the graph. A neighbour takes the
/// place of each that was one, so the session must still have their lists.
pub(crate) async fn without_absent(session: &Session) -> Result<Vec<Id>> {
    let mut starts = Vec::new();
    for &start in &session.starts {
        if !session.absent.contains(&start) {
            starts.push(start);
            continue;
        }
        for heir in session.list(start).await?.unwrap_or_default().ids() {
            let taken = session.absent.contains(&heir)
                || session.starts.contains(&heir)
                || starts.contains(&heir);
            if !taken && session.list(heir).await?.is_some() {
                starts.push(heir);
                break;
            }
        }
    }
    if starts.is_empty() {
        let reader = &session.reader;
        let mut lists = reader
            .snapshot
            .range(&reader.terms.edges, Key::all_of(session.shard));
        while starts.len() < STARTS_MAX
            && let Some(entry) = lists.next_async().await
        {
            starts.extend(
                Key::parse(entry?.key())
                    .map(Key::id)
                    .filter(|id| !session.absent.contains(id)),
            );
        }
    }
    Ok(starts)
}
