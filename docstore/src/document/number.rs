//! JSON numbers, as whole numbers where they can be.

use serde_json::{Number, Value};

/// Up to here, an `f64` can hold every whole number.
const EXACT_MAX: f64 = (1_u64 << f64::MANTISSA_DIGITS) as f64;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Numeric {
    Whole(i128),
    Float(f64),
}

impl Numeric {
    pub fn of(value: &Value) -> Option<Self> {
        let number = value.as_number()?;
        number
            .as_i128()
            .map(Self::Whole)
            .or_else(|| number.as_f64().map(Self::Float))
    }

    pub fn to_float(self) -> f64 {
        match self {
            Self::Whole(whole) => whole as f64,
            Self::Float(float) => float,
        }
    }

    pub fn into_value(self) -> Option<Value> {
        match self {
            Self::Whole(whole) if let Some(number) = Number::from_i128(whole) => {
                Some(number.into())
            }
            _ => float(self.to_float()),
        }
    }
}

/// A result, which is written without a point if it is whole.
pub(crate) fn float(float: f64) -> Option<Value> {
    match float.fract() == 0.0 && float.abs() <= EXACT_MAX {
        true => Some((float as i64).into()),
        false => Number::from_f64(float).map(Value::Number),
    }
}

/// The number that `value` is, if it is whole, however it is written.
pub(crate) fn whole(value: &Value) -> Option<i128> {
    match Numeric::of(value)? {
        Numeric::Whole(whole) => Some(whole),
        Numeric::Float(float) => {
            (float.fract() == 0.0 && float.abs() <= EXACT_MAX).then_some(float as i128)
        }
    }
}

pub(crate) fn combine(
    (a, b): (Numeric, Numeric),
    exact: fn(i128, i128) -> Option<i128>,
    rounded: fn(f64, f64) -> f64,
) -> Option<Value> {
    match (a, b) {
        (Numeric::Whole(a), Numeric::Whole(b)) if let Some(result) = exact(a, b) => {
            Numeric::Whole(result).into_value()
        }
        _ => float(rounded(a.to_float(), b.to_float())),
    }
}

/// `None` unless both are numbers and their sum is finite.
pub(crate) fn add(a: &Value, b: &Value) -> Option<Value> {
    combine(
        (Numeric::of(a)?, Numeric::of(b)?),
        i128::checked_add,
        |a, b| a + b,
    )
}
