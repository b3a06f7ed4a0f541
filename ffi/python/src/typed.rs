//! Converts Python's and numpy's dates, decimals and other typed values to the same JSON as an
//! import does.

use chainleaf_types::{self as types, Zone};
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::PyType;
use serde_json::Value;

use crate::errors::invalid;

const SECOND: i128 = 1_000_000_000;
/// What `toordinal` gives for the first day of 1970.
const EPOCH_ORDINAL: i64 = 719_163;
/// A decimal with a larger exponent would be written out with too many zeros.
const EXPONENT_MAX: u64 = 1000;

macro_rules! is_instance {
    ($object:expr, $module:literal, $name:literal) => {{
        static TYPE: PyOnceLock<Py<PyType>> = PyOnceLock::new();
        $object.is_instance(TYPE.import($object.py(), $module, $name)?)?
    }};
}

/// The sum of these attributes, each times its unit. Only pandas' subclasses have nanoseconds.
fn total(object: &Bound<'_, PyAny>, parts: &[(&str, i128)]) -> PyResult<i128> {
    parts.iter().try_fold(0, |sum, &(name, unit)| {
        let count = object
            .getattr_opt(name)?
            .map_or(Ok(0), |count| count.extract::<i64>())?;
        Ok(sum + unit * i128::from(count))
    })
}

fn clock(object: &Bound<'_, PyAny>) -> PyResult<i128> {
    total(
        object,
        &[
            ("hour", 3600 * SECOND),
            ("minute", 60 * SECOND),
            ("second", SECOND),
            ("microsecond", 1000),
            ("nanosecond", 1),
        ],
    )
}

fn length(delta: &Bound<'_, PyAny>) -> PyResult<i128> {
    total(
        delta,
        &[
            ("days", 86_400 * SECOND),
            ("seconds", SECOND),
            ("microseconds", 1000),
            ("nanoseconds", 1),
        ],
    )
}

fn days(date: &Bound<'_, PyAny>) -> PyResult<i64> {
    Ok(date.call_method0("toordinal")?.extract::<i64>()? - EPOCH_ORDINAL)
}

fn timestamp(object: &Bound<'_, PyAny>) -> PyResult<Value> {
    let (shown, offset) = (
        i128::from(days(object)?) * 86_400 * SECOND + clock(object)?,
        object.call_method0("utcoffset")?,
    );
    let value = match offset.is_none() {
        true => types::timestamp(shown, Zone::Unknown),
        false => types::timestamp(shown - length(&offset)?, Zone::Utc),
    };
    value.map_err(invalid)
}

fn decimal(object: &Bound<'_, PyAny>) -> PyResult<Value> {
    if !object.call_method0("is_finite")?.is_truthy()?
        || object
            .call_method0("adjusted")?
            .extract::<i64>()?
            .unsigned_abs()
            > EXPONENT_MAX
    {
        return Err(invalid(format_args!("JSON has no {object}")));
    }
    Ok(types::decimal(
        &object
            .call_method1("__format__", ("f",))?
            .extract::<String>()?,
    ))
}

/// Converts a `datetime64` or a `timedelta64`. `dtype` is its type's name, which includes the unit.
fn numpy_time(object: &Bound<'_, PyAny>, dtype: &str) -> PyResult<Value> {
    let count =
        |object: &Bound<'_, PyAny>| object.call_method1("astype", ("int64",))?.extract::<i64>();
    if count(object)? == i64::MIN {
        return Ok(Value::Null);
    }
    let (kind, unit) = dtype
        .trim_end_matches(']')
        .split_once('[')
        .unwrap_or_default();
    let unit = match unit {
        "Y" | "M" | "W" | "D" if kind == "datetime64" => {
            return types::date(count(&object.call_method1("astype", ("datetime64[D]",))?)?)
                .map_err(invalid);
        }
        "W" => 7 * 86_400 * SECOND,
        "D" => 86_400 * SECOND,
        "h" => 3600 * SECOND,
        "m" => 60 * SECOND,
        "s" => SECOND,
        "ms" => 1_000_000,
        "us" => 1000,
        "ns" => 1,
        _ => return Err(invalid(format_args!("JSON has no {dtype}"))),
    };
    let nanoseconds = unit * i128::from(count(object)?);
    match kind {
        "datetime64" => types::timestamp(nanoseconds, Zone::Unknown).map_err(invalid),
        _ => Ok(types::duration(nanoseconds)),
    }
}

/// The name of the type of a numpy array or scalar.
pub fn dtype(object: &Bound<'_, PyAny>) -> Option<String> {
    object
        .getattr("dtype")
        .and_then(|dtype| dtype.getattr("name")?.extract())
        .ok()
}

pub fn is_numpy_time(dtype: &str) -> bool {
    dtype.starts_with("datetime64") || dtype.starts_with("timedelta64")
}

/// If `dtype` is a 16-bit or 32-bit float, replaces each number in `value` with the shortest
/// decimal that parses back to the same float.
pub fn shorten(value: &mut Value, dtype: &str) {
    match (&mut *value, dtype) {
        (Value::Array(items), "float16" | "float32") => {
            items.iter_mut().for_each(|item| shorten(item, dtype))
        }
        (Value::Number(number), "float32") if let Some(wide) = number.as_f64() => {
            *value = types::float32(wide as f32)
        }
        (Value::Number(number), "float16") if let Some(wide) = number.as_f64() => {
            *value = types::float16(half::f16::from_f64(wide))
        }
        _ => {}
    }
}

/// Converts a date, a decimal or another typed scalar. Returns `None` for any other type.
pub fn scalar(object: &Bound<'_, PyAny>) -> PyResult<Option<Value>> {
    Ok(Some(
        if ["NaTType", "NAType"].contains(&object.get_type().name()?.to_str()?) {
            Value::Null
        } else if is_instance!(object, "datetime", "datetime") {
            timestamp(object)?
        } else if is_instance!(object, "datetime", "date") {
            types::date(days(object)?).map_err(invalid)?
        } else if is_instance!(object, "datetime", "time") {
            if !object.getattr("tzinfo")?.is_none() {
                return Err(invalid(
                    "a time of day with a zone has no form that sorts; give a datetime",
                ));
            }
            types::time_of_day(clock(object)?).map_err(invalid)?
        } else if is_instance!(object, "datetime", "timedelta") {
            types::duration(length(object)?)
        } else if is_instance!(object, "decimal", "Decimal") {
            decimal(object)?
        } else if is_instance!(object, "uuid", "UUID") {
            types::uuid(object.getattr("int")?.extract::<u128>()?.to_be_bytes())
        } else if let Some(dtype) = dtype(object).filter(|dtype| is_numpy_time(dtype))
            && object.len().is_err()
        {
            numpy_time(object, &dtype)?
        } else {
            return Ok(None);
        },
    ))
}
