//! Evaluates an expression for one document.
//!
//! `None` is `undefined`: the value of a missing property, and the result of any operation on
//! operands of the wrong type. Logic is three-valued, and only `true` keeps a row.

use std::borrow::Cow;

use serde_json::{Map, Value};

use super::expr::{Comparison, Distance, Expr, Operator, Step};
use super::functions::function::Evaluated;
use crate::Metric;
use crate::document::order::Type;
use crate::document::path::Path;
use crate::document::{float_to_json, order, vector_from_json};

/// An indexed path, and the vector that its index holds for the document.
pub(crate) struct HeldVector<'a> {
    pub path: &'a Path,
    pub metric: Metric,
    pub vector: Option<Vec<f32>>,
}

/// What the names in an expression stand for.
#[derive(Clone, Copy, Default)]
pub(crate) struct Scope<'a> {
    pub document: Option<&'a Value>,
    pub vectors: &'a [HeldVector<'a>],
    pub aggregates: &'a [Option<Value>],
}

pub(crate) fn compare(
    comparison: Comparison,
    a: Option<&Value>,
    b: Option<&Value>,
) -> Option<bool> {
    let (a, b) = (a?, b?);
    let is_ordered = Type::of(a) == Type::of(b) && Type::of(a).is_scalar();
    (is_ordered || !comparison.is_ordering()).then(|| comparison.holds(order::total(a, b)))
}

/// `AND` if `decisive` is false, and `OR` if it is true.
fn connect(decisive: bool, truths: impl Iterator<Item = Option<bool>>) -> Option<bool> {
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

impl<'a> Scope<'a> {
    pub fn holds(&self, condition: &'a Expr) -> bool {
        self.truth(condition) == Some(true)
    }

    fn truth(&self, expr: &'a Expr) -> Option<bool> {
        self.value(expr)?.as_bool()
    }

    pub fn owned(&self, expr: &'a Expr) -> Option<Value> {
        self.value(expr).map(Cow::into_owned)
    }

    pub fn value(&self, expr: &'a Expr) -> Evaluated<'a> {
        let found = match expr {
            Expr::Constant(value) => value.as_ref(),
            Expr::Path(steps) => steps
                .iter()
                .try_fold(self.document?, |value, step| step.follow(value)),
            Expr::Aggregate(position) => self.aggregates.get(*position)?.as_ref(),
            Expr::Apply {
                operator, operands, ..
            } => return self.apply(operator, operands).map(Cow::Owned),
        };
        found.map(Cow::Borrowed)
    }

    fn apply(&self, operator: &'a Operator, operands: &'a [Expr]) -> Option<Value> {
        let operand = |at: usize| self.value(&operands[at]);
        let truths = || operands.iter().map(|operand| self.truth(operand));
        Some(match operator {
            Operator::Member => Step::named_by(&*operand(1)?)?
                .follow(&*operand(0)?)?
                .clone(),
            Operator::Array => operands
                .iter()
                .filter_map(|item| self.owned(item))
                .collect(),
            Operator::Object(names) => {
                let property =
                    |(name, value): (&String, _)| Some((name.clone(), self.owned(value)?));
                names
                    .iter()
                    .zip(operands)
                    .filter_map(property)
                    .collect::<Map<_, _>>()
                    .into()
            }
            Operator::Not => (!self.truth(&operands[0])?).into(),
            Operator::And => connect(false, truths())?.into(),
            Operator::Or => connect(true, truths())?.into(),
            Operator::Compare(comparison) => {
                compare(*comparison, operand(0).as_deref(), operand(1).as_deref())?.into()
            }
            Operator::In => {
                let subject = operand(0);
                let equals = |at| {
                    compare(
                        Comparison::Equal,
                        subject.as_deref(),
                        operand(at).as_deref(),
                    )
                };
                connect(true, (1..operands.len()).map(equals))?.into()
            }
            Operator::Between => {
                let subject = operand(0);
                let within = |(comparison, at)| {
                    compare(comparison, subject.as_deref(), operand(at).as_deref())
                };
                let bounds = [
                    (Comparison::GreaterOrEqual, 1),
                    (Comparison::LessOrEqual, 2),
                ];
                connect(false, bounds.into_iter().map(within))?.into()
            }
            Operator::Call(function) => {
                function.call(&(0..operands.len()).map(operand).collect::<Vec<_>>())?
            }
            Operator::Distance(distance) => self.distance(distance, operands)?,
        })
    }

    /// The metric that a call of `VectorDistance` uses.
    pub fn metric(&self, call: &Distance, operands: &[Expr]) -> Metric {
        let indexed = || operands.iter().find_map(|operand| self.held(operand));
        call.metric
            .or_else(|| Some(indexed()?.metric))
            .unwrap_or_default()
    }

    fn distance(&self, call: &Distance, operands: &'a [Expr]) -> Option<Value> {
        let vector =
            |operand: &'a Expr| match self.held(operand).and_then(|held| held.vector.as_deref()) {
                Some(vector) => Some(Cow::Borrowed(vector)),
                None => vector_from_json(&*self.value(operand)?).map(Cow::Owned),
            };
        let query = match &call.query {
            Some(query) => Cow::Borrowed(&query[..]),
            None => vector(operands.get(1)?)?,
        };
        let score = self
            .metric(call, operands)
            .score(&query, &vector(&operands[0])?)?;
        score.is_finite().then(|| float_to_json(score))
    }

    /// The vector that an index has for `operand`, if that is an indexed path.
    fn held(&self, operand: &Expr) -> Option<&'a HeldVector<'a>> {
        let Expr::Path(steps) = operand else {
            return None;
        };
        self.vectors.iter().find(|held| held.path.is(steps))
    }
}
