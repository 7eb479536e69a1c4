//! Leaving a job to a background process.

use std::fs::{self, File};
use std::io::{self, PipeWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::process;

use crate::failure::{Context, Failure, Result, SUCCESS};
use crate::{console, sys};

/// The command that waits for a background process to get going.
pub struct Parent(PipeWriter);

impl Parent {
    /// Lets the command return with success. From now on messages go to `log`.
    pub fn release(&mut self, log: File) -> Result<()> {
        sys::detach(&log).map_err(|cause| Failure::new(format!("cannot detach: {cause}")))?;
        console::log_to(log);
        self.tell(SUCCESS);
        Ok(())
    }

    fn tell(&mut self, code: u8) {
        // A parent that has gone has no need to know.
        let _ = self.0.write_all(&[code]);
    }
}

/// Runs `job` in a new process, which shares the terminal until it releases its parent. Returns
/// the process id then. If the job fails first, it has told the user why.
pub fn spawn(job: impl FnOnce(&mut Parent) -> Result<()>) -> Result<i32> {
    let refused = |cause| Failure::new(format!("cannot start a background process: {cause}"));
    let (mut reader, writer) = io::pipe().map_err(refused)?;
    let Some(child) = sys::fork().map_err(refused)? else {
        drop(reader);
        let mut parent = Parent(writer);
        let code = job(&mut parent).map_or_else(Failure::report, |()| SUCCESS);
        parent.tell(code);
        process::exit(code.into());
    };
    drop(writer);
    let mut code = [0];
    match reader.read_exact(&mut code) {
        Ok(()) if code[0] == SUCCESS => Ok(child),
        Ok(()) => Err(Failure::new("").with_code(code[0])),
        Err(_) => Err(Failure::new(
            "the background process died while it was starting",
        )),
    }
}

/// A file that holds the id of this process, until it is dropped.
pub struct PidFile(PathBuf);

impl PidFile {
    pub fn write(path: &Path) -> Result<Self> {
        // A slip of the keyboard must not cost a member.
        if fs::metadata(path).is_ok_and(|file| !file.is_file() || file.len() > 32) {
            return Err(Failure::new("exists, and is not a pid file").about(path));
        }
        fs::write(path, format!("{}\n", process::id())).cannot("write", path)?;
        Ok(Self(std::path::absolute(path).cannot("find", path)?))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        // One that is left behind is overwritten next time.
        let _ = fs::remove_file(&self.0);
    }
}
