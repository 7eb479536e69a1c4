//! The instruction sets that the kernels are compiled for, and the choice between them.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
#[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
mod neon;
mod portable;
#[cfg(target_arch = "x86_64")]
mod ssse3;

use std::ffi::CStr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;
use std::{fmt, ptr};

use super::kernel::Kernels;
use super::product::kernel as product;

struct Definition {
    name: &'static CStr,
    is_supported: fn() -> bool,
    kernels: Kernels,
    products: product::Kernels,
}

/// From the slowest to the fastest.
static DEFINITIONS: &[&Definition] = &[
    &portable::PORTABLE,
    #[cfg(target_arch = "x86_64")]
    &ssse3::SSSE3,
    #[cfg(target_arch = "x86_64")]
    &avx2::AVX2,
    #[cfg(target_arch = "x86_64")]
    &avx512::AVX512,
    #[cfg(target_arch = "x86_64")]
    &avx2::AVX2_GFNI,
    #[cfg(target_arch = "x86_64")]
    &avx512::AVX512_GFNI,
    #[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
    &neon::NEON,
    #[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
    &neon::NEON_SHA3,
];

/// An instruction set that the kernels can use. Holding one proves that this CPU has it.
///
/// The names are `portable`, `ssse3`, `avx2`, `avx2-gfni`, `avx512`, `avx512-gfni`, `neon` and
/// `neon-sha3`. All give the same bytes.
///
/// ```
/// use raidkit::parity::{Backend, Parity};
///
/// for backend in Backend::available() {
///     println!("{backend}");
/// }
/// let portable = Backend::from_name("portable").expect("every CPU has it");
/// assert_eq!(Parity::with_backend(portable).backend().name(), "portable");
/// ```
#[derive(Clone, Copy)]
pub struct Backend(&'static Definition);

impl Backend {
    /// Every back end that this CPU supports, from the slowest to the fastest.
    pub fn available() -> impl Iterator<Item = Self> {
        let supported = DEFINITIONS.iter().filter(|it| (it.is_supported)());
        supported.map(|definition| Self(definition))
    }

    /// The back end of this name, if there is one and this CPU supports it.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::available().find(|backend| backend.name() == name)
    }

    /// The name that [`from_name`](Self::from_name) and `RAIDKIT_BACKEND` take.
    pub fn name(self) -> &'static str {
        self.c_name().to_str().expect("names are ASCII")
    }

    pub(crate) fn c_name(self) -> &'static CStr {
        self.0.name
    }

    #[inline]
    pub(super) fn kernels(self) -> &'static Kernels {
        &self.0.kernels
    }

    #[inline]
    pub(super) fn products(self) -> &'static product::Kernels {
        &self.0.products
    }

    /// A number that no other back end has.
    #[inline]
    pub(super) fn address(self) -> usize {
        ptr::from_ref(self.0).addr()
    }

    /// The [default](Self::default), if a call has needed it before.
    #[inline(always)]
    pub(crate) fn chosen() -> Option<Self> {
        // SAFETY: it is null, or points to a static that never changes.
        unsafe { CHOSEN.load(Relaxed).as_ref() }.map(Self)
    }

    #[cold]
    fn choose() -> Self {
        let choice = requested()
            .or_else(|| Self::available().last())
            .unwrap_or(Self(&portable::PORTABLE));
        // Of threads that race, the first decides.
        let address = ptr::from_ref(choice.0).cast_mut();
        let _ = CHOSEN.compare_exchange(ptr::null_mut(), address, Relaxed, Relaxed);
        Self::chosen().unwrap_or(choice)
    }
}

static CHOSEN: AtomicPtr<Definition> = AtomicPtr::new(ptr::null_mut());

/// The back end that `RAIDKIT_BACKEND` names. `std::env` would allocate a copy of the name.
#[cfg(any(unix, windows))]
fn requested() -> Option<Backend> {
    use std::ffi::c_char;

    unsafe extern "C" {
        fn getenv(name: *const c_char) -> Option<ptr::NonNull<c_char>>;
    }
    // SAFETY: `getenv` returns null or a C string, which stays valid because whoever changes the
    // environment must make sure that no other thread is reading it.
    let name = unsafe { CStr::from_ptr(getenv(VARIABLE.as_ptr())?.as_ptr()) };
    Backend::from_name(name.to_str().ok()?)
}

#[cfg(not(any(unix, windows)))]
fn requested() -> Option<Backend> {
    Backend::from_name(&std::env::var(VARIABLE.to_str().ok()?).ok()?)
}

const VARIABLE: &CStr = c"RAIDKIT_BACKEND";

impl Default for Backend {
    /// The back end that the environment variable `RAIDKIT_BACKEND` names if this CPU supports
    /// it, and otherwise the fastest. The choice is made once in a process.
    #[inline]
    fn default() -> Self {
        Self::chosen().unwrap_or_else(Self::choose)
    }
}

impl PartialEq for Backend {
    fn eq(&self, other: &Self) -> bool {
        ptr::eq(self.0, other.0)
    }
}

impl Eq for Backend {}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl fmt::Debug for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Backend").field(&self.name()).finish()
    }
}
