//! `GROUP BY` and aggregates. A query that has aggregates and no `GROUP BY` has one group, with no keys.
//!
//! A finished group is an object of its keys and its aggregates, and is bound to a variable. The parser
//! rewrites the query's results to read that variable.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::aggregate::{Aggregate, Subtotal};
use super::eval::Scope;
use super::expr::{Expr, Slot, Step};
use super::statement::SortKey;
use crate::document::order::Ordered;
use crate::document::{memory_bytes, sort_key};

const FIRST_ORDINAL: &str = "first";

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Grouping {
    /// The groups come out in the order of these.
    pub keys: Vec<SortKey>,
    /// Each aggregate with its argument.
    pub aggregates: Vec<(Aggregate, Expr)>,
    pub slot: Slot,
    /// Whether the query reads [`Self::first_ordinal`].
    pub needs_first_ordinal: bool,
}

/// A group, as far as some of its rows show.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Group {
    /// The least ordinal of its documents. Equal arrays and objects can be written differently, and
    /// `keys` are as that document has them.
    first_ordinal: u64,
    keys: Vec<Option<Ordered>>,
    subtotals: Vec<Subtotal>,
}

impl Group {
    pub fn memory_bytes(&self) -> usize {
        let keys = self.keys.iter().flatten().map(|key| memory_bytes(&key.0));
        let subtotals = self.subtotals.iter().map(Subtotal::memory_bytes);
        size_of::<Self>() + keys.chain(subtotals).sum::<usize>()
    }

    pub fn encode(&self) -> Vec<u8> {
        postcard::to_stdvec(self).expect("a group is plain data")
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        postcard::from_bytes(bytes).ok()
    }
}

fn key_name(at: usize) -> String {
    format!("k{at}")
}

fn aggregate_name(at: usize) -> String {
    format!("a{at}")
}

impl Grouping {
    /// The result of the aggregate at this position, in the group that is bound to `slot`.
    pub fn aggregate(slot: Slot, at: usize) -> Expr {
        Expr::Variable(slot, vec![Step::Name(aggregate_name(at))])
    }

    pub fn first_ordinal(&self) -> Expr {
        Expr::Variable(self.slot, vec![Step::Name(FIRST_ORDINAL.to_owned())])
    }

    /// Makes `expr` read the group's keys, wherever it has a key's expression or a path within one.
    pub fn read_keys_in(&self, expr: &mut Expr) {
        expr.replace(&|expr| {
            self.keys.iter().enumerate().find_map(|(at, key)| {
                let within = match (expr, &key.expr) {
                    (Expr::Path(steps), Expr::Path(start)) => steps.strip_prefix(&start[..])?,
                    (Expr::Variable(a, steps), Expr::Variable(b, start)) if a == b => {
                        steps.strip_prefix(&start[..])?
                    }
                    _ => (*expr == key.expr).then_some(&[][..])?,
                };
                Some(Expr::Variable(
                    self.slot,
                    [&[Step::Name(key_name(at))], within].concat(),
                ))
            })
        });
    }

    /// A group with these `keys`, and no rows yet.
    pub fn start(&self, keys: impl Iterator<Item = Option<Value>>, first_ordinal: u64) -> Group {
        let canonical = |mut key| {
            sort_key::canonical(&mut key);
            Ordered(key)
        };
        Group {
            first_ordinal,
            keys: keys.map(|key| key.map(canonical)).collect(),
            subtotals: vec![Subtotal::default(); self.aggregates.len()],
        }
    }

    /// The group of the row in `scope`, with no rows yet.
    pub fn start_for(&self, scope: &Scope<'_>) -> Group {
        let keys = self
            .keys
            .iter()
            .map(|key| scope.value(&key.expr).map(Cow::into_owned));
        let ordinal = scope.document.map_or(0, |document| document.stamp.ordinal);
        scope.meter.temporarily(|| self.start(keys, ordinal))
    }

    /// Adds `count` rows that are like the one in `scope`.
    pub fn add(&self, group: &mut Group, scope: &Scope<'_>, count: u64) {
        let ordinal = scope.document.map_or(0, |document| document.stamp.ordinal);
        if scope.document.is_some() && ordinal < group.first_ordinal {
            self.merge(group, self.start_for(scope));
        }
        for ((aggregate, argument), subtotal) in self.aggregates.iter().zip(&mut group.subtotals) {
            scope.meter.temporarily(|| {
                if let Some(value) = scope.value(argument) {
                    aggregate.add(subtotal, &value, count, ordinal);
                }
            });
        }
    }

    pub fn merge(&self, group: &mut Group, other: Group) {
        let pairs = group.subtotals.iter_mut().zip(&other.subtotals);
        for ((aggregate, _), (total, part)) in self.aggregates.iter().zip(pairs) {
            aggregate.merge(total, part);
        }
        if other.first_ordinal < group.first_ordinal {
            (group.first_ordinal, group.keys) = (other.first_ordinal, other.keys);
        }
    }

    /// The value of the group's variable.
    pub fn finish(&self, group: Group) -> Value {
        let mut fields = Map::new();
        for (at, key) in group.keys.into_iter().enumerate() {
            fields.extend(key.map(|key| (key_name(at), key.0)));
        }
        for (at, ((aggregate, _), total)) in self.aggregates.iter().zip(group.subtotals).enumerate()
        {
            fields.extend(
                aggregate
                    .finish(total)
                    .map(|total| (aggregate_name(at), total)),
            );
        }
        if self.needs_first_ordinal {
            fields.insert(FIRST_ORDINAL.to_owned(), group.first_ordinal.into());
        }
        fields.into()
    }
}
