//! The names and headers of a store's files.
//!
//! Every file starts with a magic number (8 bytes), the format version (4), the file's number (8)
//! and a CRC of those (4). Later versions keep this header, so that an older release can name the
//! version that it refuses.

use std::path::Path;

use crate::codec::{Decoder, Encoder};
use crate::{Error, Result};

/// A version of the disk format. The version in the checkpoint file covers everything in its store,
/// including what the tree and the layers above it keep there. Each version can hold all that the
/// earlier ones can.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Format {
    /// What every release reads. A new store starts here.
    V1 = 1,
    /// Adds directories of leaves with several levels, prefix compression in them, and records of
    /// pages lost to damage.
    V2 = 2,
}

impl Format {
    const NEWEST: Self = Self::V2;

    fn from_number(number: u32) -> Option<Self> {
        let mut known = [Self::V1, Self::V2].into_iter();
        known.find(|&format| format as u32 == number)
    }
}

pub(crate) const HEADER_BYTES: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FileKind {
    Checkpoint,
    Log,
    Segment,
}

/// Whether `name` is that of a checkpoint, a log or a segment.
#[doc(hidden)]
pub fn is_store_file(name: &str) -> bool {
    let is_numbered = |kind: FileKind| kind.number_in(name).is_some();
    name == FileKind::Checkpoint.noun()
        || is_numbered(FileKind::Log)
        || is_numbered(FileKind::Segment)
}

impl FileKind {
    fn magic(self) -> &'static [u8; 8] {
        match self {
            Self::Checkpoint => b"CHLFckpt",
            Self::Log => b"CHLFwlog",
            Self::Segment => b"CHLFsegm",
        }
    }

    fn noun(self) -> &'static str {
        match self {
            Self::Checkpoint => "checkpoint",
            Self::Log => "log",
            Self::Segment => "segment",
        }
    }

    pub fn name(self, number: u64) -> String {
        match self {
            Self::Checkpoint => self.noun().to_owned(),
            _ => format!("{}-{number:08}", self.noun()),
        }
    }

    /// The number in `name`, if it names a file of this kind.
    pub fn number_in(self, name: &str) -> Option<u64> {
        let number = name.rsplit_once('-')?.1.parse().ok()?;
        (self.name(number) == name).then_some(number)
    }

    /// The header of a log file or a segment. It always says format 1, since their layouts have not
    /// changed.
    pub fn header(self, number: u64) -> Vec<u8> {
        self.header_of(Format::V1, number)
    }

    pub fn header_of(self, format: Format, number: u64) -> Vec<u8> {
        let mut header = self.magic().to_vec();
        header.put_u32(format as u32);
        header.put_u64(number);
        header.put_u32(crate::checksum::of(&[&header]));
        header
    }

    /// Checks the header at the front of `bytes`, which come from `path`.
    pub fn check_header(self, number: u64, bytes: &[u8], path: &Path) -> Result<Format> {
        let damaged = || {
            let reason = format!("it lacks the header of {}", self.name(number));
            Error::damaged(path.to_owned(), 0, reason)
        };
        let (found, found_number) = self.decode_header(bytes).ok_or_else(damaged)?;
        let format = Format::from_number(found).ok_or_else(|| Error::UnknownVersion {
            path: path.to_owned(),
            found,
            supported: Format::NEWEST as u32,
        })?;
        (found_number == number)
            .then_some(format)
            .ok_or_else(damaged)
    }

    /// The version and the number in a header that is intact.
    fn decode_header(self, bytes: &[u8]) -> Option<(u32, u64)> {
        let mut fields = Decoder::new(bytes.strip_prefix(self.magic())?);
        let (version, number, crc) = (fields.u32()?, fields.u64()?, fields.u32()?);
        (crc == crate::checksum::of(&[&bytes[..HEADER_BYTES - 4]])).then_some((version, number))
    }
}
