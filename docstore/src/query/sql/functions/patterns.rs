//! Regular expressions. Matching never backtracks, so lookaround and backreferences are refused.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Instant;

use regex_automata::hybrid::dfa::DFA;
use regex_automata::meta::Regex;
use regex_automata::nfa::thompson::{self, NFA};
use regex_automata::util::syntax;
use regex_syntax::ast::{ErrorKind, parse::Parser};
use serde_json::Value;

use super::function::{Arguments, Function, function};
use crate::document::VALUE_BYTES;
use crate::query::sql::meter::Meter;

const AUTOMATON_BYTES_MAX: usize = 4 << 20;
const TOO_LARGE: &str = "a regular expression is too large; use fewer or smaller repetitions";
/// A step of the meter stands for about this long.
const STEP_NS: u128 = 32;
const CACHED_PATTERNS: usize = 8;
/// Compiling a pattern counts as this many steps for each state of its automaton.
const STEPS_PER_STATE: usize = 16;
/// A match whose worst case is at most this many steps is simply counted as that.
const STEPS_UNTESTED_MAX: usize = 1 << 20;

pub(super) static FUNCTIONS: &[Function] = &[
    function("REGEXMATCH", 2..=3, |given| {
        Some(Pattern::of(given)?.regex.is_match(given.text(0)?).into())
    }),
    function("REGEXEXTRACT", 2..=4, |given| extract(given, 1)?.pop()),
    function("REGEXEXTRACTALL", 2..=4, |given| {
        extract(given, usize::MAX).map(Value::from)
    }),
];

thread_local! {
    /// A query uses the same few patterns for every row.
    static RECENT: RefCell<VecDeque<Rc<Pattern>>> = RefCell::default();
}

struct Pattern {
    text: String,
    flags: String,
    regex: Regex,
    automaton: NFA,
}

/// The syntax in `pattern` that Cosmos DB has and that is not supported, if there is any.
pub(crate) fn unsupported_syntax(pattern: &str) -> Option<&'static str> {
    match Parser::new()
        .parse(&with_ascii_classes(pattern))
        .err()?
        .kind()
    {
        ErrorKind::UnsupportedBackreference => Some("a backreference in a regular expression"),
        ErrorKind::UnsupportedLookAround => Some("lookaround in a regular expression"),
        _ => None,
    }
}

/// In Cosmos DB, `\w`, `\d`, `\s` and `\b` know only ASCII. Their Unicode forms would also make the
/// automaton hundreds of times as large.
fn with_ascii_classes(pattern: &str) -> String {
    let mut rewritten = String::new();
    let mut rest = pattern;
    while let Some((before, after)) = rest.split_once('\\') {
        let escaped_bytes = after.chars().next().map_or(0, char::len_utf8);
        rewritten += before;
        rewritten += match &after[..escaped_bytes] {
            "w" => "[[:word:]]",
            "W" => "[[:^word:]]",
            "d" => "[[:digit:]]",
            "D" => "[[:^digit:]]",
            "s" => "[[:space:]]",
            "S" => "[[:^space:]]",
            "b" => r"(?-u:\b)",
            "B" => r"(?-u:\B)",
            _ => &rest[before.len()..][..1 + escaped_bytes],
        };
        rest = &after[escaped_bytes..];
    }
    rewritten + rest
}

impl Pattern {
    /// The pattern and the flags of a call, unless they are invalid or too slow for its text.
    fn of(given: Arguments<'_>) -> Option<Rc<Self>> {
        let (text, flags) = (given.text(1)?, given.or(2, Arguments::text, "")?);
        let pattern = RECENT.with_borrow_mut(|recent| {
            let is_same = |known: &&Rc<Self>| known.text == text && known.flags == flags;
            if let Some(known) = recent.iter().find(is_same) {
                return Some(known.clone());
            }
            recent.push_front(Self::compile(text, flags, given.meter)?.into());
            recent.truncate(CACHED_PATTERNS);
            recent.front().cloned()
        })?;
        pattern.admit(given.text(0)?, given.meter).map(|()| pattern)
    }

    fn compile(text: &str, flags: &str, meter: &Meter<'_>) -> Option<Self> {
        let config = flags
            .chars()
            .try_fold(syntax::Config::new(), |config, flag| match flag {
                'i' => Some(config.case_insensitive(true)),
                'm' => Some(config.multi_line(true)),
                's' => Some(config.dot_matches_new_line(true)),
                'x' => Some(config.ignore_whitespace(true)),
                _ => None,
            })?;
        // The syntax tree takes a few hundred bytes for each byte of the pattern.
        meter.temporarily(|| meter.reserve(text.len().saturating_mul(256)))?;
        let tree = syntax::parse_with(&with_ascii_classes(text), &config).ok()?;
        let limit = thompson::Config::new().nfa_size_limit(Some(AUTOMATON_BYTES_MAX));
        let automaton = NFA::compiler().configure(limit).build_from_hir(&tree);
        let (Ok(automaton), Ok(regex)) = (automaton, Regex::builder().build_from_hir(&tree)) else {
            return meter.keep_within(false, TOO_LARGE).and(None);
        };
        meter.step(STEPS_PER_STATE * automaton.states().len())?;
        Some(Self {
            text: text.to_owned(),
            flags: flags.to_owned(),
            regex,
            automaton,
        })
    }

    /// Counts the work of a match. That is linear in the text if a lazy DFA can do it, and otherwise
    /// is the length of the text times the size of the automaton.
    fn admit(&self, text: &str, meter: &Meter<'_>) -> Option<()> {
        let steps_max = text.len().saturating_mul(self.automaton.states().len()) / 8;
        let is_linear = || {
            let config = DFA::config().minimum_cache_clear_count(Some(3));
            let dfa = DFA::builder()
                .configure(config)
                .build_from_nfa(self.automaton.clone());
            dfa.is_ok_and(|dfa| {
                dfa.try_search_fwd(&mut dfa.create_cache(), &text.into())
                    .is_ok()
            })
        };
        match steps_max > STEPS_UNTESTED_MAX && is_linear() {
            true => meter.step(STEPS_UNTESTED_MAX.max(text.len() / 8)),
            false => meter.step(steps_max),
        }
    }
}

/// The chosen group of each of the first `count` matches.
fn extract(given: Arguments<'_>, count: usize) -> Option<Vec<Value>> {
    let (text, pattern) = (given.text(0)?, Pattern::of(given)?);
    let group = usize::try_from(given.or(3, Arguments::integer, 0)?).ok()?;
    let matches = pattern.regex.captures_iter(text).take(count);
    let spans = matches.filter_map(|captures| captures.get_group(group));
    // Each search may read all the rest of the text, and only the clock can tell whether it did.
    let mut counted_until = Instant::now();
    spans
        .map(|span| {
            let began = std::mem::replace(&mut counted_until, Instant::now());
            given
                .meter
                .step(((counted_until - began).as_nanos() / STEP_NS) as usize)?;
            given.meter.reserve(VALUE_BYTES + span.len())?;
            Some(text.get(span.range())?.into())
        })
        .collect()
}
