//! Where nodes are allocated.
//!
//! Nodes are long-lived, cold when they are freed, and often freed by another thread. glibc's
//! allocator is slow at that, slows the host's own allocations with it, and keeps what one thread
//! frees from the others. Tests keep the global allocator, so that a sanitizer sees every node.
//!
//! So nodes come from mimalloc, which takes no lock. But it gives each thread pages of its own for
//! each size class, and with [too many threads](super::thread_overhead) those would dwarf the
//! cache. Nodes then come from [slabs](super::slabs) that all threads share, at the price of a
//! short lock.
#![allow(unsafe_code)]

pub(super) use chosen::{alloc, dealloc, real_bytes};

/// What mimalloc gives for `bytes`. There are four sizes from each power of two to the next.
#[cfg(all(feature = "mimalloc", any(test, not(feature = "simulation"))))]
#[inline]
pub(super) fn size_class(bytes: usize) -> usize {
    let step = (bytes.next_power_of_two() / 8).clamp(16, 64 << 10);
    (bytes + step - 1) & !(step - 1)
}

#[cfg(all(feature = "mimalloc", not(feature = "simulation")))]
mod chosen {
    use std::alloc::Layout;
    use std::ptr::NonNull;

    use libmimalloc_sys::{mi_free, mi_malloc_aligned};

    pub(in crate::tree) use super::size_class as real_bytes;
    use crate::tree::slabs::Slabs;
    use crate::tree::thread_overhead;

    static SLABS: Slabs = Slabs::new();

    /// # Safety
    ///
    /// As for [`std::alloc::alloc`], with an alignment of at most 8.
    #[inline]
    pub unsafe fn alloc(layout: Layout) -> *mut u8 {
        if thread_overhead::has_too_many_threads() {
            let block = SLABS.allocate(real_bytes(layout.size()));
            return block.map_or(std::ptr::null_mut(), NonNull::as_ptr);
        }
        // SAFETY: any size may be requested. The alignment of 16 distinguishes the block from those
        // of the slabs.
        unsafe { mi_malloc_aligned(layout.size().next_multiple_of(16), 16).cast() }
    }

    /// # Safety
    ///
    /// As for [`std::alloc::dealloc`].
    #[inline]
    pub unsafe fn dealloc(start: *mut u8, layout: Layout) {
        // SAFETY: the address says where `alloc` got the block, and the caller gives it up.
        unsafe {
            match NonNull::new(start).filter(|&block| Slabs::owns(block)) {
                Some(block) => SLABS.free(block, real_bytes(layout.size())),
                None => mi_free(start.cast()),
            }
        }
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
