//! A place in a document.

use serde_json::{Map, Value};

use crate::sql::expr::{Comparison, Expr, Operator, Step};
use crate::{Error, Result};

/// Property names, each after a slash. As in a JSON pointer, `~1` is a slash and `~0` a tilde.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Path {
    text: String,
    /// At least one.
    steps: Vec<String>,
}

impl Path {
    pub fn parse(text: &str) -> Result<Self> {
        let steps = text.strip_prefix('/').unwrap_or_default().split('/');
        let steps: Vec<String> = steps.map(Self::unescape).collect();
        if steps.iter().any(String::is_empty) || steps.len() >= crate::DEPTH_MAX {
            return Err(Error::InvalidPath(text.to_owned()));
        }
        Ok(Self {
            text: text.to_owned(),
            steps,
        })
    }

    pub fn unescape(step: &str) -> String {
        step.replace("~1", "/").replace("~0", "~")
    }

    /// It, as a query would write it.
    pub fn to_steps(&self) -> Vec<Step> {
        self.steps.iter().cloned().map(Step::Name).collect()
    }

    /// Whether a query's path leads here, or through here, or to something that holds this place.
    pub fn touches(&self, steps: &[Step]) -> bool {
        self.steps
            .iter()
            .zip(steps)
            .all(|(own, step)| matches!(step, Step::Name(name) if name == own))
    }

    /// Whether a query's path is this one, or goes on from it.
    pub fn leads_to(&self, steps: &[Step]) -> bool {
        steps.len() >= self.steps.len() && self.touches(steps)
    }

    pub fn is(&self, steps: &[Step]) -> bool {
        steps.len() == self.steps.len() && self.touches(steps)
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

    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// Whether one of the two leads to the other, or through it.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.steps.iter().zip(&other.steps).all(|(a, b)| a == b)
    }

    pub fn get<'a>(&self, document: &'a Value) -> Option<&'a Value> {
        self.steps
            .iter()
            .try_fold(document, |value, step| value.get(step))
    }

    /// Puts `value` here, making objects on the way. `None` if something else is in the way.
    pub fn set(&self, document: &mut Value, value: Value) -> Option<()> {
        let mut place = document;
        for step in &self.steps {
            place = place
                .as_object_mut()?
                .entry(step)
                .or_insert_with(|| Map::new().into());
        }
        *place = value;
        Some(())
    }

    pub fn remove(&self, document: &mut Value) -> Option<Value> {
        let (last, parents) = self.steps.split_last()?;
        let parent = parents
            .iter()
            .try_fold(document, |value, step| value.get_mut(step))?;
        parent.as_object_mut()?.shift_remove(last)
    }
}

impl std::fmt::Display for Path {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.pad(&self.text)
    }
}
