//! Cuts a snapshot's files into chunks.

use std::io;
use std::sync::Arc;

use chainleaf_lss::storage::{Access, Storage};
use serde::{Deserialize, Serialize};

use super::staging::Staging;
use crate::folder::Folder;
use crate::types::LogId;

const CHUNK_BYTES: u64 = 1 << 20;

/// A part of one file. A file's chunks are sent in order, and an empty file has one.
#[derive(Clone, Serialize, Deserialize)]
pub struct Chunk {
    pub name: String,
    pub offset: u64,
    pub bytes: Vec<u8>,
}

/// The name and the size of each file. A segment that grows later has nothing more that the snapshot needs.
pub fn sizes(frozen: &dyn Storage) -> io::Result<Vec<(String, u64)>> {
    let sized = |name: String| {
        let size = frozen.open(&name, Access::Bytes)?.size()?;
        Ok((name, size))
    };
    frozen.list()?.into_iter().map(sized).collect()
}

/// The file, the offset and the length of each chunk.
pub fn plan(sizes: &[(String, u64)]) -> Vec<(String, u64, u64)> {
    let chunks = sizes.iter().flat_map(|(name, size)| {
        let offsets = (0..*size.max(&1)).step_by(CHUNK_BYTES as usize);
        offsets.map(move |offset| (name.clone(), offset, CHUNK_BYTES.min(size - offset)))
    });
    chunks.collect()
}

pub fn read(frozen: &dyn Storage, (name, offset, length): (String, u64, u64)) -> io::Result<Chunk> {
    let mut bytes = vec![0; length as usize];
    // Bytes that have been cut off the file since were past the snapshot's pages, so zeros can stand for them.
    frozen
        .open(&name, Access::Bytes)?
        .read_at(offset, &mut bytes)?;
    Ok(Chunk {
        name,
        offset,
        bytes,
    })
}

/// Stages a snapshot of another store in this process.
pub fn copy(
    frozen: &Arc<dyn Storage>,
    to: &Folder,
    position: Option<LogId>,
) -> io::Result<Arc<Staging>> {
    let (staging, sizes) = (
        Staging::new(to.files.clone(), fastrand::u64(..)),
        sizes(&**frozen)?,
    );
    for place in plan(&sizes) {
        let chunk = read(&**frozen, place)?;
        staging.write(&chunk.name, chunk.offset, &chunk.bytes)?;
    }
    staging
        .verify(&sizes, position, &to.verifying)
        .map(|()| staging)
}
