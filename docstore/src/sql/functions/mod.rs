//! The built-in functions, and the operators that behave like them.

mod arrays;
mod like;
mod numbers;
mod text;

use std::ops::RangeInclusive;

pub(crate) use like::literal_prefix;
pub(crate) use numbers::{Numeric, float, whole};
use serde_json::Value;

use super::eval::Evaluated;
use super::expr::Operator;
use crate::order::Type;

/// No function makes a longer string or array: its result is undefined instead.
const RESULT_LENGTH_MAX: usize = crate::DOCUMENT_BYTES_MAX;
const MANY: usize = usize::MAX;

type Body = fn(Arguments<'_>) -> Option<Value>;

#[derive(Debug)]
pub(crate) struct Function {
    pub name: &'static str,
    arguments: RangeInclusive<usize>,
    body: Body,
}

impl PartialEq for Function {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

const fn function(name: &'static str, arguments: RangeInclusive<usize>, body: Body) -> Function {
    Function {
        name,
        arguments,
        body,
    }
}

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
        ]
        .into_iter()
        .flatten();
        all.find(|function| function.name.eq_ignore_ascii_case(name))
    }

    /// For a name that this crate spells.
    pub fn operator(name: &str) -> Operator {
        Operator::Call(Self::named(name).expect("it is in the tables"))
    }

    /// What `+` gives.
    pub fn add(terms: [Value; 2]) -> Option<Value> {
        Self::named("+")?.call(&terms.map(|term| Some(std::borrow::Cow::Owned(term))))
    }

    /// Fails unless it takes `count` arguments.
    pub fn admit(&self, count: usize) -> Result<(), String> {
        let wanted = match self.arguments.clone().into_inner() {
            _ if self.arguments.contains(&count) => return Ok(()),
            (1, 1) => "1 argument".to_owned(),
            (least, MANY) => format!("{least} or more arguments"),
            (least, most) if least == most => format!("{least} arguments"),
            (least, most) => format!("{least} or {most} arguments"),
        };
        Err(format!("{} takes {wanted}, not {count}", self.name))
    }

    pub fn call(&self, arguments: &[Evaluated<'_>]) -> Option<Value> {
        (self.body)(Arguments(arguments))
    }
}

/// Each accessor gives `None` for an argument that is undefined, or of another type.
#[derive(Clone, Copy)]
struct Arguments<'a>(&'a [Evaluated<'a>]);

impl<'a> Arguments<'a> {
    fn count(self) -> usize {
        self.0.len()
    }

    fn value(self, at: usize) -> Option<&'a Value> {
        self.0.get(at)?.as_deref()
    }

    fn text(self, at: usize) -> Option<&'a str> {
        self.value(at)?.as_str()
    }

    fn array(self, at: usize) -> Option<&'a [Value]> {
        self.value(at)?.as_array().map(Vec::as_slice)
    }

    fn number(self, at: usize) -> Option<f64> {
        self.value(at)?.as_f64()
    }

    /// A count or a position. A negative one is 0, and a fraction is dropped.
    fn size(self, at: usize) -> Option<usize> {
        self.number(at).map(|number| number as usize)
    }

    /// What `read` gives for an argument that may be left out, or else `default`.
    fn or<T>(self, at: usize, read: fn(Self, usize) -> Option<T>, default: T) -> Option<T> {
        if at < self.count() {
            read(self, at)
        } else {
            Some(default)
        }
    }

    fn flag(self, at: usize) -> Option<bool> {
        self.or(at, |given, at| given.value(at)?.as_bool(), false)
    }
}
