//! Damages the files of a closed store.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

pub const BLOCK_BYTES: usize = 4096;

/// The contents of a store's files, by their paths within it.
#[derive(Clone, PartialEq, Eq)]
pub struct Files(pub BTreeMap<PathBuf, Vec<u8>>);

impl Files {
    pub fn read(store: &Path) -> Self {
        let mut files = BTreeMap::new();
        let mut folders = vec![store.to_owned()];
        while let Some(folder) = folders.pop() {
            for entry in folder.read_dir().unwrap() {
                let path = entry.unwrap().path();
                if path.is_dir() {
                    folders.push(path);
                } else {
                    let name = path.strip_prefix(store).unwrap().to_owned();
                    files.insert(name, fs::read(&path).unwrap());
                }
            }
        }
        Self(files)
    }

    pub fn write(&self, store: &Path) {
        for (name, bytes) in &self.0 {
            let path = store.join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, bytes).unwrap();
        }
    }

    /// The file and the offset of each block that is not all zeros.
    pub fn blocks(&self) -> Vec<(PathBuf, usize)> {
        let mut blocks = Vec::new();
        for (name, bytes) in &self.0 {
            for (number, block) in bytes.chunks(BLOCK_BYTES).enumerate() {
                if block.iter().any(|&byte| byte != 0) {
                    blocks.push((name.clone(), number * BLOCK_BYTES));
                }
            }
        }
        blocks
    }

    pub fn zero_block(mut self, name: &Path, offset: usize) -> Self {
        let bytes = &mut self.0.get_mut(name).unwrap()[offset..];
        let length = bytes.len().min(BLOCK_BYTES);
        bytes[..length].fill(0);
        self
    }

    /// Damages each page that holds `needle`, in the database whose directory is `folder`.
    #[track_caller]
    pub fn damage_pages_with(mut self, folder: &str, needle: impl AsRef<[u8]>) -> Self {
        let needle = needle.as_ref();
        let mut pages = 0;
        for (name, bytes) in &mut self.0 {
            let is_segment = name.to_str().unwrap().contains("segment-");
            if is_segment && name.parent() == Some(Path::new(folder)) {
                while let Some(at) = bytes.windows(needle.len()).position(|part| part == needle) {
                    bytes[at] ^= 1;
                    pages += 1;
                }
            }
        }
        assert!(pages > 0, "no page holds {}", needle.escape_ascii());
        self
    }
}
