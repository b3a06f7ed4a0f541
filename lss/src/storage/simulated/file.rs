//! A handle to a simulated file.

use std::io;

use parking_lot::MutexGuard;

use super::{Call, POWER_LOSS, SharedContents, SimulatedDisk, State};
use crate::storage::{File, Window};

#[derive(Debug)]
pub(super) struct SimulatedFile {
    pub disk: SimulatedDisk,
    pub contents: SharedContents,
    pub forgets: bool,
}

#[derive(Debug)]
struct SimulatedWindow {
    contents: SharedContents,
    start: usize,
}

impl Window for SimulatedWindow {
    fn write(&mut self, offset: usize, bytes: &[u8]) {
        let (mut contents, offset) = (self.contents.lock(), self.start + offset);
        let is_inside = offset + bytes.len() <= contents.bytes().len();
        assert!(is_inside, "a real mapping would raise SIGBUS");
        contents.write(offset, bytes);
    }
}

impl SimulatedFile {
    /// Counts a call that needs the file to have `size` bytes.
    fn grow_to(&self, size: u64) -> io::Result<MutexGuard<'_, State>> {
        let more = size.saturating_sub(self.contents.lock().bytes().len() as u64);
        let kind = if more > 0 { Call::Grow } else { Call::Change };
        let state = self.disk.call(kind)?;
        match state.free_bytes() {
            Some(free) if free < more => Err(io::ErrorKind::StorageFull.into()),
            _ => Ok(state),
        }
    }
}

impl Drop for SimulatedFile {
    fn drop(&mut self) {
        if self.forgets {
            self.contents.lock().forget_unsynced();
        }
    }
}

impl File for SimulatedFile {
    fn size(&self) -> io::Result<u64> {
        let _call = self.disk.call(Call::Other)?;
        Ok(self.contents.lock().bytes().len() as u64)
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        let _call = self.disk.call(Call::Read)?;
        let contents = self.contents.lock();
        let rest = contents.bytes().get(offset as usize..).unwrap_or_default();
        let len = rest.len().min(into.len());
        into[..len].copy_from_slice(&rest[..len]);
        Ok(len)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let call = self.grow_to(offset + bytes.len() as u64);
        let landed = match &call {
            Ok(_) => bytes.len(),
            Err(cause) if cause.kind() == POWER_LOSS => 0,
            Err(_) if self.disk.state.lock().capacity_bytes.is_some() => 0,
            Err(_) => bytes.len() / 2,
        };
        self.contents
            .lock()
            .write(offset as usize, &bytes[..landed]);
        call.map(drop)
    }

    fn window_bytes(&self) -> Option<usize> {
        self.disk.state.lock().window_bytes
    }

    fn map(&self, offset: u64) -> io::Result<Box<dyn Window>> {
        let _call = self.disk.call(Call::Change)?;
        Ok(Box::new(SimulatedWindow {
            contents: self.contents.clone(),
            start: offset as usize,
        }))
    }

    fn allocate(&self, offset: u64, len: u64) -> io::Result<()> {
        let _call = self.grow_to(offset + len)?;
        self.contents.lock().extend((offset + len) as usize);
        Ok(())
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        let _call = self.disk.call(Call::Change)?;
        self.contents.lock().truncate(size as usize);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let call = self.disk.call(Call::Change);
        match &call {
            Ok(_) => self.contents.lock().sync(),
            Err(cause) if cause.kind() == POWER_LOSS => {}
            Err(_) => self.contents.lock().forget_unsynced(),
        }
        call.map(drop)
    }
}
