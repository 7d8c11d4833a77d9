//! Writing a file on a box that loses power without warning.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

/// After a power cut the file has either its old content or the new. Makes its directory too.
pub fn write(path: &Path, content: &[u8], mode: u32) -> io::Result<()> {
    let directory = path.parent().filter(|parent| *parent != "");
    let directory = directory.unwrap_or(Path::new("."));
    fs::create_dir_all(directory)?;
    let draft = path.with_added_extension("new");
    // One that a power cut has left would keep its mode.
    let _ = fs::remove_file(&draft);
    let mut file = OpenOptions::new()
        .write(true)
        .create_new(true)
        .mode(mode)
        .open(&draft)?;
    (file.write_all(content))
        .and_then(|()| file.sync_all())
        .and_then(|()| fs::rename(&draft, path))
        // On a full disk, half a draft would keep the last of the room.
        .inspect_err(|_| drop(fs::remove_file(&draft)))?;
    File::open(directory)?.sync_all()
}
