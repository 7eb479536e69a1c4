//! Stripes a file over 6+2, destroys two blocks of each stripe, and gets the file back. Then
//! it does the same with a RAID6 array on image files, of which it deletes two.
//!
//! `cargo run --release -p demo --example survive -- [FILE]`; without a file it takes its own
//! executable.

use std::error::Error;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};
use std::{env, fs};

use raidkit::parity::{self, Parity};

const DATA_BLOCKS: usize = 6;
const BLOCKS: usize = DATA_BLOCKS + 2;
const MAX_BLOCK_LEN: usize = 64 * 1024;

/// The data blocks, then P, then Q.
type Stripe = [Vec<u8>; BLOCKS];

/// Spreads `bytes` over the data blocks, padded with zeros. The blocks can have any one length.
fn split(bytes: &[u8]) -> Stripe {
    let len = bytes.len().div_ceil(DATA_BLOCKS);
    let mut stripe: Stripe = std::array::from_fn(|_| vec![0; len]);
    for (block, part) in stripe.iter_mut().zip(bytes.chunks(len)) {
        block[..part.len()].copy_from_slice(part);
    }
    stripe
}

/// Overwrites two blocks and recovers them. Returns how long the recovery took.
fn destroy_and_recover(stripe: &mut Stripe, [x, y]: [usize; 2]) -> Result<Duration, parity::Error> {
    let [mut a, mut b] = [x, y].map(|index| std::mem::take(&mut stripe[index]));
    a.fill(0xde);
    b.fill(0xad);
    let [data @ .., p, q] = &*stripe;
    let start = Instant::now();
    Parity::new().pq_recover(data, Some(p), Some(q), &mut [(x, &mut a), (y, &mut b)])?;
    let elapsed = start.elapsed();
    (stripe[x], stripe[y]) = (a, b);
    Ok(elapsed)
}

fn in_memory(original: &[u8]) -> Result<(), Box<dyn Error>> {
    let pairs = (0..BLOCKS).flat_map(|x| (x + 1..BLOCKS).map(move |y| [x, y]));
    let (mut stripes, mut recovering) = (0, Duration::ZERO);
    for (bytes, lost) in original
        .chunks(DATA_BLOCKS * MAX_BLOCK_LEN)
        .zip(pairs.cycle())
    {
        let mut stripe = split(bytes);
        let [data @ .., p, q] = &mut stripe;
        Parity::new().pq_gen(data, p, q)?;

        recovering += destroy_and_recover(&mut stripe, lost)?;

        let [data @ .., p, q] = &stripe;
        if !data.concat().starts_with(bytes) || !Parity::new().pq_check(data, p, q)? {
            return Err(format!("stripe {stripes} differs from the original").into());
        }
        stripes += 1;
    }
    println!("{} bytes in {stripes} stripes of 6+2", original.len());
    println!(
        "destroyed and recovered {} blocks: identical to the original",
        2 * stripes
    );
    let speed = original.len() as f64 / recovering.as_nanos().max(1) as f64;
    println!(
        "back end {}: recovered at {speed:.1} GB/s",
        Parity::new().backend()
    );
    Ok(())
}

#[cfg(feature = "array")]
fn on_image_files(original: &[u8]) -> Result<(), Box<dyn Error>> {
    use raidkit::array::{Array, SyncAction};
    use raidkit::device::FileDevice;
    use raidkit::layout::Level;

    const ROOM_FOR_METADATA: u64 = 4 << 20;

    /// Deletes itself, with all that it holds.
    struct Folder(PathBuf);

    impl Drop for Folder {
        fn drop(&mut self) {
            let _ = fs::remove_dir_all(&self.0);
        }
    }

    let path = env::temp_dir().join(format!("raidkit-survive-{}", std::process::id()));
    fs::create_dir(&path).map_err(|error| format!("{}: {error}", path.display()))?;
    let folder = Folder(path);
    let image = |number: usize| folder.0.join(format!("disk{number}.img"));
    let share = (original.len() / DATA_BLOCKS + 1).next_multiple_of(MAX_BLOCK_LEN) as u64;
    let new_disk = |number| FileDevice::create(image(number), 2 * share + ROOM_FOR_METADATA);
    let compare = |array: &Array| -> Result<(), Box<dyn Error>> {
        let mut found = vec![0; original.len()];
        array.read(&mut found, 0)?;
        (found == original)
            .then_some(())
            .ok_or("the array differs from the original".into())
    };

    let disks = (0..BLOCKS).map(new_disk).collect::<Result<Vec<_>, _>>()?;
    let create = Array::create(Level::Raid6).members(disks);
    let array = create
        .chunk(MAX_BLOCK_LEN as u64)
        .component_size(share)
        .start()?;
    array.write(original, 0)?;
    array.wait()?;
    array.stop()?;
    println!(
        "\nwrote it to a RAID6 of {BLOCKS} image files in {}",
        folder.0.display()
    );

    (0..2).map(image).try_for_each(fs::remove_file)?;
    let survivors = (2..BLOCKS)
        .map(image)
        .map(FileDevice::open)
        .collect::<Result<Vec<_>, _>>()?;
    let array = Array::assemble().members(survivors).start()?;
    compare(&array)?;
    println!("deleted two of them, and read it back: identical to the original");

    array.add(new_disk(0)?)?;
    array.add(new_disk(1)?)?;
    array.wait()?;
    array.start_sync(SyncAction::Check)?;
    array.wait()?;
    compare(&array)?;
    let status = array.status()?;
    if status.degraded > 0 || status.mismatch_sectors > 0 {
        return Err(format!("the rebuild left the array unsound: {status:?}").into());
    }
    println!("rebuilt onto two new files, and checked: no mismatches");
    Ok(array.stop()?)
}

fn run() -> Result<(), Box<dyn Error>> {
    let path = match &env::args_os().collect::<Vec<_>>()[..] {
        [_] => env::current_exe()?,
        [_, path] => PathBuf::from(path),
        _ => return Err("usage: survive [FILE]".into()),
    };
    let original = fs::read(&path).map_err(|error| format!("{}: {error}", path.display()))?;
    in_memory(&original)?;
    #[cfg(feature = "array")]
    on_image_files(&original)?;
    Ok(())
}

fn main() -> ExitCode {
    if let Err(error) = run() {
        eprintln!("survive: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
