//! The bytes of a file or of standard input, unpacked if they are compressed.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, BufRead, Read, Seek};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use flate2::bufread::MultiGzDecoder;

use super::matrix::Format;

const READ_BYTES: usize = 1 << 15;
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

/// Reads a file from a position of its own, so that several readers can share it.
pub(super) struct FileReader {
    file: Rc<File>,
    position: u64,
}

impl FileReader {
    pub fn at(file: &Rc<File>, position: u64) -> Self {
        Self {
            file: file.clone(),
            position,
        }
    }
}

impl Read for FileReader {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        (&*self.file).seek(io::SeekFrom::Start(self.position))?;
        let count = (&*self.file).read(into)?;
        self.position += count as u64;
        Ok(count)
    }
}

/// Copies `bytes` to a temporary file, which goes when it is closed.
pub(super) fn spool(mut bytes: impl Read) -> io::Result<Rc<File>> {
    let mut copy = tempfile::tempfile()?;
    io::copy(&mut bytes, &mut copy)?;
    Ok(Rc::new(copy))
}

/// A file that can be opened any number of times.
#[derive(Clone)]
pub enum Origin {
    Path(PathBuf),
    /// The name of a stream, and a temporary copy of it.
    Copy(String, Rc<File>),
}

impl Origin {
    /// A regular file is not opened yet. Anything else is copied now.
    pub fn of(path: &Path) -> Result<Self> {
        match path != Path::new("-") && path.is_file() {
            true => Ok(Self::Path(path.to_owned())),
            false => Source::open(path)?.into_origin(),
        }
    }

    pub fn open(&self) -> Result<Source> {
        match self {
            Self::Path(path) => Source::open(path),
            Self::Copy(name, file) => Source::of_file(name, file.clone(), self.clone()),
        }
    }
}

pub struct Source {
    pub name: String,
    pub(super) bytes: Peek,
    /// If the bytes are those of a regular file.
    file: Option<Rc<File>>,
    /// `None` for a pipe.
    pub(super) origin: Option<Origin>,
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
        let file = File::open(path).with_context(|| format!("cannot open {name}"))?;
        match path.is_file() {
            true => Self::of_file(&name, Rc::new(file), Origin::Path(path.to_owned())),
            false => Self::from_reader(&name, file),
        }
    }

    fn of_file(name: &str, file: Rc<File>, origin: Origin) -> Result<Self> {
        let progress = Progress {
            total: file.metadata().ok().map(|metadata| metadata.len()),
            ..Progress::default()
        };
        let source = Self {
            name: name.to_owned(),
            bytes: Peek::new(Counted(FileReader::at(&file, 0), progress.clone())),
            file: Some(file),
            origin: Some(origin),
            progress,
        };
        source.unpacked()
    }

    pub fn from_reader(name: &str, reader: impl Read + 'static) -> Result<Self> {
        let source = Self {
            name: name.to_owned(),
            bytes: Peek::new(reader),
            file: None,
            origin: None,
            progress: Progress::default(),
        };
        source.unpacked()
    }

    fn unpacked(mut self) -> Result<Self> {
        // Such a file starts with a count, which can look like anything.
        if Format::by_extension(&self.name).is_some() {
            return Ok(self);
        }
        self.bytes = match self.head()? {
            [0x1F, 0x8B, 0x08, ..] => Peek::new(MultiGzDecoder::new(self.bytes)),
            [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => {
                Peek::new(zstd::Decoder::with_buffer(self.bytes)?)
            }
            _ => return Ok(self),
        };
        self.file = None;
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

    /// How many bytes there are, if they are not compressed and come from a regular file.
    pub(super) fn length(&self) -> Option<u64> {
        self.file.as_ref().and(self.progress.total)
    }

    /// How many bytes there are, once they are unpacked.
    pub fn count_bytes(mut self) -> Result<u64> {
        let count = self
            .length()
            .map_or_else(|| io::copy(&mut self.bytes, &mut io::sink()), Ok);
        count.with_context(|| format!("cannot read {}", self.name))
    }

    /// A pipe is copied to a temporary file.
    pub fn into_origin(mut self) -> Result<Origin> {
        match self.origin.take() {
            Some(origin) => Ok(origin),
            None => Ok(Origin::Copy(self.name.clone(), self.into_file()?)),
        }
    }

    /// For formats that are not read from start to end. A stream is copied to a temporary file.
    pub(super) fn into_file(self) -> Result<Rc<File>> {
        let file = self.file.map_or_else(|| spool(self.bytes), Ok);
        file.with_context(|| format!("cannot read {}", self.name))
    }
}

/// The extension of a file's name in lower case, once that of its compression is taken off.
pub fn extension(name: &str) -> String {
    let name = name.to_lowercase();
    let unpacked = [".gz", ".zst", ".zstd"]
        .iter()
        .find_map(|end| name.strip_suffix(end));
    let extension = Path::new(unpacked.unwrap_or(&name)).extension();
    extension.unwrap_or_default().to_string_lossy().into_owned()
}
