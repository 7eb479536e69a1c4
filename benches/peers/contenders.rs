//! Each operation, as raidkit's C interface does it, as ISA-L does, and with no arithmetic.
//!
//! Every `unsafe` block here relies on [`Stripes`]: its blocks have `len` bytes and do not overlap.

use std::ffi::{CStr, c_char, c_int};

use raidkit as _;

use crate::harness::stripes::{Block, Shape, Stripes};
use crate::harness::timing::Contender;
use crate::harness::{isal, limit};

type Blocks = *const Block;
type Function = unsafe extern "C" fn(usize, usize, Blocks) -> c_int;

unsafe extern "C" {
    safe fn raidkit_backend() -> *const c_char;
    fn raidkit_xor_gen(data_count: usize, len: usize, blocks: Blocks) -> c_int;
    fn raidkit_pq_gen(data_count: usize, len: usize, blocks: Blocks) -> c_int;
    fn raidkit_pq_check(data_count: usize, len: usize, blocks: Blocks) -> c_int;
    fn raidkit_pq_recover(
        data_count: usize,
        len: usize,
        blocks: Blocks,
        lost: *const usize,
        lost_count: usize,
    ) -> c_int;
}

pub fn backend() -> &'static str {
    // SAFETY: it is a static string.
    unsafe { CStr::from_ptr(raidkit_backend()) }
        .to_str()
        .unwrap()
}

#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    XorGen,
    PqGen,
    PqCheck,
    /// The first data block and the middle one.
    RecoverTwo,
}

impl Operation {
    pub const ALL: [Self; 4] = [Self::XorGen, Self::PqGen, Self::PqCheck, Self::RecoverTwo];

    pub fn title(self) -> &'static str {
        match self {
            Self::XorGen => "xor generate",
            Self::PqGen => "P+Q generate",
            Self::PqCheck => "P+Q check",
            Self::RecoverTwo => "recover two",
        }
    }

    /// The indices of the blocks that it reads, and of those that it writes.
    fn blocks(self, width: usize) -> (Vec<usize>, Vec<usize>) {
        let (count, outputs) = match self {
            Self::XorGen => (width + 1, vec![width]),
            Self::PqGen => (width + 2, vec![width, width + 1]),
            Self::PqCheck => (width + 2, vec![]),
            Self::RecoverTwo => (width + 2, vec![0, width / 2]),
        };
        let inputs = (0..count).filter(|index| !outputs.contains(index));
        (inputs.collect(), outputs)
    }
}

fn make_consistent(stripes: &Stripes) {
    raidkit(Operation::PqGen, stripes).call(stripes.count());
}

pub fn raidkit(operation: Operation, stripes: &Stripes) -> Contender<'static> {
    let (Shape { width, len, .. }, walk) = (stripes.shape, stripes.walk());
    let function: Function = match operation {
        Operation::XorGen => raidkit_xor_gen,
        Operation::PqGen => raidkit_pq_gen,
        Operation::PqCheck => {
            make_consistent(stripes);
            raidkit_pq_check
        }
        Operation::RecoverTwo => {
            let (_, lost) = operation.blocks(width);
            return Contender::new(move || {
                let (blocks, lost) = (walk.next().as_ptr(), lost.as_ptr());
                // SAFETY: see the top of the file.
                let status = unsafe { raidkit_pq_recover(width, len, blocks, lost, 2) };
                assert_eq!(status, 0);
            });
        }
    };
    // SAFETY: see the top of the file.
    Contender::new(move || assert_eq!(unsafe { function(width, len, walk.next().as_ptr()) }, 0))
}

/// ISA-L's own choice of code; or, if our back end is `avx2`, what it chooses on a CPU that has
/// no more than that. The blocks must be [aligned](Stripes::aligned).
pub fn isal(operation: Operation, stripes: &Stripes) -> Contender<'static> {
    let (names, parity_blocks) = match operation {
        Operation::XorGen => ([c"xor_gen", c"xor_gen_avx"], 1),
        Operation::PqGen => ([c"pq_gen", c"pq_gen_avx2"], 2),
        Operation::PqCheck => ([c"pq_check", c"pq_check_sse"], 2),
        Operation::RecoverTwo => return isal_recover(stripes),
    };
    // SAFETY: they all have this type.
    let function: isal::Raid = unsafe { isal::function(matching(names)) };
    let (Shape { width, len, .. }, walk) = (stripes.shape, stripes.walk());
    let (count, len) = (width as c_int + parity_blocks, len as c_int);
    // SAFETY: see the top of the file.
    Contender::new(move || assert_eq!(unsafe { function(count, len, walk.next().as_ptr()) }, 0))
}

fn matching([best, avx2]: [&'static CStr; 2]) -> &'static CStr {
    if backend() == "avx2" { avx2 } else { best }
}

/// ISA-L's tables that make the `lost` blocks from the surviving data, P and Q.
fn isal_decode_tables(n: usize, lost: &[usize]) -> Vec<u8> {
    type Multiply = extern "C" fn(u8, u8) -> u8;
    type Invert = unsafe extern "C" fn(*mut u8, *mut u8, c_int) -> c_int;
    type InitTables = unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8);

    // SAFETY: these are the functions' types, and the buffers have the sizes that they need.
    unsafe {
        let multiply: Multiply = isal::function(c"gf_mul");
        let survivors = (0..n).filter(|i| !lost.contains(i));
        let mut rows: Vec<u8> = survivors
            .flat_map(|i| (0..n).map(move |j| u8::from(i == j)))
            .collect();
        rows.extend(vec![1; n]);
        rows.extend(std::iter::successors(Some(1), |&it| Some(multiply(it, 2))).take(n));

        let (mut inverse, mut tables) = (vec![0; n * n], vec![0; 32 * 2 * n]);
        let invert: Invert = isal::function(c"gf_invert_matrix");
        assert_eq!(
            invert(rows.as_mut_ptr(), inverse.as_mut_ptr(), n as c_int),
            0
        );
        let decode = [0, 1].map(|i| &inverse[lost[i] * n..][..n]).concat();
        let init: InitTables =
            isal::function(matching([c"ec_init_tables", c"ec_init_tables_base"]));
        init(n as c_int, 2, decode.as_ptr(), tables.as_mut_ptr());
        tables
    }
}

fn isal_recover(stripes: &Stripes) -> Contender<'static> {
    type Encode = unsafe extern "C" fn(c_int, c_int, c_int, *const u8, Blocks, Blocks);

    let Shape { width, len, .. } = stripes.shape;
    let (survivors, lost) = Operation::RecoverTwo.blocks(width);
    let tables = isal_decode_tables(width, &lost);
    let walk = stripes.select(&[survivors, lost].concat()).walk();
    // SAFETY: this is its type.
    let encode: Encode =
        unsafe { isal::function(matching([c"ec_encode_data", c"ec_encode_data_avx2"])) };
    let mut recover = Contender::new(move || {
        let (inputs, outputs) = walk.next().split_at(width);
        let (inputs, outputs) = (inputs.as_ptr(), outputs.as_ptr());
        let (len, width) = (len as c_int, width as c_int);
        // SAFETY: see the top of the file.
        unsafe { encode(len, width, 2, tables.as_ptr(), inputs, outputs) };
    });
    // It does the same job as we do: right parity stays right.
    let mut check = raidkit(Operation::PqCheck, stripes);
    recover.call(stripes.count());
    check.call(stripes.count());
    recover
}

pub fn limit(operation: Operation, stripes: &Stripes) -> Contender<'static> {
    let (inputs, outputs) = operation.blocks(stripes.shape.width);
    limit::limit(stripes, &inputs, &outputs, backend())
}
