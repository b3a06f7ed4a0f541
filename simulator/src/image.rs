//! An in-memory copy of a store's files on the real disk.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

/// The bytes of each file, by its path within the store.
#[derive(Clone, PartialEq, Eq)]
pub struct Image(pub BTreeMap<PathBuf, Vec<u8>>);

impl Image {
    /// Reads the store in `root`, which may be open as long as it is idle.
    pub fn of(root: &Path) -> Self {
        let (mut files, mut folders) = (BTreeMap::new(), vec![PathBuf::new()]);
        while let Some(folder) = folders.pop() {
            for entry in fs::read_dir(root.join(&folder)).expect("the folder can be listed") {
                let name = folder.join(entry.expect("the folder can be listed").file_name());
                if root.join(&name).is_dir() {
                    folders.push(name);
                } else {
                    let bytes = fs::read(root.join(&name)).expect("the file can be read");
                    files.insert(name, bytes);
                }
            }
        }
        Self(files)
    }

    /// Writes the files into `root`.
    pub fn restore(&self, root: &Path) {
        for (name, bytes) in &self.0 {
            let path = root.join(name);
            let folder = path.parent().expect("a file is in a folder");
            fs::create_dir_all(folder)
                .and_then(|()| fs::write(&path, bytes))
                .expect("the file can be written");
        }
    }

    /// Reads the fixture in `root`. If there is none and `CHAINLEAF_WRITE_FIXTURES` is set, `self`
    /// is written there first. An existing fixture is never replaced, because it records what a
    /// release wrote.
    pub fn or_fixture(&self, root: &Path) -> Self {
        if !root.exists() && std::env::var_os("CHAINLEAF_WRITE_FIXTURES").is_some() {
            self.restore(root);
        }
        Self::of(root)
    }
}
