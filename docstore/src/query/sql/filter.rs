//! A condition on documents, from text or built up in Rust.

use serde::de::Error as _;
use serde::ser::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use super::error::InvalidQuery;
use super::expr::{Comparison, Expr, LEVELS_MAX, Operator, Step};
use super::parser::Parser;
use super::source::Source;
#[cfg(doc)]
use crate::Error;
use crate::document::order;
use crate::{DEPTH_MAX, Result};

/// Which documents a search may return. It means what it would after `WHERE`.
///
/// ```
/// use chainleaf_docstore::{Filter, Property};
///
/// let built = Property::new("year").at_least(1990).and(!Property::new("tags").contains("draft"));
/// let parsed = Filter::parse("c.year >= 1990 AND NOT ARRAY_CONTAINS(c.tags, 'draft')")?;
/// assert_eq!(built, parsed);
/// # Ok::<(), chainleaf_docstore::Error>(())
/// ```
///
/// A comparison with a missing property is neither true nor false, so both it and its negation
/// leave the document out.
#[derive(Clone, Debug)]
#[must_use]
pub struct Filter {
    /// `None` if the filter was built with too many levels.
    condition: Option<Expr>,
    source: Option<Source>,
    /// Whether it has the same value on every machine.
    pub(crate) is_reproducible: bool,
}

impl PartialEq for Filter {
    fn eq(&self, other: &Self) -> bool {
        self.condition == other.condition
    }
}

impl Filter {
    pub(super) fn built(condition: Option<Expr>, is_reproducible: bool) -> Self {
        Self {
            condition,
            source: None,
            is_reproducible,
        }
    }

    /// Parses a condition in which the document is called `c`.
    ///
    /// ```
    /// # use chainleaf_docstore::{Filter, Property};
    /// assert_eq!(Filter::parse("c.year >= 1900")?, Property::new("year").at_least(1900));
    /// assert!(Filter::parse("year >= 1900").is_err());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::InvalidQuery`], with the line and column, if the text is malformed, is nested too
    /// deeply, uses unsupported syntax, or has a parameter.
    pub fn parse(text: &str) -> Result<Self> {
        Self::with_parameters(text, &[])
    }

    /// [`Self::parse`], giving each `@name` a value.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidQuery`] if the text is malformed, is nested too deeply, uses unsupported
    /// syntax, or has a parameter with no value.
    pub fn with_parameters(text: &str, parameters: &[(&str, Value)]) -> Result<Self> {
        let mut parser = Parser::new(text, parameters)?;
        parser.names.push(("c", Expr::Path(Vec::new())));
        let condition = parser.expression()?;
        parser.finish()?;
        Ok(Self {
            condition: Some(condition),
            source: Some(Source::new(text, parameters, &parser.used)),
            is_reproducible: parser.is_reproducible,
        })
    }

    /// Both hold.
    pub fn and(self, other: Self) -> Self {
        Self::all([self, other])
    }

    /// Either holds.
    pub fn or(self, other: Self) -> Self {
        Self::any([self, other])
    }

    /// Every one holds, as it does if there are none.
    pub fn all(filters: impl IntoIterator<Item = Self>) -> Self {
        Self::apply(Operator::And, filters)
    }

    /// At least one holds.
    pub fn any(filters: impl IntoIterator<Item = Self>) -> Self {
        Self::apply(Operator::Or, filters)
    }

    fn apply(operator: Operator, operands: impl IntoIterator<Item = Self>) -> Self {
        let mut is_reproducible = true;
        let operands: Option<Vec<Expr>> = operands
            .into_iter()
            .inspect(|operand| is_reproducible &= operand.is_reproducible)
            .map(|operand| operand.condition)
            .collect();
        let condition = operands
            .map(|operands| Expr::apply(operator, operands))
            .filter(|expr| expr.levels() <= LEVELS_MAX);
        Self::built(condition, is_reproducible)
    }

    pub(crate) fn condition(&self) -> Result<&Expr> {
        let too_deep = || {
            InvalidQuery::at(
                "",
                0,
                format!("the filter has more than {LEVELS_MAX} levels"),
            )
            .into()
        };
        self.condition.as_ref().ok_or_else(too_deep)
    }
}

impl std::ops::Not for Filter {
    type Output = Self;

    fn not(self) -> Self {
        Self::apply(Operator::Not, [self])
    }
}

/// A path into a document, from which a [`Filter`] is built.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Property(Vec<Step>);

macro_rules! comparisons {
    ($($name:ident: $comparison:ident $symbol:literal),*) => {$(
        #[doc = concat!("`property ", $symbol, " value`.")]
        pub fn $name(self, value: impl Into<Value>) -> Filter {
            self.apply(Operator::Compare(Comparison::$comparison), [value.into()])
        }
    )*};
}

impl Property {
    /// The document's property of this name.
    pub fn new(name: impl Into<String>) -> Self {
        Self(Vec::new()).child(name)
    }

    /// The property of this name within it.
    pub fn child(mut self, name: impl Into<String>) -> Self {
        self.0.push(Step::Name(name.into()));
        self
    }

    /// The element at this position within it, counting from 0.
    pub fn at(mut self, position: usize) -> Self {
        self.0.push(Step::Position(position));
        self
    }

    comparisons! {
        equals: Equal "=", differs_from: NotEqual "!=", less_than: Less "<", at_most: LessOrEqual "<=",
        greater_than: Greater ">", at_least: GreaterOrEqual ">="
    }

    /// It is from `low` to `high`, both included.
    pub fn between(self, low: impl Into<Value>, high: impl Into<Value>) -> Filter {
        self.apply(Operator::Between, [low.into(), high.into()])
    }

    /// It equals one of `values`.
    pub fn one_of<V: Into<Value>>(self, values: impl IntoIterator<Item = V>) -> Filter {
        self.apply(Operator::IN, values.into_iter().map(Into::into))
    }

    /// It is an array that has `value` as an element.
    pub fn contains(self, value: impl Into<Value>) -> Filter {
        self.apply(Operator::function("ARRAY_CONTAINS"), [value.into()])
    }

    /// It is a string that starts with `prefix`.
    pub fn starts_with(self, prefix: &str) -> Filter {
        self.apply(Operator::function("STARTSWITH"), [prefix.into()])
    }

    /// The document has it, even if it is `null`.
    pub fn is_defined(self) -> Filter {
        self.apply(Operator::function("IS_DEFINED"), [])
    }

    fn apply(self, operator: Operator, values: impl IntoIterator<Item = Value>) -> Filter {
        let constant = |value| {
            Filter::built(
                (!order::is_deeper_than(&value, DEPTH_MAX)).then(|| Expr::constant(value)),
                true,
            )
        };
        let subject = Filter::built(Some(Expr::Path(self.0)), true);
        Filter::apply(
            operator,
            [subject]
                .into_iter()
                .chain(values.into_iter().map(constant)),
        )
    }
}

/// Only a filter that was parsed from text can be serialized.
impl Serialize for Filter {
    fn serialize<S: Serializer>(&self, out: S) -> std::result::Result<S::Ok, S::Error> {
        self.source
            .as_ref()
            .ok_or_else(|| S::Error::custom("the filter has no text"))?
            .serialize(out)
    }
}

impl<'a> Deserialize<'a> for Filter {
    fn deserialize<D: Deserializer<'a>>(from: D) -> std::result::Result<Self, D::Error> {
        Source::deserialize(from)?
            .parse(Self::with_parameters)
            .map_err(D::Error::custom)
    }
}
