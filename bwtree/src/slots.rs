//! An array that grows without moving and without a lock.
//!
//! Any thread may get any slot at any time.
//!
//! 1. A chunk is published once, by compare-and-swap, and freed only with the array. So a
//!    reference to a slot lives as long as the array.
//! 2. Chunk `k` of `later` has `first.len() << k` slots, and starts at that index too.
#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ptr;

use chainleaf_lss::sync::{AtomicPtr, Ordering};

#[derive(Debug)]
pub(crate) struct Slots<T, const FIRST: usize> {
    first: Box<[T]>,
    later: [AtomicPtr<T>; 32],
    owns: PhantomData<Box<[T]>>,
}

fn new_chunk<T: Default>(len: usize) -> Box<[T]> {
    std::iter::repeat_with(T::default).take(len).collect()
}

impl<T: Default, const FIRST: usize> Default for Slots<T, FIRST> {
    fn default() -> Self {
        Self {
            first: new_chunk(FIRST),
            later: Default::default(),
            owns: PhantomData,
        }
    }
}

impl<T: Default + Send + Sync, const FIRST: usize> Slots<T, FIRST> {
    #[inline]
    pub fn get(&self, index: u32) -> &T {
        let index = index as usize;
        if let Some(slot) = self.first.get(index) {
            return slot;
        }
        let number = (index / FIRST).ilog2() as usize;
        // Acquire pairs with the swap in `grow`, which follows the chunk's initialisation.
        let mut chunk = self.later[number].load(Ordering::Acquire);
        if chunk.is_null() {
            chunk = self.grow(number);
        }
        // SAFETY: by (2) the offset is inside the chunk, and by (1) it lives as long as `self`.
        unsafe { &*chunk.add(index - (FIRST << number)) }
    }

    #[cold]
    fn grow(&self, number: usize) -> *mut T {
        let ours = Box::into_raw(new_chunk::<T>(FIRST << number));
        let (null, slot) = (ptr::null_mut(), &self.later[number]);
        match slot.compare_exchange(null, ours.cast(), Ordering::AcqRel, Ordering::Acquire) {
            Ok(_) => ours.cast(),
            Err(theirs) => {
                // SAFETY: it came from `Box::into_raw` above, and was never published.
                drop(unsafe { Box::from_raw(ours) });
                theirs
            }
        }
    }

    /// The heap bytes of an array whose first `len` slots have been used.
    pub fn bytes_for(len: u32) -> u64 {
        ((len as usize).div_ceil(FIRST).next_power_of_two() * FIRST * size_of::<T>()) as u64
    }
}

impl<T, const FIRST: usize> Drop for Slots<T, FIRST> {
    fn drop(&mut self) {
        for (number, chunk) in self.later.iter().enumerate() {
            let chunk = chunk.load(Ordering::Acquire);
            if !chunk.is_null() {
                // SAFETY: `grow` made it from a box of this length (2), and nobody borrows `self`.
                drop(unsafe {
                    Box::from_raw(ptr::slice_from_raw_parts_mut(chunk, FIRST << number))
                });
            }
        }
    }
}
