//! Puts a leaf's copy on disk together from the pages that were read for it.
//!
//! A damaged page may have overwritten any row or operation that is older. So of each key that the
//! page may have had, only the newer operations are kept, and the leaf is marked as damaged.

use std::borrow::Cow;

use chainleaf_lss::{PageAddress, SequenceNumber};

use super::{Fragment, KeyRange, Op, Row, Stored, Table};

#[derive(Debug, Default)]
pub(crate) struct DiskCopy<'a> {
    /// A table, or no bytes.
    pub rows: Cow<'a, [u8]>,
    /// In no useful order.
    pub ops: Vec<Op<'a>>,
    /// A page whose rows or operations are missing.
    pub damaged: Option<PageAddress>,
}

impl<'a> DiskCopy<'a> {
    /// Decodes the fragments of `stored`, the copy of a leaf that covers `range`. `fragments` has the
    /// bytes of each, or `None` for one that is damaged.
    pub fn decode(
        stored: &Stored,
        range: KeyRange<'a>,
        fragments: &'a [Option<Cow<'_, [u8]>>],
    ) -> Self {
        let mut copy = Self::default();
        for (index, bytes) in fragments.iter().enumerate() {
            match bytes
                .as_deref()
                .and_then(|bytes| Fragment::decode(bytes, index, range, stored.through))
            {
                Some(fragment) => {
                    if index == 0 {
                        copy.rows = fragment.rows.into();
                    }
                    copy.ops.extend(fragment.run.ops());
                }
                None => copy = Self::lost_with(stored.fragments[index]),
            }
        }
        copy
    }

    /// What is left of a leaf when `page` is damaged and nothing is newer.
    pub fn lost_with(page: PageAddress) -> Self {
        Self {
            damaged: Some(page),
            ..Self::default()
        }
    }

    /// Forgets what the damaged `page` may have overwritten. It had operations up to `through`, on
    /// keys that `may_hold` accepts.
    pub fn forget_under(
        &mut self,
        page: PageAddress,
        through: SequenceNumber,
        may_hold: impl Fn(&[u8]) -> bool,
    ) {
        // An older range tombstone would wrongly prove a key absent, and the rows that it covers
        // must not outlive it. So if there is one, no key is known.
        let is_older = |op: &Op| op.sequence <= through;
        let has_range_tombstone =
            (self.ops.iter()).any(|op| is_older(op) && op.is_range_tombstone());
        let is_known = |key: &[u8]| !has_range_tombstone && !may_hold(key);
        self.ops.retain(|op| !is_older(op) || is_known(op.key));
        let table = Table::new(&self.rows);
        let rows = table.rows(0..table.len());
        let known: Vec<Row> = rows.filter(|row| is_known(&row.key.to_vec())).collect();
        let mut bytes = vec![0; Table::encoded_len(&known)];
        Table::encode(&known, &mut bytes);
        self.rows = bytes.into();
        self.damaged.get_or_insert(page);
    }
}
