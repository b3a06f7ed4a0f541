//! An in-memory copy of a store's files.

use std::collections::BTreeMap;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use chainleaf_lss::storage::simulated::SimulatedDisk;
use chainleaf_lss::storage::{Access, Storage};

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

    /// Reads the store on a simulated disk, which must have no child databases.
    pub fn of_disk(disk: &SimulatedDisk) -> Self {
        let read = |name: String| {
            let file = disk.open(&name, Access::Bytes)?;
            let mut bytes = vec![0; file.size()? as usize];
            file.read_at(0, &mut bytes)?;
            io::Result::Ok((name.into(), bytes))
        };
        let files = disk
            .list()
            .and_then(|names| names.into_iter().map(read).collect());
        Self(files.expect("the disk has no fault"))
    }

    /// A new simulated disk that has the files, durably.
    pub fn to_disk(&self) -> SimulatedDisk {
        let disk = SimulatedDisk::new();
        let write = |(path, bytes): (&PathBuf, &Vec<u8>)| {
            let names = Vec::from_iter(path.iter().map(|name| name.to_string_lossy()));
            let child = names.get(1).map(|child| disk.part(child, false));
            let folder = child.as_deref().unwrap_or(&disk);
            folder.create_directory()?;
            let file = folder.create(&names[names.len() - 1], Access::Bytes)?;
            file.write_at(0, bytes)?;
            file.sync()?;
            folder.sync_directory()
        };
        self.0
            .iter()
            .try_for_each(write)
            .expect("the disk has no fault");
        disk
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

/// Fails unless `found` is the text of the file at `path`. That file is made as [`Image::or_fixture`] makes a fixture.
#[track_caller]
pub fn assert_pinned(found: &str, path: &Path) {
    if !path.exists() && std::env::var_os("CHAINLEAF_WRITE_FIXTURES").is_some() {
        fs::write(path, found).expect("the file can be written");
    }
    let pinned = fs::read_to_string(path).expect("the file can be read");
    for (number, (found, pinned)) in (1..).zip(found.lines().zip(pinned.lines())) {
        assert_eq!(found, pinned, "line {number} of {}", path.display());
    }
    assert_eq!(found.lines().count(), pinned.lines().count());
}
