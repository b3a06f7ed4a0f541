//! Writes a `.npy` matrix whose number of rows is not known until the end.

use std::io::Write;
use std::path::Path;

use anyhow::Result;
use chainleaf_docstore::{Element, IndexOptions};
use half::f16;

use crate::whole_file::WholeFile;

/// Room for any shape, and a multiple of 64, as the format asks.
const HEADER_BYTES: usize = 128;

pub(super) struct Matrix {
    file: WholeFile,
    element: Element,
    pub columns: usize,
    rows: u64,
}

impl Matrix {
    pub fn create(path: &Path, options: &IndexOptions) -> Result<Self> {
        let mut file = WholeFile::create(path)?;
        file.write_all(&[0; HEADER_BYTES])?;
        Ok(Self {
            file,
            element: options.element,
            columns: options.dimensions,
            rows: 0,
        })
    }

    pub fn push(&mut self, vector: &[f32]) -> std::io::Result<()> {
        self.rows += 1;
        vector.iter().try_for_each(|&value| match self.element {
            Element::F16 => self.file.write_all(&f16::from_f32(value).to_le_bytes()),
            Element::I8 => self.file.write_all(&(value as i8).to_le_bytes()),
            Element::U8 => self.file.write_all(&[value as u8]),
            _ => self.file.write_all(&value.to_le_bytes()),
        })
    }

    pub fn finish(mut self) -> Result<()> {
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
        self.file.finish()
    }
}
