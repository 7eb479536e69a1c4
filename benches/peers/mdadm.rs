//! The adapter's parity functions beside those of mdadm's own `restripe.c`, both at `-O2`.

use std::env;
use std::ffi::{CStr, c_int};
use std::path::Path;

use crate::harness::library::{Library, peer_folder};
use crate::harness::stripes::{Block, Placement, Shape, Stripes};
use crate::harness::table::{print_head, print_row};
use crate::harness::timing::{Contender, Race};

type XorBlocks = unsafe extern "C" fn(Block, *mut Block, c_int, c_int);
type Qsyndrome = unsafe extern "C" fn(Block, Block, *mut Block, c_int, c_int);
type RecoverTwo = unsafe extern "C" fn(c_int, usize, c_int, c_int, *mut Block, c_int);
type RecoverWithP = unsafe extern "C" fn(c_int, usize, c_int, *mut Block, c_int);

const FUNCTIONS: [&CStr; 4] = [
    c"xor_blocks",
    c"qsyndrome",
    c"raid6_2data_recov",
    c"raid6_datap_recov",
];

fn original() -> Library {
    let source = peer_folder("mdadm");
    Library::build(|cc| {
        cc.args(["-O2", "-fPIC", "-fno-semantic-interposition", "-w"])
            .args(["-DNO_COROSYNC", "-DNO_DLM"])
            // In place of its allocators, which need the rest of the program.
            .args(["-Dxmalloc=malloc", "-Dxcalloc=calloc"])
            .arg(source.join("restripe.c"))
    })
}

fn adapter() -> Library {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    Library::build(|cc| {
        cc.args(["-O2", "-fPIC", "-I"])
            .args([root.join("include"), root.join("compat/mdadm/parity.c")])
            // Cargo leaves the static library beside the benchmark.
            .arg(env::current_exe().unwrap().with_file_name("libraidkit.a"))
    })
}

/// The lost blocks are the first and, where there are two, the middle one.
fn contender(library: &Library, name: &CStr, stripes: &Stripes) -> Contender<'static> {
    let Shape { width, len, .. } = stripes.shape;
    let (count, size) = (width as c_int, len as c_int);
    // mdadm's recovery swaps entries in this table while it works.
    let mut blocks = stripes.walk().next().to_vec();
    let (p, q) = (blocks[width], blocks[width + 1]);

    // SAFETY: the types are those of compat/mdadm/restripe.h, and the blocks of `Stripes` have
    // `len` bytes, do not overlap, and last as long as the process.
    unsafe {
        library.function::<unsafe extern "C" fn()>(c"make_tables")();
        library.function::<unsafe extern "C" fn(c_int)>(c"ensure_zero_has_size")(size);
        match name.to_bytes() {
            b"xor_blocks" => {
                let call: XorBlocks = library.function(name);
                Contender::new(move || call(p, blocks.as_mut_ptr(), count, size))
            }
            b"qsyndrome" => {
                let call: Qsyndrome = library.function(name);
                Contender::new(move || call(p, q, blocks.as_mut_ptr(), count, size))
            }
            b"raid6_2data_recov" => {
                let call: RecoverTwo = library.function(name);
                Contender::new(move || call(count + 2, len, 0, count / 2, blocks.as_mut_ptr(), 0))
            }
            _ => {
                let call: RecoverWithP = library.function(name);
                Contender::new(move || call(count + 2, len, 0, blocks.as_mut_ptr(), 0))
            }
        }
    }
}

pub fn table() {
    let libraries = [adapter(), original()];
    let backend = crate::contenders::backend();
    println!("#### The mdadm adapter, on `{backend}`\n");
    print_head(
        "function",
        ["data blocks", "GB/s", "mdadm GB/s", "over mdadm"],
    );
    for name in FUNCTIONS {
        for (width, kib) in [(4, 4), (8, 64), (16, 512)] {
            let stripes = Stripes::new(Shape::hot(width, kib << 10), Placement::Adjacent);
            let shape = stripes.shape;
            let mut both = libraries.each_ref().map(|it| contender(it, name, &stripes));
            let race = Race::run(&mut both, stripes.turn());
            print_row(&[
                format!("`{}`", name.to_string_lossy()),
                shape.to_string(),
                format!("{:.1}", race.speed(0, shape.data_bytes())),
                format!("{:.2}", race.speed(1, shape.data_bytes())),
                format!("{:.0}x", race.ratio(0, 1)),
            ]);
        }
    }
    println!();
}
