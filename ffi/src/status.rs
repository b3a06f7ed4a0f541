//! Turns errors and panics into a status and a message.

use std::cell::{Cell, RefCell};
use std::ffi::{CString, c_char};
use std::panic::{AssertUnwindSafe, catch_unwind};

use chainleaf_docstore::{Error, ErrorKind};

/// How a call ended. Later releases may add more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(i32)]
pub enum Status {
    /// Success.
    Ok = 0,
    /// An argument, a document or a query was refused.
    Invalid = 1,
    /// There is no such store, keyspace, collection or index.
    NotFound = 2,
    /// The request conflicts with existing state, such as a different index on the same path.
    Conflict = 3,
    /// The store is open elsewhere.
    Busy = 4,
    /// A write was made to a store that was opened read-only.
    ReadOnly = 5,
    /// The disk or the host failed. chainleaf_last_error_was_applied() says whether a write took
    /// effect anyway.
    Storage = 6,
    /// Stored data is damaged, or has the format of a later release.
    Unreadable = 7,
    /// The call was cancelled, and changed nothing.
    Cancelled = 8,
    /// The process is out of a resource, or the library has a bug.
    Internal = 9,
}

pub type Result<T> = std::result::Result<T, Failure>;

pub struct Failure {
    pub status: Status,
    pub message: CString,
    pub was_applied: bool,
}

impl Failure {
    pub fn new(status: Status, message: impl std::fmt::Display) -> Self {
        let message = CString::new(message.to_string().replace('\0', "\\0")).unwrap_or_default();
        Self {
            status,
            message,
            was_applied: false,
        }
    }

    pub fn invalid(message: impl std::fmt::Display) -> Self {
        Self::new(Status::Invalid, message)
    }
}

impl<E: Into<Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        let error = error.into();
        let status = match error.kind() {
            ErrorKind::Invalid => Status::Invalid,
            ErrorKind::NotFound => Status::NotFound,
            ErrorKind::Conflict => Status::Conflict,
            ErrorKind::Busy => Status::Busy,
            ErrorKind::ReadOnly => Status::ReadOnly,
            ErrorKind::Storage => Status::Storage,
            ErrorKind::Unreadable => Status::Unreadable,
            _ => Status::Internal,
        };
        Self {
            was_applied: error.was_applied(),
            ..Self::new(status, error)
        }
    }
}

thread_local! {
    static LAST_ERROR: RefCell<CString> = RefCell::default();
    static LAST_ERROR_WAS_APPLIED: Cell<bool> = const { Cell::new(false) };
}

/// Runs `work`, and converts a panic into a failure.
pub fn catch<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref().copied()).unwrap_or_default();
        Err(Failure::new(
            Status::Internal,
            format_args!("Chainleaf panicked: {text}"),
        ))
    })
}

/// Runs the body of an exported function.
pub fn guard(work: impl FnOnce() -> Result<()>) -> Status {
    let Err(Failure {
        status,
        message,
        was_applied,
    }) = catch(work)
    else {
        return Status::Ok;
    };
    LAST_ERROR_WAS_APPLIED.set(was_applied);
    let _thread_is_ending = LAST_ERROR.try_with(|last| last.replace(message));
    status
}

/// Runs the body of a function that frees `handle`.
pub fn free<T>(handle: T) {
    guard(|| {
        drop(handle);
        Ok(())
    });
}

/// The message of this thread's last failure. It is never null, and is valid until the thread's
/// next failure.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_last_error() -> *const c_char {
    LAST_ERROR
        .try_with(|last| last.borrow().as_ptr())
        .unwrap_or(c"".as_ptr())
}

/// Whether this thread's last failure was a write that took effect anyway: either readers see it
/// but a crash may lose it, or it reached only some partitions. If this is false, the write changed
/// nothing. The exception is a failure of a host, where only the host can tell.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_last_error_was_applied() -> bool {
    LAST_ERROR_WAS_APPLIED.get()
}
