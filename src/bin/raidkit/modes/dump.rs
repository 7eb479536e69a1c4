//! `--dump` and `--restore`.

use std::fs;
use std::path::{Path, PathBuf};

use raidkit::array::copy_metadata;
use raidkit::device::{Access, FileDevice};

use crate::failure::{Failure, Result};
use crate::files::Need;
use crate::{console, member};

fn file_for(device: &Path, folder: &Path) -> PathBuf {
    folder.join(device.file_name().unwrap_or_default())
}

pub fn dump(device: &Path, folder: &Path) -> Result<()> {
    if !folder.is_dir() {
        return Err(Failure::new("is not a folder, which --dump needs").about(folder));
    }
    let source = member::open(device, Need::Read, None)?;
    let path = file_for(device, folder);
    let image = FileDevice::create(&path, source.size()?)?;
    // Half a dump must not pass for one.
    copy_metadata(&source, &image).inspect_err(|_| _ = fs::remove_file(&path))?;
    console::inform(format!("{} saved as {}", device.display(), path.display()));
    Ok(())
}

/// `from` is a dump, or a folder of them.
pub fn restore(device: &Path, from: &Path) -> Result<()> {
    let path = if from.is_dir() {
        file_for(device, from)
    } else {
        from.to_owned()
    };
    let image = FileDevice::open_read_only(&path)?;
    let target = member::open(device, Need::Write, None)?;
    target.lock(Access::Exclusive)?;
    copy_metadata(&image, &target)?;
    console::inform(format!(
        "{} restored from {}",
        device.display(),
        path.display()
    ));
    Ok(())
}
