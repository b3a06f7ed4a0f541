//! The flags that settle what a file leaves open.

use encoding_rs::Encoding;

use super::binary::Format;

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Options for files that leave it open")]
pub struct Reading {
    /// The encoding of text, such as windows-1252, gbk or utf-16le
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    pub encoding: Option<&'static Encoding>,
    /// What is between the cells of a table: a character, tab or space
    #[arg(long, value_name = "CHAR", value_parser = delimiter)]
    pub delimiter: Option<u8>,
    /// Whether a table's first row names its columns
    #[arg(long, value_name = "yes|no", value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    pub header: Option<bool>,
    /// Whether the first column of a table with no header holds ids
    #[arg(long, value_name = "yes|no", value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    pub id_column: Option<bool>,
    /// A table's quotes are ordinary characters
    #[arg(long)]
    pub no_quotes: bool,
    /// A table's numbers are written as 0,5
    #[arg(long)]
    pub decimal_comma: bool,
    /// The first and the last of the columns that make up the vector
    #[arg(long, value_name = "FIRST:LAST", value_parser = span)]
    pub vector_columns: Option<(String, String)>,
    /// The format of a binary file whose name does not tell
    #[arg(long, value_name = "FORMAT", ignore_case = true)]
    pub binary_format: Option<Format>,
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
