//! The instructions that steer the caches.

pub(super) const LINE: usize = 64;

/// Starts to bring `len` bytes into the second-level cache. They need not be valid.
#[inline(always)]
pub(super) fn prefetch(from: *const u8, len: usize) {
    prefetch_to::<false>(from, len);
}

/// The same, into the first-level cache.
#[inline(always)]
pub(super) fn prefetch_near(from: *const u8, len: usize) {
    prefetch_to::<true>(from, len);
}

#[inline(always)]
fn prefetch_to<const FIRST_LEVEL: bool>(from: *const u8, len: usize) {
    let mut at = 0;
    while at < len {
        prefetch_line::<FIRST_LEVEL>(from.wrapping_add(at));
        at += LINE;
    }
}

#[inline(always)]
#[allow(unused_variables)]
fn prefetch_line<const FIRST_LEVEL: bool>(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE is part of x86-64, and a prefetch never faults.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _MM_HINT_T1, _mm_prefetch};
        if FIRST_LEVEL {
            _mm_prefetch::<_MM_HINT_T0>(address.cast());
        } else {
            _mm_prefetch::<_MM_HINT_T1>(address.cast());
        }
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults, and changes nothing that a program can see.
    unsafe {
        use std::arch::asm;
        if FIRST_LEVEL {
            asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
        } else {
            asm!("prfm pldl2keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
        }
    }
}

/// Orders this thread's streaming stores before whatever it does next. Those of AArch64 are
/// ordered as any store is.
#[inline]
pub(super) fn finish_streaming() {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE is part of x86-64.
    unsafe {
        std::arch::x86_64::_mm_sfence();
    }
}
