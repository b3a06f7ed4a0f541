//! A built-in function, and how it reads its arguments.

use std::borrow::Cow;
use std::ops::RangeInclusive;

use serde_json::Value;

/// A value, or `None` for `undefined`.
pub(crate) type Evaluated<'a> = Option<Cow<'a, Value>>;

/// A function whose result would be a longer string or array returns undefined instead.
pub(super) const RESULT_LENGTH_MAX: usize = crate::DOCUMENT_BYTES_MAX;
pub(super) const MANY: usize = usize::MAX;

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

pub(super) const fn function(
    name: &'static str,
    arguments: RangeInclusive<usize>,
    body: Body,
) -> Function {
    Function {
        name,
        arguments,
        body,
    }
}

impl Function {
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
pub(super) struct Arguments<'a>(&'a [Evaluated<'a>]);

impl<'a> Arguments<'a> {
    pub fn count(self) -> usize {
        self.0.len()
    }

    pub fn value(self, at: usize) -> Option<&'a Value> {
        self.0.get(at)?.as_deref()
    }

    pub fn text(self, at: usize) -> Option<&'a str> {
        self.value(at)?.as_str()
    }

    pub fn array(self, at: usize) -> Option<&'a [Value]> {
        self.value(at)?.as_array().map(Vec::as_slice)
    }

    pub fn number(self, at: usize) -> Option<f64> {
        self.value(at)?.as_f64()
    }

    /// A count or a position. A negative one is 0, and a fraction is dropped.
    pub fn size(self, at: usize) -> Option<usize> {
        self.number(at).map(|number| number as usize)
    }

    /// What `read` gives for an argument that may be left out, or else `default`.
    pub fn or<T>(self, at: usize, read: fn(Self, usize) -> Option<T>, default: T) -> Option<T> {
        if at < self.count() {
            read(self, at)
        } else {
            Some(default)
        }
    }

    pub fn flag(self, at: usize) -> Option<bool> {
        self.or(at, |given, at| given.value(at)?.as_bool(), false)
    }
}
