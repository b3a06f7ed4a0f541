//! The built-in functions, and the operators that behave like them.

mod arrays;
mod conversions;
pub(crate) mod dates;
pub(crate) mod function;
mod integers;
pub(crate) mod like;
pub(crate) mod numbers;
pub(crate) mod patterns;
mod text;

use std::ops::RangeInclusive;

use serde_json::Value;

use self::function::{Function, MANY, function};
use crate::document::order::Type;

/// The functions that are true for just the values of some types, with those types.
pub(crate) const TYPE_CHECKS: [(&str, RangeInclusive<Type>); 8] = [
    ("IS_DEFINED", Type::Null..=Type::Object),
    ("IS_PRIMITIVE", Type::Null..=Type::String),
    ("IS_NULL", Type::Null..=Type::Null),
    ("IS_BOOL", Type::Boolean..=Type::Boolean),
    ("IS_NUMBER", Type::Number..=Type::Number),
    ("IS_STRING", Type::String..=Type::String),
    ("IS_ARRAY", Type::Array..=Type::Array),
    ("IS_OBJECT", Type::Object..=Type::Object),
];

const fn type_check<const AT: usize>() -> Function {
    function(TYPE_CHECKS[AT].0, 1..=1, |given| {
        Some(
            given
                .value(0)
                .is_some_and(|value| TYPE_CHECKS[AT].1.contains(&Type::of(value)))
                .into(),
        )
    })
}

static GENERAL: &[Function] = &[
    type_check::<0>(),
    type_check::<1>(),
    type_check::<2>(),
    type_check::<3>(),
    type_check::<4>(),
    type_check::<5>(),
    type_check::<6>(),
    type_check::<7>(),
    function("IIF", 3..=3, |given| {
        given
            .value(if given.value(0) == Some(&Value::Bool(true)) {
                1
            } else {
                2
            })
            .cloned()
    }),
    function("CHOOSE", 2..=MANY, |given| {
        let at = usize::try_from(given.integer(0)?).ok()?;
        given.value(at).filter(|_| at > 0).cloned()
    }),
    function("??", 2..=2, |given| {
        given.value(0).or(given.value(1)).cloned()
    }),
];

impl Function {
    pub fn named(name: &str) -> Option<&'static Self> {
        let mut all = [
            GENERAL,
            text::FUNCTIONS,
            arrays::FUNCTIONS,
            numbers::FUNCTIONS,
            integers::FUNCTIONS,
            conversions::FUNCTIONS,
            dates::FUNCTIONS,
            patterns::FUNCTIONS,
        ]
        .into_iter()
        .flatten();
        all.find(|function| function.name.eq_ignore_ascii_case(name))
    }
}
