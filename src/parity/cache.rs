//! The instructions that steer the caches.

pub(super) const LINE: usize = 64;

/// Starts to bring `len` bytes into the second-level cache. They need not be valid.
#[inline(always)]
pub(super) fn prefetch(from: *const u8, len: usize) {
    let mut at = 0;
    while at < len {
        prefetch_line(from.wrapping_add(at));
        at += LINE;
    }
}

#[inline(always)]
#[allow(unused_variables)]
fn prefetch_line(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE is part of x86-64, and a prefetch never faults.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults, and changes nothing that a program can see.
    unsafe {
        std::arch::asm!(
            "prfm pldl2keep, [{}]",
            in(reg) address,
            options(nostack, readonly, preserves_flags),
        );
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
