//! What the CPU says about its caches, and the instructions that steer them.

use std::sync::LazyLock;

pub(super) const LINE: usize = 64;

/// What is taken for the size of the last-level cache where the CPU does not say.
const ASSUMED_SIZE: usize = 16 << 20;

/// The size of the last-level cache in bytes.
pub(super) fn last_level_size() -> usize {
    static SIZE: LazyLock<usize> = LazyLock::new(|| reported_size().unwrap_or(ASSUMED_SIZE));
    *SIZE
}

#[cfg(target_arch = "x86_64")]
#[allow(unused_unsafe)] // Newer compilers take CPUID as safe.
fn reported_size() -> Option<usize> {
    // Intel's leaf and AMD's list the caches in one format.
    const LEAVES: [u32; 2] = [4, 0x8000_001d];
    const EXTENDED: u32 = 0x8000_0000;
    // SAFETY: every x86-64 CPU has CPUID.
    let cpuid = |leaf, index| unsafe { std::arch::x86_64::__cpuid_count(leaf, index) };
    LEAVES
        .into_iter()
        .filter(|&leaf| leaf <= cpuid(leaf & EXTENDED, 0).eax)
        .flat_map(|leaf| {
            let caches = (0..8).map(move |index| cpuid(leaf, index));
            caches.take_while(|cache| cache.eax & 0x1f != 0)
        })
        .map(|cache| {
            let (ways, partitions) = (cache.ebx >> 22, cache.ebx >> 12 & 0x3ff);
            let (line, sets) = (cache.ebx & 0xfff, cache.ecx);
            let fields = [ways, partitions, line, sets].map(|field| field as usize + 1);
            fields.into_iter().fold(1, usize::saturating_mul)
        })
        .max()
}

#[cfg(not(target_arch = "x86_64"))]
fn reported_size() -> Option<usize> {
    None
}

/// Whether one of `len` bytes had to come from memory, by timing a load of it. A wrong answer
/// costs only speed.
///
/// # Safety
///
/// `from` is valid for `len` bytes, and `len` is not 0.
#[cfg(target_arch = "x86_64")]
#[inline]
pub(super) unsafe fn misses(from: *const u8, len: usize) -> bool {
    use std::arch::x86_64::{_mm_lfence, _rdtsc};

    /// At 2 to 4 GHz this is over 60 ns: more than a cache takes, and less than memory does.
    const MEMORY_TICKS: u64 = 256;
    // SAFETY: the caller's contract; SSE2 and the time-stamp counter are part of x86-64.
    unsafe {
        _mm_lfence();
        let start = _rdtsc();
        // The clock picks the byte: one that was probed every time would stay in the cache.
        let random = start.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let byte = from.add(((u128::from(random) * len as u128) >> 64) as usize);
        byte.cast::<std::mem::MaybeUninit<u8>>().read_volatile();
        _mm_lfence();
        _rdtsc().wrapping_sub(start) > MEMORY_TICKS
    }
}

/// Other architectures give programs no clock that is fine enough.
#[cfg(not(target_arch = "x86_64"))]
pub(super) unsafe fn misses(_from: *const u8, _len: usize) -> bool {
    false
}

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

/// Orders this thread's streaming stores before whatever it does next.
#[inline]
pub(super) fn finish_streaming() {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE is part of x86-64.
    unsafe {
        std::arch::x86_64::_mm_sfence();
    }
}
