//! Disk space that a store holds back, as one file of zeros.

use std::io::ErrorKind;
use std::sync::Arc;

use crate::Result;
use crate::directory::Directory;
use crate::storage::Access;

const NAME: &str = "reserve";

/// Space that nothing else on the disk can take until it is released. It holds no data, so it is
/// never synced, and it can be deleted at any time.
#[derive(Debug)]
pub struct Reserve {
    directory: Arc<Directory>,
    bytes: u64,
}

impl Reserve {
    pub(crate) fn open(directory: Arc<Directory>) -> Result<Self> {
        let bytes = match directory.open(NAME, Access::Bytes) {
            Err(error) if error.io_kind() == Some(ErrorKind::NotFound) => 0,
            file => file?.size()?,
        };
        Ok(Self { directory, bytes })
    }

    /// The space that is held.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Holds exactly `bytes`. After an error it holds as much as before.
    pub fn resize(&mut self, bytes: u64) -> Result<()> {
        if bytes == self.bytes {
            return Ok(());
        }
        let file = match self.directory.open(NAME, Access::Bytes) {
            Err(error) if error.io_kind() == Some(ErrorKind::NotFound) => {
                self.bytes = 0;
                self.directory.create(NAME, Access::Bytes)?
            }
            file => file?,
        };
        if bytes <= self.bytes {
            file.truncate(bytes)?;
        } else if let Err(error) = file.allocate(self.bytes, bytes) {
            // A file system may keep the part that it managed to allocate.
            file.truncate(self.bytes)?;
            return Err(error);
        }
        self.bytes = bytes;
        Ok(())
    }
}
