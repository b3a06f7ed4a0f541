//! The reachability tree, which gives every row one incoming edge that pruning cannot remove.
//!
//! RobustPrune keeps an adjacency list diverse. It drops all but one of a set of exact copies, and
//! often every edge to an outlier, and a beam search never finds a row that has no incoming edge.
//! So each row is also the child of a nearby row, its parent. Searches follow the edges from
//! parents to children, and pruning does not see them. An orphan is a row that needs a parent,
//! because it has just been linked or its parent has been removed.
//!
//! 1. A row names a parent if and only if that parent lists the row as a child.
//! 2. No row becomes the child of one of its own descendants. So once every orphan has been
//!    attached, the rows form one tree, whose root is the first entry point.

use rustc_hash::FxHashSet;

use super::Session;
use crate::Result;
use crate::quantizer::splitmix64;
use crate::records::{Adjacency, Id};

/// The most children that a row can have. Most rows have one or none, but outliers tend to choose
/// the same few parents, which must be able to take them.
const CHILDREN_MAX: usize = 32;
/// After this many candidate parents turn out to be full, an orphan is attached to a descendant of
/// the first of them.
const NEIGHBOURS_ASKED: usize = 3;
/// The most levels that are followed up or down the tree. A deeper row is assumed to be inside the
/// orphan's subtree, since proving otherwise is not worth the reads.
const DEPTH_MAX: u64 = 256;

/// Detaches `id` from its parent, if it has one.
pub(crate) async fn detach(session: &Session, id: Id) -> Result<()> {
    if let Some(parent) = read(session, id, |adjacency| adjacency.parent)
        .await?
        .flatten()
    {
        session.load([parent]).await?;
        session.edits.rewrite(parent, |adjacency| {
            adjacency
                .iter_mut()
                .for_each(|adjacency| adjacency.children.retain(|&child| child != id))
        });
        set_parent(session, id, None);
    }
    Ok(())
}

/// Attaches each of `orphans` to a parent, except the root, which is the first of `entry_points`.
pub(crate) async fn attach(session: &Session, orphans: &[Id], entry_points: &[Id]) -> Result<()> {
    let Some(&root) = entry_points.first() else {
        return Ok(());
    };
    detach(session, root).await?;
    let mut waiting: FxHashSet<Id> = orphans.iter().copied().filter(|&id| id != root).collect();
    for &orphan in orphans {
        if waiting.contains(&orphan)
            && let Some(mut own) = session.adjacency(orphan).await?
        {
            // The first choice of parent is the nearest row that the orphan's own beam search
            // found, because a later search for the orphan is most likely to reach that row.
            // Pruning may have dropped it from the neighbours.
            own.neighbours
                .splice(..0, session.nearest.lock().get(&orphan).copied());
            let mut parent = None;
            for candidates in [&own.neighbours, entry_points] {
                if parent.is_none() {
                    let attached = candidates
                        .iter()
                        .copied()
                        .filter(|id| !waiting.contains(id));
                    parent = choose(session, orphan, !own.children.is_empty(), attached).await?;
                }
            }
            set_parent(session, orphan, parent);
            parent.inspect(|&parent| {
                session
                    .edits
                    .append(parent, |adjacency| adjacency.children.push(orphan))
            });
        }
        waiting.remove(&orphan);
    }
    Ok(())
}

fn set_parent(session: &Session, id: Id, parent: Option<Id>) {
    session.edits.rewrite(id, |adjacency| {
        adjacency
            .iter_mut()
            .for_each(|adjacency| adjacency.parent = parent)
    });
}

async fn read<T>(
    session: &Session,
    id: Id,
    part: impl FnOnce(&Adjacency) -> T,
) -> Result<Option<T>> {
    session.load([id]).await?;
    Ok(session.edits.read(id, |adjacency| adjacency.map(part)))
}

/// Whether `id` is a descendant of `ancestor`, or is too deep to tell.
async fn may_descend_from(session: &Session, mut id: Id, ancestor: Id) -> Result<bool> {
    for _ in 0..DEPTH_MAX {
        match read(session, id, |adjacency| adjacency.parent)
            .await?
            .flatten()
        {
            Some(parent) if parent == ancestor => break,
            Some(parent) => id = parent,
            None => return Ok(false),
        }
    }
    Ok(true)
}

/// Chooses a parent for `orphan`: the first of `candidates` that can take another child, or else a
/// descendant of a full one.
async fn choose(
    session: &Session,
    orphan: Id,
    has_children: bool,
    candidates: impl Iterator<Item = Id>,
) -> Result<Option<Id>> {
    let mut full = Vec::new();
    for candidate in candidates {
        if has_children && may_descend_from(session, candidate, orphan).await? {
            continue;
        }
        match read(session, candidate, |adjacency| adjacency.children.len()).await? {
            Some(..CHILDREN_MAX) => return Ok(Some(candidate)),
            Some(_) => full.push(candidate),
            None => {}
        }
        if full.len() == NEIGHBOURS_ASKED {
            break;
        }
    }
    let Some(mut parent) = full.first().copied() else {
        return Ok(None);
    };
    for depth in 0..DEPTH_MAX {
        // Descending through a random child keeps the tree shallow when thousands of exact copies
        // choose the same parent.
        let turn = splitmix64(splitmix64(orphan) ^ depth) as usize % CHILDREN_MAX;
        match read(session, parent, |adjacency| {
            adjacency
                .children
                .get(..CHILDREN_MAX)
                .map(|children| children[turn])
        })
        .await?
        .flatten()
        {
            Some(child) => parent = child,
            None => break,
        }
    }
    Ok(Some(parent))
}
