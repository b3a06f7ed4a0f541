//! Lists and removes the folders of child stores.
//!
//! Windows cannot rename a folder that has open files, so a removal is committed by a mark instead.
//!
//! 1. A folder that has the file [`MARK`] counts as removed, whatever else it has. So does an empty folder.
//! 2. The mark is synced before any other file is deleted, and is deleted after all of them.
//! 3. Removals hold [`REMOVING`], so that none can delete a new child that has taken the name.

use std::path::Path;
use std::{fs, io};

use parking_lot::Mutex;

const MARK: &str = "removed";
/// Release 0.1.0 gives a folder this extension before it deletes it.
const OLD_EXTENSION: &str = "removed";

static REMOVING: Mutex<()> = Mutex::new(());

pub(super) fn sync_directory(path: &Path) -> io::Result<()> {
    // Windows cannot open a directory this way, and journals changes to names by itself.
    if cfg!(unix) {
        fs::File::open(path)?.sync_all()?;
    }
    Ok(())
}

pub(super) fn list(folder: &Path) -> io::Result<Vec<String>> {
    fs::read_dir(folder)?
        .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
        .collect()
}

/// [`list`], with no names for what is missing or is not a folder.
fn list_any(folder: &Path) -> io::Result<Vec<String>> {
    use io::ErrorKind::{NotADirectory, NotFound};
    match list(folder) {
        Err(cause) if matches!(cause.kind(), NotFound | NotADirectory) => Ok(Vec::new()),
        names => names,
    }
}

pub(super) fn is_marked(names: &[String]) -> bool {
    names.iter().any(|name| name == MARK)
}

pub(super) fn remove(folder: &Path) -> io::Result<()> {
    drop(fs::File::create(folder.join(MARK))?);
    finish_removal(folder)
}

/// Deletes `folder` if it has the mark.
pub(super) fn finish_removal(folder: &Path) -> io::Result<()> {
    let _removing = REMOVING.lock();
    let names = list_any(folder)?;
    if !is_marked(&names) {
        return Ok(());
    }
    sync_directory(folder)?;
    for name in names.iter().filter(|&name| name != MARK) {
        match folder.join(name) {
            path if path.is_dir() => fs::remove_dir_all(path)?,
            path => fs::remove_file(path)?,
        }
    }
    sync_directory(folder)?;
    fs::remove_dir_all(folder)?;
    folder.parent().map_or(Ok(()), sync_directory)
}

/// The names of the child stores in `parent`. Unless `read_only`, it finishes the removals that a crash cut short.
pub(super) fn children(parent: &Path, read_only: bool) -> io::Result<Vec<String>> {
    let mut children = Vec::new();
    for name in list_any(parent)? {
        let folder = parent.join(&name);
        let is_old = folder.extension() == Some(OLD_EXTENSION.as_ref());
        let files = list_any(&folder)?;
        if !is_old && !files.is_empty() && !is_marked(&files) {
            children.push(name);
        } else if !read_only {
            let _tried_again_next_time = match is_old {
                true => fs::remove_dir_all(&folder),
                false => finish_removal(&folder),
            };
        }
    }
    Ok(children)
}
