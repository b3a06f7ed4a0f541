//! Finds what is between the cells of a table.

use std::collections::HashMap;

use crate::input::cell;

pub(super) const SAMPLE_BYTES: usize = 1 << 20;
const SAMPLE_ROWS: usize = 64;
/// Of two that fit equally, the earlier wins: commas turn up inside cells far more than tabs do.
const DELIMITERS: [u8; 4] = *b"\t;|,";

/// The commonest of `counts`, and how often it comes. Of two, the greater wins.
pub(super) fn commonest(counts: impl Iterator<Item = usize>) -> (usize, usize) {
    let mut times = HashMap::new();
    counts.for_each(|count| *times.entry(count).or_insert(0) += 1);
    times
        .into_iter()
        .max_by_key(|&(count, times)| (times, count))
        .unwrap_or_default()
}

/// How many of `rows` have the usual number of cells, if that is more than one.
fn agreement(rows: impl Iterator<Item = usize>) -> usize {
    match commonest(rows) {
        (2.., times) => times,
        _ => 0,
    }
}

/// A space stands for any run of white space.
pub(super) fn delimiter(sample: &[u8]) -> u8 {
    let mut is_quoted = false;
    let mut unquoted = sample.to_vec();
    unquoted.retain(|&byte| {
        is_quoted ^= byte == b'"';
        !is_quoted
    });
    let rows_of = |text: &[u8]| -> Vec<String> {
        let lines = text
            .split(|byte| b"\r\n".contains(byte))
            .filter(|line| !line.trim_ascii().is_empty());
        lines
            .take(SAMPLE_ROWS)
            .map(|line| String::from_utf8_lossy(line).into_owned())
            .collect()
    };
    let (rows, whole_rows) = (rows_of(&unquoted), rows_of(sample));
    let fit = |delimiter: u8| {
        agreement(
            rows.iter()
                .map(|row| row.split(char::from(delimiter)).count()),
        )
    };
    let best = DELIMITERS
        .into_iter()
        .rev()
        .max_by_key(|&delimiter| fit(delimiter))
        .filter(|&best| fit(best) > 0)
        .unwrap_or(b',');

    // Spaces are in all text, so they count only between numbers, with at most one word at each end.
    let is_number = |word: &str| !word.ends_with(',') && cell::is_number(word);
    let numbers = |row: &String| {
        let words = Vec::from_iter(row.split_ascii_whitespace());
        let is_label = |word: &str| word.chars().all(char::is_alphanumeric);
        match &words[..] {
            [_, rest @ ..] if rest.iter().all(|word| is_number(word)) => words.len(),
            [_, numbers @ .., last]
                if numbers.len() > 1
                    && is_label(last)
                    && numbers.iter().all(|word| is_number(word)) =>
            {
                words.len()
            }
            _ => 0,
        }
    };
    let spaces = agreement(whole_rows.iter().map(numbers));
    let has_decimal_commas = || {
        best == b','
            && whole_rows
                .iter()
                .flat_map(|row| row.split_whitespace())
                .all(is_number)
    };
    if spaces > fit(best) || (spaces > 0 && has_decimal_commas()) {
        b' '
    } else {
        best
    }
}

/// Whether the first lines of a table with spaces all start with a quote, if they start with a word.
pub(super) fn quotes_every_word(sample: &[u8]) -> bool {
    let lines = sample
        .split(|&byte| byte == b'\n')
        .map(<[u8]>::trim_ascii_start)
        .take(SAMPLE_ROWS);
    lines
        .filter_map(<[u8]>::first)
        .all(|&first| first == b'"' || first == b'#')
}
