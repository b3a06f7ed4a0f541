//! The catalog of keyspaces, and the merge operators that are registered for them.
//!
//! 1. `ids_by_name` has exactly the members that are not dropped, so no lookup by name scans the
//!    catalog.
//! 2. A member whose definition names a registered operator has that operator, even if nobody has
//!    opened it. Without one, a compaction would have to keep its merge operands as they are.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use chainleaf_lss::SequenceNumber;
use chainleaf_lss::codec::{Decoder, Encoder};

use crate::options::in_range;
use crate::tree::{Settings, Space, SpaceId, StoredFeatures};
use crate::{
    Append, CachePriority, Compression, Counter, Error, KEY_BYTES_MAX, KeyspaceOptions,
    MergeOperator, Result, SetUnion, work,
};

/// The flags of a definition. Format 1 has only the first.
const IS_DROPPED: u8 = 1;
const HAS_FEATURES: u8 = 2;

/// A keyspace's definition, as the write-ahead log and the checkpoint store it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Definition {
    pub id: SpaceId,
    pub name: String,
    pub operator: Option<String>,
    pub settings: Settings,
    pub features: StoredFeatures,
    /// A dropped keyspace is empty and cannot be found by name. It stays in the catalog until a
    /// checkpoint finds that no handle refers to it, since a snapshot may still read it through a
    /// handle. A keyspace that is being [bulk loaded](super::bulk_load) counts as dropped too.
    pub dropped: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Member {
    pub definition: Definition,
    pub space: Arc<Space>,
    /// The log record that holds `definition`, or zero if it was read from a checkpoint.
    pub defined_at: SequenceNumber,
}

pub(super) struct Catalog {
    /// Only the catalog's own methods add and remove members (1).
    pub members: BTreeMap<SpaceId, Member>,
    pub next_id: u32,
    /// The sequence number of the latest drop of a keyspace, or zero if there has been none since
    /// the open.
    pub last_drop: SequenceNumber,
    ids_by_name: BTreeMap<String, SpaceId>,
    operators: Vec<Arc<dyn MergeOperator>>,
}

impl Catalog {
    /// An empty catalog, in which the built-in merge operators are registered.
    pub fn new(next_id: u32) -> Self {
        Self {
            members: BTreeMap::new(),
            next_id,
            last_drop: SequenceNumber::ZERO,
            ids_by_name: BTreeMap::new(),
            operators: vec![Arc::new(Append), Arc::new(Counter), Arc::new(SetUnion)],
        }
    }

    /// The id for a new keyspace.
    pub fn unused_id(&self) -> Result<SpaceId> {
        let made = u64::from(self.next_id) + 1;
        in_range(
            "the count of keyspaces ever made",
            made,
            1..=u32::MAX.into(),
        )?;
        Ok(SpaceId(self.next_id))
    }

    pub fn named(&self, name: &str) -> Option<&Member> {
        work::tick(1);
        self.members.get(self.ids_by_name.get(name)?)
    }

    /// The names that start with `prefix`, sorted.
    pub fn names_with_prefix(&self, prefix: &str) -> Vec<String> {
        self.ids_by_name
            .range::<str, _>((Bound::Included(prefix), Bound::Unbounded))
            .map(|(name, _)| name)
            .take_while(|name| name.starts_with(prefix))
            .cloned()
            .collect()
    }

    /// Adds a keyspace, or replaces its definition.
    pub fn insert(
        &mut self,
        definition: Definition,
        space: Arc<Space>,
        defined_at: SequenceNumber,
    ) {
        let id = definition.id;
        if let Some(replaced) = self.members.get(&id)
            && !replaced.definition.dropped
        {
            self.ids_by_name.remove(&replaced.definition.name);
        }
        if definition.dropped {
            self.last_drop = self.last_drop.max(defined_at);
        } else {
            self.ids_by_name.insert(definition.name.clone(), id);
        }
        space.features.configure(definition.features);
        let member = Member {
            definition,
            space,
            defined_at,
        };
        for operator in &self.operators {
            member.offer(operator);
        }
        self.members.insert(id, member);
        self.next_id = self.next_id.max(id.0.saturating_add(1));
    }

    /// Removes the dropped keyspaces that only the catalog refers to, and returns their ids.
    pub fn remove_dropped(&mut self) -> BTreeSet<SpaceId> {
        work::tick(self.members.len());
        self.members
            .extract_if(.., |_, member| {
                member.definition.dropped && Arc::get_mut(&mut member.space).is_some()
            })
            .map(|(id, _)| id)
            .collect()
    }

    pub fn operators(&self) -> &[Arc<dyn MergeOperator>] {
        &self.operators
    }

    /// Gives `operator` to every keyspace that names it, now or later. The first operator to be
    /// registered under a name stays.
    pub fn register(&mut self, operator: &Arc<dyn MergeOperator>) {
        let has_same_name = |known: &Arc<dyn MergeOperator>| known.name() == operator.name();
        if self.operators.iter().any(has_same_name) {
            return;
        }
        for member in self.members.values() {
            member.offer(operator);
        }
        self.operators.push(operator.clone());
    }
}

impl std::fmt::Debug for Catalog {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_struct("Catalog")
            .field("members", &self.members)
            .field("next_id", &self.next_id)
            .finish_non_exhaustive()
    }
}

impl Member {
    /// Gives the keyspace `operator`, if its definition names that operator and it has none yet.
    fn offer(&self, operator: &Arc<dyn MergeOperator>) {
        work::tick(1);
        if self.definition.operator.as_deref() == Some(operator.name()) {
            self.space.operator.get_or_init(|| operator.clone());
        }
    }
}

impl Definition {
    /// The definition that `options` give to the keyspace `name`, which has the `stored` definition
    /// unless it is new.
    pub fn new(
        id: SpaceId,
        name: &str,
        options: &KeyspaceOptions,
        stored: Option<&Self>,
    ) -> Result<Self> {
        let operator = options.operator.as_ref().map(|operator| operator.name());
        let bytes = name.len().max(operator.map_or(0, str::len));
        if bytes > KEY_BYTES_MAX {
            return Err(Error::KeyTooLarge { bytes });
        }
        let definition = Self {
            id,
            name: name.to_owned(),
            operator: operator.map(str::to_owned),
            settings: options.settings(stored.map(|stored| stored.settings))?,
            features: options.features(stored.map(|stored| stored.features))?,
            dropped: false,
        };
        definition.check_can_replace(stored).map(|()| definition)
    }

    /// Fails unless a keyspace that has the `stored` definition, or is new, can be given this one.
    pub fn check_can_replace(&self, stored: Option<&Self>) -> Result<()> {
        if let Some(required) = stored.and_then(|stored| stored.operator.clone())
            && self.operator.as_ref() != Some(&required)
        {
            return Err(Error::WrongMergeOperator {
                keyspace: self.name.clone(),
                required,
            });
        }
        let reason = match self.expires() {
            true if self.operator.is_some() => "it has a merge operator",
            _ if stored.is_some_and(|stored| stored.expires() != self.expires()) => {
                "a keyspace must be given a time to live when it is created"
            }
            _ => return self.check_codecs(),
        };
        Err(Error::CannotExpire {
            keyspace: self.name.clone(),
            reason,
        })
    }

    /// Fails if this build could not read all of the keyspace's pages. They would look damaged.
    pub fn check_codecs(&self) -> Result<()> {
        let used =
            (Compression::ALL.into_iter()).filter(|codec| self.features.codecs & codec.bit() != 0);
        match used.filter_map(Compression::missing_feature).next() {
            None => Ok(()),
            Some(feature) => Err(Error::MissingCodec {
                keyspace: self.name.clone(),
                feature,
            }),
        }
    }

    pub fn expires(&self) -> bool {
        self.features.time_to_live_ms.is_some()
    }

    pub fn needs_format_2(&self) -> bool {
        self.features != StoredFeatures::default()
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_u32(self.id.0);
        out.put_sized(self.name.as_bytes());
        let flags = (u8::from(self.dropped) * IS_DROPPED)
            | (u8::from(self.needs_format_2()) * HAS_FEATURES);
        out.extend([flags, u8::from(self.operator.is_some())]);
        out.put_sized(self.operator.as_deref().unwrap_or_default().as_bytes());
        out.put_u32(self.settings.page_bytes);
        out.put_u32(self.settings.chain_length_max);
        out.extend([
            self.settings.heat,
            self.settings.hint_bits.unwrap_or(u8::MAX),
        ]);
        if self.needs_format_2() {
            out.extend([self.features.compression as u8, self.features.codecs]);
            out.put_u64(self.features.time_to_live_ms.unwrap_or(0));
        }
    }

    pub fn decode(fields: &mut Decoder<'_>) -> Option<Self> {
        let text = |fields: &mut Decoder| String::from_utf8(fields.sized()?.to_vec()).ok();
        let (id, name) = (SpaceId(fields.u32()?), text(fields)?);
        let (flags, has_operator) = (fields.u8()?, fields.u8()? != 0);
        let operator = has_operator.then_some(text(fields)?);
        let settings = Settings {
            page_bytes: fields.u32()?,
            chain_length_max: fields.u32()?,
            heat: fields.u8()?.min(CachePriority::High.heat()),
            hint_bits: Some(fields.u8()?).filter(|&bits| bits < 32),
        };
        let settings = KeyspaceOptions::new().settings(Some(settings)).ok()?;
        let features = match flags & HAS_FEATURES {
            0 => StoredFeatures::default(),
            _ => StoredFeatures {
                compression: Compression::from_code(fields.u8()?)?,
                codecs: fields.u8()?,
                time_to_live_ms: Some(fields.u64()?).filter(|&time| time > 0),
            },
        };
        Some(Self {
            id,
            name,
            operator,
            settings,
            features,
            dropped: flags & IS_DROPPED != 0,
        })
    }
}
