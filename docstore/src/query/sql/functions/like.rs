//! `LIKE`: `%` is any characters, `_` is one, and `[a-f]` or `[^a-f]` is one of a set, or outside it.

use std::ops::RangeInclusive;
use std::str::Chars;

use serde_json::Value;

use super::function::Arguments;
use crate::query::sql::meter::Meter;

const PIECE_BYTES: usize = size_of::<Piece>();

/// What is between two `%`.
type Segment = Vec<Piece>;

enum Piece {
    Text(String),
    One {
        ranges: Vec<RangeInclusive<char>>,
        negated: bool,
    },
}

/// `None` if a set is not closed, or the pattern ends with its escape.
fn parse(pattern: &str, escape: Option<char>, meter: &Meter<'_>) -> Option<Vec<Segment>> {
    let mut characters = pattern.chars();
    let mut segments = Vec::new();
    let mut segment = Segment::new();
    while let Some(character) = characters.next() {
        let literal = match character {
            _ if Some(character) == escape => characters.next()?,
            '%' => {
                meter.reserve(2 * PIECE_BYTES)?;
                segments.push(std::mem::take(&mut segment));
                continue;
            }
            '_' | '[' => {
                meter.reserve(2 * PIECE_BYTES)?;
                segment.push(one(character, &mut characters)?);
                continue;
            }
            _ => character,
        };
        match segment.last_mut() {
            Some(Piece::Text(text)) => text.push(literal),
            _ => segment.push(Piece::Text(literal.into())),
        }
    }
    segments.push(segment);
    Some(segments)
}

/// The piece that starts with `first`, which is `_` or `[`.
fn one(first: char, rest: &mut Chars<'_>) -> Option<Piece> {
    if first == '_' {
        return Some(Piece::One {
            ranges: Vec::new(),
            negated: true,
        });
    }
    let (set, after) = rest.as_str().split_once(']')?;
    *rest = after.chars();
    let members = set.strip_prefix('^').filter(|members| !members.is_empty());
    Some(Piece::One {
        ranges: ranges(members.unwrap_or(set)),
        negated: members.is_some(),
    })
}

fn ranges(set: &str) -> Vec<RangeInclusive<char>> {
    let characters: Vec<char> = set.chars().collect();
    let mut ranges = Vec::new();
    let mut rest = &characters[..];
    while let [low, '-', high, after @ ..] | [low @ high, after @ ..] = rest {
        ranges.push(*low..=*high);
        rest = after;
    }
    ranges
}

impl Piece {
    /// `text` without this piece at its start, or at its end if `backwards`.
    fn strip<'t>(&self, text: &'t str, backwards: bool, meter: &Meter<'_>) -> Option<&'t str> {
        match self {
            Self::Text(own) => {
                meter.step(1 + own.len() / 64)?;
                match backwards {
                    true => text.strip_suffix(own),
                    false => text.strip_prefix(own),
                }
            }
            Self::One { ranges, negated } => {
                meter.step(1 + ranges.len() / 16)?;
                let fits = |one: char| ranges.iter().any(|range| range.contains(&one)) != *negated;
                match backwards {
                    true => text.strip_suffix(fits),
                    false => text.strip_prefix(fits),
                }
            }
        }
    }
}

fn strip_start<'t>(text: &'t str, segment: &Segment, meter: &Meter<'_>) -> Option<&'t str> {
    let mut pieces = segment.iter();
    pieces.try_fold(text, |rest, piece| piece.strip(rest, false, meter))
}

/// What follows the first match of `segment`. A segment of plain text is found in linear time.
fn skip_past<'t>(text: &'t str, segment: &Segment, meter: &Meter<'_>) -> Option<&'t str> {
    if let [Piece::Text(wanted)] = &segment[..] {
        return Some(text.split_once(wanted)?.1);
    }
    let is_absent = |piece: &Piece| match piece {
        Piece::Text(wanted) => meter.step(text.len() / 64).is_none() || !text.contains(wanted),
        Piece::One { .. } => false,
    };
    if segment.iter().any(is_absent) {
        return None;
    }
    let starts = text.char_indices().map(|(at, _)| at).chain([text.len()]);
    starts
        .take_while(|_| meter.step(0).is_some())
        .find_map(|at| strip_start(&text[at..], segment, meter))
}

/// The first and the last segment are anchored. Each of the others takes its first match, which
/// leaves the most text for the rest, so there is no backtracking.
fn matches(text: &str, segments: &[Segment], meter: &Meter<'_>) -> Option<()> {
    let (first, rest) = segments.split_first()?;
    let text = strip_start(text, first, meter)?;
    let Some((last, middle)) = rest.split_last() else {
        return text.is_empty().then_some(());
    };
    let mut pieces = last.iter().rev();
    let text = pieces.try_fold(text, |rest, piece| piece.strip(rest, true, meter))?;
    let mut middle = middle.iter();
    middle
        .try_fold(text, |rest, segment| skip_past(rest, segment, meter))
        .map(drop)
}

pub(super) fn evaluate(given: Arguments<'_>) -> Option<Value> {
    let escape = given.or(2, |given, at| given.text(at)?.parse().ok().map(Some), None)?;
    let segments = parse(given.text(1)?, escape, given.meter)?;
    Some(
        matches(given.text(0)?, &segments, given.meter)
            .is_some()
            .into(),
    )
}

/// The literal prefix of `pattern`, and whether every string with that prefix matches.
pub(crate) fn literal_prefix(pattern: &str) -> (&str, bool) {
    let (prefix, rest) = pattern.split_at(pattern.find(['%', '_', '[']).unwrap_or(pattern.len()));
    (prefix, rest == "%")
}
