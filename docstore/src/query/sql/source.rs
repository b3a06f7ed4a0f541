//! The text that a query or a filter was parsed from, which is how it is sent to another process.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::document::order::Ordered;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Source {
    text: String,
    parameters: Vec<(String, Ordered)>,
}

impl Source {
    /// Keeps only the `parameters` that were `used`, whose depth the parser has checked.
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

    pub fn parse<T>(
        self,
        parser: impl FnOnce(&str, &[(&str, Value)]) -> crate::Result<T>,
    ) -> crate::Result<T> {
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
