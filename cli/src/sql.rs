//! Parses queries and filters from the command line, and shows where in them an error is.

use anyhow::{Result, anyhow};
use chainleaf_docstore::{Error, Filter, InvalidQuery, Sql};
use serde_json::Value;
use unicode_width::UnicodeWidthStr;

use crate::output::printable;

/// How many characters are shown on each side of an error's position.
const CONTEXT_CHARS: usize = 40;

/// The values of `@names`.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Parameters {
    /// The value of @NAME in the query or the filter; it can be given many times
    #[arg(long, value_name = "NAME=JSON", value_parser = parameter)]
    param: Vec<(String, Value)>,
}

fn parameter(text: &str) -> Result<(String, Value), String> {
    let (name, json) = text.split_once('=').ok_or("write it as year=1999")?;
    let value = serde_json::from_str(json).map_err(|error| {
        format!("the value is not JSON ({error}); a string needs its quotes, as in name='\"Ann\"'")
    })?;
    Ok((name.to_owned(), value))
}

impl Parameters {
    fn parse<T>(
        &self,
        what: &str,
        text: &str,
        parse: impl Fn(&str, &[(&str, Value)]) -> Result<T, Error>,
    ) -> Result<T> {
        let values: Vec<_> = self
            .param
            .iter()
            .map(|(name, value)| (name.as_str(), value.clone()))
            .collect();
        parse(text, &values).map_err(|error| match error {
            Error::InvalidQuery(fault) => anyhow!(Pointed::new(what, text, &fault)),
            other => other.into(),
        })
    }

    pub fn is_empty(&self) -> bool {
        self.param.is_empty()
    }

    pub fn query(&self, text: &str) -> Result<Sql> {
        self.parse("the query", text, Sql::with_parameters)
    }

    pub fn filter(&self, text: Option<&str>) -> Result<Option<Filter>> {
        text.map(|text| self.parse("--filter", text, Filter::with_parameters))
            .transpose()
    }
}

/// An error, with the text that it is about.
#[derive(Debug)]
pub struct Pointed {
    message: String,
    /// The text around the error, and a line with a caret under its position.
    pub picture: String,
}

impl Pointed {
    fn new(what: &str, text: &str, fault: &InvalidQuery) -> Self {
        let line = text.lines().nth(fault.line - 1).unwrap_or_default();
        let (at, start) = (
            fault.column - 1,
            fault.column.saturating_sub(1 + CONTEXT_CHARS),
        );
        let part = |from, count| {
            printable(&line.chars().skip(from).take(count).collect::<String>()).into_owned()
        };
        let (before, after) = (part(start, at - start), part(at, CONTEXT_CHARS));
        Self {
            message: format!("{what}, {fault}"),
            picture: format!("  {before}{after}\n  {}^", " ".repeat(before.width())),
        }
    }
}

impl std::fmt::Display for Pointed {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.message)
    }
}

impl std::error::Error for Pointed {}
