//! `VectorDistance(a, b [, exact [, options]])`.

use serde_json::Value;

use super::expr::{Comparison, Distance, Expr, Operator, Step};
use crate::Metric;
use crate::document::vector_from_json;
use crate::error::{choice, excerpt};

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
            // The planner weighs the filter against the search by itself, so this is only checked.
            "filterpriority" if value.as_f64().is_some_and(|priority| priority >= 0.0) => {}
            "filterpriority" => return Err(format!("{name} must be a number of at least 0")),
            _ => {
                return Err(format!(
                    "VectorDistance has no option {:?}; it has distanceFunction, dataType, filterPriority, \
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

    /// The comparison and the bound in `condition`, if it is a threshold on the score that `order`
    /// sorts by, and keeps the best scores. `metric` is the metric of the path's index.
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
}
