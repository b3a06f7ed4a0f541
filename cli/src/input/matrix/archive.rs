//! The tables of contents of `.npz` and safetensors files, which hold several arrays by name.

use std::fs::File;
use std::io::{self, Read};
use std::rc::Rc;

use anyhow::{Context, Result, bail, ensure};
use safetensors::tensor::{Dtype, Metadata, TensorInfo};
use zip::{CompressionMethod, ZipArchive};

use super::array::Shape;
use super::{Number, named, npy};
use crate::input::source::{FileReader, spool};
use crate::input::{Reader, Reading, Source, extension};

/// The largest models have a header of a few megabytes.
const SAFETENSORS_HEADER_BYTES_MAX: u64 = 8 << 20;

pub(in crate::input) fn open_npz(source: Source, reading: &Reading) -> Result<Box<dyn Reader>> {
    let (name, file) = (source.name.clone(), source.into_file()?);
    let mut zip = ZipArchive::new(file.try_clone()?)
        .context("it is a zip archive that is damaged or cut short")?;
    let mut listed = Vec::new();
    for index in 0..zip.len() {
        let member = zip.by_index(index)?;
        let Some(array) = member.name()?.strip_suffix(".npy").map(str::to_owned) else {
            bail!("it is a zip archive, but not .npz; unpack it, or save it as CSV");
        };
        let length = member.size();
        listed.push((
            array,
            npy::read_shape(member).and_then(|shape| shape.check(length)),
        ));
    }
    named::open(&name, listed, reading, |index, shape| {
        let mut member = zip.by_index(index)?;
        let (length, start) = (member.size(), member.data_start());
        // Reading a member to its end checks its checksum.
        let (file, start, found) =
            if let (CompressionMethod::Stored, Some(start)) = (member.compression(), start) {
                (file.clone(), start, io::copy(&mut member, &mut io::sink())?)
            } else {
                let copy = spool(member.take(length + 1))?;
                let found = copy.metadata()?.len();
                (copy, 0, found)
            };
        ensure!(
            found == length,
            "it has {found} bytes, and the archive says {length}"
        );
        Ok((
            file,
            Shape {
                start: start + shape.start,
                ..shape
            },
        ))
    })
}

/// Such a file starts with the length of its header, which is a JSON object.
pub(in crate::input) fn is_safetensors(head: &[u8], name: &str) -> bool {
    matches!(head, [_, _, _, _, 0, 0, 0, 0, b'{', b'"', ..])
        || extension(name) == "safetensors" && head.get(8) == Some(&b'{')
}

fn tensor_shape(tensor: &TensorInfo, data_start: u64) -> Result<Shape> {
    let number = match tensor.dtype {
        Dtype::F16 => Number::F16,
        Dtype::BF16 => Number::Bf16,
        Dtype::F32 => Number::F32,
        Dtype::F64 => Number::F64,
        Dtype::I8 => Number::I8,
        Dtype::I16 => Number::I16,
        Dtype::I32 => Number::I32,
        Dtype::I64 => Number::I64,
        Dtype::U8 => Number::U8,
        Dtype::U16 => Number::U16,
        Dtype::U32 => Number::U32,
        Dtype::U64 => Number::U64,
        Dtype::BOOL => Number::Bool,
        other => bail!("the array holds {other:?}; convert it to float32"),
    };
    let [start, end] =
        [tensor.data_offsets.0, tensor.data_offsets.1].map(|offset| data_start + offset as u64);
    let shape = match tensor.shape[..] {
        [rows] => Shape {
            is_flat: true,
            ..Shape::matrix(number, rows as u64, 1, start)
        },
        [rows, columns] => Shape::matrix(number, rows as u64, columns as u64, start),
        ref shape => bail!(
            "the array has {} axes, and a matrix of vectors has 2",
            shape.len()
        ),
    };
    shape.check(end)
}

fn read_header(file: &Rc<File>) -> Result<(Metadata, u64)> {
    let (mut bytes, mut length) = (FileReader::at(file, 0), [0; 8]);
    bytes.read_exact(&mut length)?;
    let (header_bytes, held) = (u64::from_le_bytes(length), file.metadata()?.len() - 8);
    ensure!(
        header_bytes <= held.min(SAFETENSORS_HEADER_BYTES_MAX),
        "the safetensors header says that it has {header_bytes} bytes, which is too many"
    );
    let header = io::BufReader::new(bytes.take(header_bytes));
    let metadata: Metadata =
        serde_json::from_reader(header).context("the safetensors header is malformed")?;
    let (claimed, held) = (metadata.data_len() as u64, held - header_bytes);
    ensure!(
        claimed <= held,
        "the file is cut short: its header says {claimed} bytes of arrays, and it has {held}"
    );
    ensure!(
        claimed == held,
        "the file goes on for {} bytes after the arrays in its header",
        held - claimed
    );
    Ok((metadata, 8 + header_bytes))
}

pub(in crate::input) fn open_safetensors(
    source: Source,
    reading: &Reading,
) -> Result<Box<dyn Reader>> {
    let (name, file) = (source.name.clone(), source.into_file()?);
    let (metadata, data_start) = read_header(&file)?;
    let list = |array: String| {
        Some((
            array.clone(),
            tensor_shape(metadata.info(&array)?, data_start),
        ))
    };
    let listed = metadata
        .offset_keys()
        .into_iter()
        .filter_map(list)
        .collect();
    named::open(&name, listed, reading, |_, shape| Ok((file.clone(), shape)))
}
