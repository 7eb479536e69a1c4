//! Serves an array on a Unix socket, until Enter is pressed.
//!
//! ```sh
//! cargo run --example serve md0 disk*.img
//! ```

use std::error::Error;
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::{env, fs, io};

use raidkit::array::Array;
use raidkit::device::FileDevice;
use raidkit::nbd::Server;

fn main() -> Result<(), Box<dyn Error>> {
    let mut paths = env::args().skip(1);
    let socket = paths.next().ok_or("usage: serve SOCKET MEMBER...")?;
    let members: Result<Vec<_>, _> = paths.map(FileDevice::open).collect();
    let array = Arc::new(Array::assemble().members(members?).start()?);

    let server = Server::start(Arc::clone(&array), [UnixListener::bind(&socket)?])?;
    println!("serving nbd+unix:///?socket={socket}; press Enter to stop");
    io::stdin().read_line(&mut String::new())?;

    server.shutdown();
    array.stop()?;
    Ok(fs::remove_file(socket)?)
}
