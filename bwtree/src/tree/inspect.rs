//! Looks over the whole tree: to count its pages, and to check its invariants.

use super::{Content, Space, Tree, epoch};
use crate::page::{Run, Seek, Table};

#[derive(Debug, Default)]
pub(crate) struct Census {
    pub inner_pages: u64,
    pub leaves: u64,
    pub resident_leaves: u64,
    pub deltas: u64,
    pub longest_chain: u64,
}

impl Tree {
    pub fn census(&self) -> Census {
        let mut census = Census::default();
        for id in self.mapping.ids() {
            let guard = &epoch::pin();
            let Some(head) = self.mapping.get(id, guard) else {
                continue;
            };
            let content = head.page().content;
            let length = head.top().map_or(0, |top| top.length.into());
            census.inner_pages += u64::from(content == Content::Children);
            census.leaves += u64::from(content != Content::Children);
            census.resident_leaves += u64::from(content == Content::Rows);
            census.deltas += length;
            census.longest_chain = census.longest_chain.max(length);
        }
        census
    }

    /// Checks that the pages of each level cover the key space without gaps or overlap, and hold
    /// only keys within their fences. Splits may run meanwhile, but page merges must not.
    pub fn check(&self, space: &Space) -> Result<(), String> {
        for level in 0.. {
            let mut next = Some(Vec::new());
            while let Some(low) = next {
                let guard = &epoch::pin();
                let Some(page_ref) = self.find_inner(space, Seek::At(&low), level, guard) else {
                    return Ok(());
                };
                let (page, range) = (page_ref.head.page(), page_ref.head.page().range());
                let starts_at = |id, fence: &[u8], level| {
                    let other = self.mapping.get(id, guard).map(|head| head.page());
                    other.is_some_and(|p| {
                        (p.space, p.level, p.range().low) == (space.id, level, fence)
                    })
                };
                let is_linked = match (page.right, range.high) {
                    (Some(right), Some(high)) => starts_at(right, high, level),
                    (right, high) => right.is_none() && high.is_none(),
                };
                let table = page.table_bytes();
                let fault = if range.low != low || range.is_empty() || !is_linked {
                    Some("does not meet its neighbours")
                } else if !table.is_empty() && Table::check_fences(table, range).is_none() {
                    Some("has keys out of order or outside its fences")
                } else if page_ref
                    .head
                    .deltas()
                    .any(|delta| Run::check(delta.bytes, range).is_none())
                {
                    Some("has a delta out of order or outside its fences")
                } else if level > 0
                    && !page
                        .children()
                        .iter()
                        .all(|(low, id)| starts_at(*id, low, level - 1))
                {
                    Some("has a child that does not start at its fence")
                } else {
                    None
                };
                if let Some(fault) = fault {
                    return Err(format!(
                        "the page on level {level} at {} {fault}",
                        crate::error::excerpt(&low)
                    ));
                }
                next = range.high.map(<[u8]>::to_vec);
            }
        }
        Ok(())
    }
}
