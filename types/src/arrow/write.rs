//! Chooses an Arrow type for JSON values, and builds arrays of them.

use std::sync::Arc;

use arrow_array::{
    ArrayRef, BooleanArray, Float32Array, Float64Array, Int64Array, ListArray, NullArray,
    StringArray, StructArray,
};
use arrow_buffer::{NullBuffer, OffsetBuffer};
use arrow_schema::{DataType, Field, Fields};
use serde_json::Value;

/// Parquet's readers limit the depth of a schema, so deeper values are JSON text.
const LEVELS_MAX: usize = 8;
/// An object with more properties is more likely a map than a record.
const FIELDS_MAX: usize = 64;

/// The type of a column that holds some JSON values. Each type also holds `null`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum ColumnType {
    /// Only `null`.
    #[default]
    Null,
    /// `true` and `false`.
    Boolean,
    /// Whole numbers that fit 64 bits with a sign.
    Integer,
    /// The components of vectors. It is never inferred.
    Float32,
    /// Any numbers.
    Float,
    /// Strings.
    Text,
    /// Arrays.
    List(Box<Self>),
    /// Objects that all have these properties, in this order.
    Struct(Vec<(String, Self)>),
    /// Anything, as JSON text. It is never part of another type.
    Json,
}

impl ColumnType {
    /// Widens the type so that it takes `value` too.
    pub fn widen(&mut self, value: &Value) {
        if !self.try_widen(value, LEVELS_MAX) {
            *self = Self::Json;
        }
    }

    fn try_widen(&mut self, value: &Value, levels: usize) -> bool {
        if *self == Self::Null {
            *self = match value {
                Value::Null => return true,
                Value::Bool(_) => Self::Boolean,
                Value::Number(_) => Self::Integer,
                Value::String(_) => Self::Text,
                Value::Array(_) if levels > 0 => Self::List(Box::default()),
                Value::Object(properties)
                    if levels > 0
                        && (1..=FIELDS_MAX).contains(&properties.len())
                        && !properties.contains_key("") =>
                {
                    Self::Struct(
                        properties
                            .keys()
                            .map(|name| (name.clone(), Self::Null))
                            .collect(),
                    )
                }
                _ => return false,
            };
        }
        match (&mut *self, value) {
            (Self::Integer, Value::Number(number)) if !number.is_i64() => *self = Self::Float,
            (Self::List(item), Value::Array(items)) => {
                return items.iter().all(|value| item.try_widen(value, levels - 1));
            }
            (Self::Struct(fields), Value::Object(properties)) => {
                return fields.len() == properties.len()
                    && (fields.iter_mut().zip(properties)).all(|((name, field), (own, value))| {
                        name == own && field.try_widen(value, levels - 1)
                    });
            }
            (_, Value::Null)
            | (Self::Boolean, Value::Bool(_))
            | (Self::Integer | Self::Float, Value::Number(_))
            | (Self::Text, Value::String(_)) => {}
            _ => return false,
        }
        true
    }

    /// Whether `value`, which the type takes, comes back exactly. A whole number among floats does not.
    pub fn keeps(&self, value: &Value) -> bool {
        match (self, value) {
            (Self::Float, Value::Number(number)) => number.is_f64(),
            (Self::List(item), Value::Array(items)) => items.iter().all(|value| item.keeps(value)),
            (Self::Struct(fields), Value::Object(properties)) => {
                (fields.iter().zip(properties.values()))
                    .all(|((_, field), value)| field.keeps(value))
            }
            _ => true,
        }
    }

    /// The field of a column of this type.
    pub fn field(&self, name: &str) -> Field {
        let data_type = match self {
            Self::Null => DataType::Null,
            Self::Boolean => DataType::Boolean,
            Self::Integer => DataType::Int64,
            Self::Float32 => DataType::Float32,
            Self::Float => DataType::Float64,
            Self::Text | Self::Json => DataType::Utf8,
            Self::List(item) => DataType::List(item.item_field()),
            Self::Struct(fields) => DataType::Struct(struct_fields(fields)),
        };
        Field::new(name, data_type, true)
    }

    fn item_field(&self) -> Arc<Field> {
        Arc::new(self.field("element").with_nullable(*self != Self::Float32))
    }

    /// The array of `values`, all of which the type takes.
    pub fn array(&self, values: &[&Value]) -> ArrayRef {
        let cells = || values.iter().copied();
        let nulls = || Some(NullBuffer::from_iter(cells().map(|value| !value.is_null())));
        match self {
            Self::Null => Arc::new(NullArray::new(values.len())),
            Self::Boolean => Arc::new(BooleanArray::from_iter(cells().map(Value::as_bool))),
            Self::Integer => Arc::new(Int64Array::from_iter(cells().map(Value::as_i64))),
            Self::Float32 => Arc::new(Float32Array::from_iter(
                cells().map(|value| Some(value.as_f64()? as f32)),
            )),
            Self::Float => Arc::new(Float64Array::from_iter(cells().map(Value::as_f64))),
            Self::Text => Arc::new(StringArray::from_iter(cells().map(Value::as_str))),
            Self::Json => Arc::new(StringArray::from_iter(
                cells().map(|value| (!value.is_null()).then(|| value.to_string())),
            )),
            Self::List(item) => {
                let lists = || cells().map(|value| value.as_array().map_or(&[][..], Vec::as_slice));
                let offsets = OffsetBuffer::from_lengths(lists().map(<[_]>::len));
                let items = item.array(&Vec::from_iter(lists().flatten()));
                Arc::new(ListArray::new(item.item_field(), offsets, items, nulls()))
            }
            Self::Struct(fields) => {
                let column = |(name, field): &(String, Self)| {
                    field.array(&Vec::from_iter(cells().map(|value| &value[name])))
                };
                Arc::new(StructArray::new(
                    struct_fields(fields),
                    fields.iter().map(column).collect(),
                    nulls(),
                ))
            }
        }
    }
}

fn struct_fields(fields: &[(String, ColumnType)]) -> Fields {
    fields
        .iter()
        .map(|(name, field)| field.field(name))
        .collect()
}
