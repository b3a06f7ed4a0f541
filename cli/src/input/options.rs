//! The flags that settle what a file leaves open.

use std::sync::Mutex;

use anyhow::bail;
use encoding_rs::Encoding;

use super::matrix::{Format, Number};
use super::table::Kind;

#[derive(Debug, Default, clap::Args)]
#[command(next_help_heading = "Options for files that leave it open")]
pub struct Reading {
    /// The encoding of text, such as windows-1252, gbk or utf-16le
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    pub(super) encoding: Option<&'static Encoding>,
    /// What is between the cells of a table: a character, tab or space
    #[arg(long, value_name = "CHAR", value_parser = delimiter)]
    pub(super) delimiter: Option<u8>,
    /// Whether a table's first row names its columns
    #[arg(long, value_name = "yes|no", value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    pub(super) header: Option<bool>,
    /// Whether the first column of a table with no header holds ids
    #[arg(long, value_name = "yes|no", value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    pub(super) id_column: Option<bool>,
    /// A table's quotes are ordinary characters
    #[arg(long)]
    pub(super) no_quotes: bool,
    /// A table's numbers are written as 0,5
    #[arg(long)]
    pub(super) decimal_comma: bool,
    /// What a table's column holds: text, number, boolean or json; it can be given many times
    #[arg(long, value_name = "NAME=TYPE", value_parser = column_type)]
    pub(super) column_type: Vec<(String, Kind)>,
    /// The first and the last of the columns that make up the vector
    #[arg(long, value_name = "FIRST:LAST", value_parser = span)]
    pub(super) vector_columns: Option<(String, String)>,
    /// Where the rows are within a JSON value, or the array to read from .npz or safetensors
    #[arg(long, value_name = "PATH", value_parser = rows)]
    pub(super) rows: Option<String>,
    /// The type of the numbers in vectors that are written in base64 [default: float32]
    #[arg(long, value_name = "TYPE", ignore_case = true)]
    pub(super) base64: Option<Number>,
    /// The format of a binary file whose name does not tell
    #[arg(long, value_name = "FORMAT", ignore_case = true)]
    pub(super) binary_format: Option<Format>,
    #[arg(skip)]
    used: Mutex<Vec<Flag>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Flag {
    Encoding,
    /// Those that any table obeys.
    Table,
    Header,
    IdColumn,
    ColumnType,
    VectorColumns,
    Rows,
    Base64,
    BinaryFormat,
}

impl Reading {
    pub fn with_encoding(encoding: Option<&'static Encoding>) -> Self {
        Self {
            encoding,
            ..Self::default()
        }
    }

    pub fn has_vector_columns(&self) -> bool {
        self.vector_columns.is_some()
    }

    /// Records that a reader has obeyed `flag`.
    pub(super) fn obey(&self, flag: Flag) {
        if let Ok(mut used) = self.used.lock()
            && !used.contains(&flag)
        {
            used.push(flag);
        }
    }

    /// Fails if a flag was given that none of the files opened so far has any use for.
    pub fn check_all_used(&self) -> anyhow::Result<()> {
        const TABLES: &str = "tables of text, such as CSV";
        let flags = [
            (
                Flag::Encoding,
                // Every binary format has its text in UTF-8.
                self.encoding
                    .is_some_and(|encoding| encoding != encoding_rs::UTF_8),
                "--encoding",
                "text with no byte-order mark of another encoding",
            ),
            (Flag::Table, self.delimiter.is_some(), "--delimiter", TABLES),
            (Flag::Table, self.no_quotes, "--no-quotes", TABLES),
            (Flag::Table, self.decimal_comma, "--decimal-comma", TABLES),
            (Flag::Header, self.header.is_some(), "--header", TABLES),
            (
                Flag::IdColumn,
                self.id_column.is_some(),
                "--id-column",
                "a table whose first column has no name; name another with --id-path",
            ),
            (
                Flag::ColumnType,
                !self.column_type.is_empty(),
                "--column-type",
                "a table of text that has all the columns it names",
            ),
            (
                Flag::VectorColumns,
                self.vector_columns.is_some(),
                "--vector-columns",
                "rows that have a number in each of several columns",
            ),
            (
                Flag::Rows,
                self.rows.is_some(),
                "--rows",
                "JSON, .npz and safetensors",
            ),
            (
                Flag::Base64,
                self.base64.is_some(),
                "--base64",
                "vectors that are written in base64",
            ),
            (
                Flag::BinaryFormat,
                self.binary_format.is_some(),
                "--binary-format",
                "a binary file whose name and content do not tell its format",
            ),
        ];
        for (flag, is_given, name, purpose) in flags {
            if is_given && self.used.lock().is_ok_and(|used| !used.contains(&flag)) {
                bail!("{name} would have no effect here; it is for {purpose}");
            }
        }
        Ok(())
    }
}

pub fn encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    let known = Encoding::for_label_no_replacement(label.as_bytes());
    known.ok_or("name it as a web page would: utf-8, windows-1252, iso-8859-2, gbk, shift_jis...")
}

fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        b"space" => Ok(b' '),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("give one character, tab or space"),
    }
}

fn span(text: &str) -> Result<(String, String), &'static str> {
    let (first, last) = text.split_once(':').ok_or("write it as x:z")?;
    Ok((first.to_owned(), last.to_owned()))
}

fn column_type(text: &str) -> Result<(String, Kind), &'static str> {
    let (name, kind) = text.rsplit_once('=').ok_or("write it as zip=text")?;
    let kind = clap::ValueEnum::from_str(kind, true)
        .map_err(|_| "the types are text, number, boolean and json")?;
    Ok((name.to_owned(), kind))
}

fn rows(text: &str) -> Result<String, std::convert::Infallible> {
    Ok(format!("/{}", text.strip_prefix('/').unwrap_or(text)))
}
