//! A built-in function, and how it reads its arguments.

use std::borrow::Cow;
use std::ops::RangeInclusive;

use serde_json::Value;

use crate::query::sql::meter::Meter;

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
    pub varies: Varies,
}

/// What a function's result depends on, besides its arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Varies {
    Never,
    WithEachCall,
    /// The parser passes the current time, in ticks, as a last argument.
    WithTime,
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
        varies: Varies::Never,
    }
}

impl Function {
    pub(super) const fn varying(self, varies: Varies) -> Self {
        Self { varies, ..self }
    }

    /// Whether it has the same value on every machine. The last digits of some functions depend on the processor.
    pub fn is_reproducible(&self) -> bool {
        const INEXACT: [&str; 12] = [
            "ACOS", "ASIN", "ATAN", "ATN2", "COS", "COT", "EXP", "LOG", "LOG10", "POWER", "SIN",
            "TAN",
        ];
        self.varies == Varies::Never && !INEXACT.contains(&self.name)
    }

    /// Fails unless it takes `count` arguments.
    pub fn admit(&self, count: usize) -> Result<(), String> {
        let wanted = match self.arguments.clone().into_inner() {
            _ if self.arguments.contains(&count) => return Ok(()),
            (1, 1) => "1 argument".to_owned(),
            (least, MANY) => format!("{least} or more arguments"),
            (least, most) if least == most => format!("{least} arguments"),
            (least, most) if least + 1 == most => format!("{least} or {most} arguments"),
            (least, most) => format!("{least} to {most} arguments"),
        };
        Err(format!("{} takes {wanted}, not {count}", self.name))
    }

    pub fn call(&self, values: &[Evaluated<'_>], meter: &Meter<'_>) -> Option<Value> {
        (self.body)(Arguments { values, meter })
    }
}

/// Each accessor gives `None` for an argument that is undefined, or of another type.
#[derive(Clone, Copy)]
pub(super) struct Arguments<'a> {
    values: &'a [Evaluated<'a>],
    /// A function whose result or work can be far larger than its arguments counts that first.
    pub meter: &'a Meter<'a>,
}

impl<'a> Arguments<'a> {
    pub fn count(self) -> usize {
        self.values.len()
    }

    pub fn value(self, at: usize) -> Option<&'a Value> {
        self.values.get(at)?.as_deref()
    }

    /// Reserves a string of this length, unless it is too long to be a result.
    pub fn reserve_text(self, bytes: usize) -> Option<()> {
        (bytes <= RESULT_LENGTH_MAX).then(|| self.meter.reserve(bytes))?
    }

    /// A whole number that fits 64 bits with a sign.
    pub fn integer(self, at: usize) -> Option<i64> {
        crate::document::number::whole(self.value(at)?)?
            .try_into()
            .ok()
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

/// Three-valued `AND` if `decisive` is false, and `OR` if it is true.
pub(crate) fn connect(decisive: bool, truths: impl Iterator<Item = Option<bool>>) -> Option<bool> {
    let mut result = Some(!decisive);
    for truth in truths {
        match truth {
            Some(truth) if truth == decisive => return Some(decisive),
            Some(_) => {}
            None => result = None,
        }
    }
    result
}
