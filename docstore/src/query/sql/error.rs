//! An error in the text of a query.

/// Why a query or a filter was refused, and where.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[error("line {line}, column {column}: {message}")]
pub struct InvalidQuery {
    /// What is wrong.
    pub message: String,
    /// The line, counting from 1.
    pub line: usize,
    /// The character in that line, counting from 1.
    pub column: usize,
    /// Whether it is Cosmos DB syntax that this release does not support.
    pub unsupported: bool,
}

impl InvalidQuery {
    pub(super) fn at(text: &str, offset: usize, message: impl Into<String>) -> Self {
        let before = &text[..offset];
        let line_start = before.rfind('\n').map_or(0, |newline| newline + 1);
        Self {
            message: message.into(),
            line: before.matches('\n').count() + 1,
            column: before[line_start..].chars().count() + 1,
            unsupported: false,
        }
    }

    pub(super) fn unsupported(text: &str, offset: usize, what: &str) -> Self {
        Self {
            unsupported: true,
            ..Self::at(text, offset, format!("{what} is not supported"))
        }
    }
}
