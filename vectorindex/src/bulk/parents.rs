//! Gives each new row a parent in the [reachability tree](crate::graph::reachability).
//!
//! A row asks for its nearest candidate that is [senior](Members::seniority) to it, so no cycle can form. If
//! too many rows ask for one parent, as copies do, the junior ones become children of the senior ones instead.

use super::members::{Members, Row, Traits};

/// The most children that a row gets by being asked. An old row that has this many is not asked.
pub(super) const ASKED_CHILDREN_MAX: usize = 16;
/// The most children that a row gets because its own parent was asked too often.
const PASSED_ON_CHILDREN_MAX: usize = 8;

pub(super) struct Parents {
    /// The parent of each member that is being linked. The root of a new graph has itself.
    parents: Vec<Row>,
    /// Each parent with each of its new children, in that order.
    children: Vec<(Row, Row)>,
}

/// Whether `row` may ask for `candidate` as its parent.
#[inline]
pub(super) fn may_ask(members: &Members, row: Row, candidate: Row) -> bool {
    !members.traits(candidate).has(Traits::CROWDED)
        && members.seniority(candidate) < members.seniority(row)
}

impl Parents {
    /// `asked` has the parent that each member asks for, or the member itself if it has none to ask for.
    /// Those go to `fallback`, which must be senior to every other new row.
    pub fn settle(members: &Members, mut asked: Vec<Row>, fallback: Row) -> Self {
        let linked = || {
            (0..members.count())
                .filter(|&row| members.traits(row).is_linked_now() && row != fallback)
        };
        let mut children = Vec::with_capacity(linked().count());
        children.extend(linked().map(|row| match asked[row as usize] {
            parent if parent == row => (fallback, row),
            parent => (parent, row),
        }));
        children.sort_unstable();
        for siblings in children.chunk_by_mut(|a, b| a.0 == b.0) {
            if siblings.len() > ASKED_CHILDREN_MAX {
                siblings.sort_unstable_by_key(|&(_, child)| members.seniority(child));
            }
            for at in ASKED_CHILDREN_MAX..siblings.len() {
                siblings[at].0 = siblings[(at - ASKED_CHILDREN_MAX) / PASSED_ON_CHILDREN_MAX].1;
            }
        }
        children.sort_unstable();
        for &(parent, child) in &children {
            asked[child as usize] = parent;
        }
        Self {
            parents: asked,
            children,
        }
    }

    pub fn parent(&self, row: Row) -> Option<Row> {
        Some(self.parents[row as usize]).filter(|&parent| parent != row)
    }

    /// The children that `row` gains.
    pub fn children(&self, row: Row) -> impl Iterator<Item = Row> {
        let first = self.children.partition_point(|&(parent, _)| parent < row);
        let own = self.children[first..]
            .iter()
            .take_while(move |&&(parent, _)| parent == row);
        own.map(|&(_, child)| child)
    }
}
