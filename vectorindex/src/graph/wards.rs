//! Gives every row one edge into it that pruning cannot take away.
//!
//! Pruning keeps a list diverse. It drops all but one of a set of copies, and often every edge to an
//! outlier, and a row with no way in is never found again. So each row is the ward of a guardian, a
//! row near to it.
//!
//! 1. A row names its guardian if and only if that row lists it as a ward.
//! 2. No row is adopted by one of its own descendants. So once every orphan has been placed, the
//!    wards form one tree, whose root is the first start point.

use rustc_hash::FxHashSet;

use super::Session;
use crate::Result;
use crate::quantizer::scramble;
use crate::terms::{Adjacency, Id};

/// Most rows have one or none. Outliers tend to choose the same few, and must not be turned away.
const WARDS_MAX: usize = 32;
/// The neighbours that are asked before a row settles for a descendant of one of them.
const NEIGHBOURS_ASKED: usize = 3;
/// A row that is deeper than this is not worth proving to be outside an orphan's subtree.
const DEPTH_MAX: u64 = 256;

/// Takes `id` from its guardian.
pub(crate) async fn release(session: &Session, id: Id) -> Result<()> {
    if let Some(guardian) = read(session, id, |list| list.guardian).await?.flatten() {
        session.load([guardian]).await?;
        session.edits.rewrite(guardian, |list| {
            list.iter_mut()
                .for_each(|list| list.wards.retain(|&ward| ward != id))
        });
        set_guardian(session, id, None);
    }
    Ok(())
}

/// Finds a guardian for each of `orphans` but the root, which is the first of `starts`.
pub(crate) async fn place(session: &Session, orphans: &[Id], starts: &[Id]) -> Result<()> {
    let Some(&root) = starts.first() else {
        return Ok(());
    };
    release(session, root).await?;
    let mut waiting: FxHashSet<Id> = orphans.iter().copied().filter(|&id| id != root).collect();
    for &orphan in orphans {
        if waiting.contains(&orphan)
            && let Some(mut own) = session.list(orphan).await?
        {
            // A search for the row is surest to come where the walk that linked it ended, which
            // pruning need not have kept.
            own.neighbours
                .splice(..0, session.nearest.lock().get(&orphan).copied());
            let mut guardian = None;
            for candidates in [&own.neighbours, starts] {
                if guardian.is_none() {
                    let placed = candidates
                        .iter()
                        .copied()
                        .filter(|id| !waiting.contains(id));
                    guardian = choose(session, orphan, !own.wards.is_empty(), placed).await?;
                }
            }
            set_guardian(session, orphan, guardian);
            guardian.inspect(|&guardian| {
                session
                    .edits
                    .append(guardian, |list| list.wards.push(orphan))
            });
        }
        waiting.remove(&orphan);
    }
    Ok(())
}

fn set_guardian(session: &Session, id: Id, guardian: Option<Id>) {
    session.edits.rewrite(id, |list| {
        list.iter_mut().for_each(|list| list.guardian = guardian)
    });
}

async fn read<T>(
    session: &Session,
    id: Id,
    part: impl FnOnce(&Adjacency) -> T,
) -> Result<Option<T>> {
    session.load([id]).await?;
    Ok(session.edits.read(id, |list| list.map(part)))
}

async fn may_descend_from(session: &Session, mut id: Id, ancestor: Id) -> Result<bool> {
    for _ in 0..DEPTH_MAX {
        match read(session, id, |list| list.guardian).await?.flatten() {
            Some(guardian) if guardian == ancestor => break,
            Some(guardian) => id = guardian,
            None => return Ok(false),
        }
    }
    Ok(true)
}

async fn choose(
    session: &Session,
    orphan: Id,
    has_wards: bool,
    candidates: impl Iterator<Item = Id>,
) -> Result<Option<Id>> {
    let mut full = Vec::new();
    for candidate in candidates {
        if has_wards && may_descend_from(session, candidate, orphan).await? {
            continue;
        }
        match read(session, candidate, |list| list.wards.len()).await? {
            Some(..WARDS_MAX) => return Ok(Some(candidate)),
            Some(_) => full.push(candidate),
            None => {}
        }
        if full.len() == NEIGHBOURS_ASKED {
            break;
        }
    }
    let Some(mut guardian) = full.first().copied() else {
        return Ok(None);
    };
    for depth in 0..DEPTH_MAX {
        // A random way down keeps the tree shallow when thousands of copies ask the same row.
        let turn = scramble(scramble(orphan) ^ depth) as usize % WARDS_MAX;
        match read(session, guardian, |list| {
            list.wards.get(..WARDS_MAX).map(|wards| wards[turn])
        })
        .await?
        .flatten()
        {
            Some(ward) => guardian = ward,
            None => break,
        }
    }
    Ok(Some(guardian))
}
