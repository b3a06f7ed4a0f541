//! A fragment is what one flush writes for one leaf: the length of a table of rows (u32), that
//! table, and a [`Run`] of operations.
//!
//! A leaf's first fragment has its rows, and any operations that a snapshot kept from being
//! consolidated into them. Later fragments have operations only. An absent table or run takes no
//! bytes.

use std::cmp::Ordering;

use chainleaf_lss::SequenceNumber;
use chainleaf_lss::codec::{Decoder, Encoder};

use super::{KeyRange, Op, Row, Run, Table};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Fragment<'a> {
    pub rows: &'a [u8],
    pub run: Run<'a>,
}

impl<'a> Fragment<'a> {
    pub fn encode(rows: &[u8], ops: &[Op<'_>], out: &mut Vec<u8>) {
        out.clear();
        out.put_sized(rows);
        if !ops.is_empty() {
            let start = out.len();
            out.resize(start + Table::encoded_len(ops), 0);
            Table::encode(ops, &mut out[start..]);
        }
    }

    /// Encodes a first fragment that has `rows` and no operations. Returns its table.
    pub fn encode_rows<'o>(rows: &[Row<'_>], out: &'o mut Vec<u8>) -> &'o [u8] {
        let table_bytes = Table::encoded_len(rows);
        out.clear();
        out.put_u32(table_bytes as u32);
        let start = out.len();
        out.resize(start + table_bytes, 0);
        Table::encode(rows, &mut out[start..]);
        &out[start..]
    }

    /// Decodes the fragment at `index` of a leaf that covers `range` and has nothing after `through`.
    pub fn decode(
        bytes: &'a [u8],
        index: usize,
        range: KeyRange<'a>,
        through: SequenceNumber,
    ) -> Option<Self> {
        let mut fields = Decoder::new(bytes);
        let rows = fields.sized()?;
        if index == 0 {
            Table::check(rows, range, Ordering::is_lt)?;
        }
        let run = if fields.is_empty() {
            Run::EMPTY
        } else {
            Run::check(fields.rest(), range)?
        };
        let is_sound =
            (index == 0 || rows.is_empty()) && run.ops().all(|op| op.sequence <= through);
        is_sound.then_some(Self { rows, run })
    }
}
