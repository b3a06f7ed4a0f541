//! `COUNT`, `SUM`, `MIN`, `MAX` and `AVG`, in a form whose parts can be merged.

use serde_json::Value;

use super::functions::numbers;
use super::functions::numbers::Numeric;
use crate::document::order;
use crate::document::order::{Ordered, Type};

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
    extreme: Option<Ordered>,
    /// Whether a value of an unsupported type has been seen, which makes the result undefined.
    spoilt: bool,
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

    /// Adds `rows` rows that have `value`.
    pub fn add(self, subtotal: &mut Subtotal, value: &Value, rows: u64) {
        subtotal.count += rows;
        match (self, Numeric::of(value)) {
            _ if rows == 0 => {}
            (Self::Count, _) => {}
            (Self::Min | Self::Max, _) if Type::of(value).is_scalar() => {
                self.update_extreme(subtotal, value)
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

    fn update_extreme(self, subtotal: &mut Subtotal, value: &Value) {
        let wins = |Ordered(extreme): &Ordered| match self {
            Self::Min => order::total(value, extreme).is_lt(),
            _ => order::total(value, extreme).is_gt(),
        };
        if subtotal.extreme.as_ref().is_none_or(wins) {
            subtotal.extreme = Some(Ordered(value.clone()));
        }
    }

    pub fn merge(self, subtotal: &mut Subtotal, other: &Subtotal) {
        subtotal.count += other.count;
        subtotal.wholes += other.wholes;
        subtotal.fractions.add(other.fractions.rounded);
        subtotal.fractions.lost += other.fractions.lost;
        subtotal.spoilt |= other.spoilt;
        other
            .extreme
            .iter()
            .for_each(|Ordered(value)| self.update_extreme(subtotal, value));
    }

    pub fn finish(self, subtotal: Subtotal) -> Option<Value> {
        let fractions = subtotal.fractions.rounded + subtotal.fractions.lost;
        let sum = subtotal.wholes as f64 + fractions;
        match self {
            _ if subtotal.spoilt => None,
            Self::Count => Some(subtotal.count.into()),
            Self::Min | Self::Max => subtotal.extreme.map(|extreme| extreme.0),
            Self::Sum if fractions == 0.0 => Numeric::Whole(subtotal.wholes).into_value(),
            Self::Sum => numbers::float(sum),
            Self::Average => numbers::float(sum / subtotal.count as f64),
        }
    }
}
