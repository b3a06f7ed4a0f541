//! Works out from a table's first rows which are its title and its header.

use anyhow::{Result, bail, ensure};

use super::Cells;
use crate::input::Purpose;
use crate::input::cell::{self, is_number};
use crate::input::names::is_id_name;
use crate::text::excerpt;

/// A first row of 1, 2, 3... that is this long is no accident.
const LONG_COUNT: usize = 8;

fn filled(row: &[String]) -> impl Iterator<Item = &String> {
    row.iter().filter(|cell| !cell.trim().is_empty())
}

pub(super) fn is_whole(text: &str) -> bool {
    text.trim().parse::<i128>().is_ok()
}

pub(super) fn is_header(rows: &[Cells], purpose: Purpose<'_>) -> Result<bool> {
    let Some((first, rest)) = rows.split_first() else {
        return Ok(false);
    };
    let numbers: Vec<&String> = first.iter().filter(|text| is_number(text)).collect();
    let is_above_vectors = |at: usize| {
        rest.first()
            .and_then(|row| row.get(at))
            .is_some_and(|text| cell::looks_like_vector(text))
    };
    if first[..] == ["0"] && is_above_vectors(0) {
        return Ok(true);
    }
    let lacks_vector =
        (1..first.len()).any(|at| first[at].trim().is_empty() && is_above_vectors(at));
    ensure!(
        !lacks_vector,
        "its first row has no vector, and may name the columns; pass --header yes or --header no"
    );
    if numbers.is_empty() {
        let next_has_numbers = rest
            .iter()
            .take(1)
            .flatten()
            .any(|text| is_number(text) || cell::looks_like_vector(text));
        return Ok(!first.iter().any(|text| cell::looks_like_vector(text))
            && (purpose != Purpose::Truth || next_has_numbers));
    }
    if first[0].trim().eq_ignore_ascii_case("id") && numbers.iter().all(|text| is_whole(text)) {
        return Ok(true);
    }
    // pandas names columns 0, 1, 2..., and a spreadsheet 1, 2, 3...
    let counts_from = |start: usize| {
        numbers
            .iter()
            .zip(start..)
            .all(|(text, at)| text.trim() == at.to_string())
    };

    let cells = || rest.iter().flatten();
    let fractions = cells()
        .filter(|text| is_number(text) && !is_whole(text))
        .count();
    let are_most_fractions = 2 * fractions > cells().count();
    if numbers.len() < 2 || !(counts_from(0) || counts_from(1)) {
        // Such names can be years, or what is left after some columns were dropped.
        let wholes = numbers.iter().map(|text| text.trim().parse::<u32>().ok());
        let rises = numbers.len() > 2 && wholes.is_sorted_by(|a, b| a.is_some() && a < b);
        ensure!(
            !rises || !are_most_fractions,
            "its first row has rising whole numbers, and may name the columns; pass --header yes or --header no"
        );
        return Ok(false);
    }
    let has_names = first[0].trim().is_empty() || is_id_name(first[0].trim());
    if has_names
        || (fractions > 0 && (counts_from(0) || !is_number(&first[0])))
        || (are_most_fractions && numbers.len() > 2)
    {
        return Ok(true);
    }
    ensure!(
        !counts_from(0) && !are_most_fractions && (numbers.len() < LONG_COUNT || rest.is_empty()),
        "its first row counts {}, {}..., and may name the columns; pass --header yes or --header no",
        numbers[0].trim(),
        numbers[1].trim()
    );
    Ok(false)
}

/// The names of the columns. `has_ids` says whether a first column with no name holds the ids.
pub(super) fn names_in(header: &[String], has_ids: Option<bool>) -> Result<Cells> {
    let mut names: Cells = header
        .iter()
        .map(|name| name.trim().trim_start_matches("# ").to_owned())
        .collect();
    // pandas writes its index in a first column with no name.
    if is_index_name(&names[0]) {
        let has_ids = has_ids.unwrap_or(!names.iter().any(|name| is_id_name(name)));
        names[0] = if has_ids { "id" } else { "" }.to_owned();
    }
    let mut seen = std::collections::HashSet::new();
    for (at, name) in names
        .iter_mut()
        .enumerate()
        .skip(1)
        .filter(|(_, name)| name.is_empty())
    {
        *name = format!("column{}", at + 1);
    }
    match names.iter().find(|name| !seen.insert(*name)) {
        Some(name) => bail!(
            "two columns are called {:?}; rename one, or pass --header no",
            excerpt(name, 40)
        ),
        None => Ok(names),
    }
}

/// How many of the first rows are a title or comments.
pub(super) fn title_rows(rows: &[Cells], width: usize, purpose: Purpose<'_>) -> usize {
    let is_remark = |row: &Cells| {
        let is_text = || !filled(row).any(|text| is_number(text) || cell::looks_like_vector(text));
        let is_comment = row[0].starts_with('#') && row.len() != width;
        // The counts of the rows and the dimensions.
        let is_count =
            width > 2 && row.len() == 2 && row[1] == (width - 1).to_string() && is_whole(&row[0]);
        is_comment
            || is_count
            || row[0].starts_with("sep=")
            || (width > 1 && filled(row).count() == 1 && is_text())
    };
    let remarks = rows
        .iter()
        .take_while(|row| is_remark(row))
        .count()
        .min(rows.len().saturating_sub(1));
    let narrow = rows[remarks..]
        .iter()
        .take_while(|row| {
            row.len() < width && !filled(row).any(|text| cell::looks_like_vector(text))
        })
        .count();
    let is_named = |at: usize| {
        rows.get(at)
            .is_some_and(|row| !row.iter().any(|text| is_number(text)))
    };
    if is_named(remarks + narrow) && is_header(&rows[remarks + narrow..], purpose).unwrap_or(false)
    {
        remarks + narrow
    } else {
        remarks
    }
}

/// Whether a first column of this name is the index of a data frame.
pub(super) fn is_index_name(name: &str) -> bool {
    ["", "Unnamed: 0"].contains(&name.trim())
}

/// The counts of rows and dimensions that word2vec and fastText write on a first line, if the second line
/// agrees with them.
pub(super) fn declared_counts(sample: &[u8]) -> Option<(u64, usize)> {
    let mut lines = sample
        .split(|byte| b"\r\n".contains(byte))
        .filter(|line| !line.is_empty());
    let (rows, dimensions) = str::from_utf8(lines.next()?).ok()?.trim().split_once(' ')?;
    let (rows, dimensions) = rows.parse().ok().zip(dimensions.parse().ok())?;
    let width = lines
        .next()?
        .split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty())
        .count();
    (width > 2 && (width == dimensions || width - 1 == dimensions)).then_some((rows, dimensions))
}
