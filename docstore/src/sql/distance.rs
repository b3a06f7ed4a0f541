//! `VectorDistance(a, b [, exact [, options]])`.

use std::borrow::Cow;

use serde_json::Value;

use super::eval::Scope;
use super::expr::{Comparison, Expr, Operator, Step};
use crate::Metric;
use crate::document::{float_to_json, vector_from_json};
use crate::error::{choice, excerpt};
use crate::path::Path;

/// A call's constant parts. Its operands are the one or two vectors that are not constant.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Distance {
    pub query: Option<Vec<f32>>,
    pub exact: bool,
    /// If it is not given, it is that of the path's index, or else the cosine.
    pub metric: Option<Metric>,
    pub list_multiplier: Option<f64>,
    pub rerank_multiplier: Option<f64>,
}

/// An indexed path, and the vector that its index holds for the document.
pub(crate) struct HeldVector<'a> {
    pub path: &'a Path,
    pub metric: Metric,
    pub vector: Option<Vec<f32>>,
}

impl Distance {
    /// The call with these `arguments`, or what is wrong with them.
    pub(super) fn call(mut arguments: Vec<Expr>) -> Result<Expr, String> {
        if !(2..=4).contains(&arguments.len()) {
            return Err("VectorDistance takes 2 to 4 arguments".to_owned());
        }
        let mut distance = Self::default();
        for (at, argument) in arguments.split_off(2).iter().enumerate() {
            match (at, argument) {
                (0, Expr::Constant(Some(Value::Bool(exact)))) => distance.exact = *exact,
                (0, _) => {
                    return Err(
                        "the third argument of VectorDistance must be true or false".to_owned()
                    );
                }
                (_, Expr::Constant(Some(Value::Object(options)))) => {
                    options
                        .iter()
                        .try_for_each(|(name, value)| distance.set(name, value))?;
                }
                _ => {
                    return Err(
                        "the options of VectorDistance must be a constant object".to_owned()
                    );
                }
            }
        }
        if let Some(at) = arguments
            .iter()
            .rposition(|argument| matches!(argument, Expr::Constant(_)))
            && let Expr::Constant(value) = arguments.remove(at)
        {
            let query = value.as_ref().and_then(vector_from_json);
            let query = query
                .filter(|query| !query.is_empty() && query.iter().all(|value| value.is_finite()));
            distance.query =
                Some(query.ok_or("a vector must be an array of numbers that fit 32-bit floats")?);
        }
        Ok(Expr::apply(Operator::Distance(distance.into()), arguments))
    }

    fn set(&mut self, name: &str, value: &Value) -> Result<(), String> {
        let multiplier = || {
            let multiplier = value.as_f64().filter(|&multiplier| multiplier >= 1.0);
            multiplier.ok_or_else(|| format!("{name} must be a number of at least 1"))
        };
        match &*name.to_ascii_lowercase() {
            "distancefunction" => self.metric = Some(choice(name, value)?),
            // Vectors are compared as their index stores them, so this is only checked.
            "datatype" => drop(choice::<crate::Element>(name, value)?),
            "searchlistsizemultiplier" => self.list_multiplier = Some(multiplier()?),
            "quantizedvectorlistmultiplier" => self.rerank_multiplier = Some(multiplier()?),
            _ => {
                return Err(format!(
                    "VectorDistance has no option {:?}; it has distanceFunction, dataType, \
                     searchListSizeMultiplier and quantizedVectorListMultiplier",
                    excerpt(name)
                ));
            }
        }
        Ok(())
    }

    /// The call and its path, if `expr` is the distance from a path to a constant vector.
    pub fn of_path(expr: &Expr) -> Option<(&Self, &[Step], &[f32])> {
        match expr.parts()? {
            (Operator::Distance(distance), [Expr::Path(steps)]) => {
                Some((distance, steps, distance.query.as_ref()?))
            }
            _ => None,
        }
    }

    /// What `condition` compares a score with, if it holds for the rows that `order` puts first,
    /// up to some one, and for no others. `metric` is that of the path's index.
    pub fn bound(condition: &Expr, order: &Expr, metric: Metric) -> Option<(Comparison, Value)> {
        let (Operator::Compare(comparison), [subject, Expr::Constant(Some(bound))]) =
            condition.parts()?
        else {
            return None;
        };
        let measure = |expr| {
            Self::of_path(expr)
                .map(|(call, steps, query)| (call.metric.unwrap_or(metric), steps, query))
        };
        let keeps_best = match metric {
            Metric::Euclidean => matches!(comparison, Comparison::Less | Comparison::LessOrEqual),
            _ => matches!(comparison, Comparison::Greater | Comparison::GreaterOrEqual),
        };
        (keeps_best && measure(subject) == measure(order)).then(|| (*comparison, bound.clone()))
    }

    pub fn metric(&self, scope: &Scope<'_>, operands: &[Expr]) -> Metric {
        let indexed = || {
            operands
                .iter()
                .find_map(|operand| held(scope, operand))
                .map(|held| held.metric)
        };
        self.metric.or_else(indexed).unwrap_or_default()
    }

    pub(super) fn evaluate<'a>(&self, scope: &Scope<'a>, operands: &'a [Expr]) -> Option<Value> {
        let vector = |operand: &'a Expr| match held(scope, operand)
            .and_then(|held| held.vector.as_deref())
        {
            Some(vector) => Some(Cow::Borrowed(vector)),
            None => vector_from_json(&*scope.value(operand)?).map(Cow::Owned),
        };
        let query = self
            .query
            .as_deref()
            .map(Cow::Borrowed)
            .or_else(|| vector(operands.get(1)?))?;
        let score = self
            .metric(scope, operands)
            .score(&query, &vector(&operands[0])?)?;
        score.is_finite().then(|| float_to_json(score))
    }
}

fn held<'a>(scope: &Scope<'a>, operand: &Expr) -> Option<&'a HeldVector<'a>> {
    let Expr::Path(steps) = operand else {
        return None;
    };
    scope.vectors.iter().find(|held| held.path.is(steps))
}
