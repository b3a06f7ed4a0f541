//! The checkpoint file: the root from which everything else in a store is found.
//!
//! The file holds two copies, each starting on a block of its own, so that damage to one block
//! cannot lose the whole store. A final checksum covers both copies. It is there for the first
//! release, which parses only the first copy and then expects a checksum of the whole file at its
//! end.

use std::sync::Arc;

use crate::codec::{Decoder, Encoder};
use crate::directory::{Directory, NamedFile};
use crate::file_kind::{FileKind, Format, HEADER_BYTES};
use crate::storage::{Access, BLOCK_BYTES};
use crate::{Error, LogCut, Result, SegmentTable, SequenceNumber};

const DRAFT_NAME: &str = "checkpoint.draft";

/// The state of a store as of one record of the write-ahead log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Checkpoint {
    /// The checkpoint sequence number, and the log file that follows it. The pages hold every
    /// record up to that number, and none after it.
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
    pub(crate) fn publish(&self, directory: &Arc<Directory>, format: Format) -> Result<()> {
        self.publish_through(DRAFT_NAME, directory, format)
    }

    /// Like [`Self::publish`], by way of the file called `draft_name`.
    pub(crate) fn publish_through(
        &self,
        draft_name: &str,
        directory: &Arc<Directory>,
        format: Format,
    ) -> Result<()> {
        let draft = directory.create(draft_name, Access::Bytes)?;
        draft.write_at(0, &self.encode(format))?;
        draft.sync()?;
        directory.rename(draft_name, &FileKind::Checkpoint.name(0))?;
        directory.sync()
    }

    fn encode(&self, format: Format) -> Vec<u8> {
        let mut bytes = FileKind::Checkpoint.header_of(format, 0);
        bytes.put_u64(self.cut.sequence.0);
        bytes.put_u64(self.cut.file);
        self.segments.encode(&mut bytes);
        bytes.put_sized(&self.root);
        bytes.put_u32(crate::checksum::of(&[&bytes]));

        let copy_bytes = bytes.len();
        bytes.resize(copy_bytes.next_multiple_of(BLOCK_BYTES), 0);
        bytes.extend_from_within(..copy_bytes);
        bytes.put_u32(crate::checksum::of(&[&bytes]));
        bytes
    }

    pub(crate) fn load(directory: &Arc<Directory>) -> Result<(Self, Format)> {
        Self::read(&directory.open(&FileKind::Checkpoint.name(0), Access::Bytes)?)
    }

    /// Reads the first copy that is intact. If neither is, it returns the error of the first copy.
    pub(crate) fn read(file: &NamedFile) -> Result<(Self, Format)> {
        let mut bytes = vec![0; file.size()? as usize];
        file.read_at(0, &mut bytes)?;
        let copy_at = |offset: usize| {
            let copy = &bytes[offset..];
            let format = FileKind::Checkpoint.check_header(0, copy, &file.path)?;
            let damaged = || file.damaged(HEADER_BYTES as u64, "it does not match its checksum");
            Ok((Self::decode(copy).ok_or_else(damaged)?, format))
        };
        match copy_at(0) {
            Err(error @ Error::Damaged { .. }) => {
                tracing::warn!(%error, "looking for the second copy of the checkpoint");
                let mut later = (BLOCK_BYTES..bytes.len()).step_by(BLOCK_BYTES).map(copy_at);
                let second = later.find(|copy| !matches!(copy, Err(Error::Damaged { .. })));
                second.unwrap_or(Err(error))
            }
            first => first,
        }
    }

    /// Decodes the copy at the front of `bytes`.
    fn decode(bytes: &[u8]) -> Option<Self> {
        let mut fields = Decoder::new(bytes.get(HEADER_BYTES..)?);
        let (sequence, file) = (SequenceNumber(fields.u64()?), fields.u64()?);
        let checkpoint = Self {
            cut: LogCut {
                sequence,
                file,
                appended_bytes: 0,
            },
            segments: SegmentTable::decode(&mut fields)?,
            root: fields.sized()?.to_vec(),
        };
        let covered = &bytes[..bytes.len() - fields.rest().len()];
        (fields.u32()? == crate::checksum::of(&[covered])).then_some(checkpoint)
    }
}
