//! Gives every row one edge into it that pruning cannot take away.
//!
//! Pruning keeps a list diverse. It drops all but one of a set of copies, and often every edge to an
//! outlier, and a row with no way in is never found again. So each row is the child of a parent, a
//! row near to it.
//!
//! 1. A row names its parent if and only if that row lists it as a child.
//! 2. No row is adopted by one of its own descendants. So once every orphan has been placed, the
//!    children form one tree, whose root is the first entry point.

use rustc_hash::FxHashSet;

use super::Session;
use crate::Result;
use crate::quantizer::splitmix64;
use crate::records::{Adjacency, Id};

/// Most rows have one or none. Outliers tend to choose the same few, and must not be turned away.
const CHILDREN_MAX: usize = 32;
/// The neighbours that are asked before a row settles for a descendant of one of them.
const NEIGHBOURS_ASKED: usize = 3;
/// A row that is deeper than this is not worth proving to be outside an orphan's subtree.
const DEPTH_MAX: u64 = 256;

/// Takes `id` from its parent.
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

/// Finds a parent for each of `orphans` but the root, which is the first of `starts`.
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
            // A search for the row is surest to come where the beam search that linked it ended, which
            // pruning need not have kept.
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
        // A random way down keeps the tree shallow when thousands of copies ask the same row.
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
