//! A write to a segment, whose result is collected later.

use std::sync::Arc;
use std::thread::JoinHandle;

use crate::Result;
use crate::directory::NamedFile;
use crate::storage::Buffer;

/// A smaller write ends too soon to pay for starting a thread.
const BACKGROUND_BYTES_MIN: usize = 128 << 10;

#[derive(Debug)]
pub(super) struct StartedWrite {
    pub offset: u64,
    progress: Progress,
}

#[derive(Debug)]
enum Progress {
    Running(JoinHandle<Result<()>>),
    Ended(Result<()>),
}

fn aligned_copy(file: &NamedFile, bytes: &[u8]) -> Buffer {
    let mut aligned = Buffer::zeroed(bytes.len(), file.file.alignment());
    aligned.copy_from_slice(bytes);
    aligned
}

impl StartedWrite {
    pub fn on_this_thread(file: &Arc<NamedFile>, offset: u64, bytes: &[u8]) -> Self {
        let progress = Progress::Ended(match file.file.alignment() {
            1 => file.write_at(offset, bytes),
            _ => file.write_at(offset, &aligned_copy(file, bytes)),
        });
        Self { offset, progress }
    }

    /// Uses another thread if the write would wait long for the device, as a large direct write
    /// does. The operating system already overlaps a buffered write.
    pub fn in_background(file: &Arc<NamedFile>, offset: u64, bytes: &[u8]) -> Self {
        if file.file.alignment() > 1 && bytes.len() >= BACKGROUND_BYTES_MIN {
            let (file, aligned) = (file.clone(), aligned_copy(file, bytes));
            let thread = std::thread::Builder::new().name("chainleaf-write".to_owned());
            if let Ok(thread) = thread.spawn(move || file.write_at(offset, &aligned)) {
                let progress = Progress::Running(thread);
                return Self { offset, progress };
            }
        }
        Self::on_this_thread(file, offset, bytes)
    }

    pub fn wait(self) -> Result<()> {
        match self.progress {
            Progress::Running(thread) => thread
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            Progress::Ended(result) => result,
        }
    }
}
