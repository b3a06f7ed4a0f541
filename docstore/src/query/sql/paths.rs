//! Compares the paths of indexes and keys with those in a query.

use serde_json::Value;

use super::expr::{Comparison, Expr, Operator, Step};
use crate::document::path::Path;

impl Path {
    /// This path as the steps of a query's path.
    pub fn to_steps(&self) -> Vec<Step> {
        self.steps().iter().cloned().map(Step::Name).collect()
    }

    /// Whether a query's path is this path, a prefix of it, or an extension of it.
    pub fn touches(&self, steps: &[Step]) -> bool {
        self.steps()
            .iter()
            .zip(steps)
            .all(|(own, step)| matches!(step, Step::Name(name) if name == own))
    }

    /// Whether a query's path is this path or an extension of it.
    pub fn leads_to(&self, steps: &[Step]) -> bool {
        steps.len() >= self.steps().len() && self.touches(steps)
    }

    pub fn is(&self, steps: &[Step]) -> bool {
        steps.len() == self.steps().len() && self.touches(steps)
    }

    /// If `condition` restricts this path to a list of constants, with `=`, `IN` or `OR`, returns
    /// those constants.
    pub fn values_named_by<'a>(&self, condition: &'a Expr) -> Option<Vec<&'a Value>> {
        match condition.parts()? {
            (
                Operator::Compare(Comparison::Equal) | Operator::In { .. },
                [Expr::Path(steps), values @ ..],
            ) if self.is(steps) => values.iter().map(|value| value.as_constant()?).collect(),
            (Operator::Or, either) => {
                let lists = either
                    .iter()
                    .map(|condition| self.values_named_by(condition));
                lists
                    .collect::<Option<Vec<_>>>()
                    .map(|lists| lists.concat())
            }
            _ => None,
        }
    }
}
