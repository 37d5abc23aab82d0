//! CPU features that portable Rust does not expose: prefetching and bit-manipulation instructions.

#![allow(unsafe_code, reason = "it uses CPU intrinsics")]

/// Starts loading memory into the cache. The address need not be valid.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch has no effect that a program can see.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// [`prefetch`] for each cache line of `items`.
#[inline(always)]
pub fn prefetch_all<T>(items: &[T]) {
    let start = items.as_ptr().cast::<u8>();
    (0..size_of_val(items) + start.addr() % 64).step_by(64).for_each(|at| prefetch(start.wrapping_add(at)));
}

/// Runs `function`, compiled for the CPU's bit instructions if it has them.
#[inline(always)]
pub fn with_bit_instructions(function: impl FnOnce()) {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("popcnt") && is_x86_feature_detected!("bmi2") && is_x86_feature_detected!("avx2") {
        #[target_feature(enable = "popcnt,bmi2,avx2")]
        fn enabled(function: impl FnOnce()) {
            function();
        }
        // SAFETY: the CPU has the features.
        return unsafe { enabled(function) };
    }
    function();
}
