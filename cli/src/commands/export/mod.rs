//! `chainleaf export`.

mod npy;
#[cfg(feature = "parquet")]
mod parquet;

use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use chainleaf_docstore::IndexInfo;
use serde_json::Value;

use super::import;
use crate::arguments::Shared;
use crate::input::{ID_PROPERTY, fields};
use crate::session::Access;
use crate::whole_file::WholeFile;
use crate::{interrupt, output};

/// Write a collection's documents to a file that `import` reads back
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Examples:\n  chainleaf export books.db books.parquet\n  chainleaf export books.db books.npy --documents books.jsonl"
)]
pub struct Export {
    /// The store's directory
    db: PathBuf,
    /// A .jsonl, .parquet or .npy file, or - for JSON Lines on standard output
    file: PathBuf,
    /// With .npy, which has only vectors: JSON Lines of the rest of each document
    #[arg(long, value_name = "FILE")]
    documents: Option<PathBuf>,
    /// With .npy: the indexed path, if there are several
    #[arg(long, value_name = "PATH")]
    vector_path: Option<String>,
}

trait Sink {
    /// Says whether it took the document.
    fn write(&mut self, id: &str, body: Value) -> Result<bool>;
    fn finish(self: Box<Self>) -> Result<()>;
}

enum JsonLines {
    File(WholeFile),
    Output(BufWriter<std::io::Stdout>),
}

impl Sink for JsonLines {
    fn write(&mut self, id: &str, mut body: Value) -> Result<bool> {
        let shows_id = match &body["id"] {
            Value::Number(number) => !number.is_f64() && number.to_string() == id,
            other => other == id,
        };
        if !shows_id {
            body[ID_PROPERTY] = id.into();
        }
        let line = body.to_string() + "\n";
        match self {
            Self::File(file) => file.write_all(line.as_bytes())?,
            Self::Output(output) => output.write_all(line.as_bytes())?,
        }
        Ok(true)
    }

    fn finish(self: Box<Self>) -> Result<()> {
        match *self {
            Self::File(file) => file.finish(),
            Self::Output(mut output) => Ok(output.flush()?),
        }
    }
}

/// Vectors in one file, and the rest of their documents in another.
struct Split {
    path: String,
    vectors: npy::Matrix,
    documents: Option<JsonLines>,
}

/// Takes the vector that `index` has of a document, and leaves `null` in its place.
fn take_vector(body: &mut Value, path: &str, dimensions: usize) -> Option<Vec<f32>> {
    let place = body.pointer_mut(path)?;
    let numbers = place
        .as_array()
        .filter(|numbers| numbers.len() == dimensions)?;
    let vector = numbers
        .iter()
        .map(|number| Some(number.as_f64()? as f32))
        .collect::<Option<_>>()?;
    *place = Value::Null;
    Some(vector)
}

impl Sink for Split {
    fn write(&mut self, id: &str, mut body: Value) -> Result<bool> {
        let Some(vector) = take_vector(&mut body, &self.path, self.vectors.columns) else {
            return Ok(false);
        };
        self.vectors.push(&vector)?;
        fields::remove(&mut body, &self.path);
        self.documents
            .as_mut()
            .map_or(Ok(true), |documents| documents.write(id, body))
    }

    fn finish(self: Box<Self>) -> Result<()> {
        self.vectors.finish()?;
        self.documents
            .map_or(Ok(()), |documents| Box::new(documents).finish())
    }
}

impl Export {
    fn open(&self, indexes: &[IndexInfo]) -> Result<Box<dyn Sink>> {
        let json_lines = |path: &Path| match path == Path::new("-") {
            true => Ok(JsonLines::Output(BufWriter::new(std::io::stdout()))),
            false => WholeFile::create(path).map(JsonLines::File),
        };
        let extension = self
            .file
            .extension()
            .map_or("jsonl".into(), |text| text.to_string_lossy().to_lowercase());
        ensure!(
            extension == "npy" || self.documents.is_none(),
            "--documents goes with a .npy file"
        );
        ensure!(
            self.documents.as_ref() != Some(&self.file),
            "--documents must name another file"
        );
        Ok(match &*extension {
            "jsonl" | "ndjson" | "json" => Box::new(json_lines(&self.file)?),
            #[cfg(feature = "parquet")]
            "parquet" => Box::new(parquet::Table::create(&self.file, indexes)?),
            "npy" => {
                let mut fitting = indexes.iter().filter(|index| {
                    self.vector_path
                        .as_ref()
                        .is_none_or(|path| *path == index.path)
                });
                let paths = || Vec::from_iter(indexes.iter().map(|index| &index.path));
                let index = fitting.next().filter(|_| fitting.next().is_none());
                let index = index.with_context(|| {
                    format!(
                        "pass --vector-path with one of the indexed paths, {:?}",
                        paths()
                    )
                })?;
                Box::new(Split {
                    path: index.path.clone(),
                    vectors: npy::Matrix::create(&self.file, &index.options)?,
                    documents: self.documents.as_deref().map(json_lines).transpose()?,
                })
            }
            _ => bail!(
                "{}: name the file .jsonl, .parquet or .npy",
                self.file.display()
            ),
        })
    }

    pub fn run(self, shared: &Shared) -> Result<()> {
        let collection = shared.existing_collection(&shared.open(&self.db, Access::Read)?)?;
        let (indexes, total) = (collection.indexes()?, collection.count()?);
        interrupt::catch();
        let (mut sink, mut written, bar) = (
            self.open(&indexes)?,
            0,
            output::progress("Exporting", Some(total)),
        );
        for document in bar.wrap_iter(collection.documents()) {
            let document = interrupt::check().and_then(|()| Ok(document?))?;
            let id = document.id().to_owned();
            let taken = sink.write(&id, document.into_body());
            written +=
                u64::from(taken.with_context(|| format!("cannot write {}", self.file.display()))?);
        }
        sink.finish()?;
        drop(bar);
        output::message(format_args!(
            "Exported {}.",
            output::counted(written, "document")
        ));
        if written < total {
            output::message(format_args!(
                "Left out {} with no vector.",
                output::counted(total - written, "document")
            ));
        }
        for index in &indexes {
            output::message(format_args!(
                "To index them as here, import with {}.",
                import::flags_for(index)
            ));
        }
        Ok(())
    }
}
