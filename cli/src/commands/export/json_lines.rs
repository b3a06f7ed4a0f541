//! Writes JSON Lines, and the companion file that has an export's definition.

use std::fs::File;
use std::io::{self, BufWriter, Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::{Exported, Sink};
use crate::commands::definition::{Definition, companion_of};
use crate::input::marker;
use crate::output::{escaped_as_json, message};
use crate::whole_file::WholeFile;

enum Destination {
    File(WholeFile, PathBuf),
    Output(BufWriter<io::Stdout>),
}

pub(super) struct JsonLines {
    destination: Destination,
    has_definition: bool,
}

fn line_of(Exported { id, mut body, .. }: Exported) -> String {
    marker::mark(&mut body, &id);
    body.to_string() + "\n"
}

impl JsonLines {
    /// `-` is standard output.
    pub fn create(path: &Path) -> Result<Self> {
        let destination = match path == Path::new("-") {
            true => Destination::Output(BufWriter::new(io::stdout())),
            false => Destination::File(WholeFile::create(path)?, path.to_owned()),
        };
        Ok(Self {
            destination,
            has_definition: false,
        })
    }

    pub fn starting_with(definition: &Definition, path: &Path) -> Result<Self> {
        let mut lines = Self {
            has_definition: true,
            ..Self::create(path)?
        };
        lines.write_line(&definition.to_line())?;
        Ok(lines)
    }

    fn write_line(&mut self, line: &str) -> io::Result<()> {
        match &mut self.destination {
            Destination::File(file, _) => file.write_all(line.as_bytes()),
            Destination::Output(output) => output.write_all(escaped_as_json(line).as_bytes()),
        }
    }

    /// Finishes a file that has no companion, and removes one that an earlier export left.
    pub fn finish_alone(self) -> Result<()> {
        match self.destination {
            Destination::File(file, path) => {
                file.finish()?;
                let _there_was_none = std::fs::remove_file(companion_of(&path));
                Ok(())
            }
            Destination::Output(mut output) => Ok(output.flush()?),
        }
    }
}

impl Sink for JsonLines {
    fn write(&mut self, document: Exported) -> Result<bool> {
        self.write_line(&line_of(document))?;
        Ok(true)
    }

    fn finish(self: Box<Self>, definition: Definition) -> Result<()> {
        match self.destination {
            Destination::File(file, path) if !self.has_definition => {
                Companion::default().finish_with(file, &path, definition)
            }
            _ => self.finish_alone(),
        }
    }
}

#[derive(Default)]
pub(super) struct Companion {
    /// The documents that follow the definition. They are held here because the definition is not
    /// known until the end.
    documents: Option<BufWriter<File>>,
}

impl Companion {
    pub fn add(&mut self, document: Exported) -> Result<()> {
        let documents = match &mut self.documents {
            Some(documents) => documents,
            none => none.insert(BufWriter::new(tempfile::tempfile()?)),
        };
        Ok(documents.write_all(line_of(document).as_bytes())?)
    }

    /// Finishes `export`, which goes to `path`, and its companion. Both are written before either appears.
    pub fn finish_with(
        self,
        mut export: WholeFile,
        path: &Path,
        mut definition: Definition,
    ) -> Result<()> {
        definition.file_bytes = Some(export.length()?);
        let path = companion_of(path);
        let mut companion = WholeFile::create(&path)?;
        companion.write_all(definition.to_line().as_bytes())?;
        if let Some(documents) = self.documents {
            let mut documents = documents.into_inner()?;
            documents.rewind()?;
            io::copy(&mut documents, &mut companion)?;
        }
        companion.flush()?;
        export.finish()?;
        companion.finish()?;
        message(format_args!(
            "Wrote the companion file {}. Keep it beside the export.",
            path.display()
        ));
        Ok(())
    }
}
