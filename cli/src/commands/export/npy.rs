//! Writes the vectors as an `.npy` matrix, and the rest of their documents beside it.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Result;
use chainleaf_docstore::{Element, IndexInfo, IndexOptions};
use half::f16;

use super::json_lines::{Companion, JsonLines};
use super::{Exported, Sink};
use crate::commands::definition::Definition;
use crate::input::names;
use crate::whole_file::WholeFile;

/// Large enough for any shape, and a multiple of 64, as the format requires.
const HEADER_BYTES: usize = 128;

pub(super) struct Split {
    path: PathBuf,
    /// The position and the path of the index.
    index: (usize, String),
    vectors: Matrix,
    documents: Option<JsonLines>,
    /// Receives the documents that have no vector, so that row i of the matrix matches line i of
    /// `--documents`.
    companion: Companion,
}

impl Split {
    pub fn create(
        path: &Path,
        (at, index): (usize, &IndexInfo),
        documents: Option<&Path>,
    ) -> Result<Self> {
        Ok(Self {
            path: path.to_owned(),
            index: (at, index.path.clone()),
            vectors: Matrix::create(path, &index.options)?,
            documents: documents.map(JsonLines::create).transpose()?,
            companion: Companion::default(),
        })
    }
}

impl Sink for Split {
    fn write(&mut self, mut document: Exported) -> Result<bool> {
        let Some(vector) = document.vectors[self.index.0].take() else {
            if self.documents.is_some() {
                self.companion.add(document)?;
            }
            return Ok(false);
        };
        self.vectors.push(&vector.numbers)?;
        if vector.is_exact {
            names::remove(&mut document.body, &self.index.1);
        }
        self.documents
            .as_mut()
            .map_or(Ok(true), |documents| documents.write(document))
    }

    fn finish(self: Box<Self>, definition: Definition) -> Result<()> {
        self.companion
            .finish_with(self.vectors.complete()?, &self.path, definition)?;
        self.documents.map_or(Ok(()), JsonLines::finish_alone)
    }
}

/// A matrix whose number of rows is not known until the end.
struct Matrix {
    file: WholeFile,
    element: Element,
    columns: usize,
    rows: u64,
}

impl Matrix {
    fn create(path: &Path, options: &IndexOptions) -> Result<Self> {
        let mut file = WholeFile::create(path)?;
        file.write_all(&[0; HEADER_BYTES])?;
        Ok(Self {
            file,
            element: options.element,
            columns: options.dimensions,
            rows: 0,
        })
    }

    fn push(&mut self, vector: &[f32]) -> std::io::Result<()> {
        self.rows += 1;
        vector.iter().try_for_each(|&value| match self.element {
            Element::F16 => self.file.write_all(&f16::from_f32(value).to_le_bytes()),
            Element::I8 => self.file.write_all(&(value as i8).to_le_bytes()),
            Element::U8 => self.file.write_all(&[value as u8]),
            _ => self.file.write_all(&value.to_le_bytes()),
        })
    }

    /// Writes the header.
    fn complete(mut self) -> Result<WholeFile> {
        let dtype = match self.element {
            Element::F16 => "<f2",
            Element::I8 => "|i1",
            Element::U8 => "|u1",
            _ => "<f4",
        };
        let fields = format!(
            "{{'descr': '{dtype}', 'fortran_order': False, 'shape': ({}, {}), }}",
            self.rows, self.columns
        );
        let length = HEADER_BYTES - 10;
        self.file.rewind()?;
        self.file
            .write_all(&[b"\x93NUMPY\x01\x00", &(length as u16).to_le_bytes()[..]].concat())?;
        writeln!(self.file, "{fields:0$}", length - 1)?;
        Ok(self.file)
    }
}
