//! Raises the exceptions of `chainleaf.errors`.

use chainleaf_docstore::{Error, ErrorKind};
use pyo3::types::PyAnyMethods;
use pyo3::{PyErr, import_exception};

import_exception!(chainleaf.errors, BusyError);
import_exception!(chainleaf.errors, ClosedError);
import_exception!(chainleaf.errors, ConflictError);
import_exception!(chainleaf.errors, InternalError);
import_exception!(chainleaf.errors, InvalidError);
import_exception!(chainleaf.errors, MissingDocumentError);
import_exception!(chainleaf.errors, NotFoundError);
import_exception!(chainleaf.errors, ReadOnlyError);
import_exception!(chainleaf.errors, StorageError);
import_exception!(chainleaf.errors, ThrottledError);
import_exception!(chainleaf.errors, UnreadableError);

pub type Result<T> = std::result::Result<T, Failure>;

/// An error from the store or from Python. It can be created without the GIL.
pub enum Failure {
    Store(Error),
    Python(PyErr),
}

pub fn invalid(message: impl std::fmt::Display) -> PyErr {
    InvalidError::new_err(message.to_string())
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Store(error)
    }
}

impl From<chainleaf_bwtree::Error> for Failure {
    fn from(error: chainleaf_bwtree::Error) -> Self {
        Self::Store(error.into())
    }
}

impl From<PyErr> for Failure {
    fn from(error: PyErr) -> Self {
        Self::Python(error)
    }
}

impl From<Failure> for PyErr {
    fn from(failure: Failure) -> Self {
        let error = match failure {
            Failure::Python(error) => return error,
            Failure::Store(error) => error,
        };
        if let Error::Transport(cause) = &error
            && let Some(raised) = cause.downcast_ref::<Self>()
        {
            return pyo3::Python::attach(|py| raised.clone_ref(py));
        }
        let raise = match error.kind() {
            _ if matches!(error, Error::Conflict { found: None, .. }) => {
                MissingDocumentError::new_err
            }
            ErrorKind::Throttled => ThrottledError::new_err,
            ErrorKind::Invalid => InvalidError::new_err,
            ErrorKind::NotFound => NotFoundError::new_err,
            ErrorKind::Conflict => ConflictError::new_err,
            ErrorKind::Busy => BusyError::new_err,
            ErrorKind::ReadOnly => ReadOnlyError::new_err,
            ErrorKind::Storage => StorageError::new_err,
            ErrorKind::Unreadable => UnreadableError::new_err,
            _ => InternalError::new_err,
        };
        let raised: Self = raise(error.to_string());
        let marked = pyo3::Python::attach(|py| match error {
            Error::Throttled { retry_after, .. } => raised
                .value(py)
                .setattr("retry_after", retry_after.as_secs_f64()),
            _ if error.was_applied() => raised.value(py).setattr("was_applied", true),
            _ => Ok(()),
        });
        marked.err().unwrap_or(raised)
    }
}
