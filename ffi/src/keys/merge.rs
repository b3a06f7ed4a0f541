//! A merge operator that is written in C.

use std::ffi::c_void;

use chainleaf_bwtree::MergeOperator;

use crate::arguments::{OwnedContext, Slice, required};
use crate::status::{Status, guard};

/// Where a merge operator writes its result. It lasts until the operator returns.
pub struct Sink(Vec<u8>);

pub struct Operator {
    pub name: String,
    pub merge:
        unsafe extern "C" fn(*mut c_void, Slice, *const Slice, *const Slice, usize, *mut Sink),
    pub context: OwnedContext,
}

impl MergeOperator for Operator {
    fn name(&self) -> &str {
        &self.name
    }

    fn merge(&self, key: &[u8], existing: Option<&[u8]>, operands: &[&[u8]]) -> Vec<u8> {
        let (existing, mut sink) = (existing.map(Slice::lending), Sink(Vec::new()));
        let existing = existing
            .as_ref()
            .map_or(std::ptr::null(), std::ptr::from_ref);
        let operands: Vec<Slice> = operands.iter().copied().map(Slice::lending).collect();
        // SAFETY: C gave the function with this context, and every pointer outlives the call.
        unsafe {
            (self.merge)(
                self.context.get(),
                Slice::lending(key),
                existing,
                operands.as_ptr(),
                operands.len(),
                &raw mut sink,
            );
        }
        sink.0
    }
}

/// Adds `bytes` to the end of a merge's result.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_sink_write(sink: Option<&mut Sink>, bytes: Slice) -> Status {
    guard(|| {
        required(sink, "sink")?
            .0
            .extend_from_slice(bytes.get("bytes")?);
        Ok(())
    })
}
