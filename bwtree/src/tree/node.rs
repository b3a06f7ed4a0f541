//! The nodes of a chain: deltas, newest first, over one page.
//!
//! Each node is one allocation: a header, then its bytes. A pointer to one carries its kind in its
//! low bits, so the mapping table alone tells a delta from a resident leaf from an index page.
//!
//! 1. A node is immutable once made, except for its relaxed counters.
//! 2. A [`Node<'g>`], and every node below it, stays allocated for `'g`.
//! 3. A [`Draft`] owns the nodes from its head down to its `shared` node, excluding that node.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr::NonNull;

use super::delta::DeltaHeader;
use super::memory::Footprint;
use super::page::PageHeader;
use super::{epoch, heap};

pub(super) const TAG_MASK: usize = 3;
/// A leaf whose rows are in memory.
const TAG_RESIDENT: usize = 0;
/// An inner page, or the stub of a leaf that is on disk.
const TAG_INDEX: usize = 1;
const TAG_DELTA: usize = 2;
/// Not a node. The mapping table uses it for a change to several slots.
pub(super) const TAG_INTENT: usize = 3;

#[repr(C, align(8))]
struct Cell<H> {
    len: usize,
    header: H,
}

/// A delta's header and the nodes below it.
struct Linked {
    next: NonNull<u8>,
    page: NonNull<Cell<PageHeader>>,
    header: DeltaHeader,
}

impl<H> Cell<H> {
    fn layout(len: usize) -> Layout {
        let layout = Layout::from_size_align(size_of::<Self>() + len, align_of::<Self>());
        layout.expect("a node is no larger than the slices that it is made from")
    }

    /// Allocates a cell with `len` bytes. `fill` gets them zeroed, and returns the header.
    fn allocate(len: usize, fill: impl FnOnce(&mut [u8]) -> H) -> NonNull<Self> {
        const { assert!(!std::mem::needs_drop::<H>()) };
        let layout = Self::layout(len);
        // SAFETY: the layout's size is not zero.
        let cell = NonNull::new(unsafe { heap::alloc(layout) }.cast::<Self>());
        let cell = cell.unwrap_or_else(|| alloc::handle_alloc_error(layout));
        // SAFETY: the allocation is ours alone, and has room for a cell and then `len` bytes,
        // which are initialised before a slice is made of them.
        unsafe {
            let bytes = cell.add(1).cast::<u8>();
            bytes.write_bytes(0, len);
            let header = fill(std::slice::from_raw_parts_mut(bytes.as_ptr(), len));
            cell.write(Self { len, header });
        }
        epoch::note_made(cell);
        cell
    }

    /// # Safety
    ///
    /// `cell` came from `allocate`, and stays allocated for `'g`.
    #[inline]
    unsafe fn parts<'g>(cell: NonNull<Self>) -> (&'g H, &'g [u8]) {
        epoch::note_read(cell);
        // SAFETY: `allocate` initialised the cell and the bytes after it, and by (1) they are only
        // read from then on.
        unsafe {
            let Self { len, header } = cell.as_ref();
            (
                header,
                std::slice::from_raw_parts(cell.add(1).cast().as_ptr(), *len),
            )
        }
    }

    /// # Safety
    ///
    /// `cell` came from `allocate`, and nobody uses it again.
    unsafe fn free(cell: NonNull<Self>) {
        epoch::note_freed(cell);
        // SAFETY: this is the layout that it was allocated with, and its header needs no drop.
        unsafe { heap::dealloc(cell.as_ptr().cast(), Self::layout(cell.as_ref().len)) }
    }
}

/// The head of a chain, or of the part of one below some delta.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Node<'g> {
    tagged: NonNull<u8>,
    lives: PhantomData<&'g ()>,
}

/// The node at the bottom of a chain.
#[derive(Clone, Copy)]
pub(crate) struct Page<'g> {
    header: &'g PageHeader,
    pub(super) bytes: &'g [u8],
}

/// A node above the page.
#[derive(Clone, Copy)]
pub(crate) struct Delta<'g> {
    linked: &'g Linked,
    pub(super) bytes: &'g [u8],
}

impl Deref for Page<'_> {
    type Target = PageHeader;

    #[inline]
    fn deref(&self) -> &PageHeader {
        self.header
    }
}

impl Deref for Delta<'_> {
    type Target = DeltaHeader;

    #[inline]
    fn deref(&self) -> &DeltaHeader {
        &self.linked.header
    }
}

impl<'g> Delta<'g> {
    #[inline]
    pub fn next(self) -> Node<'g> {
        // SAFETY: by (2) the nodes below this one live as long as it does.
        unsafe { Node::from_tagged(self.linked.next) }
    }
}

impl<'g> Node<'g> {
    /// # Safety
    ///
    /// `tagged` came from [`Self::tagged`], and (2) holds of it.
    #[inline]
    pub(super) unsafe fn from_tagged(tagged: NonNull<u8>) -> Self {
        Self {
            tagged,
            lives: PhantomData,
        }
    }

    #[inline]
    pub(super) fn tagged(self) -> NonNull<u8> {
        self.tagged
    }

    #[inline]
    fn tag(self) -> usize {
        self.tagged.addr().get() & TAG_MASK
    }

    #[inline]
    fn cell<H>(self) -> NonNull<Cell<H>> {
        // SAFETY: the tag was added to the start of this allocation.
        unsafe { self.tagged.sub(self.tag()).cast() }
    }

    /// Whether this is an inner page or a stub with no deltas. It reads no memory.
    pub fn is_bare_index_page(self) -> bool {
        self.tag() == TAG_INDEX
    }

    /// The newest delta.
    #[inline]
    pub fn top(self) -> Option<Delta<'g>> {
        (self.tag() == TAG_DELTA).then(|| {
            // SAFETY: the tag gives the cell's type, and (2) its lifetime.
            let (linked, bytes) = unsafe { Cell::parts(self.cell()) };
            Delta { linked, bytes }
        })
    }

    #[inline]
    pub fn deltas(self) -> impl Iterator<Item = Delta<'g>> {
        std::iter::successors(self.top(), |delta| delta.next().top())
    }

    #[inline]
    fn page_cell(self) -> NonNull<Cell<PageHeader>> {
        self.top()
            .map_or_else(|| self.cell(), |delta| delta.linked.page)
    }

    #[inline]
    pub fn page(self) -> Page<'g> {
        // SAFETY: a chain ends in a page, which by (2) lives as long as its head.
        let (header, bytes) = unsafe { Cell::parts(self.page_cell()) };
        Page { header, bytes }
    }

    /// Starts loading the first `bytes` of this node into the processor's cache.
    #[inline]
    pub fn prefetch(self, bytes: usize) {
        prefetch(self.tagged.as_ptr(), bytes);
    }

    /// [`Self::prefetch`], for the page at the bottom. It reads the newest delta.
    #[inline]
    pub fn prefetch_page(self, bytes: usize) {
        prefetch(self.page_cell().as_ptr().cast(), bytes);
    }

    /// The nodes from this one down to `stop`, excluding `stop`. Each node's successor is read
    /// before the node is yielded, so the caller may free it. `stop` is never read, so it may have
    /// been freed.
    fn down_to(self, stop: Option<Self>) -> impl Iterator<Item = Self> {
        let unless_stop = move |node| Some(node).filter(|&node| Some(node) != stop);
        std::iter::successors(unless_stop(self), move |node| {
            unless_stop(node.top()?.next())
        })
    }

    pub(super) fn reaches(self, other: Self) -> bool {
        self.down_to(None).any(|node| node == other)
    }

    /// Whether both chains end in the same page.
    pub(super) fn has_page_of(self, other: Self) -> bool {
        self.page_cell() == other.page_cell()
    }

    /// The deltas above `stop`.
    pub(super) fn deltas_above(self, stop: Self) -> impl Iterator<Item = Delta<'g>> {
        self.down_to(Some(stop)).filter_map(Self::top)
    }

    /// The memory of the nodes above `stop`.
    pub(super) fn footprint(self, stop: Option<Self>) -> Footprint {
        let mut total = Footprint::default();
        for node in self.down_to(stop) {
            let bytes = match node.top() {
                Some(delta) => size_of::<Cell<Linked>>() + delta.bytes.len(),
                None => size_of::<Cell<PageHeader>>() + node.page().bytes.len(),
            };
            let class = match node.tag() {
                TAG_INDEX => &mut total.index,
                TAG_RESIDENT if !node.page().is_unwritten() => &mut total.clean,
                TAG_DELTA if !node.page().is_resident_leaf() => &mut total.blind,
                _ => &mut total.dirty,
            };
            *class += heap::real_bytes(bytes) as u64;
        }
        total
    }

    /// Frees the nodes above `stop`.
    ///
    /// # Safety
    ///
    /// Nobody uses those nodes again.
    pub(super) unsafe fn free(self, stop: Option<Self>) {
        for node in self.down_to(stop) {
            // SAFETY: the tag gives the cell's type, and the caller gives up the node.
            unsafe {
                match node.tag() {
                    TAG_DELTA => Cell::<Linked>::free(node.cell()),
                    _ => Cell::<PageHeader>::free(node.cell()),
                }
            }
        }
    }
}

/// Starts loading `len` bytes at `start` into the processor's cache.
#[inline]
pub(crate) fn prefetch(start: *const u8, len: usize) {
    const LINE_BYTES: usize = 64;
    // Counting the lines exactly would save one now and then, and cost a mispredicted branch.
    for line in 0..=len.div_ceil(LINE_BYTES) {
        let address = start.wrapping_add((line * LINE_BYTES).min(len.saturating_sub(1)));
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a prefetch is a hint that never faults, and every x86-64 has SSE.
        unsafe {
            std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
        }
        #[cfg(target_arch = "aarch64")]
        // SAFETY: a prefetch is a hint that never faults.
        unsafe {
            std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly));
        }
        let _ = address;
    }
}

/// A chain that has not been published. Dropping it frees the nodes that it owns (3).
#[derive(Debug)]
pub(crate) struct Draft<'g> {
    head: Node<'g>,
    shared: Option<Node<'g>>,
}

fn tag<'g, H>(cell: NonNull<Cell<H>>, tag: usize) -> Node<'g> {
    // SAFETY: a cell is larger than any tag. The caller keeps the node in a draft, which owns it.
    unsafe { Node::from_tagged(cell.cast::<u8>().add(tag)) }
}

impl<'g> Draft<'g> {
    /// A new page of `len` bytes, which `fill` writes.
    pub(super) fn from_bytes(len: usize, fill: impl FnOnce(&mut [u8]) -> PageHeader) -> Self {
        let mut kind = TAG_INDEX;
        let cell = Cell::allocate(len, |bytes| {
            let header = fill(bytes);
            if header.is_resident_leaf() {
                kind = TAG_RESIDENT;
            }
            header
        });
        Self {
            head: tag(cell, kind),
            shared: None,
        }
    }

    /// A draft that adds to a published chain.
    pub fn over(shared: Node<'g>) -> Self {
        Self {
            head: shared,
            shared: Some(shared),
        }
    }

    /// Adds a delta of `len` bytes, which `fill` writes.
    pub(super) fn push_bytes(&mut self, len: usize, fill: impl FnOnce(&mut [u8]) -> DeltaHeader) {
        let (next, page) = (self.head.tagged, self.head.page_cell());
        let cell = Cell::allocate(len, |bytes| Linked {
            next,
            page,
            header: fill(bytes),
        });
        self.head = tag(cell, TAG_DELTA);
    }

    pub fn head(&self) -> Node<'_> {
        self.head
    }

    pub(super) fn shared(&self) -> Option<Node<'g>> {
        self.shared
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        // SAFETY: by (3) these nodes are ours, and `head` lends them only for as long as `self`.
        unsafe { self.head.free(self.shared) }
    }
}
