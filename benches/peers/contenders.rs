//! Each operation, as raidkit's C interface and as each peer does it.
//!
//! Every `unsafe` block here relies on [`Stripes`]: its blocks have `len` bytes and do not overlap.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::hint::black_box;
use std::slice;

use raidkit as _;
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

use crate::isal;
use crate::stripes::{Shape, Stripes};
use crate::timing::Contender;

type Blocks = *const *mut c_void;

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
    /// `PqGen`, against ISA-L's AVX2 code.
    PqGenAvx2,
    PqCheck,
    /// The first data block and the middle one.
    RecoverTwo,
}

fn lost_blocks(shape: Shape) -> [usize; 2] {
    [0, shape.width / 2]
}

fn bytes<'a>(block: *mut c_void, len: usize) -> &'a [u8] {
    // SAFETY: see the top of the file; nothing writes while a contender holds the slice.
    unsafe { slice::from_raw_parts(block.cast(), len) }
}

fn make_consistent(stripes: &Stripes) {
    let mut generate = raidkit(Operation::PqGen, stripes);
    stripes.all.iter().for_each(|_| generate());
}

pub fn raidkit(operation: Operation, stripes: &Stripes) -> Contender<'_> {
    let (Shape { width, len, .. }, lost) = (stripes.shape, lost_blocks(stripes.shape));
    if operation == Operation::PqCheck {
        make_consistent(stripes);
    }
    Box::new(move || {
        let blocks = stripes.next().as_ptr();
        // SAFETY: see the top of the file.
        let status = unsafe {
            match operation {
                Operation::XorGen => raidkit_xor_gen(width, len, blocks),
                Operation::PqGen | Operation::PqGenAvx2 => raidkit_pq_gen(width, len, blocks),
                Operation::PqCheck => raidkit_pq_check(width, len, blocks),
                Operation::RecoverTwo => raidkit_pq_recover(width, len, blocks, lost.as_ptr(), 2),
            }
        };
        assert_eq!(status, 0);
    })
}

/// The blocks must be aligned to 32 bytes, and as long as a multiple of that.
pub fn isal(operation: Operation, stripes: &Stripes) -> Contender<'_> {
    let (name, parity_blocks) = match operation {
        Operation::XorGen => (c"xor_gen", 1),
        Operation::PqGen => (c"pq_gen", 2),
        Operation::PqGenAvx2 => (c"pq_gen_avx2", 2),
        Operation::PqCheck => (c"pq_check", 2),
        Operation::RecoverTwo => return isal_recover(stripes),
    };
    // SAFETY: all four have this type.
    let function: isal::Raid = unsafe { isal::function(name) };
    let (count, len) = (
        stripes.shape.width as c_int + parity_blocks,
        stripes.shape.len as c_int,
    );
    // SAFETY: see the top of the file.
    Box::new(move || assert_eq!(unsafe { function(count, len, stripes.next().as_ptr()) }, 0))
}

/// ISA-L's tables that make the lost blocks from the surviving data, P and Q.
fn isal_decode_tables(shape: Shape) -> Vec<u8> {
    type Multiply = extern "C" fn(u8, u8) -> u8;
    type Invert = unsafe extern "C" fn(*mut u8, *mut u8, c_int) -> c_int;
    type InitTables = unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8);

    let (n, lost) = (shape.width, lost_blocks(shape));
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
        let decode = lost.map(|i| &inverse[i * n..][..n]).concat();
        let init: InitTables = isal::function(c"ec_init_tables");
        init(n as c_int, 2, decode.as_ptr(), tables.as_mut_ptr());
        tables
    }
}

fn isal_recover(stripes: &Stripes) -> Contender<'_> {
    type Encode = unsafe extern "C" fn(c_int, c_int, c_int, *const u8, Blocks, Blocks);

    let (Shape { width, len, .. }, lost) = (stripes.shape, lost_blocks(stripes.shape));
    let tables = isal_decode_tables(stripes.shape);
    let survivors_first = |blocks: &Vec<*mut c_void>| -> Vec<_> {
        let order = (0..width + 2).filter(|i| !lost.contains(i)).chain(lost);
        order.map(|i| blocks[i]).collect()
    };
    let all: Vec<_> = stripes.all.iter().map(survivors_first).collect();
    // SAFETY: this is its type.
    let encode: Encode = unsafe { isal::function(c"ec_encode_data") };
    let recover = move || {
        let (inputs, outputs) = all[stripes.advance()].split_at(width);
        let (len, width) = (len as c_int, width as c_int);
        // SAFETY: see the top of the file.
        unsafe {
            encode(
                len,
                width,
                2,
                tables.as_ptr(),
                inputs.as_ptr(),
                outputs.as_ptr(),
            )
        };
    };
    // It does the same job as we do: right parity stays right.
    let mut check = raidkit(Operation::PqCheck, stripes);
    stripes.all.iter().for_each(|_| recover());
    check();
    Box::new(recover)
}

/// A byte at a time across the blocks, as mdadm does it.
pub fn bytewise(operation: Operation, stripes: &Stripes) -> Option<Contender<'_>> {
    fn generate<const WITH_Q: bool>(blocks: &[*mut c_void], len: usize) {
        let (data, parity) = blocks.split_at(blocks.len() - 2);
        for i in 0..len {
            let (mut p, mut q) = (0, 0u8);
            // SAFETY: see the top of the file.
            unsafe {
                for block in data.iter().rev() {
                    let byte = *block.cast::<u8>().add(i);
                    (p, q) = (p ^ byte, (q << 1) ^ ((q >> 7) * 0x1d) ^ byte);
                }
                *parity[0].cast::<u8>().add(i) = p;
                if WITH_Q {
                    *parity[1].cast::<u8>().add(i) = q;
                }
            }
        }
    }
    let generate = match operation {
        Operation::XorGen => generate::<false>,
        Operation::PqGen => generate::<true>,
        _ => return None,
    };
    Some(Box::new(move || {
        generate(stripes.next(), stripes.shape.len)
    }))
}

/// A different code with the same redundancy. Its interface copies the blocks in.
pub fn reed_solomon(operation: Operation, stripes: &Stripes) -> Option<Contender<'_>> {
    let (Shape { width, len, .. }, lost) = (stripes.shape, lost_blocks(stripes.shape));
    let blocks = move || stripes.next().iter().map(move |&block| bytes(block, len));
    match operation {
        Operation::PqGen => {
            let mut encoder = ReedSolomonEncoder::new(width, 2, len).unwrap();
            Some(Box::new(move || {
                blocks()
                    .take(width)
                    .for_each(|it| encoder.add_original_shard(it).unwrap());
                black_box(encoder.encode().unwrap().recovery(0));
            }))
        }
        Operation::RecoverTwo => {
            let mut decoder = ReedSolomonDecoder::new(width, 2, len).unwrap();
            Some(Box::new(move || {
                for (i, block) in blocks().enumerate().filter(|(i, _)| !lost.contains(i)) {
                    match i.checked_sub(width) {
                        None => decoder.add_original_shard(i, block).unwrap(),
                        Some(i) => decoder.add_recovery_shard(i, block).unwrap(),
                    }
                }
                black_box(decoder.decode().unwrap().restored_original(0));
            }))
        }
        _ => None,
    }
}

/// Reads the data blocks one after another with the widest vectors, and writes nothing.
pub fn read_only(stripes: &Stripes) -> Contender<'_> {
    /// Volatile loads are all made, though nothing uses them.
    #[inline(always)]
    fn read<Vector>(blocks: &[*mut c_void], len: usize) {
        for block in blocks {
            for turn in 0..len / size_of::<[Vector; 8]>() {
                for i in 0..8 {
                    // SAFETY: see the top of the file; these tables' blocks are aligned.
                    unsafe { block.cast::<Vector>().add(8 * turn + i).read_volatile() };
                }
            }
        }
    }
    #[cfg(not(target_arch = "x86_64"))]
    let read: unsafe fn(&[*mut c_void], usize) = read::<u128>;
    #[cfg(target_arch = "x86_64")]
    let read: unsafe fn(&[*mut c_void], usize) = {
        use std::arch::x86_64::{__m128i, __m256i, __m512i};

        #[target_feature(enable = "avx512f")]
        fn avx512(blocks: &[*mut c_void], len: usize) {
            read::<__m512i>(blocks, len)
        }
        #[target_feature(enable = "avx2")]
        fn avx2(blocks: &[*mut c_void], len: usize) {
            read::<__m256i>(blocks, len)
        }
        match () {
            () if is_x86_feature_detected!("avx512f") => avx512,
            () if is_x86_feature_detected!("avx2") => avx2,
            () => read::<__m128i>,
        }
    };
    let Shape {
        width, len, offset, ..
    } = stripes.shape;
    assert!(offset == 0 && len % 512 == 0);
    // SAFETY: the CPU has the features that `read` was chosen for.
    Box::new(move || unsafe { read(&stripes.next()[..width], len) })
}
