//! A frame in its buffer, whose headers are read without a bounds check.

#![allow(unsafe_code, reason = "it omits a bounds check that `Frame::new` has made")]

use super::version::Header;
use crate::packet::TAG_BYTES;

/// A frame's buffer is at least this long, so that headers are read without a check on each byte.
pub const MIN_BUFFER: usize = 128;

/// An Ethernet frame at the start of a buffer.
pub struct Frame<'a> {
    pub(super) buffer: &'a mut [u8],
    pub(super) length: usize,
}

impl<'a> Frame<'a> {
    /// # Panics
    ///
    /// If the buffer is shorter than [`MIN_BUFFER`], or lacks room for the frame to grow by a VLAN tag.
    #[inline]
    pub fn new(buffer: &'a mut [u8], length: usize) -> Frame<'a> {
        assert!(buffer.len() >= MIN_BUFFER.max(length + TAG_BYTES), "the buffer is too short for the frame");
        Frame { buffer, length }
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[..self.length]
    }

    /// The start of the buffer. Bytes past the end of a short frame are whatever it held.
    #[inline(always)]
    pub(super) fn head(&mut self) -> &mut [u8; MIN_BUFFER] {
        // SAFETY: `new` checked the buffer's length.
        unsafe { self.buffer.first_chunk_mut().unwrap_unchecked() }
    }

    #[inline(always)]
    pub(super) fn header(&mut self, ip_at: usize) -> &mut Header {
        self.head()[ip_at % 32..].first_chunk_mut().expect("the head holds a header")
    }
}
