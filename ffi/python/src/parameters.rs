//! The parameters of queries and filters.

use chainleaf_docstore as docstore;
use pyo3::prelude::*;
use serde_json::Value;

use crate::errors::{Result, invalid};
use crate::json;

type Parser<T> = fn(&str, &[(&str, Value)]) -> docstore::Result<T>;

/// Parses `text` with `parser`, taking the values of its parameters from a Python mapping.
pub fn parse<T>(text: &str, parameters: Option<&Bound<'_, PyAny>>, parser: Parser<T>) -> Result<T> {
    let (names, values): (Vec<_>, Vec<_>) = match parameters
        .map(|given| json::from_python(given, "parameters"))
        .transpose()?
    {
        None => Default::default(),
        Some(Value::Object(all)) => all.into_iter().unzip(),
        Some(_) => return Err(invalid("parameters must be a mapping from names to values").into()),
    };
    Ok(parser(
        text,
        &Vec::from_iter(names.iter().map(String::as_str).zip(values)),
    )?)
}
