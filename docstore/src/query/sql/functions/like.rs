//! `LIKE`: `%` is any characters, `_` is one, and `[a-f]` or `[^a-f]` is one of a set, or outside it.

use std::ops::RangeInclusive;

use serde_json::Value;

use super::function::Arguments;

enum Piece {
    Any,
    One {
        ranges: Vec<RangeInclusive<char>>,
        negated: bool,
    },
    Literal(char),
}

/// `None` if a set is not closed, or the pattern ends with its escape.
fn parse(pattern: &str, escape: Option<char>) -> Option<Vec<Piece>> {
    let mut characters = pattern.chars();
    let mut pieces = Vec::new();
    while let Some(character) = characters.next() {
        pieces.push(match character {
            _ if Some(character) == escape => Piece::Literal(characters.next()?),
            '%' => Piece::Any,
            '_' => Piece::One {
                ranges: Vec::new(),
                negated: true,
            },
            '[' => {
                let (set, rest) = characters.as_str().split_once(']')?;
                characters = rest.chars();
                let members = set.strip_prefix('^').filter(|members| !members.is_empty());
                Piece::One {
                    ranges: ranges(members.unwrap_or(set)),
                    negated: members.is_some(),
                }
            }
            _ => Piece::Literal(character),
        });
    }
    Some(pieces)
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

/// Only the latest `%` is backtracked to, so the time is at most the product of the two lengths.
fn matches(mut text: &str, mut pieces: &[Piece]) -> bool {
    let mut retry: Option<(&str, &[Piece])> = None;
    loop {
        let mut characters = text.chars();
        let fits = match (pieces.first(), characters.next()) {
            (None, None) => return true,
            (Some(Piece::Any), _) => {
                pieces = &pieces[1..];
                retry = Some((text, pieces));
                continue;
            }
            (Some(Piece::Literal(wanted)), Some(character)) => *wanted == character,
            (Some(Piece::One { ranges, negated }), Some(character)) => {
                ranges.iter().any(|range| range.contains(&character)) != *negated
            }
            _ => false,
        };
        if fits {
            (text, pieces) = (characters.as_str(), &pieces[1..]);
        } else if let Some((from, after)) = retry
            && let Some(skipped) = from.chars().next()
        {
            (text, pieces) = *retry.insert((&from[skipped.len_utf8()..], after));
        } else {
            return false;
        }
    }
}

pub(super) fn evaluate(given: Arguments<'_>) -> Option<Value> {
    let escape = given.or(2, |given, at| given.text(at)?.parse().ok().map(Some), None)?;
    Some(matches(given.text(0)?, &parse(given.text(1)?, escape)?).into())
}

/// The literal prefix of `pattern`, and whether every string with that prefix matches.
pub(crate) fn literal_prefix(pattern: &str) -> (&str, bool) {
    let (prefix, rest) = pattern.split_at(pattern.find(['%', '_', '[']).unwrap_or(pattern.len()));
    (prefix, rest == "%")
}
