//! Pins the analyser, which is part of the disk format.

use std::hash::Hasher;

use twox_hash::XxHash64;

use super::analyser::{Token, analyse};
use super::language::Language;

/// The tokens of `text`, with `-` for a stop word, and `+` before a compound.
fn tokens(language: Language, text: &str) -> String {
    let mut tokens = Vec::new();
    analyse(language, text, |token| {
        if let Token::Word(term) | Token::Compound(term) = token {
            assert!(
                !term.is_empty() && term.bytes().all(|byte| byte > b' '),
                "{text:?}"
            );
        }
        tokens.push(match token {
            Token::Word(term) => term.to_owned(),
            Token::Compound(term) => format!("+{term}"),
            Token::StopWord | Token::Break => "-".to_owned(),
        });
    });
    tokens.join(" ")
}

fn checksum(texts: impl Iterator<Item = String>) -> String {
    let mut hasher = XxHash64::with_seed(0);
    texts.for_each(|text| hasher.write((text + "\n").as_bytes()));
    format!("{:016x}", hasher.finish())
}

/// Each line of the fixture has a language, a text and its tokens. Three texts stand for many: `STOP WORDS` for
/// the language's list, `ENDINGS` for the words of its lines with every ending of up to 2 letters, and `UNICODE` for
/// every character. Those lines have a checksum instead of tokens.
#[test]
fn the_analyser_gives_the_terms_that_stored_indexes_have() {
    let fixture = include_str!("../../tests/fixtures/analyser-1.tsv");
    let lines = Vec::from_iter(fixture.lines().map(|line| Vec::from_iter(line.split('\t'))));
    let mut found = String::new();
    for line in &lines {
        let language: Language = line[0].parse().unwrap();
        let tokens = match line[1] {
            "STOP WORDS" => checksum(language.stop_words().map(str::to_owned)),
            "ENDINGS" => {
                let letters = || ('a'..='z').map(String::from).chain([String::new()]);
                let endings = || letters().flat_map(|a| letters().map(move |b| format!("{a}{b}")));
                let own = lines.iter().filter(|other| other[0] == line[0]);
                let words = own.flat_map(|other| other[1].split(' '));
                let forms =
                    words.flat_map(|word| endings().map(move |ending| format!("{word}{ending}")));
                checksum(forms.map(|word| tokens(language, &word)))
            }
            "UNICODE" => checksum(
                ('\0'..'\u{32000}').map(|one| tokens(language, &format!("a{one}b {one}\u{345}"))),
            ),
            text => tokens(language, text),
        };
        found += &format!("{}\t{}\t{tokens}\n", line[0], line[1]);
    }
    assert!(
        found == fixture,
        "the analyser has changed, and now gives:\n{found}"
    );
}
