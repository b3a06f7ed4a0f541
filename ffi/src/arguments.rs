//! Validates the arguments that C passes, and converts them to Rust values.

use std::ffi::{CStr, c_char, c_void};
use std::mem::MaybeUninit;
use std::str::FromStr;

use chainleaf_docstore::UnknownName;
use serde_json::Value;

use crate::status::{Failure, Result, Status, guard};

pub fn required<T>(value: Option<T>, name: impl std::fmt::Display) -> Result<T> {
    value.ok_or_else(|| Failure::invalid(format_args!("{name} is null")))
}

pub fn present<T>(pointer: *const T, name: &str) -> Result<*const T> {
    required((!pointer.is_null()).then_some(pointer), name)
}

/// Runs the body of an exported function that returns a new handle, or null, through `out`.
pub fn give<T, R: Into<Option<T>>>(
    out: Option<&mut MaybeUninit<*mut T>>,
    make: impl FnOnce() -> Result<R>,
) -> Status {
    guard(|| {
        let out = required(out, "out")?.write(std::ptr::null_mut());
        if let Some(made) = make()?.into() {
            *out = Box::into_raw(Box::new(made));
        }
        Ok(())
    })
}

/// Runs the body of an exported function that returns a borrowed pointer, or null, through `out`.
pub fn lend<'a, T: 'a>(
    out: Option<&mut MaybeUninit<*const T>>,
    find: impl FnOnce() -> Result<Option<&'a T>>,
) -> Status {
    guard(|| {
        let out = required(out, "out")?.write(std::ptr::null());
        *out = find()?.map_or(std::ptr::null(), std::ptr::from_ref);
        Ok(())
    })
}

/// The `count` items at `items`, as a slice. `items` may be null if `count` is 0.
///
/// # Safety
///
/// Unless it is null, `items` points to `count` items, which do not change during `'a`.
pub unsafe fn array<'a, T>(items: *const T, count: usize, name: &str) -> Result<&'a [T]> {
    let fault = match count {
        0 => return Ok(&[]),
        _ if items.is_null() => "null",
        _ if !items.is_aligned() => "misaligned",
        _ if std::alloc::Layout::array::<T>(count).is_err() => "impossibly long",
        // SAFETY: the caller guarantees the requirements that were not checked above.
        _ => return Ok(unsafe { std::slice::from_raw_parts(items, count) }),
    };
    Err(Failure::invalid(format_args!("{name} is {fault}")))
}

/// Reads a struct that starts with `struct_size`, from a caller built against any release's header.
/// Fields that the caller's version lacks are zero, as are all fields if `given` is null.
///
/// # Safety
///
/// `T` starts with its `struct_size`, and any bytes are a valid `T`. Unless it is null, `given`
/// points to as many bytes as that field says.
pub unsafe fn growable<T>(given: *const T, name: &str) -> Result<T> {
    // SAFETY: this function has the same contract.
    unsafe { growable_with(given, name, Ok) }
}

/// Reads a struct as [`growable`] does, and passes it to `adopt`. `adopt` is called even if the
/// struct is refused for having unknown fields, so that resources in the known fields are released.
///
/// # Safety
///
/// As for [`growable`].
pub unsafe fn growable_with<T, U>(
    given: *const T,
    name: &str,
    adopt: impl FnOnce(T) -> Result<U>,
) -> Result<U> {
    const BYTES_MAX: usize = 4096;
    let mut ours = MaybeUninit::<T>::zeroed();
    let mut is_known = true;
    if !given.is_null() {
        // SAFETY: every such struct has at least its first field.
        let size = unsafe { given.cast::<usize>().read_unaligned() };
        if !(size_of::<usize>()..=BYTES_MAX).contains(&size)
            || !size.is_multiple_of(size_of::<usize>())
        {
            return Err(Failure::invalid(format_args!(
                "{name}->struct_size is {size}; set it to the struct's sizeof"
            )));
        }
        // SAFETY: the caller guarantees `size` readable bytes, and at most a `T` is copied.
        let unknown = unsafe {
            let bytes = array(given.cast::<u8>(), size, name)?;
            let (known, unknown) = bytes.split_at(size.min(size_of::<T>()));
            ours.as_mut_ptr()
                .cast::<u8>()
                .copy_from(known.as_ptr(), known.len());
            unknown
        };
        is_known = unknown.iter().all(|&byte| byte == 0);
    }
    // SAFETY: any bytes make a valid `T`.
    let adopted = adopt(unsafe { ours.assume_init() });
    if is_known {
        adopted
    } else {
        Err(Failure::invalid(format_args!(
            "{name} sets a field that this release does not have"
        )))
    }
}

/// Whether each of the `known` flags is set in `flags`. Fails if any other bit is set.
pub fn flags<const N: usize>(flags: u64, known: [u64; N]) -> Result<[bool; N]> {
    match known.iter().fold(flags, |rest, flag| rest & !flag) {
        0 => Ok(known.map(|flag| flags & flag != 0)),
        rest => Err(Failure::invalid(format_args!(
            "flags has unknown bits {rest:#x}"
        ))),
    }
}

/// Maps zero, which means "use the default", to `None`.
pub fn nonzero<T: Default + PartialEq>(number: T) -> Option<T> {
    (number != T::default()).then_some(number)
}

/// A C string, or null. Only C code can construct one.
#[repr(transparent)]
pub struct Text(*const c_char);

impl Text {
    pub fn as_c_str(&self) -> Option<&CStr> {
        // SAFETY: the string is valid until the exported function returns, and `self` does not
        // outlive that call.
        (!self.0.is_null()).then(|| unsafe { CStr::from_ptr(self.0) })
    }

    pub fn optional(&self, name: impl std::fmt::Display) -> Result<Option<&str>> {
        let text = self.as_c_str().map(CStr::to_str).transpose();
        text.map_err(|error| {
            Failure::invalid(format_args!(
                "{name} is not UTF-8 at byte {}",
                error.valid_up_to()
            ))
        })
    }

    pub fn get(&self, name: impl std::fmt::Display + Copy) -> Result<&str> {
        required(self.optional(name)?, name)
    }

    pub fn json(&self, name: impl std::fmt::Display + Copy) -> Result<Option<Value>> {
        let json = self.optional(name)?.map(serde_json::from_str).transpose();
        json.map_err(|error| Failure::invalid(format_args!("{name} is not JSON: {error}")))
    }

    pub fn choice<T: FromStr<Err = UnknownName> + Default>(&self, name: &str) -> Result<T> {
        let choice = self.optional(name)?.map_or(Ok(T::default()), str::parse);
        choice.map_err(|unknown| Failure::invalid(format_args!("{name} {unknown}")))
    }
}

/// Bytes that someone else owns. `data` may be null if `length` is 0.
#[repr(C)]
pub struct Slice {
    data: *const c_void,
    length: usize,
}

impl Slice {
    /// cbindgen:ignore
    pub const NULL: Self = Self {
        data: std::ptr::null(),
        length: 0,
    };

    /// A view of `bytes` to pass to C. It has no lifetime, so Rust must not read through it.
    pub fn lending(bytes: &[u8]) -> Self {
        Self {
            data: bytes.as_ptr().cast(),
            length: bytes.len(),
        }
    }

    pub fn get(&self, name: &str) -> Result<&[u8]> {
        // SAFETY: the bytes are valid until the exported function returns, and `self` does not
        // outlive that call.
        unsafe { array(self.data.cast(), self.length, name) }
    }

    /// The bytes, or `None` if `data` is null and `length` is 0.
    pub fn optional(&self, name: &str) -> Result<Option<&[u8]>> {
        Ok(Some(self.get(name)?).filter(|_| !self.data.is_null()))
    }
}

/// A key and its value.
#[repr(C)]
pub struct Pair {
    pub key: Slice,
    pub value: Slice,
}

/// The context pointer that C supplied with its callbacks. The C caller guarantees that any thread
/// may pass it to them.
#[derive(Clone, Copy)]
pub struct Context(pub *mut c_void);

impl Context {
    pub fn get(self) -> *mut c_void {
        self.0
    }
}

// SAFETY: Rust never reads through it.
unsafe impl Send for Context {}
// SAFETY: likewise.
unsafe impl Sync for Context {}

/// A context whose `release` callback is called when it is dropped.
pub struct OwnedContext {
    context: Context,
    release: Option<unsafe extern "C" fn(*mut c_void)>,
}

impl OwnedContext {
    pub fn new(context: *mut c_void, release: Option<unsafe extern "C" fn(*mut c_void)>) -> Self {
        Self {
            context: Context(context),
            release,
        }
    }

    pub fn get(&self) -> *mut c_void {
        self.context.get()
    }
}

impl Drop for OwnedContext {
    fn drop(&mut self) {
        // SAFETY: C supplied `release` for this context, and this is the context's last use.
        self.release
            .inspect(|release| unsafe { release(self.get()) });
    }
}
