//! The process's allocator: mimalloc, asked for an alignment only when it would not give one anyway.
//!
//! Its functions for aligned memory pad many sizes that are not powers of two, so that 48 bytes take 64. That would
//! make a RIB of four full tables a tenth larger. Every block is aligned to a word, which is all that most types need.

#![allow(unsafe_code, reason = "it implements the global allocator")]

use std::alloc::{GlobalAlloc, Layout};

use libmimalloc_sys::{
    mi_free, mi_malloc, mi_malloc_aligned, mi_realloc, mi_realloc_aligned, mi_zalloc, mi_zalloc_aligned,
};

#[global_allocator]
static ALLOCATOR: Mimalloc = Mimalloc;

struct Mimalloc;

#[inline]
fn needs_aligning(layout: Layout) -> bool {
    layout.align() > align_of::<usize>()
}

// SAFETY: each function returns null or a block of at least the size and alignment asked for, which only `mi_free` or
// a reallocation ends. mimalloc may be called from any thread, and does not unwind.
unsafe impl GlobalAlloc for Mimalloc {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let size = layout.size();
        // SAFETY: any size is allowed, and a layout's alignment is a power of two.
        unsafe { if needs_aligning(layout) { mi_malloc_aligned(size, layout.align()) } else { mi_malloc(size) } }.cast()
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let size = layout.size();
        // SAFETY: as for `alloc`.
        unsafe { if needs_aligning(layout) { mi_zalloc_aligned(size, layout.align()) } else { mi_zalloc(size) } }.cast()
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        // SAFETY: the caller promises that the block is ours and is not used again.
        unsafe { mi_free(block.cast()) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let (block, align) = (block.cast(), layout.align());
        // SAFETY: the caller promises that the block is ours, and uses it again only if this returns null.
        unsafe { if needs_aligning(layout) { mi_realloc_aligned(block, size, align) } else { mi_realloc(block, size) } }
            .cast()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_block_has_the_alignment_that_was_asked_for() {
        for (size, align) in
            (1..300).chain([24_576, 1 << 20]).flat_map(|size| [1, 8, 16, 64, 4096].map(|it| (size, it)))
        {
            let [layout, larger] = [size, size * 3].map(|size| Layout::from_size_align(size, align).unwrap());
            // SAFETY: no size is 0, and each block is freed once, with its layout.
            unsafe {
                let (block, zeroed) = (ALLOCATOR.alloc(layout), ALLOCATOR.alloc_zeroed(layout));
                let grown = ALLOCATOR.realloc(block, layout, larger.size());
                assert_eq!([block, zeroed, grown].map(|it| it.addr() % align), [0; 3], "{layout:?}");
                ALLOCATOR.dealloc(zeroed, layout);
                ALLOCATOR.dealloc(grown, larger);
            }
        }
    }
}
