//! The payloads of log records.
//!
//! A batch is a series of writes: kind (u8), keyspace (u32), key length (u16), value length (u32),
//! key, value. A record that starts with `DEFINE` instead holds a keyspace's [`Definition`].

use chainleaf_lss::SequenceNumber;
use chainleaf_lss::codec::{Decoder, Encoder};

use super::catalog::Definition;
use crate::page::{Op, OpKind};
use crate::tree::{Space, SpaceId, Write};
use crate::{FENCE_BYTES_MAX, KEY_BYTES_MAX};

const DEFINE: u8 = 4;

#[inline]
pub(crate) fn encode_write(out: &mut Vec<u8>, space: SpaceId, op: Op<'_>) {
    out.reserve(11 + op.key.len() + op.value.len());
    out.push(op.kind as u8);
    out.put_u32(space.0);
    out.put_u16(op.key.len() as u16);
    out.put_u32(op.value.len() as u32);
    out.extend_from_slice(op.key);
    out.extend_from_slice(op.value);
}

/// The writes of a batch, ready to install. `find` gives each one's keyspace.
pub(crate) fn decode_writes<'a>(
    record: &'a [u8],
    find: impl Fn(SpaceId) -> Option<&'a Space>,
) -> Option<Vec<Write<'a>>> {
    let (mut fields, mut writes) = (Decoder::new(record), Vec::new());
    while !fields.is_empty() {
        let kind = OpKind::from_low_bits(fields.u8().filter(|&kind| kind < DEFINE)?);
        let space = find(SpaceId(fields.u32()?))?;
        let (key_len, value_len) = (fields.u16()?.into(), fields.u32()? as usize);
        let (key, value) = (fields.bytes(key_len)?, fields.bytes(value_len)?);
        let op = Op {
            sequence: SequenceNumber::ZERO,
            kind,
            key,
            value,
        };
        if key_len > KEY_BYTES_MAX || (kind == OpKind::Erase && value_len > FENCE_BYTES_MAX) {
            return None;
        }
        writes.push(Write { space, op });
    }
    Write::arrange(&mut writes);
    Some(writes)
}

pub(super) fn encode_definition(definition: &Definition) -> Vec<u8> {
    let mut record = vec![DEFINE];
    definition.encode(&mut record);
    record
}

pub(super) fn decode_definition(record: &[u8]) -> Option<Definition> {
    Definition::decode(&mut Decoder::new(record.strip_prefix(&[DEFINE])?))
}
