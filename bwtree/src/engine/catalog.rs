//! The list of keyspaces.

use std::collections::BTreeMap;
use std::sync::Arc;

use chainleaf_lss::codec::{Decoder, Encoder};

use crate::tree::{Settings, Space, SpaceId};
use crate::{CachePriority, KeyspaceOptions};

/// What the log and the checkpoint say of a keyspace.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Definition {
    pub id: SpaceId,
    pub name: String,
    pub operator: Option<String>,
    pub settings: Settings,
    /// A dropped keyspace is empty and has no name, but stays until the database is next opened,
    /// since handles and snapshots may still refer to it.
    pub dropped: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Member {
    pub definition: Definition,
    pub space: Arc<Space>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Catalog {
    pub members: BTreeMap<SpaceId, Member>,
    pub next_id: u32,
}

impl Catalog {
    pub fn live(&self) -> impl Iterator<Item = &Member> {
        self.members
            .values()
            .filter(|member| !member.definition.dropped)
    }

    pub fn named(&self, name: &str) -> Option<&Member> {
        self.live().find(|member| member.definition.name == name)
    }
}

impl Definition {
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_u32(self.id.0);
        out.put_sized(self.name.as_bytes());
        out.extend([u8::from(self.dropped), u8::from(self.operator.is_some())]);
        out.put_sized(self.operator.as_deref().unwrap_or_default().as_bytes());
        out.put_u32(self.settings.page_bytes);
        out.put_u32(self.settings.chain_length_max);
        out.extend([
            self.settings.heat,
            self.settings.hint_bits.unwrap_or(u8::MAX),
        ]);
    }

    pub fn decode(fields: &mut Decoder<'_>) -> Option<Self> {
        let text = |fields: &mut Decoder| String::from_utf8(fields.sized()?.to_vec()).ok();
        let (id, name) = (SpaceId(fields.u32()?), text(fields)?);
        let (dropped, has_operator) = (fields.u8()? != 0, fields.u8()? != 0);
        let operator = has_operator.then_some(text(fields)?);
        let settings = Settings {
            page_bytes: fields.u32()?,
            chain_length_max: fields.u32()?,
            heat: fields.u8()?.min(CachePriority::High.heat()),
            hint_bits: Some(fields.u8()?).filter(|&bits| bits < 32),
        };
        let settings = KeyspaceOptions::new().settings(Some(settings)).ok()?;
        Some(Self {
            id,
            name,
            operator,
            settings,
            dropped,
        })
    }
}
