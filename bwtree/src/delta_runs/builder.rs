//! Collects the operations of a new delta run, and writes it.

use chainleaf_lss::{Lane, SegmentWriter, SequenceNumber};

use super::{BlockIndex, DeltaRun, bloom};
use crate::page::{Op, OpKind, OwnedRange, Row, Table, shared_len, successor};

/// An operation, without its key and value.
struct Header {
    sequence: SequenceNumber,
    kind: OpKind,
    key_len: u16,
    value_len: u32,
}

#[derive(Default)]
pub(crate) struct RunBuilder {
    headers: Vec<Header>,
    /// Each operation's key and then its value.
    bytes: Vec<u8>,
}

impl RunBuilder {
    /// Adds `ops`, which are in the order of a run. Their keys come after all earlier ones.
    pub fn extend(&mut self, ops: &[Op<'_>]) {
        for op in ops {
            self.headers.push(Header {
                sequence: op.sequence,
                kind: op.kind,
                key_len: op.key.len() as u16,
                value_len: op.value.len() as u32,
            });
            self.bytes.extend_from_slice(op.key);
            self.bytes.extend_from_slice(op.value);
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.bytes.len() + self.headers.len() * size_of::<Op>()
    }

    /// By how much the operations may shrink their leaves, if rows there take `row_bytes` each. If that
    /// is not known, a deleted row counts as `page_bytes`.
    pub fn freed_bytes(&self, row_bytes: Option<usize>, page_bytes: usize) -> usize {
        let (mut hidden, mut added) = (0, 0);
        for header in &self.headers {
            match (header.kind, row_bytes) {
                (OpKind::Delete, _) => hidden += row_bytes.unwrap_or(page_bytes),
                (OpKind::Put, Some(row_bytes)) => {
                    hidden += row_bytes;
                    added += usize::from(header.key_len) + header.value_len as usize;
                }
                _ => {}
            }
        }
        // Rows vary, and have some overhead. So puts count only if they are far smaller than usual.
        hidden.saturating_sub(4 * added)
    }

    fn ops(&self) -> Vec<Op<'_>> {
        let mut rest = &self.bytes[..];
        let ops = self.headers.iter().map(|header| {
            let (key, after) = rest.split_at(header.key_len.into());
            let (value, after) = after.split_at(header.value_len as usize);
            rest = after;
            Op {
                sequence: header.sequence,
                kind: header.kind,
                key,
                value,
            }
        });
        ops.collect()
    }

    /// Writes the operations, of which there is at least one and none after `through`, in blocks of
    /// about `block_bytes`.
    pub fn write(
        &self,
        writer: &mut SegmentWriter,
        block_bytes: usize,
        through: SequenceNumber,
    ) -> chainleaf_lss::Result<(DeltaRun, BlockIndex)> {
        let ops = self.ops();
        let range = OwnedRange {
            low: ops[0].key.to_vec(),
            high: Some(successor(ops[ops.len() - 1].key)),
        };
        let (index, index_address, block_total) =
            writer.write_short_lived(Lane::Main, |append| {
                let (mut listings, mut page, mut total, mut start) = (Vec::new(), Vec::new(), 0, 0);
                while start < ops.len() {
                    let block = &ops[start..][..block_len(&ops[start..], block_bytes)];
                    page.resize(Table::encoded_len(block), 0);
                    Table::encode(block, &mut page);
                    let address = append(&page)?;
                    let mut listing = address.to_bytes().to_vec();
                    bloom::encode(block.iter().map(|op| op.key), &mut listing);
                    let low = match start.checked_sub(1) {
                        Some(before) => &block[0].key[..=shared_len(ops[before].key, block[0].key)],
                        None => block[0].key,
                    };
                    listings.push((low, listing));
                    (total, start) = (total + address.stored_bytes(), start + block.len());
                }
                let rows = listings.iter().map(|(low, listing)| Row {
                    key: (*low).into(),
                    value: listing,
                });
                let rows: Vec<Row> = rows.collect();
                let mut index = vec![0; Table::encoded_len(&rows)];
                Table::encode(&rows, &mut index);
                let address = append(&index)?;
                Ok((BlockIndex(index.into()), address, total))
            })?;
        let spare_address = writer.write_short_lived(Lane::Spare, |append| append(&index.0))?;
        let bytes = (block_total + index_address.stored_bytes()) as u32;
        let run = DeltaRun::new(
            range,
            through,
            writer.position(),
            [index_address, spare_address],
            bytes,
        );
        Ok((run, index))
    }
}

/// How many operations from the front of `ops` make a block. It never parts those on one key.
fn block_len(ops: &[Op<'_>], block_bytes: usize) -> usize {
    let (mut len, mut bytes) = (0, 0);
    for history in ops.chunk_by(|a, b| a.key == b.key) {
        bytes += history.iter().map(Table::weight).sum::<usize>();
        if len > 0 && bytes > block_bytes {
            break;
        }
        len += history.len();
    }
    len
}
