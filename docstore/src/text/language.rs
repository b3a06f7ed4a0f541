//! The languages that a text can be analysed in.

use frostem::{Algorithm, Stemmer};

use crate::Error;

/// How a text index turns text into terms. Each choice finds the words by Unicode's rules and folds
/// their case. All but [`Self::Plain`] then drop stop words, and reduce the other words to their stems.
///
/// It prints as its name in a Cosmos DB policy, such as `en-US`, and parses from that.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize,
)]
#[serde(into = "String", try_from = "String")]
#[non_exhaustive]
pub enum Language {
    /// `en-US`
    #[default]
    English,
    /// `de-DE`
    German,
    /// `es-ES`
    Spanish,
    /// `fr-FR`
    French,
    /// `it-IT`
    Italian,
    /// `pt-PT`
    Portuguese,
    /// `pt-BR`
    BrazilianPortuguese,
    /// `plain`, for code, identifiers and other languages. An identifier such as `os.path.join` is found
    /// both whole and by its parts.
    Plain,
}

impl Language {
    /// Every choice.
    pub const ALL: &'static [Self] = &[
        Self::English,
        Self::German,
        Self::Spanish,
        Self::French,
        Self::Italian,
        Self::Portuguese,
        Self::BrazilianPortuguese,
        Self::Plain,
    ];

    fn name(self) -> &'static str {
        match self {
            Self::English => "en-US",
            Self::German => "de-DE",
            Self::Spanish => "es-ES",
            Self::French => "fr-FR",
            Self::Italian => "it-IT",
            Self::Portuguese => "pt-PT",
            Self::BrazilianPortuguese => "pt-BR",
            Self::Plain => "plain",
        }
    }

    pub(super) fn stemmer(self) -> Option<Stemmer> {
        Some(Stemmer::new(match self {
            Self::English => Algorithm::English,
            Self::German => Algorithm::German,
            Self::Spanish => Algorithm::Spanish,
            Self::French => Algorithm::French,
            Self::Italian => Algorithm::Italian,
            Self::Portuguese | Self::BrazilianPortuguese => Algorithm::Portuguese,
            Self::Plain => return None,
        }))
    }

    /// NLTK's stop words. Its English list also has the pieces of contractions, such as the "won" and
    /// the "t" of "won't". Here a contraction stays whole, so those are ordinary words, as in "T cell".
    pub(super) fn stop_words(self) -> impl Iterator<Item = &'static str> {
        const ENDINGS: [&str; 11] = ["ain", "d", "ll", "m", "ma", "o", "re", "s", "t", "ve", "y"];
        let words = match self {
            Self::Plain => &[],
            _ => stop_words::get(&self.name()[..2]),
        };
        let is_piece = move |word: &str| {
            ENDINGS.contains(&word)
                || words
                    .iter()
                    .any(|other| other.strip_suffix("'t") == Some(word))
        };
        (words.iter().copied()).filter(move |word| self != Self::English || !is_piece(word))
    }

    /// Whether `character` separates the parts of one word, as in "l'eau", "key:value" or "os.path".
    pub(super) fn splits_at(self, character: char) -> bool {
        match self {
            Self::French | Self::Italian => matches!(character, '\'' | ':'),
            Self::Plain => character.is_ascii_punctuation(),
            _ => character == ':',
        }
    }
}

impl std::fmt::Display for Language {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.pad(self.name())
    }
}

impl std::str::FromStr for Language {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let mut all = Self::ALL.iter().copied();
        all.find(|language| language.name().eq_ignore_ascii_case(name))
            .ok_or_else(|| Error::UnknownLanguage(name.to_owned()))
    }
}

impl From<Language> for String {
    fn from(language: Language) -> Self {
        language.to_string()
    }
}

impl TryFrom<String> for Language {
    type Error = Error;

    fn try_from(name: String) -> Result<Self, Error> {
        name.parse()
    }
}
