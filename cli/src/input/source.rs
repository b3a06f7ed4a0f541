//! The bytes of a file or of standard input, unpacked if they are gzipped.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, BufRead, Read, Seek};
use std::path::Path;
use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use flate2::bufread::MultiGzDecoder;

const READ_BYTES: usize = 1 << 16;
const HEAD_BYTES: usize = 512;

/// A reader that can look any distance ahead.
pub struct Peek {
    inner: Box<dyn Read>,
    buffer: Vec<u8>,
    start: usize,
    /// What stopped a look ahead. It is returned when the bytes before it have been taken.
    failure: Option<io::Error>,
}

impl Peek {
    pub fn new(inner: impl Read + 'static) -> Self {
        Self {
            inner: Box::new(inner),
            buffer: Vec::new(),
            start: 0,
            failure: None,
        }
    }

    /// What comes next: at least `count` bytes, or all that can be read.
    pub fn peek(&mut self, count: usize) -> io::Result<&[u8]> {
        while self.buffer.len() - self.start < count && self.failure.is_none() {
            self.buffer.drain(..std::mem::take(&mut self.start));
            let filled = self.buffer.len();
            self.buffer.resize(filled + READ_BYTES, 0);
            let result = self.inner.read(&mut self.buffer[filled..]);
            self.buffer
                .truncate(filled + result.as_ref().map_or(0, |&length| length));
            match result {
                Ok(0) => break,
                Err(cause) if cause.kind() != io::ErrorKind::Interrupted => {
                    self.failure = Some(cause)
                }
                _ => {}
            }
        }
        let ahead = &self.buffer[self.start..];
        self.failure
            .take_if(|_| ahead.is_empty())
            .map_or(Ok(ahead), Err)
    }
}

impl BufRead for Peek {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.peek(1)
    }

    fn consume(&mut self, count: usize) {
        self.start += count;
    }
}

impl Read for Peek {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?
            .read(into)
            .inspect(|&count| self.consume(count))
    }
}

/// How far into a file the reading has got.
#[derive(Clone, Default)]
pub struct Progress {
    read: Rc<Cell<u64>>,
    total: Option<u64>,
}

impl Progress {
    pub fn share(&self) -> Option<f64> {
        Some(self.read.get() as f64 / self.total? as f64).filter(|&share| share > 0.0)
    }
}

struct Counted<R>(R, Progress);

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.0
            .read(into)
            .inspect(|&count| self.1.read.update(|read| read + count as u64))
    }
}

pub struct Source {
    pub name: String,
    pub(super) bytes: Peek,
    /// If the bytes are those of a regular file.
    file: Option<File>,
    progress: Progress,
}

impl Source {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Self> {
        if path == Path::new("-") {
            return Self::from_reader("standard input", io::stdin());
        }
        let name = path.display().to_string();
        ensure!(!path.is_dir(), "{name} is a directory, not a file");
        let open = || {
            let file = File::open(path)?;
            io::Result::Ok((file.metadata()?, file.try_clone()?, file))
        };
        let (metadata, again, file) = open().with_context(|| format!("cannot open {name}"))?;
        let progress = Progress {
            total: metadata.is_file().then_some(metadata.len()),
            ..Progress::default()
        };
        let bytes = Peek::new(Counted(file, progress.clone()));
        Self {
            name,
            bytes,
            file: metadata.is_file().then_some(again),
            progress,
        }
        .unpacked()
    }

    pub fn from_reader(name: &str, reader: impl Read + 'static) -> Result<Self> {
        Self {
            name: name.to_owned(),
            bytes: Peek::new(reader),
            file: None,
            progress: Progress::default(),
        }
        .unpacked()
    }

    fn unpacked(mut self) -> Result<Self> {
        if self.head()?.starts_with(b"\x1F\x8B\x08")
            && super::binary::Format::by_extension(&self.name).is_none()
        {
            (self.bytes, self.file) = (Peek::new(MultiGzDecoder::new(self.bytes)), None);
        }
        Ok(self)
    }

    pub(super) fn head(&mut self) -> Result<&[u8]> {
        let head = self
            .bytes
            .peek(HEAD_BYTES)
            .with_context(|| format!("cannot read {}", self.name))?;
        Ok(&head[..head.len().min(HEAD_BYTES)])
    }

    pub(super) fn progress(&self) -> Progress {
        self.progress.clone()
    }

    /// For formats that are not read from start to end. A stream is copied to a temporary file.
    pub(super) fn into_file(mut self) -> Result<File> {
        let mut file = || {
            let mut file = match self.file.take() {
                Some(file) => file,
                None => tempfile::tempfile()
                    .and_then(|mut copy| io::copy(&mut self.bytes, &mut copy).map(|_| copy))?,
            };
            file.rewind().map(|()| file)
        };
        file().with_context(|| format!("cannot read {}", self.name))
    }
}
