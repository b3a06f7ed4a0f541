//! The checkpoint file: the root from which everything else in a store is found.

use std::sync::Arc;

use crate::codec::{Decoder, Encoder};
use crate::directory::Directory;
use crate::file_kind::{FileKind, HEADER_BYTES};
use crate::storage::Access;
use crate::{LogCut, Result, SegmentTable, SequenceNumber};

const DRAFT_NAME: &str = "checkpoint.draft";

/// The state of a store as of one log record.
#[derive(Clone, Debug)]
pub struct Checkpoint {
    /// The pages hold every record before this cut, and none after it.
    pub cut: LogCut,
    /// The segments that those pages are in.
    pub segments: SegmentTable,
    /// The caller's own description of the pages.
    pub root: Vec<u8>,
}

impl Checkpoint {
    pub(crate) fn empty() -> Self {
        Self {
            cut: LogCut {
                sequence: SequenceNumber::ZERO,
                file: 1,
                appended_bytes: 0,
            },
            segments: SegmentTable::default(),
            root: Vec::new(),
        }
    }

    /// Replaces the checkpoint file, atomically and durably.
    pub(crate) fn publish(&self, directory: &Arc<Directory>) -> Result<()> {
        let mut bytes = FileKind::Checkpoint.header(0);
        bytes.put_u64(self.cut.sequence.0);
        bytes.put_u64(self.cut.file);
        self.segments.encode(&mut bytes);
        bytes.put_sized(&self.root);
        bytes.put_u32(crate::checksum::of(&[&bytes]));

        let draft = directory.create(DRAFT_NAME, Access::Bytes)?;
        draft.write_at(0, &bytes)?;
        draft.sync()?;
        directory.rename(DRAFT_NAME, &FileKind::Checkpoint.name(0))?;
        directory.sync()
    }

    pub(crate) fn load(directory: &Arc<Directory>) -> Result<Self> {
        let file = directory.open(&FileKind::Checkpoint.name(0), Access::Bytes)?;
        file.check_header(FileKind::Checkpoint, 0)?;
        let mut bytes = vec![0; file.size()? as usize];
        file.read_at(0, &mut bytes)?;
        let damaged = || file.damaged(HEADER_BYTES as u64, "it does not match its checksum");
        Self::decode(&bytes).ok_or_else(damaged)
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (covered, crc) = bytes.split_last_chunk()?;
        if u32::from_le_bytes(*crc) != crate::checksum::of(&[covered]) {
            return None;
        }
        let mut fields = Decoder::new(covered.get(HEADER_BYTES..)?);
        let (sequence, file) = (SequenceNumber(fields.u64()?), fields.u64()?);
        Some(Self {
            cut: LogCut {
                sequence,
                file,
                appended_bytes: 0,
            },
            segments: SegmentTable::decode(&mut fields)?,
            root: fields.sized()?.to_vec(),
        })
    }
}
