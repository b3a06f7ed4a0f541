//! The condition that a text has all of some words and phrases, or any of them.

use std::sync::OnceLock;

use serde_json::Value;

use super::clause::{Argument, Clause};
use super::language::Language;
use super::matcher::Matcher;

pub(crate) struct TextCondition {
    arguments: Vec<Argument>,
    pub needs_all: bool,
    /// The language depends on the collection that runs the query.
    matchers: [OnceLock<Matcher>; Language::ALL.len()],
}

impl TextCondition {
    pub fn new(arguments: Vec<Argument>, needs_all: bool) -> Self {
        Self {
            arguments,
            needs_all,
            matchers: Default::default(),
        }
    }

    /// No text meets a condition that has no clauses.
    pub fn clauses(&self, language: Language) -> Vec<Clause> {
        Clause::all_of(&self.arguments, language)
    }

    /// Whether `value` meets it, and how many words `value` has. `None` if `value` is not text.
    pub fn test(&self, language: Language, value: &Value) -> Option<(bool, u32)> {
        let new = || Matcher::new(language, &self.clauses(language));
        let found = self.matchers[language as usize]
            .get_or_init(new)
            .count(value)?;
        let present = found.counts.iter().filter(|&&count| count > 0).count();
        let holds = present > 0 && (!self.needs_all || present == found.counts.len());
        Some((holds, found.length))
    }
}

impl PartialEq for TextCondition {
    fn eq(&self, other: &Self) -> bool {
        (&self.arguments, self.needs_all) == (&other.arguments, other.needs_all)
    }
}

impl std::fmt::Debug for TextCondition {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        (&self.arguments, self.needs_all).fmt(formatter)
    }
}
