//! Exchanges record batches with other libraries, by the Arrow PyCapsule interface.
#![allow(unsafe_code)]

use std::ffi::CStr;

use arrow_array::ffi_stream::{ArrowArrayStreamReader, FFI_ArrowArrayStream};
use arrow_array::{RecordBatch, RecordBatchIterator, RecordBatchReader};
use arrow_schema::{ArrowError, SchemaRef};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::errors::invalid;

const CAPSULE_NAME: &CStr = c"arrow_array_stream";

/// All the batches of an object that has `__arrow_c_stream__`. They share its memory.
pub fn import(source: &Bound<'_, PyAny>) -> PyResult<(SchemaRef, Vec<RecordBatch>)> {
    let capsule = source.call_method0("__arrow_c_stream__")?;
    let pointer = (capsule.cast::<PyCapsule>()?).pointer_checked(Some(CAPSULE_NAME))?;
    // SAFETY: a capsule of this name holds an `ArrowArrayStream`, and is alive. `from_raw` moves the stream
    // out and leaves one that is marked as released, as the interface demands of a consumer.
    let stream = unsafe { FFI_ArrowArrayStream::from_raw(pointer.as_ptr().cast()) };
    let read = || {
        let reader = ArrowArrayStreamReader::try_new(stream)?;
        Ok((reader.schema(), reader.collect::<Result<_, _>>()?))
    };
    // The producer may run Python on other threads.
    (source.py().detach(read))
        .map_err(|error: ArrowError| invalid(format_args!("cannot read the frame: {error}")))
}

/// The capsule that `__arrow_c_stream__` returns.
pub fn export(
    py: Python<'_>,
    schema: SchemaRef,
    batches: Vec<RecordBatch>,
) -> PyResult<Bound<'_, PyCapsule>> {
    let reader = RecordBatchIterator::new(batches.into_iter().map(Ok), schema);
    PyCapsule::new_with_value(
        py,
        FFI_ArrowArrayStream::new(Box::new(reader)),
        CAPSULE_NAME,
    )
}
