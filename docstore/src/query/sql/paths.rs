//! Compares the paths of indexes and keys with those in a query.

use serde_json::Value;

use super::expr::{Comparison, Expr, Operator, Step};
use crate::document::path::Path;

impl Path {
    /// It, as a query would write it.
    pub fn to_steps(&self) -> Vec<Step> {
        self.steps().iter().cloned().map(Step::Name).collect()
    }

    /// Whether a query's path leads here, or through here, or to something that holds this place.
    pub fn touches(&self, steps: &[Step]) -> bool {
        self.steps()
            .iter()
            .zip(steps)
            .all(|(own, step)| matches!(step, Step::Name(name) if name == own))
    }

    /// Whether a query's path is this one, or goes on from it.
    pub fn leads_to(&self, steps: &[Step]) -> bool {
        steps.len() >= self.steps().len() && self.touches(steps)
    }

    pub fn is(&self, steps: &[Step]) -> bool {
        steps.len() == self.steps().len() && self.touches(steps)
    }

    /// The values here for which `condition` is true, if it is true for just a list of them.
    pub fn values_named_by<'a>(&self, condition: &'a Expr) -> Option<Vec<&'a Value>> {
        match condition.parts()? {
            (
                Operator::Compare(Comparison::Equal) | Operator::In,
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
