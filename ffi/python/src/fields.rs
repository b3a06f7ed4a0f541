//! Chooses some properties of a document.

use pyo3::prelude::*;
use serde_json::{Map, Value};

/// The path of the top-level property with this name.
pub fn path_of(name: &str) -> String {
    format!("/{}", name.replace('~', "~0").replace('/', "~1"))
}

/// The steps of a path.
pub fn steps_of(path: &str) -> Vec<String> {
    let unescape = |step: &str| step.replace("~1", "/").replace("~0", "~");
    path.split('/').skip(1).map(unescape).collect()
}

/// The steps to each of the properties to keep, or `None` to keep all.
#[derive(Clone, Default)]
pub struct Fields(Option<Vec<Vec<String>>>);

impl FromPyObject<'_, '_> for Fields {
    type Error = PyErr;

    /// A field is the name of a property, or a path if it starts with a slash.
    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let steps = |field: String| match field.starts_with('/') {
            true => steps_of(&field),
            false => vec![field],
        };
        let fields: Option<Vec<String>> = object.extract()?;
        Ok(Self(fields.map(|all| all.into_iter().map(steps).collect())))
    }
}

impl Fields {
    pub fn keeps_all(&self) -> bool {
        self.0.is_none()
    }

    /// Whether any of them is at, above or below `path`.
    pub fn touch(&self, path: &str) -> bool {
        let steps = steps_of(path);
        let touches = |field: &Vec<String>| field.iter().zip(&steps).all(|(a, b)| a == b);
        self.0.as_ref().is_none_or(|all| all.iter().any(touches))
    }

    /// The chosen properties of `document`, in the order of the fields. One that it lacks is left out.
    pub fn of(&self, document: Value) -> Value {
        let Some(fields) = &self.0 else {
            return document;
        };
        let mut chosen = Value::from(Map::new());
        for steps in fields {
            if let Some(value) = steps
                .iter()
                .try_fold(&document, |value, step| value.get(step))
            {
                *steps
                    .iter()
                    .fold(&mut chosen, |place, step| &mut place[step]) = value.clone();
            }
        }
        chosen
    }
}
