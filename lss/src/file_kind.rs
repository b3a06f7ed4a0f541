//! The names and headers of a store's files.
//!
//! Every file opens with a magic number (8 bytes), the format version (4), the file's number (8)
//! and a CRC of those (4). Later versions keep this header, so that they can be refused by name.

use std::path::Path;

use crate::codec::{Decoder, Encoder};
use crate::{Error, Result};

/// It also covers what the tree keeps in these files, and rises with every version above that.
const FORMAT_VERSION: u32 = 1;
pub(crate) const HEADER_BYTES: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FileKind {
    Checkpoint,
    Log,
    Segment,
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

    pub fn header(self, number: u64) -> Vec<u8> {
        let mut header = self.magic().to_vec();
        header.put_u32(FORMAT_VERSION);
        header.put_u64(number);
        header.put_u32(crate::checksum::of(&[&header]));
        header
    }

    /// Checks the header at the front of `bytes`, which come from `path`.
    pub fn check_header(self, number: u64, bytes: &[u8], path: &Path) -> Result<()> {
        if bytes.starts_with(&self.header(number)) {
            return Ok(());
        }
        match self.intact_version(bytes) {
            Some(found) if found != FORMAT_VERSION => Err(Error::UnknownVersion {
                path: path.to_owned(),
                found,
                supported: FORMAT_VERSION,
            }),
            _ => {
                let reason = format!("it lacks the header of {}", self.name(number));
                Err(Error::damaged(path.to_owned(), 0, reason))
            }
        }
    }

    fn intact_version(self, bytes: &[u8]) -> Option<u32> {
        let mut fields = Decoder::new(bytes.strip_prefix(self.magic())?);
        let (version, _number, crc) = (fields.u32()?, fields.u64()?, fields.u32()?);
        (crc == crate::checksum::of(&[&bytes[..HEADER_BYTES - 4]])).then_some(version)
    }
}
