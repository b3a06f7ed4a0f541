//! A path to a property of a document.

use serde_json::{Map, Value};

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

    pub fn steps(&self) -> &[String] {
        &self.steps
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// Whether the paths are equal, or one is a prefix of the other.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.steps.iter().zip(&other.steps).all(|(a, b)| a == b)
    }

    pub fn get<'a>(&self, document: &'a Value) -> Option<&'a Value> {
        self.steps
            .iter()
            .try_fold(document, |value, step| value.get(step))
    }

    /// Sets the value at this path, creating missing objects on the way. Returns `None` if a step
    /// is not an object.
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
