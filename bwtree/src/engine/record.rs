//! The payloads of the records in the write-ahead log.
//!
//! A batch is a series of writes: kind (u8), keyspace (u32), key length (u16), value length (u32),
//! key, value. A record that starts with `DEFINE` instead holds a keyspace's [`Definition`]. If it commits a
//! bulk load, one more byte follows.

use chainleaf_lss::SequenceNumber;
use chainleaf_lss::codec::{Decoder, Encoder};

use super::catalog::Definition;
use crate::page::{Op, OpKind};
use crate::tree::{LaterRangeTombstones, Space, SpaceId, Write};
use crate::{FENCE_BYTES_MAX, KEY_BYTES_MAX};

const DEFINE: u8 = 4;
const WRITE_HEADER_BYTES: usize = 11;
/// A batch is sorted and installed a piece at a time, which bounds the memory that this takes.
const PIECE_BYTES_MAX: usize = 2 << 20;

/// The payload of a batch, in pieces of whole writes. Each can be freed once it is installed.
#[derive(Clone, Debug, Default)]
pub(crate) struct Record {
    pub(super) earlier: Vec<Vec<u8>>,
    pub(super) last: Vec<u8>,
    bytes: usize,
}

impl Record {
    #[inline]
    pub fn push(&mut self, space: SpaceId, op: Op<'_>) {
        let bytes = WRITE_HEADER_BYTES + op.key.len() + op.value.len();
        if self.last.len() + bytes > PIECE_BYTES_MAX && !self.last.is_empty() {
            let next = Vec::with_capacity(bytes.max(PIECE_BYTES_MAX));
            let mut full = std::mem::replace(&mut self.last, next);
            if full.len() < PIECE_BYTES_MAX / 8 * 7 {
                full.shrink_to_fit();
            }
            self.earlier.push(full);
        }
        encode_write(&mut self.last, space, op);
        self.bytes += bytes;
    }

    pub fn len(&self) -> usize {
        self.bytes
    }
}

#[inline]
pub(crate) fn encode_write(out: &mut Vec<u8>, space: SpaceId, op: Op<'_>) {
    out.reserve(WRITE_HEADER_BYTES + op.key.len() + op.value.len());
    out.push(op.kind as u8);
    out.put_u32(space.0);
    out.put_u16(op.key.len() as u16);
    out.put_u32(op.value.len() as u32);
    out.extend_from_slice(op.key);
    out.extend_from_slice(op.value);
}

/// Takes one write off the front of `fields`.
#[inline]
pub(super) fn decode_write<'a>(fields: &mut Decoder<'a>) -> Option<(SpaceId, Op<'a>)> {
    let kind = OpKind::from_low_bits(fields.u8().filter(|&kind| kind < DEFINE)?);
    let space = SpaceId(fields.u32()?);
    let (key_len, value_len) = (fields.u16()?.into(), fields.u32()? as usize);
    let op = Op {
        sequence: SequenceNumber::ZERO,
        kind,
        key: fields.bytes(key_len)?,
        value: fields.bytes(value_len)?,
    };
    let is_sound =
        key_len <= KEY_BYTES_MAX && (kind != OpKind::DeleteRange || value_len <= FENCE_BYTES_MAX);
    is_sound.then_some((space, op))
}

/// The writes of one piece of a batch, ready to install. `find` gives each one's keyspace.
pub(super) fn decode_piece<'a>(
    piece: &'a [u8],
    find: impl Fn(SpaceId) -> Option<&'a Space>,
    later: &mut LaterRangeTombstones,
) -> Option<Vec<Write<'a>>> {
    let (mut fields, mut writes) = (Decoder::new(piece), Vec::<Write>::new());
    while !fields.is_empty() {
        let (id, op) = decode_write(&mut fields)?;
        let same = writes
            .last()
            .map(|write| write.space)
            .filter(|space| space.id == id);
        let space = same.or_else(|| find(id))?;
        writes.push(Write { space, op });
    }
    Write::arrange(&mut writes, later);
    Some(writes)
}

/// Splits a batch that was read from the log into pieces. `visit` sees each write, and rejects the
/// batch by returning `None`.
pub(super) fn split_into_pieces(
    record: &[u8],
    mut visit: impl FnMut(SpaceId, Op<'_>) -> Option<()>,
) -> Option<Vec<&[u8]>> {
    let (mut fields, mut pieces, mut rest) = (Decoder::new(record), Vec::new(), record);
    while !fields.is_empty() {
        let (space, op) = decode_write(&mut fields)?;
        visit(space, op)?;
        let len = rest.len() - fields.rest().len();
        if len >= PIECE_BYTES_MAX || fields.is_empty() {
            pieces.push(rest.split_off(..len)?);
        }
    }
    Some(pieces)
}

pub(super) fn encode_definition(definition: &Definition) -> Vec<u8> {
    let mut record = vec![DEFINE];
    definition.encode(&mut record);
    record
}

pub(super) fn encode_load(definition: &Definition) -> Vec<u8> {
    let mut record = encode_definition(definition);
    record.push(1);
    record
}

/// The definition in `record`, if it holds one, and whether it commits a bulk load.
pub(super) fn decode_definition(record: &[u8]) -> Option<(Definition, bool)> {
    let mut fields = Decoder::new(record.strip_prefix(&[DEFINE])?);
    Some((Definition::decode(&mut fields)?, !fields.is_empty()))
}
