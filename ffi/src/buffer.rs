//! Byte buffers whose ownership passes to the caller.

use std::ffi::c_char;

use crate::status::free;

/// A value, or JSON text. The data is followed by a zero byte, which `length` does not count. Do
/// not change the fields.
#[repr(C)]
pub struct Buffer {
    pub data: *const c_char,
    pub length: usize,
}

// SAFETY: it owns its bytes, as a `Box<[u8]>` does.
unsafe impl Send for Buffer {}

impl Buffer {
    pub fn new(bytes: impl Into<Vec<u8>>) -> Self {
        let mut bytes = bytes.into();
        let length = bytes.len();
        bytes.reserve_exact(1);
        bytes.push(0);
        Self {
            data: Box::into_raw(bytes.into_boxed_slice()).cast(),
            length,
        }
    }

    pub fn json(value: &serde_json::Value) -> Self {
        Self::new(serde_json::to_vec(value).expect("a value is JSON"))
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let bytes =
            std::ptr::slice_from_raw_parts_mut(self.data.cast::<u8>().cast_mut(), self.length + 1);
        // SAFETY: this is the box that `new` took apart.
        drop(unsafe { Box::from_raw(bytes) });
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_buffer_free(buffer: Option<Box<Buffer>>) {
    free(buffer);
}
