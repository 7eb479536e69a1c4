//! Which kernels a back end gets. Each costs compile time, so a form that would gain little shares
//! the general kernel.

/// Compiles the [`Kernels`](super::kernel::Kernels) for one register, which the strips call `R`.
///
/// The strips are for up to two, four and six rows. `tuned` adds unrolled loops and the form with
/// ones. `pairs` takes two sources at a time, and adds the mirrored form: where a multiplication
/// needs tables, that runs out of registers and gains nothing.
macro_rules! compile_products {
    (
        $register:ty, strips: [$two:ty, $four:ty, $six:ty], tuned: $tuned:literal, pairs: $pairs:literal
        $(, $features:literal)?
    ) => {{
        use $crate::parity::product::coefficients::Form;
        use $crate::parity::product::column::{Column, Factors};
        use $crate::parity::product::kernel::{self, Kernel, Kernels, Rows};
        #[allow(unused_imports)]
        use $crate::parity::vector::{Times4, Twice};

        type R = $register;
        const GENERAL: usize = Form::General as usize;
        const ONES: usize = if $tuned { Form::Ones as usize } else { GENERAL };
        const MIRRORED: usize = if $pairs { Form::Mirrored as usize } else { GENERAL };
        const CHANGES: usize = Form::Changes as usize;

        $(#[target_feature(enable = $features)])?
        unsafe fn edge<const ROWS: usize, const FORM: usize>(job: &Rows, from: usize, to: usize) -> bool {
            // SAFETY: the caller's contract.
            unsafe { kernel::edge::<R, ROWS, FORM>(job, from, to) }
        }

        /// It has no CPU features, which keeps the edges from being inlined into every kernel.
        #[inline(never)]
        unsafe fn any_edge<const ROWS: usize, const FORM: usize>(job: &Rows, from: usize, to: usize) -> bool {
            // SAFETY: the caller's contract.
            unsafe {
                if FORM == CHANGES {
                    edge::<ROWS, CHANGES>(job, from, to)
                } else {
                    edge::<ROWS, GENERAL>(job, from, to)
                }
            }
        }

        $(#[target_feature(enable = $features)])?
        unsafe fn entry<V: Vector, const ROWS: usize, const FORM: usize, const UNROLLED: bool>(job: &Rows) -> bool {
            // SAFETY: the caller's contract.
            unsafe { kernel::run::<V, ROWS, FORM, $pairs, UNROLLED>(job, any_edge::<ROWS, FORM>) }
        }

        $(#[target_feature(enable = $features)])?
        unsafe fn any_column<V: Vector, const ROWS: usize>(
            first: *const u8, second: *const u8, outputs: *const *mut u8, factors: Factors,
            len: usize, lookahead: usize,
        ) {
            // SAFETY: the caller's contract.
            unsafe { Column::<ROWS>::new(first, second, outputs, factors).run::<R, V>(len, lookahead) }
        }

        $(#[target_feature(enable = $features)])?
        unsafe fn column<V: Vector, const ROWS: usize>(
            first: *const u8, second: *const u8, outputs: *const *mut u8, factors: Factors,
            len: usize, lookahead: usize,
        ) {
            // SAFETY: the caller's contract.
            unsafe {
                let column = Column::<ROWS>::new(first, second, outputs, factors);
                if lookahead == 0 && column.is_even::<V>(len) {
                    return column.run_strips::<V>(len);
                }
                // Inlined, it would make the loop above save registers too.
                let rest: $crate::parity::product::column::Kernel = any_column::<V, ROWS>;
                std::hint::black_box(rest)(first, second, outputs, factors, len, lookahead)
            }
        }

        /// With one or two rows, a form is either P and Q, or not worth a kernel.
        const fn sums<const FORM: usize>() -> [Kernel; 6] {
            [
                entry::<$two, 1, GENERAL, $tuned>,
                entry::<$two, 2, GENERAL, $tuned>,
                entry::<$four, 3, FORM, $tuned>,
                entry::<$four, 4, FORM, $tuned>,
                entry::<$six, 5, FORM, $pairs>,
                entry::<$six, 6, FORM, $pairs>,
            ]
        }

        let changes = [
            entry::<Twice<R>, 1, CHANGES, false> as Kernel,
            entry::<Twice<R>, 2, CHANGES, false>,
            entry::<Twice<R>, 3, CHANGES, false>,
            entry::<Twice<R>, 4, CHANGES, false>,
            entry::<$six, 5, CHANGES, false>,
            entry::<$six, 6, CHANGES, false>,
        ];
        Kernels {
            rows: [sums::<GENERAL>(), sums::<ONES>(), sums::<MIRRORED>(), changes],
            columns: [
                column::<$two, 1>,
                column::<$two, 2>,
                column::<Twice<R>, 3>,
                column::<Twice<R>, 4>,
                column::<$six, 5>,
                column::<$six, 6>,
            ],
        }
    }};
}
pub(in crate::parity) use compile_products;
