//! Turns a cell of an Arrow array into JSON.

use arrow_array::cast::AsArray;
use arrow_array::types::*;
use arrow_array::{Array, downcast_dictionary_array};
use arrow_buffer::ArrowNativeType;
use arrow_schema::{DataType, Field, TimeUnit};
use serde_json::{Map, Value};

use crate::{Error, Zone};

/// The key of a field's metadata that names its extension type.
pub const EXTENSION_KEY: &str = "ARROW:extension:name";
/// The extension type of UUIDs.
pub const UUID_EXTENSION: &str = "arrow.uuid";

/// Converts cells, and remembers what a user should be told about them.
#[derive(Debug, Default)]
pub struct Converter {
    /// An infinity has become `null`.
    pub saw_infinity: bool,
    /// A decimal has become text, because no number has all its digits.
    pub saw_long_decimal: bool,
}

/// The steps from a cell to a vector within it. Its narrow floats are widened exactly instead of being
/// shortened, which is also much quicker.
type VectorAt<'a> = Option<&'a [String]>;

fn below<'a>(vector: VectorAt<'a>, is_step: impl Fn(&str) -> bool) -> VectorAt<'a> {
    let (first, rest) = vector?.split_first()?;
    is_step(first).then_some(rest)
}

fn nanoseconds(count: i64, unit: TimeUnit) -> i128 {
    i128::from(count)
        * match unit {
            TimeUnit::Second => 1_000_000_000,
            TimeUnit::Millisecond => 1_000_000,
            TimeUnit::Microsecond => 1000,
            TimeUnit::Nanosecond => 1,
        }
}

impl Converter {
    /// The cell at `row` of `array`, which `field` describes.
    pub fn cell(
        &mut self,
        field: &Field,
        array: &dyn Array,
        row: usize,
        vector: VectorAt<'_>,
    ) -> Result<Value, Error> {
        if array.is_null(row) {
            return Ok(Value::Null);
        }
        match array.data_type() {
            DataType::List(item) => self.list(item, &array.as_list::<i32>().value(row), vector),
            DataType::LargeList(item) => {
                self.list(item, &array.as_list::<i64>().value(row), vector)
            }
            DataType::FixedSizeList(item, _) => {
                self.list(item, &array.as_fixed_size_list().value(row), vector)
            }
            DataType::Struct(fields) => {
                let cells = fields.iter().zip(array.as_struct().columns());
                object(cells.map(|(field, column)| {
                    let vector = below(vector, |step| step == field.name());
                    Ok((field.name().clone(), self.cell(field, column, row, vector)?))
                }))
            }
            DataType::Map(..) => {
                let entries = array.as_map().value(row);
                object((0..entries.len()).map(|at| {
                    let mut part = |index: usize| {
                        self.cell(&entries.fields()[index], entries.column(index), at, None)
                    };
                    let name = match part(0)? {
                        Value::String(name) => name,
                        other => other.to_string(),
                    };
                    Ok((name, part(1)?))
                }))
            }
            DataType::Dictionary(..) => downcast_dictionary_array! {
                array => self.cell(field, array.values(), array.keys().value(row).as_usize(), vector),
                other => Err(Error::Unsupported(other.to_string())),
            },
            DataType::Float32 if vector.is_some() => {
                Ok(f64::from(array.as_primitive::<Float32Type>().value(row)).into())
            }
            DataType::Float16 if vector.is_some() => {
                Ok(f64::from(array.as_primitive::<Float16Type>().value(row)).into())
            }
            _ => self.scalar(field, array, row),
        }
    }

    fn list(
        &mut self,
        item: &Field,
        items: &dyn Array,
        vector: VectorAt<'_>,
    ) -> Result<Value, Error> {
        let is_vector = vector.is_some_and(<[_]>::is_empty);
        let within = |at: usize| {
            if is_vector {
                vector
            } else {
                below(vector, |step| step.parse() == Ok(at))
            }
        };
        (0..items.len())
            .map(|at| self.cell(item, items, at, within(at)))
            .collect()
    }

    fn infinity(&mut self) -> Value {
        self.saw_infinity = true;
        Value::Null
    }

    fn scalar(&mut self, field: &Field, array: &dyn Array, row: usize) -> Result<Value, Error> {
        macro_rules! cell {
            ($type:ty) => {
                array.as_primitive::<$type>().value(row)
            };
        }
        macro_rules! float {
            ($type:ty, $convert:expr) => {{
                self.saw_infinity |= cell!($type).is_infinite();
                $convert(cell!($type))
            }};
        }
        macro_rules! decimal {
            ($type:ty, $scale:expr) => {{
                let value = crate::decimal(&with_point(cell!($type).to_string(), *$scale));
                self.saw_long_decimal |= value.is_string();
                value
            }};
        }
        macro_rules! in_unit {
            ($unit:expr, $second:ty, $milli:ty, $micro:ty, $nano:ty) => {
                nanoseconds(
                    match $unit {
                        TimeUnit::Second => i64::from(cell!($second)),
                        TimeUnit::Millisecond => i64::from(cell!($milli)),
                        TimeUnit::Microsecond => cell!($micro),
                        TimeUnit::Nanosecond => cell!($nano),
                    },
                    *$unit,
                )
            };
        }
        Ok(match array.data_type() {
            DataType::Null => Value::Null,
            DataType::Boolean => array.as_boolean().value(row).into(),
            DataType::Int8 if field.extension_type_name() == Some("arrow.bool8") => {
                (cell!(Int8Type) != 0).into()
            }
            DataType::Int8 => cell!(Int8Type).into(),
            DataType::Int16 => cell!(Int16Type).into(),
            DataType::Int32 => cell!(Int32Type).into(),
            DataType::Int64 => cell!(Int64Type).into(),
            DataType::UInt8 => cell!(UInt8Type).into(),
            DataType::UInt16 => cell!(UInt16Type).into(),
            DataType::UInt32 => cell!(UInt32Type).into(),
            DataType::UInt64 => cell!(UInt64Type).into(),
            DataType::Float16 => float!(Float16Type, crate::float16),
            DataType::Float32 => float!(Float32Type, crate::float32),
            DataType::Float64 => float!(Float64Type, Value::from),
            DataType::Decimal32(_, scale) => decimal!(Decimal32Type, scale),
            DataType::Decimal64(_, scale) => decimal!(Decimal64Type, scale),
            DataType::Decimal128(_, scale) => decimal!(Decimal128Type, scale),
            DataType::Decimal256(_, scale) => decimal!(Decimal256Type, scale),
            DataType::Utf8 => array.as_string::<i32>().value(row).into(),
            DataType::LargeUtf8 => array.as_string::<i64>().value(row).into(),
            DataType::Utf8View => array.as_string_view().value(row).into(),
            DataType::Binary => crate::binary(array.as_binary::<i32>().value(row)),
            DataType::LargeBinary => crate::binary(array.as_binary::<i64>().value(row)),
            DataType::BinaryView => crate::binary(array.as_binary_view().value(row)),
            DataType::FixedSizeBinary(_) => {
                let bytes = array.as_fixed_size_binary().value(row);
                match bytes.try_into() {
                    Ok(uuid) if field.extension_type_name() == Some(UUID_EXTENSION) => {
                        crate::uuid(uuid)
                    }
                    _ => crate::binary(bytes),
                }
            }
            // DuckDB and PostgreSQL have infinite dates and timestamps.
            DataType::Date32 if cell!(Date32Type).unsigned_abs() >= i32::MAX.unsigned_abs() => {
                self.infinity()
            }
            DataType::Timestamp(TimeUnit::Microsecond, _)
                if cell!(TimestampMicrosecondType).unsigned_abs() >= i64::MAX.unsigned_abs() =>
            {
                self.infinity()
            }
            DataType::Date32 => crate::date(cell!(Date32Type).into())?,
            DataType::Date64 => crate::date(cell!(Date64Type).div_euclid(86_400_000))?,
            DataType::Timestamp(unit, zone) => crate::timestamp(
                in_unit!(
                    unit,
                    TimestampSecondType,
                    TimestampMillisecondType,
                    TimestampMicrosecondType,
                    TimestampNanosecondType
                ),
                if zone.is_some() {
                    Zone::Utc
                } else {
                    Zone::Unknown
                },
            )?,
            DataType::Time32(unit) | DataType::Time64(unit) => crate::time_of_day(in_unit!(
                unit,
                Time32SecondType,
                Time32MillisecondType,
                Time64MicrosecondType,
                Time64NanosecondType
            ))?,
            DataType::Duration(unit) => crate::duration(in_unit!(
                unit,
                DurationSecondType,
                DurationMillisecondType,
                DurationMicrosecondType,
                DurationNanosecondType
            )),
            other => return Err(Error::Unsupported(other.to_string())),
        })
    }
}

/// The plain digits of `unscaled` divided by 10 to the power of `scale`.
fn with_point(unscaled: String, scale: i8) -> String {
    let places = usize::from(scale.unsigned_abs());
    if scale <= 0 {
        return unscaled + &"0".repeat(places);
    }
    let (sign, digits) = unscaled.split_at(usize::from(unscaled.starts_with('-')));
    let digits = format!("{digits:0>width$}", width = places + 1);
    let (whole, fraction) = digits.split_at(digits.len() - places);
    format!("{sign}{whole}.{fraction}")
}

fn object(entries: impl Iterator<Item = Result<(String, Value), Error>>) -> Result<Value, Error> {
    let mut properties = Map::new();
    for entry in entries {
        let (name, value) = entry?;
        if properties.contains_key(&name) {
            return Err(Error::RepeatedKey(name));
        }
        properties.insert(name, value);
    }
    Ok(properties.into())
}
