//! Results on standard output, and messages and progress on standard error.

use std::borrow::Cow;
use std::io::{self, Write};

use bytesize::ByteSize;
use indicatif::{ProgressBar, ProgressFinish, ProgressState, ProgressStyle};
use serde_json::Value;
use unicode_width::UnicodeWidthStr;

use crate::arguments::Shared;

pub use crate::text::{escaped_as_json, excerpt, message, printable};
pub use chainleaf_types::float32 as number;

/// Prints a line. Terminal control characters are escaped as in JSON, so a line of JSON keeps its
/// value.
pub fn line(text: impl std::fmt::Display) -> io::Result<()> {
    writeln!(
        io::stdout().lock(),
        "{}",
        escaped_as_json(&text.to_string())
    )
}

/// Quotes `text`, if needed, as one shell argument.
pub fn shell_word(text: &str) -> Cow<'_, str> {
    match text
        .chars()
        .all(|letter| letter.is_alphanumeric() || "/_-.,".contains(letter))
    {
        true => text.into(),
        false => format!("'{}'", text.replace('\'', r"'\''")).into(),
    }
}

/// Formats a number with thousands separators.
pub fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// A number of things, as in "1 row" and "1,200 rows".
pub fn counted(number: u64, thing: &str) -> String {
    format!(
        "{} {thing}{}",
        count(number),
        if number == 1 { "" } else { "s" }
    )
}

/// Reports a command's result: as a line of JSON with `--json`, and otherwise as a message.
pub fn outcome(shared: &Shared, json: Value, text: impl std::fmt::Display) -> io::Result<()> {
    if shared.json {
        return line(json);
    }
    message(text);
    Ok(())
}

pub fn size(bytes: u64) -> String {
    ByteSize(bytes).display().iec().to_string()
}

/// Prints `rows` in columns. Numeric columns are right-aligned.
pub fn table(rows: &[Vec<String>]) -> io::Result<()> {
    let rows: Vec<Vec<Cow<'_, str>>> = rows
        .iter()
        .map(|row| row.iter().map(|cell| printable(cell)).collect())
        .collect();
    let cells = |column: usize| rows.iter().filter_map(move |row| row.get(column));
    let is_number = |cell: &Cow<'_, str>| cell.replace(',', "").parse::<f64>().is_ok();
    let shape = |column| {
        (
            cells(column).map(|cell| cell.width()).max(),
            cells(column).skip(1).all(is_number),
        )
    };
    let shapes: Vec<_> = (0..rows.iter().map(Vec::len).max().unwrap_or(0))
        .map(shape)
        .collect();
    for row in &rows {
        let padded = row
            .iter()
            .zip(&shapes)
            .map(|(cell, &(width, to_the_right))| {
                let gap = " ".repeat(width.unwrap_or(0) - cell.width());
                if to_the_right {
                    format!("{gap}{cell}")
                } else {
                    format!("{cell}{gap}")
                }
            });
        line(padded.collect::<Vec<_>>().join("  ").trim_end())?;
    }
    Ok(())
}

/// A progress bar that shows only on a terminal, and is cleared when it is dropped.
pub fn progress(label: &'static str, total: Option<u64>) -> ProgressBar {
    let (bar, template) = match total {
        Some(total) => (
            ProgressBar::new(total),
            "{msg} {wide_bar} {human_pos}/{human_len}  {rate}  {eta} left",
        ),
        None => (ProgressBar::no_length(), "{msg} {human_pos}  {rate}"),
    };
    styled(bar, label, template)
}

/// Like [`progress`], for work whose progress is not known.
pub fn spinner(label: &'static str) -> ProgressBar {
    let bar = styled(ProgressBar::no_length(), label, "{spinner} {msg} {elapsed}");
    bar.enable_steady_tick(std::time::Duration::from_millis(100));
    bar
}

fn styled(bar: ProgressBar, label: &'static str, template: &str) -> ProgressBar {
    let rate = |state: &ProgressState, out: &mut dyn std::fmt::Write| {
        let _ = write!(out, "{}/s", count(state.per_sec() as u64));
    };
    let style = ProgressStyle::with_template(template).expect("the template is well formed");
    bar.with_style(style.with_key("rate", rate))
        .with_message(label)
        .with_finish(ProgressFinish::AndClear)
}
