//! Where nodes are allocated.
//!
//! Nodes are long-lived, cold when they are freed, and often freed by another thread. glibc's
//! allocator is slow at that, slows the host's own allocations with it, and keeps what one thread
//! frees from the others. Tests keep the global allocator, so that a sanitizer sees every node.
#![allow(unsafe_code)]

pub(super) use chosen::{alloc, dealloc, real_bytes};

#[cfg(all(feature = "mimalloc", not(feature = "simulation")))]
mod chosen {
    use std::alloc::{GlobalAlloc, Layout};

    /// # Safety
    ///
    /// As for [`std::alloc::alloc`].
    #[inline]
    pub unsafe fn alloc(layout: Layout) -> *mut u8 {
        // SAFETY: the contract is the same.
        unsafe { mimalloc::MiMalloc.alloc(layout) }
    }

    /// # Safety
    ///
    /// As for [`std::alloc::dealloc`].
    #[inline]
    pub unsafe fn dealloc(start: *mut u8, layout: Layout) {
        // SAFETY: the contract is the same.
        unsafe { mimalloc::MiMalloc.dealloc(start, layout) }
    }

    /// What an allocation takes. There are four sizes from each power of two to the next.
    #[inline]
    pub fn real_bytes(bytes: usize) -> usize {
        let step = (bytes.next_power_of_two() / 8).clamp(16, 64 << 10);
        (bytes + step - 1) & !(step - 1)
    }
}

#[cfg(not(all(feature = "mimalloc", not(feature = "simulation"))))]
mod chosen {
    pub use std::alloc::{alloc, dealloc};

    /// What an allocation takes with the usual allocators, on average.
    #[inline]
    pub fn real_bytes(bytes: usize) -> usize {
        bytes + 16
    }
}
