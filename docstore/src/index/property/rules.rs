//! Which paths the property index covers.

use serde::{Deserialize, Serialize};

use super::term;
use super::term::{ELEMENT, PATH_BYTES_MAX};
use crate::error::excerpt;

/// A Cosmos DB index path, such as `/tags/[]/?` or `/details/*`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Rule {
    // Rules sort by these fields in order, so the more specific rule sorts later.
    steps: usize,
    /// Whether the rule ends in `?`, and so covers the value at its path but nothing nested in it.
    alone: bool,
    path: Vec<u8>,
    text: String,
}

impl TryFrom<String> for Rule {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let malformed = || {
            format!(
                "{:?} is not an index path; write one as /name/?, /tags/[]/? or /details/*",
                excerpt(&text)
            )
        };
        let mut rest = text.strip_prefix('/').ok_or_else(malformed)?;
        let mut path = Vec::new();
        let mut steps = 0;
        while rest != "?" && rest != "*" {
            let quoted = rest
                .strip_prefix('"')
                .and_then(|quoted| quoted.split_once("\"/"));
            let (step, after) = quoted
                .or_else(|| rest.split_once('/'))
                .ok_or_else(malformed)?;
            match step {
                "[]" if quoted.is_none() => path.push(ELEMENT),
                "" | "?" | "*" if quoted.is_none() => return Err(malformed()),
                name => term::push_name(&mut path, name),
            }
            (rest, steps) = (after, steps + 1);
        }
        Ok(Self {
            steps,
            alone: rest == "?",
            path,
            text,
        })
    }
}

impl From<Rule> for String {
    fn from(rule: Rule) -> Self {
        rule.text
    }
}

/// The most specific rule that matches a path decides whether the path is indexed. In a tie, the
/// exclusion wins. A path that matches no rule is indexed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Rules {
    included: Vec<Rule>,
    excluded: Vec<Rule>,
}

impl Rules {
    pub fn add(&mut self, rule: Rule, include: bool) {
        let rules = if include {
            &mut self.included
        } else {
            &mut self.excluded
        };
        if let Err(at) = rules.binary_search(&rule) {
            rules.insert(at, rule);
        }
    }

    pub fn texts(&self, included: bool) -> Vec<String> {
        let rules = if included {
            &self.included
        } else {
            &self.excluded
        };
        rules.iter().map(|rule| rule.text.clone()).collect()
    }

    /// Whether the path with these encoded steps is indexed.
    pub(super) fn cover(&self, path: &[u8]) -> bool {
        let exactness = |rules: &[Rule]| {
            let fits = |rule: &&Rule| {
                if rule.alone {
                    rule.path == path
                } else {
                    path.starts_with(&rule.path)
                }
            };
            rules
                .iter()
                .rfind(fits)
                .map(|rule| (rule.steps, rule.alone))
        };
        path.len() <= PATH_BYTES_MAX
            && exactness(&self.excluded)
                .is_none_or(|excluded| exactness(&self.included) > Some(excluded))
    }

    /// Whether both sets of rules cover the same paths in the same way.
    pub fn agree_with(&self, other: &Self) -> bool {
        let essence = |rules: &[Rule]| {
            rules
                .iter()
                .map(|rule| (rule.alone, rule.path.clone()))
                .collect::<Vec<_>>()
        };
        essence(&self.excluded) == essence(&other.excluded)
            && (self.excluded.is_empty() || essence(&self.included) == essence(&other.included))
    }
}
