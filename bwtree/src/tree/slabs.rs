//! An allocator whose memory all threads share, for a small cache that many threads use.
//!
//! A slab holds blocks of one size class. It starts at a multiple of its size, so a block's address
//! gives its slab's header. A slab that empties can serve any class. A block that is too large for a slab
//! gets a mapping of its own.
//!
//! 1. A slab in use belongs to one class, and its header is used only under that class's lock.
//! 2. A class's list has exactly those of its slabs that have a free block.
//! 3. Every block's address is 8 more than a multiple of 16, which tells it from other allocators' blocks.
#![allow(unsafe_code)]

use std::ptr::NonNull;

use memmap2::MmapMut;
use parking_lot::Mutex;

const SLAB_BYTES: usize = 128 << 10;
const FIRST_BLOCK_AT: usize = size_of::<Header>().next_multiple_of(16) + 8;
const MAPPED_BLOCK_AT: usize = size_of::<MmapMut>().next_multiple_of(16) + 8;
/// The largest class of which a slab holds five blocks.
const BLOCK_BYTES_MAX: usize = 24 << 10;
/// There are four classes from each power of two to the next.
const CLASSES: usize = 4 * (BLOCK_BYTES_MAX.ilog2() as usize + 1);
const EMPTY_SLABS_MAX: usize = 16;

struct Header {
    /// The memory mapping that contains the slab. Memory from an allocator would instead stay tied
    /// to the thread that requested it.
    mapping: MmapMut,
    /// The last block that was freed. Each free block starts with the address of the one before.
    freed: Option<NonNull<u8>>,
    /// Where the blocks start that have never been used, so that their memory is not touched early.
    unused_at: usize,
    live_blocks: usize,
    /// The slab's index in its class's list, if it has a free block (2).
    index: Option<usize>,
}

#[derive(Clone, Copy, Debug)]
struct Slab(NonNull<Header>);

// SAFETY: a slab is plain memory, and by (1) only one thread at a time uses its header.
unsafe impl Send for Slab {}

#[derive(Debug)]
pub(super) struct Slabs {
    classes: [Mutex<Vec<Slab>>; CLASSES],
    empty: Mutex<Vec<Slab>>,
}

fn class_of(bytes: usize) -> usize {
    let power = bytes.ilog2() as usize;
    4 * power + (bytes >> (power - 2) & 3)
}

/// A block in a mapping of its own, which starts with the mapping's handle.
fn map_block(bytes: usize) -> Option<NonNull<u8>> {
    let mut mapping = MmapMut::map_anon(MAPPED_BLOCK_AT + bytes).ok()?;
    let start = NonNull::new(mapping.as_mut_ptr())?;
    // SAFETY: the mapping is aligned to a page, and has room for its handle and then the block.
    unsafe {
        start.cast().write(mapping);
        Some(start.add(MAPPED_BLOCK_AT))
    }
}

impl Slab {
    /// A new slab. Twice its size is mapped, so as to align it, and the rest is never touched.
    fn map() -> Option<Self> {
        let mut mapping = MmapMut::map_anon(2 * SLAB_BYTES).ok()?;
        #[cfg(target_os = "linux")]
        let _advisory = mapping.advise(memmap2::Advice::NoHugePage);
        let skipped = mapping.as_ptr().addr().wrapping_neg() % SLAB_BYTES;
        let start = NonNull::new(mapping.as_mut_ptr().wrapping_add(skipped))?.cast();
        let header = Header {
            mapping,
            freed: None,
            unused_at: FIRST_BLOCK_AT,
            live_blocks: 0,
            index: Some(0),
        };
        // SAFETY: a whole slab follows `start` in the mapping, which moving its handle does not move.
        unsafe { start.write(header) };
        Some(Self(start))
    }
}

impl Slabs {
    pub const fn new() -> Self {
        Self {
            classes: [const { Mutex::new(Vec::new()) }; CLASSES],
            empty: Mutex::new(Vec::new()),
        }
    }

    /// Whether `block` is from a [`Slabs`], rather than from an allocator that aligns to 16 (3).
    #[inline]
    pub fn owns(block: NonNull<u8>) -> bool {
        block.addr().get() % 16 == 8
    }

    /// A block of `bytes`, which must be a [size class](super::heap::size_class).
    pub fn allocate(&self, bytes: usize) -> Option<NonNull<u8>> {
        assert!(bytes == super::heap::size_class(bytes));
        if bytes > BLOCK_BYTES_MAX {
            return map_block(bytes);
        }
        let mut available = self.classes[class_of(bytes)].lock();
        if available.is_empty() {
            available.push(self.fresh_slab()?);
        }
        let Slab(start) = *available.last()?;
        // SAFETY: we hold the lock of the slab's class (1).
        let header = unsafe { &mut *start.as_ptr() };
        // SAFETY: by (2) the slab has a freed block, which holds a link, or room for an unused one.
        let block = unsafe {
            match header.freed {
                Some(block) => {
                    header.freed = block.cast().read();
                    block
                }
                None => {
                    header.unused_at += bytes;
                    start.cast::<u8>().add(header.unused_at - bytes)
                }
            }
        };
        header.live_blocks += 1;
        if header.freed.is_none() && header.unused_at + bytes > SLAB_BYTES {
            header.index = None;
            available.pop();
        }
        Some(block)
    }

    /// An empty slab, which expects to be the first in its class's list.
    fn fresh_slab(&self) -> Option<Slab> {
        let Some(slab) = self.empty.lock().pop() else {
            return Slab::map();
        };
        // SAFETY: the slab is in no list and has no live block, so it is ours alone.
        let header = unsafe { &mut *slab.0.as_ptr() };
        (header.freed, header.unused_at, header.index) = (None, FIRST_BLOCK_AT, Some(0));
        Some(slab)
    }

    /// # Safety
    ///
    /// `block` came from [`Self::allocate`] with these `bytes`, and nobody uses it again.
    pub unsafe fn free(&self, block: NonNull<u8>, bytes: usize) {
        if bytes > BLOCK_BYTES_MAX {
            // SAFETY: `map_block` put the handle of the block's mapping there.
            return drop(unsafe { block.sub(MAPPED_BLOCK_AT).cast::<MmapMut>().read() });
        }
        let mut available = self.classes[class_of(bytes)].lock();
        // SAFETY: the block lies within its slab, which starts at a multiple of its size.
        let slab = Slab(unsafe { block.sub(block.addr().get() % SLAB_BYTES) }.cast());
        // SAFETY: the slab has a live block of this class, and we hold that class's lock (1).
        let header = unsafe { &mut *slab.0.as_ptr() };
        // SAFETY: the block is ours now. It is at least as large as a link, and aligned for one.
        unsafe { block.cast().write(header.freed.replace(block)) };
        header.live_blocks -= 1;
        let index = *header.index.get_or_insert_with(|| {
            available.push(slab);
            available.len() - 1
        });
        if header.live_blocks > 0 {
            return;
        }

        available.swap_remove(index);
        if let Some(moved) = available.get(index) {
            // SAFETY: this is another slab of the class whose lock we hold (1).
            unsafe { (*moved.0.as_ptr()).index = Some(index) };
        }
        drop(available);
        let mut empty = self.empty.lock();
        if empty.len() < EMPTY_SLABS_MAX {
            empty.push(slab);
        } else {
            drop(empty);
            // SAFETY: nothing refers to the slab any more, so its header can be moved out.
            drop(unsafe { slab.0.read() }.mapping);
        }
    }
}

#[cfg(test)]
#[cfg(not(loom))]
mod tests {
    use super::*;
    use crate::tree::heap::size_class;

    #[test]
    fn blocks_that_threads_pass_around_never_overlap_and_every_slab_comes_back() {
        static SLABS: Slabs = Slabs::new();
        struct Block(NonNull<u8>, usize, u8);
        // SAFETY: whoever has the block owns its bytes.
        unsafe impl Send for Block {}
        let check_and_free = |Block(start, bytes, stamp)| {
            // SAFETY: the block was filled when it was allocated, and this is its last use.
            unsafe {
                let contents = std::slice::from_raw_parts(start.as_ptr(), bytes);
                assert!(Slabs::owns(start) && contents.iter().all(|&byte| byte == stamp));
                SLABS.free(start, bytes);
            }
        };
        let live = Mutex::new(Vec::new());
        let churn = |seed| {
            let mut random = fastrand::Rng::with_seed(seed);
            for _ in 0..5000 {
                let bytes = size_class(random.usize(1..2 * BLOCK_BYTES_MAX) >> random.u8(..8) | 1);
                let block = Block(SLABS.allocate(bytes).unwrap(), bytes, random.u8(..));
                // SAFETY: the block is ours, and has this many bytes.
                unsafe { block.0.write_bytes(block.2, bytes) };
                let mut live = live.lock();
                live.push(block);
                let index = random.usize(..2000);
                let old = (index < live.len()).then(|| live.swap_remove(index));
                drop(live);
                old.into_iter().for_each(check_and_free);
            }
        };
        std::thread::scope(|scope| (0..4).for_each(|seed| drop(scope.spawn(move || churn(seed)))));
        live.into_inner().into_iter().for_each(check_and_free);
        assert!(
            SLABS
                .classes
                .iter()
                .all(|available| available.lock().is_empty())
        );
        assert_eq!(SLABS.empty.lock().len(), EMPTY_SLABS_MAX);
    }
}
