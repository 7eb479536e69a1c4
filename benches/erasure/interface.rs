//! ISA-L's erasure-code functions, from ISA-L itself and from our drop-in.

use std::ffi::{CStr, CString, c_int, c_void};
use std::path::Path;
use std::sync::LazyLock;

use crate::harness::isal;
use crate::harness::library::Library;

type Blocks = *const *mut c_void;

/// What the Makefile builds as `libisal.so.2`, from the archive that Cargo left beside this program.
static DROP_IN: LazyLock<Library> = LazyLock::new(|| {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let exports = root.join("compat/isal/exports.map");
    Library::build(|cc| {
        cc.args(["-O2", "-fPIC", "-fno-semantic-interposition", "-I"])
            .arg(root.join("include"))
            .arg(root.join("compat/isal/isal.c"))
            .arg(
                std::env::current_exe()
                    .unwrap()
                    .with_file_name("libraidkit.a"),
            )
            .arg(format!(
                "-Wl,--gc-sections,--version-script={}",
                exports.display()
            ))
    })
});

#[derive(Clone, Copy)]
pub struct Interface {
    pub rs_matrix: unsafe extern "C" fn(*mut u8, c_int, c_int),
    pub cauchy_matrix: unsafe extern "C" fn(*mut u8, c_int, c_int),
    pub invert: unsafe extern "C" fn(*mut u8, *mut u8, c_int) -> c_int,
    pub init_tables: unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8),
    pub encode: unsafe extern "C" fn(c_int, c_int, c_int, *const u8, Blocks, Blocks),
    pub update: unsafe extern "C" fn(c_int, c_int, c_int, c_int, *const u8, *mut c_void, Blocks),
}

impl Interface {
    pub fn ours() -> Self {
        // SAFETY: the type of each field is that of ISA-L's function.
        Self::load("", "", |name| unsafe { DROP_IN.function(name) })
    }

    /// ISA-L's best code, or its AVX2 code if `backend`, the name of ours, is `avx2`.
    pub fn isal(backend: &str) -> Self {
        let (tables, kernels) = if backend == "avx2" {
            ("_base", "_avx2")
        } else {
            ("", "")
        };
        // SAFETY: as above.
        Self::load(tables, kernels, |name| unsafe { isal::function(name) })
    }

    fn load(tables: &str, kernels: &str, address: impl Fn(&CStr) -> *const c_void) -> Self {
        let find =
            |name: &str, suffix: &str| address(&CString::new([name, suffix].concat()).unwrap());
        // SAFETY: the type of each field is that of ISA-L's function.
        unsafe {
            Self {
                rs_matrix: function(find("gf_gen_rs_matrix", "")),
                cauchy_matrix: function(find("gf_gen_cauchy1_matrix", "")),
                invert: function(find("gf_invert_matrix", "")),
                init_tables: function(find("ec_init_tables", tables)),
                encode: function(find("ec_encode_data", kernels)),
                update: function(find("ec_encode_data_update", kernels)),
            }
        }
    }

    /// All `k + m` rows, the identity first.
    pub fn matrix(self, cauchy: bool, k: usize, m: usize) -> Vec<u8> {
        let mut matrix = vec![0; (k + m) * k];
        let generate = if cauchy {
            self.cauchy_matrix
        } else {
            self.rs_matrix
        };
        // SAFETY: the matrix has that size.
        unsafe { generate(matrix.as_mut_ptr(), (k + m) as c_int, k as c_int) };
        matrix
    }

    /// The inverse of a matrix of `n` rows and columns, if it has one.
    pub fn inverse(self, matrix: &[u8], n: usize) -> Option<Vec<u8>> {
        let (mut matrix, mut inverse) = (matrix[..n * n].to_vec(), vec![0; n * n]);
        // SAFETY: both have that size.
        let status =
            unsafe { (self.invert)(matrix.as_mut_ptr(), inverse.as_mut_ptr(), n as c_int) };
        (status == 0).then_some(inverse)
    }

    /// The tables for some rows of `k` coefficients.
    pub fn tables(self, rows: &[u8], k: usize) -> Vec<u8> {
        let (mut tables, count) = (vec![0; 32 * rows.len()], rows.len() / k);
        // SAFETY: there are 32 bytes for each coefficient.
        unsafe {
            (self.init_tables)(
                k as c_int,
                count as c_int,
                rows.as_ptr(),
                tables.as_mut_ptr(),
            )
        };
        tables
    }
}

/// # Safety
///
/// `F` is the type of a pointer to the function at `address`.
unsafe fn function<F>(address: *const c_void) -> F {
    // SAFETY: the caller's contract.
    unsafe { std::mem::transmute_copy(&address) }
}
