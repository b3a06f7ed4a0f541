//! The text that a query or a filter was parsed from, which is how it is sent to another process.

use serde::de::Error as _;
use serde::ser::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use super::{Filter, Sql};
use crate::order::Ordered;

type Parser<T> = fn(&str, &[(&str, Value)]) -> crate::Result<T>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Source {
    text: String,
    parameters: Vec<(String, Ordered)>,
}

impl Source {
    /// It keeps those of `parameters` that were `used`. The parser has bounded their depth.
    pub fn new(text: &str, parameters: &[(&str, Value)], used: &[&Value]) -> Self {
        let kept = parameters
            .iter()
            .filter(|(_, value)| used.iter().any(|&used| std::ptr::eq(used, value)));
        Self {
            text: text.to_owned(),
            parameters: kept
                .map(|(name, value)| ((*name).to_owned(), Ordered(value.clone())))
                .collect(),
        }
    }

    fn parse<T>(self, parser: Parser<T>) -> crate::Result<T> {
        let (names, values): (Vec<_>, Vec<_>) = self
            .parameters
            .into_iter()
            .map(|(name, value)| (name, value.0))
            .unzip();
        parser(
            &self.text,
            &Vec::from_iter(names.iter().map(String::as_str).zip(values)),
        )
    }
}

impl Serialize for Sql {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        (&*self.source, self.time_budget, self.page_size, self.method).serialize(out)
    }
}

impl<'a> Deserialize<'a> for Sql {
    fn deserialize<D: Deserializer<'a>>(from: D) -> Result<Self, D::Error> {
        let (source, time_budget, page_size, method): (Source, _, _, _) =
            Deserialize::deserialize(from)?;
        let parsed = source
            .parse(Self::with_parameters)
            .map_err(D::Error::custom)?;
        Ok(Self {
            time_budget,
            page_size,
            method,
            ..parsed
        })
    }
}

/// Only one that was parsed can be serialized.
impl Serialize for Filter {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        self.source
            .as_ref()
            .ok_or_else(|| S::Error::custom("the filter has no text"))?
            .serialize(out)
    }
}

impl<'a> Deserialize<'a> for Filter {
    fn deserialize<D: Deserializer<'a>>(from: D) -> Result<Self, D::Error> {
        Source::deserialize(from)?
            .parse(Self::with_parameters)
            .map_err(D::Error::custom)
    }
}
