//! Translates a condition into reads of the index.
//!
//! A condition can be undefined, so the matches of its negation are not the complement of its own
//! matches. Each condition is therefore translated for a wanted outcome, true or false, and `NOT`
//! swaps the two.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use serde_json::Value;

use super::rules::Rules;
use super::term;
use super::term::{ELEMENT, STRING_BYTES_MAX, UNINDEXED};
use crate::document::item::{ETAG, Stamp, TIMESTAMP};
use crate::document::order::Type;
use crate::document::path::Path;
use crate::document::sort_key::push_text;
use crate::query::sql::expr::{Comparison, Expr, Operator, Step};
use crate::query::sql::functions::TYPE_CHECKS;
use crate::query::sql::functions::like::literal_prefix;
use crate::text::condition::TextCondition;

/// A range of index keys, without the path that prefixes them.
pub(crate) type Span = Range<Vec<u8>>;

/// A set of documents, described by the index reads that find it.
#[derive(Debug)]
pub(crate) enum Lookup {
    /// The index cannot tell, so any document may be in the set.
    Unknown,
    /// The documents whose value at `path` is in one of `spans`. The spans do not overlap.
    Terms {
        path: Vec<u8>,
        spans: Vec<Span>,
    },
    /// The documents whose text at this path meets the condition. A text index finds them.
    Text(Vec<Step>, Arc<TextCondition>),
    /// An unknown subset of the inner set. The documents must be read to find out which.
    Within(Box<Lookup>),
    /// An intersection of no sets is every document.
    Intersection(Vec<Lookup>),
    Union(Vec<Lookup>),
    /// The documents of the first set that are not in the second.
    Difference(Box<[Lookup; 2]>),
}

pub(super) const EVERYTHING: Lookup = Lookup::Intersection(Vec::new());
const NOTHING: Lookup = Lookup::Union(Vec::new());

/// A key that sorts after every key that starts with `prefix`. Encoded text never contains the byte
/// 255, and the bucket that ends a key has only 4 bytes.
pub(super) fn after(prefix: &[u8]) -> Vec<u8> {
    [prefix, &[u8::MAX; 5]].concat()
}

pub(super) fn starting_with(prefix: Vec<u8>) -> Span {
    let end = after(&prefix);
    prefix..end
}

fn of_types(types: RangeInclusive<Type>) -> Span {
    vec![*types.start() as u8]..vec![*types.end() as u8 + 1]
}

/// The span of every value.
pub(crate) fn every_value() -> Span {
    of_types(Type::Null..=Type::Object)
}

/// The keys that are in a span of every one of `lists`, in order. The spans of one list do not overlap.
fn overlap(mut lists: Vec<Vec<Span>>) -> Vec<Span> {
    if lists.len() == 1 {
        return lists.swap_remove(0);
    }
    let count = lists.len();
    let spans = lists.into_iter().flatten().filter(|span| !span.is_empty());
    // At one key, the ends of spans sort before the starts.
    let mut edges = Vec::from_iter(spans.flat_map(|span| [(span.start, true), (span.end, false)]));
    edges.sort_unstable();
    let mut overlaps = Vec::new();
    let mut start = Vec::new();
    let mut depth = 0;
    for (key, is_start) in edges {
        if is_start {
            (start, depth) = (key, depth + 1);
        } else {
            overlaps.extend((depth == count).then(|| std::mem::take(&mut start)..key));
            depth -= 1;
        }
    }
    overlaps
}

impl Lookup {
    fn within_unless(self, exact: bool) -> Self {
        if exact {
            self
        } else {
            Self::Within(self.into())
        }
    }

    /// Two ranges on one path are replaced by their overlap, so that only the overlap is read. That
    /// is correct because a document has one value at a path. Where it can have several, as in an
    /// array, [`Translator::terms`] wraps the lookup in a union, which is not combined here.
    pub fn intersection(parts: impl IntoIterator<Item = Self>) -> Self {
        let mut by_path = BTreeMap::<Vec<u8>, Vec<Vec<Span>>>::new();
        let mut others = Vec::new();
        let mut unsorted = Vec::from_iter(parts);
        while let Some(part) = unsorted.pop() {
            match part {
                Self::Terms { path, spans } => by_path.entry(path).or_default().push(spans),
                Self::Within(inner) => unsorted.extend([*inner, Self::Unknown]),
                Self::Intersection(inner) => unsorted.extend(inner),
                other => others.push(other),
            }
        }
        let terms = by_path.into_iter().map(|(path, lists)| Self::Terms {
            path,
            spans: overlap(lists),
        });
        Self::Intersection(terms.chain(others.into_iter().rev()).collect())
    }

    /// A span that has the value at `wanted` of every document in this [intersection](Self::intersection),
    /// if it restricts that path.
    pub fn span_at(&self, wanted: &[u8]) -> Option<Span> {
        match self {
            Self::Intersection(parts) => parts.iter().find_map(|part| part.span_at(wanted)),
            Self::Terms { path, spans } if path == wanted => {
                let start = spans.iter().map(|span| &span.start).min();
                let end = spans.iter().map(|span| &span.end).max();
                Some(start.cloned().unwrap_or_default()..end.cloned().unwrap_or_default())
            }
            _ => None,
        }
    }

    /// The intersection of `parts` if `all` is true, and otherwise their union.
    fn combine(all: bool, parts: impl Iterator<Item = Self>) -> Self {
        if all {
            Self::intersection(parts)
        } else {
            Self::Union(parts.collect())
        }
    }
}

pub(crate) struct Translator<'a> {
    pub rules: &'a Rules,
    /// The paths that have a vector index. A record has `null` at such a path, so the property
    /// index cannot answer conditions on it.
    pub vector_paths: Vec<&'a Path>,
}

impl Translator<'_> {
    /// The documents for which `condition` is `outcome`.
    pub fn translate(&self, condition: &Expr, outcome: bool) -> Lookup {
        let (operator, operands) = match condition {
            Expr::Constant(value) if *value == Some(outcome.into()) => return EVERYTHING,
            Expr::Constant(_) | Expr::NotFinite(_) => return NOTHING,
            Expr::Variable(..) => return Lookup::Unknown,
            Expr::Path(steps) => {
                return self.comparison(steps, Comparison::Equal, Some(&outcome.into()), true);
            }
            Expr::Apply {
                operator, operands, ..
            } => (operator, operands),
        };
        let each = || {
            operands
                .iter()
                .map(|operand| self.translate(operand, outcome))
        };
        match operator {
            Operator::Not => self.translate(&operands[0], !outcome),
            Operator::And => Lookup::combine(outcome, each()),
            Operator::Or => Lookup::combine(!outcome, each()),
            _ => self
                .predicate(operator, operands, outcome)
                .unwrap_or(Lookup::Unknown),
        }
    }

    /// Translates a predicate that compares a path with constants. `None` for any other predicate.
    fn predicate(&self, operator: &Operator, operands: &[Expr], outcome: bool) -> Option<Lookup> {
        let (Expr::Path(steps), rest) = operands.split_first()? else {
            return None;
        };
        let constants: Vec<Option<&Value>> =
            rest.iter().map(Expr::as_constant).collect::<Option<_>>()?;
        let compare = |comparison, value| self.comparison(steps, comparison, value, outcome);
        Some(match (operator, &constants[..]) {
            (Operator::Compare(comparison), &[value]) => compare(*comparison, value),
            (Operator::In { is_sorted: true }, values @ [_, ..]) if !outcome => {
                self.none_of(steps, values.iter().flatten().copied())
            }
            (Operator::In { .. }, values) => Lookup::combine(
                !outcome,
                values
                    .iter()
                    .map(|&value| compare(Comparison::Equal, value)),
            ),
            (Operator::Between, &[low, high]) => {
                let bounds = [
                    compare(Comparison::GreaterOrEqual, low),
                    compare(Comparison::LessOrEqual, high),
                ];
                Lookup::combine(outcome, bounds.into_iter())
            }
            (Operator::TextMatch(condition), []) => {
                let matches = Lookup::Text(steps.clone(), condition.clone());
                match outcome {
                    true => matches,
                    false => Lookup::Difference([Lookup::Unknown, matches].into()),
                }
            }
            (Operator::Call(function), values) => {
                let values: Vec<&Value> = values.iter().copied().collect::<Option<_>>()?;
                let (domain, matches) = self.call(function.name, steps, &values)?;
                if outcome {
                    matches
                } else {
                    Lookup::Difference([domain, matches].into())
                }
            }
            _ => return None,
        })
    }

    /// The documents for which a function is defined, and those for which it is true.
    fn call(&self, name: &str, steps: &[Step], values: &[&Value]) -> Option<(Lookup, Lookup)> {
        let typed = |types| self.terms(steps, false, vec![of_types(types)]);
        let prefixed = |prefix: &str| {
            let mut start = vec![Type::String as u8];
            push_text(&mut start, prefix, STRING_BYTES_MAX);
            self.terms(steps, false, vec![starting_with(start)])
                .within_unless(prefix.len() <= STRING_BYTES_MAX)
        };
        let has = |value: &&Value| {
            let span = starting_with(encode(value));
            self.terms(steps, true, vec![span])
                .within_unless(term::is_lossless(value, STRING_BYTES_MAX))
        };
        let strings = Type::String..=Type::String;
        let arrays = Type::Array..=Type::Array;
        Some(match (name, values) {
            (
                "STARTSWITH",
                [Value::String(prefix)] | [Value::String(prefix), Value::Bool(false)],
            ) => (typed(strings), prefixed(prefix)),
            ("LIKE", [Value::String(pattern)]) => match literal_prefix(pattern) {
                (prefix, true) => (typed(strings), prefixed(prefix)),
                ("", false) => return None,
                (prefix, false) => (Lookup::Unknown, prefixed(prefix).within_unless(false)),
            },
            ("ARRAY_CONTAINS", [value] | [value, Value::Bool(_)]) => (typed(arrays), has(value)),
            ("ARRAY_CONTAINS_ANY", _) => (
                typed(arrays),
                Lookup::combine(false, values.iter().map(has)),
            ),
            ("ARRAY_CONTAINS_ALL", _) => {
                (typed(arrays), Lookup::combine(true, values.iter().map(has)))
            }
            _ => (
                EVERYTHING,
                typed(
                    TYPE_CHECKS
                        .iter()
                        .find(|(known, _)| *known == name)?
                        .1
                        .clone(),
                ),
            ),
        })
    }

    /// The documents whose value at `steps` is none of `values`, which are in ascending order.
    fn none_of<'v>(&self, steps: &[Step], values: impl Iterator<Item = &'v Value>) -> Lookup {
        let Span { mut start, end } = every_value();
        let mut spans = Vec::new();
        let mut exact = true;
        for value in values {
            if term::is_lossless(value, STRING_BYTES_MAX) {
                let equal = starting_with(encode(value));
                spans.push(std::mem::replace(&mut start, equal.end)..equal.start);
            } else {
                exact = false;
            }
        }
        spans.push(start..end);
        spans.retain(|span| !span.is_empty());
        self.terms(steps, false, spans).within_unless(exact)
    }

    /// The encoded path of `expr`, if that is a property whose every value is in the index.
    pub fn path_of(&self, expr: &Expr) -> Option<Vec<u8>> {
        match expr {
            Expr::Path(steps)
                if let Lookup::Terms { path, .. } = self.terms(steps, false, Vec::new()) =>
            {
                Some(path)
            }
            _ => None,
        }
    }

    fn comparison(
        &self,
        steps: &[Step],
        comparison: Comparison,
        value: Option<&Value>,
        outcome: bool,
    ) -> Lookup {
        let Some(value) =
            value.filter(|value| Type::of(value).is_scalar() || !comparison.is_ordering())
        else {
            return NOTHING;
        };
        let equal = starting_with(encode(value));
        let exact = term::is_lossless(value, STRING_BYTES_MAX);
        let comparable = of_types(match comparison.is_ordering() {
            true => Type::of(value)..=Type::of(value),
            false => Type::Null..=Type::Object,
        });
        let wanted = |order| comparison.holds(order) == outcome;
        let spans = [
            (
                wanted(Ordering::Less),
                comparable.start..equal.start.clone(),
            ),
            (wanted(Ordering::Equal) || !exact, equal.clone()),
            (wanted(Ordering::Greater), equal.end..comparable.end),
        ];
        let spans = spans
            .into_iter()
            .filter_map(|(wanted, span)| wanted.then_some(span));
        self.terms(steps, false, spans.collect())
            .within_unless(exact)
    }

    /// The documents whose value at `steps`, or an element of it, is in `spans`.
    pub fn terms(&self, steps: &[Step], of_elements: bool, spans: Vec<Span>) -> Lookup {
        let mut path = Vec::new();
        for step in steps {
            match step {
                Step::Name(name) => term::push_name(&mut path, name),
                Step::Position(_) => path.push(ELEMENT),
            }
        }
        path.extend(of_elements.then_some(ELEMENT));
        if steps.is_empty()
            || matches!(steps, [Step::Name(name)] if [TIMESTAMP, ETAG, Stamp::STORED_ID].contains(&name.as_str()))
            || !self.rules.cover(&path)
            || self
                .vector_paths
                .iter()
                .any(|vector| vector.leads_to(steps))
        {
            return Lookup::Unknown;
        }
        let has_positions = steps.iter().any(|step| matches!(step, Step::Position(_)));
        if !has_positions && !of_elements {
            return Lookup::Terms { path, spans };
        }
        let unindexed = Lookup::Terms {
            path: path.clone(),
            spans: vec![starting_with(vec![UNINDEXED])],
        };
        // The index does not know an element's position.
        Lookup::Union(vec![
            Lookup::Terms { path, spans }.within_unless(!has_positions),
            unindexed.within_unless(false),
        ])
    }

    /// A superset of the documents that have the encoded `value` at `steps`.
    pub fn documents_with(&self, steps: &[Step], value: &[u8]) -> Lookup {
        self.terms(
            steps,
            false,
            vec![starting_with(
                value[..value.len().min(1 + STRING_BYTES_MAX)].to_vec(),
            )],
        )
    }
}

fn encode(value: &Value) -> Vec<u8> {
    let mut bytes = Vec::new();
    term::push_value(&mut bytes, value, STRING_BYTES_MAX);
    bytes
}
