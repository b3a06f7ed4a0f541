//! The operations of one atomic commit.

use chainleaf_docstore::{Condition, Filter, Operation, Patch, Version};
use parking_lot::Mutex;
use pyo3::prelude::*;

use crate::collection::Collection;
use crate::documents::Documents;
use crate::errors::Result;
use crate::json;
use crate::parameters::parse;

/// A version, or whether the document must exist.
#[derive(Clone, Copy, FromPyObject)]
enum Requirement {
    Exists(bool),
    Version(u64),
}

fn require(operation: Operation, requirement: Option<Requirement>) -> Operation {
    match requirement {
        None => operation,
        Some(Requirement::Exists(true)) => operation.when(Condition::Present),
        Some(Requirement::Exists(false)) => operation.when(Condition::Absent),
        Some(Requirement::Version(version)) => operation.when(Condition::Version(Version(version))),
    }
}

#[pyclass(frozen)]
#[derive(Default)]
pub struct Batch(Mutex<Vec<Operation>>);

#[pymethods]
impl Batch {
    #[new]
    fn new() -> Self {
        Self::default()
    }

    /// Moves the operations of `other` to the end of these.
    fn append(&self, other: &Self) {
        let mut operations = std::mem::take(&mut *other.0.lock());
        self.0.lock().append(&mut operations);
    }

    fn upsert(&self, documents: &Documents, requirement: Option<Requirement>) {
        let upserts = documents.take().into_iter().map(Operation::upsert);
        (self.0.lock()).extend(upserts.map(|upsert| require(upsert, requirement)));
    }

    fn patch(
        &self,
        id: String,
        operations: &Bound<'_, PyAny>,
        requirement: Option<Requirement>,
    ) -> Result<()> {
        let patch = Patch::from_json(json::from_python(operations, "operations")?)?;
        self.0
            .lock()
            .push(require(Operation::patch(id, patch), requirement));
        Ok(())
    }

    /// Sets each of some paths. Messages call a value by its path.
    fn set(
        &self,
        id: String,
        values: Vec<(String, Bound<'_, PyAny>)>,
        requirement: Option<Requirement>,
    ) -> Result<()> {
        let mut patch = Patch::new();
        for (path, value) in values {
            patch = patch.set_with_parents(&path, json::from_python(&value, &path)?);
        }
        self.0
            .lock()
            .push(require(Operation::patch(id, patch), requirement));
        Ok(())
    }

    fn delete(&self, ids: Vec<String>, requirement: Option<Requirement>) {
        let deletes = ids.into_iter().map(Operation::delete);
        (self.0.lock()).extend(deletes.map(|delete| require(delete, requirement)));
    }

    fn delete_matching(&self, filter: &str, parameters: Option<&Bound<'_, PyAny>>) -> Result<()> {
        let filter = parse(filter, parameters, Filter::with_parameters)?;
        self.0.lock().push(Operation::delete_matching(filter));
        Ok(())
    }

    /// Raises what [`Self::commit`] would, and changes nothing.
    fn rehearse(
        &self,
        py: Python<'_>,
        collection: &Collection,
        key: Option<&Bound<'_, PyAny>>,
    ) -> Result<()> {
        let operations = self.0.lock().clone();
        collection.within(py, key, |collection| collection.rehearse(operations))
    }

    /// Returns the batch's version, and how many documents it deleted.
    fn commit(
        &self,
        py: Python<'_>,
        collection: &Collection,
        key: Option<&Bound<'_, PyAny>>,
    ) -> Result<(u64, u64)> {
        let operations = std::mem::take(&mut *self.0.lock());
        let written = collection.within(py, key, |collection| collection.write(operations))?;
        Ok((written.version.0, written.deleted))
    }
}
