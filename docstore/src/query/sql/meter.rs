//! Limits the memory and the work of evaluating expressions for one row.
//!
//! An evaluation cannot fail. Once a limit is passed, every expression is undefined and every loop
//! ends, and the caller learns of it from [`Meter::check`].

use std::cell::Cell;

use serde_json::Value;

use crate::document::memory_bytes;
use crate::document::order::is_deeper_than;
use crate::{DOCUMENT_BYTES_MAX, Error, Result};

/// The values of a row may take this much, plus twice the memory of its document.
const BYTES_MAX: usize = 2 * DOCUMENT_BYTES_MAX + (1 << 20);
/// A step takes some tens of nanoseconds, so this is a few seconds.
const STEPS_MAX: u64 = 1 << 26;

/// This bounds every recursion over a value. It is more than one expression can add to a document.
const DEPTH_MAX: usize = 3 * crate::DEPTH_MAX;

const TOO_DEEP: &str = "a value of one row would be nested more than 384 levels deep";
const TOO_LARGE: &str = "the values of one row would take more than 32 MiB, besides its document";
const TOO_SLOW: &str =
    "one row takes too many steps to evaluate; simplify its subqueries or its patterns";

pub(crate) struct Meter<'a> {
    /// The document, until it has been measured to raise the limit.
    document: Option<&'a Value>,
    is_raised: Cell<bool>,
    bytes: Cell<usize>,
    bytes_max: Cell<usize>,
    steps: Cell<u64>,
    fault: Cell<Option<&'static str>>,
}

impl<'a> Meter<'a> {
    pub fn new(document: Option<&'a Value>) -> Self {
        Self {
            document,
            ..Self::with_bytes_max(BYTES_MAX)
        }
    }

    pub fn with_bytes_max(bytes_max: usize) -> Self {
        Self {
            document: None,
            is_raised: Cell::new(false),
            bytes: Cell::new(0),
            bytes_max: Cell::new(bytes_max),
            steps: Cell::new(0),
            fault: Cell::new(None),
        }
    }

    /// Fails if a limit has been passed, in which case no result of the evaluation may be used.
    pub fn check(&self) -> Result<()> {
        match self.fault.get() {
            Some(fault) => Err(Error::QueryLimit(fault.to_owned())),
            None => Ok(()),
        }
    }

    /// Records `fault` unless the evaluation `is_within` its limit. Returns `None` once any limit is passed.
    pub fn keep_within(&self, is_within: bool, fault: &'static str) -> Option<()> {
        if !is_within {
            self.fault.set(self.fault.get().or(Some(fault)));
        }
        self.fault.get().is_none().then_some(())
    }

    /// Counts memory that is about to be allocated.
    pub fn reserve(&self, bytes: usize) -> Option<()> {
        self.bytes.set(self.bytes.get().saturating_add(bytes));
        if self.bytes.get() > self.bytes_max.get() && !self.is_raised.replace(true) {
            let more = 2 * self.document.map_or(0, memory_bytes);
            self.bytes_max.set(self.bytes_max.get() + more);
        }
        self.keep_within(self.bytes.get() <= self.bytes_max.get(), TOO_LARGE)
    }

    /// Counts a value that has just been made.
    pub fn admit(&self, value: &Value) -> Option<()> {
        self.keep_within(!is_deeper_than(value, DEPTH_MAX), TOO_DEEP)?;
        let bytes = memory_bytes(value);
        self.step(1 + bytes / 128)?;
        self.reserve(bytes)
    }

    pub fn release(&self, bytes: usize) {
        self.bytes.set(self.bytes.get().saturating_sub(bytes));
    }

    pub fn bytes(&self) -> usize {
        self.bytes.get()
    }

    /// Runs `work`, and then releases the memory that it reserved.
    pub fn temporarily<T>(&self, work: impl FnOnce() -> T) -> T {
        let before = self.bytes.get();
        let outcome = work();
        self.bytes.set(before);
        outcome
    }

    pub fn step(&self, steps: usize) -> Option<()> {
        self.steps
            .set(self.steps.get().saturating_add(steps as u64));
        self.keep_within(self.steps.get() <= STEPS_MAX, TOO_SLOW)
    }

    /// Counts the steps of reading through `value` once, but not through what is nested in it.
    pub fn step_over(&self, value: &Value) -> Option<()> {
        self.step(match value {
            Value::String(text) => text.len() / 64,
            Value::Array(items) => items.len() / 2,
            _ => 0,
        })
    }

    /// Starts the count of steps again, for the next row of the same document.
    pub fn start_row(&self) {
        self.steps.set(0);
    }
}
