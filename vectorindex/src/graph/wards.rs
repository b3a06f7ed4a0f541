//! Gives every row one edge into it that pruning cannot take away.
//!
//! Pruning keeps a list diverse. It drops all but one of a set of copies, and often every edge to an
//! outlier, and a row with no way in is never found again. So each row is the ward of a guardian: a
//! near row that was linked before it. Wards form a tree under the first start point.

use rustc_hash::FxHashSet;

use super::Session;
use crate::Result;
use crate::quantizer::scramble;
use crate::terms::Id;

const WARDS_MAX: usize = 8;
/// The neighbours that are asked before a row settles for a ward of one of them.
const NEIGHBOURS_ASKED: usize = 3;
/// No tree is this deep, but guardians that were replaced can form a ring.
const DESCENT_MAX: u64 = 64;

/// Finds a guardian for each of `orphans` but the root, which is the first of `starts`.
pub(crate) async fn place(session: &Session, orphans: &[Id], starts: &[Id]) -> Result<()> {
    let mut waiting: FxHashSet<Id> = orphans.iter().copied().collect();
    starts.first().map(|root| waiting.remove(root));
    for &orphan in orphans {
        if waiting.contains(&orphan)
            && let Some(own) = session.list(orphan).await?
        {
            let fit = |id: Id| !waiting.contains(&id) && !own.wards.contains(&id);
            let nearest_first = own.neighbours.iter().chain(starts).copied();
            if let Some(guardian) = choose(session, orphan, nearest_first, fit).await? {
                session.edits.append(guardian, |list| {
                    if !list.wards.contains(&orphan) {
                        list.wards.push(orphan);
                    }
                });
            }
        }
        waiting.remove(&orphan);
    }
    Ok(())
}

async fn wards_of(session: &Session, id: Id) -> Result<Option<Vec<Id>>> {
    session.load([id]).await?;
    Ok(session
        .edits
        .read(id, |list| list.map(|list| list.wards.clone())))
}

async fn choose(
    session: &Session,
    orphan: Id,
    candidates: impl Iterator<Item = Id>,
    fit: impl Fn(Id) -> bool,
) -> Result<Option<Id>> {
    let mut full = Vec::new();
    for candidate in candidates.filter(|&id| fit(id)) {
        match wards_of(session, candidate).await? {
            Some(wards) if wards.len() < WARDS_MAX => return Ok(Some(candidate)),
            Some(wards) => full.push((candidate, wards)),
            None => {}
        }
        if full.len() == NEIGHBOURS_ASKED {
            break;
        }
    }
    let Some((mut guardian, mut wards)) = full.into_iter().next() else {
        return Ok(None);
    };
    for depth in 0..DESCENT_MAX {
        // A random way down keeps the tree shallow when thousands of copies ask the same row.
        let turn = scramble(scramble(orphan) ^ depth) as usize % wards.len();
        wards.rotate_left(turn);
        let mut next = None;
        for &ward in wards.iter().filter(|&&id| fit(id)) {
            next = wards_of(session, ward).await?.map(|wards| (ward, wards));
            if next.is_some() {
                break;
            }
        }
        let Some(next) = next else { break };
        (guardian, wards) = next;
        if wards.len() < WARDS_MAX {
            break;
        }
    }
    Ok(Some(guardian))
}
