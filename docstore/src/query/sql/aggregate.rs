//! `COUNT`, `SUM`, `MIN`, `MAX` and `AVG`, in a form whose parts can be merged.

use serde_json::Value;

use crate::document::number::{self, Numeric};
use crate::document::order::{Ordered, Type};
use crate::document::{memory_bytes, order};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Aggregate {
    Count,
    Sum,
    Min,
    Max,
    Average,
}

/// An aggregate's partial result over some rows. Rows whose value is undefined are skipped.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Subtotal {
    count: u64,
    /// Whole numbers are summed apart, so that their sum is exact in any order.
    wholes: i128,
    fractions: Sum,
    /// With its document's ordinal. Equal numbers can be written differently, and the first one counts.
    extreme: Option<(Ordered, u64)>,
    /// Whether a value of an unsupported type has been seen, which makes the result undefined.
    spoilt: bool,
}

impl Subtotal {
    pub fn memory_bytes(&self) -> usize {
        let extreme = self.extreme.as_ref();
        size_of::<Self>() + extreme.map_or(0, |(extreme, _)| memory_bytes(&extreme.0))
    }
}

/// A compensated sum: it tracks the rounding error, so that the order of the terms rarely affects
/// the result.
#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
struct Sum {
    rounded: f64,
    lost: f64,
}

impl Sum {
    fn add(&mut self, term: f64) {
        let rounded = self.rounded + term;
        let taken = rounded - self.rounded;
        self.lost += (self.rounded - (rounded - taken)) + (term - taken);
        self.rounded = rounded;
    }
}

impl Aggregate {
    pub fn named(name: &str) -> Option<Self> {
        let all = [
            ("COUNT", Self::Count),
            ("SUM", Self::Sum),
            ("MIN", Self::Min),
            ("MAX", Self::Max),
            ("AVG", Self::Average),
        ];
        all.into_iter()
            .find_map(|(known, aggregate)| known.eq_ignore_ascii_case(name).then_some(aggregate))
    }

    /// Adds `rows` rows that have `value`, of which the first is in the document with this `ordinal`.
    pub fn add(self, subtotal: &mut Subtotal, value: &Value, rows: u64, ordinal: u64) {
        subtotal.count += rows;
        match (self, Numeric::of(value)) {
            _ if rows == 0 => {}
            (Self::Count, _) => {}
            (Self::Min | Self::Max, _) if Type::of(value).is_scalar() => {
                self.update_extreme(subtotal, value, ordinal)
            }
            (Self::Sum | Self::Average, Some(Numeric::Whole(whole))) => {
                subtotal.wholes += whole * i128::from(rows)
            }
            (Self::Sum | Self::Average, Some(Numeric::Float(float))) => {
                subtotal.fractions.add(float * rows as f64)
            }
            _ => subtotal.spoilt = true,
        }
    }

    fn update_extreme(self, subtotal: &mut Subtotal, value: &Value, ordinal: u64) {
        let wins = |(Ordered(extreme), first): &(Ordered, u64)| {
            let order = match self {
                Self::Min => order::total(value, extreme),
                _ => order::total(extreme, value),
            };
            order.then(ordinal.cmp(first)).is_lt()
        };
        if subtotal.extreme.as_ref().is_none_or(wins) {
            subtotal.extreme = Some((Ordered(value.clone()), ordinal));
        }
    }

    pub fn merge(self, subtotal: &mut Subtotal, other: &Subtotal) {
        subtotal.count += other.count;
        subtotal.wholes += other.wholes;
        subtotal.fractions.add(other.fractions.rounded);
        subtotal.fractions.lost += other.fractions.lost;
        subtotal.spoilt |= other.spoilt;
        if let Some((Ordered(value), ordinal)) = &other.extreme {
            self.update_extreme(subtotal, value, *ordinal);
        }
    }

    pub fn finish(self, subtotal: Subtotal) -> Option<Value> {
        let fractions = subtotal.fractions.rounded + subtotal.fractions.lost;
        let sum = subtotal.wholes as f64 + fractions;
        match self {
            _ if subtotal.spoilt => None,
            Self::Count => Some(subtotal.count.into()),
            Self::Min | Self::Max => subtotal.extreme.map(|(extreme, _)| extreme.0),
            Self::Sum if fractions == 0.0 => Numeric::Whole(subtotal.wholes).into_value(),
            Self::Sum => number::float(sum),
            Self::Average => number::float(sum / subtotal.count as f64),
        }
    }
}
