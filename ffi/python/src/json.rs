//! Converts between Python objects and JSON values.

use chainleaf_docstore::DEPTH_MAX;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyBytes, PyDict, PyFloat, PyInt, PyList, PyMapping, PyString, PyTuple};
use serde_json::{Map, Number, Value};

use crate::errors::invalid;
use crate::typed;

/// A conversion error: the message, and the path to the bad value, innermost step first.
struct Fault(String, Vec<String>);

fn fault(cause: impl ToString) -> Fault {
    Fault(cause.to_string(), Vec::new())
}

/// Converts `object` to JSON. Error messages refer to it as `name`.
pub fn from_python(object: &Bound<'_, PyAny>, name: impl std::fmt::Display) -> PyResult<Value> {
    convert(object, DEPTH_MAX, false).map_err(|fault| fault.within(name))
}

/// Converts a cell of a data frame. As in an import, NaN and infinity are null, and bytes are base64.
pub fn from_cell(object: &Bound<'_, PyAny>, name: impl std::fmt::Display) -> PyResult<Value> {
    convert(object, DEPTH_MAX, true).map_err(|fault| fault.within(name))
}

impl Fault {
    fn within(self, name: impl std::fmt::Display) -> PyErr {
        let Self(cause, steps) = self;
        let place: String = steps.into_iter().rev().take(8).collect();
        invalid(format_args!("{name}{place}: {cause}"))
    }
}

fn convert(object: &Bound<'_, PyAny>, levels_left: usize, is_cell: bool) -> Result<Value, Fault> {
    let deeper = || {
        levels_left.checked_sub(1).ok_or_else(|| {
            fault(format_args!(
                "it is nested more than {DEPTH_MAX} levels deep"
            ))
        })
    };
    let within = |item: &Bound<'_, PyAny>, step: &dyn Fn() -> String| {
        convert(item, deeper()?, is_cell)
            .map_err(|Fault(cause, steps)| Fault(cause, [steps, vec![step()]].concat()))
    };
    let items = || {
        let items = object.try_iter().map_err(fault)?.enumerate();
        items
            .map(|(at, item)| within(&item.map_err(fault)?, &|| format!("[{at}]")))
            .collect()
    };
    if let Ok(text) = object.cast::<PyString>() {
        Ok(text.to_str().map_err(fault)?.into())
    } else if object.is_none() {
        Ok(Value::Null)
    } else if let Ok(truth) = object.cast::<PyBool>() {
        Ok(truth.is_true().into())
    } else if object.is_instance_of::<PyInt>() {
        let whole = object
            .extract::<i64>()
            .map(Value::from)
            .or_else(|_| object.extract::<u64>().map(Value::from));
        whole.map_err(|_| fault("the number does not fit in 64 bits"))
    } else if let Ok(float) = object.cast::<PyFloat>() {
        Number::from_f64(float.value())
            .map(Value::from)
            .or(is_cell.then_some(Value::Null))
            .ok_or_else(|| fault(format_args!("JSON has no {}", float.value())))
    } else if is_cell && let Ok(bytes) = object.cast::<PyBytes>() {
        Ok(chainleaf_types::binary(bytes.as_bytes()))
    } else if object.is_instance_of::<PyList>() || object.is_instance_of::<PyTuple>() {
        items()
    } else if let Ok(mapping) = object.cast::<PyMapping>() {
        let mut properties = Map::new();
        for item in mapping.items().map_err(fault)? {
            let (name, value): (Bound<'_, PyAny>, Bound<'_, PyAny>) =
                item.extract().map_err(fault)?;
            let name = name
                .cast::<PyString>()
                .map_err(|_| fault("a key is not a string"))?
                .to_str()
                .map_err(fault)?;
            properties.insert(
                name.to_owned(),
                within(&value, &|| format!("[{name:.40?}]"))?,
            );
        }
        Ok(properties.into())
    } else if let Some(value) =
        typed::scalar(object).map_err(|error| fault(error.value(object.py())))?
    {
        Ok(value)
    } else if typed::dtype(object).is_some_and(|dtype| typed::is_numpy_time(&dtype)) {
        // For some time units, `tolist` would return plain integers.
        items()
    } else if let Ok(plain) = object.call_method0("tolist")
        && !plain.get_type().is(object.get_type())
    {
        // numpy's arrays and scalars.
        let mut value = convert(&plain, deeper()?, is_cell)?;
        typed::shorten(&mut value, &typed::dtype(object).unwrap_or_default());
        Ok(value)
    } else {
        Err(fault(format_args!(
            "JSON has no {}",
            object.get_type().name().map_err(fault)?
        )))
    }
}

pub fn to_python<'py>(py: Python<'py>, value: &Value) -> PyResult<Bound<'py, PyAny>> {
    match value {
        Value::Null => Ok(py.None().into_bound(py)),
        Value::Bool(truth) => truth.into_bound_py_any(py),
        Value::Number(number) if let Some(whole) = number.as_i64() => whole.into_bound_py_any(py),
        Value::Number(number) if let Some(whole) = number.as_u64() => whole.into_bound_py_any(py),
        Value::Number(number) => number.as_f64().into_bound_py_any(py),
        Value::String(text) => text.into_bound_py_any(py),
        Value::Array(items) => items
            .iter()
            .map(|item| to_python(py, item))
            .collect::<PyResult<Vec<_>>>()?
            .into_bound_py_any(py),
        Value::Object(properties) => {
            let dict = PyDict::new(py);
            properties
                .iter()
                .try_for_each(|(name, value)| dict.set_item(name, to_python(py, value)?))?;
            Ok(dict.into_any())
        }
    }
}

/// A JSON value that is converted to a Python object when it is returned.
pub struct Json(pub Value);

impl<'py> IntoPyObject<'py> for Json {
    type Target = PyAny;
    type Output = Bound<'py, PyAny>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        to_python(py, &self.0)
    }
}
