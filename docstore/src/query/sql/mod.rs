//! The query language: its syntax, and what its expressions mean for one document.
//!
//! It knows nothing of storage. Parameters become constants of the parsed tree, and are never text.
//!
//! | Modules | Their job |
//! |---|---|
//! | [`functions`], [`aggregate`], [`meter`] | Operations on values, and the limits on them |
//! | [`expr`], [`paths`], [`statement`], [`grouping`] | The tree of a query |
//! | [`eval`], [`joins`] | The values and the rows that a tree gives for one document |
//! | [`simplify`], [`distance`], [`rewrite`] | Build trees in the form that the planner expects |
//! | [`lexer`], [`parser`], [`operand`], [`select`], [`from`], [`full_text`] | The syntax |
//! | [`parsed`], [`filter`] | The public types |

pub(crate) mod aggregate;
mod distance;
mod error;
pub(crate) mod eval;
pub(crate) mod expr;
mod filter;
mod from;
mod full_text;
pub(crate) mod functions;
pub(crate) mod grouping;
mod in_memory;
mod joins;
mod lexer;
pub(crate) mod meter;
mod operand;
pub(crate) mod parsed;
mod parser;
mod paths;
mod rewrite;
mod select;
mod simplify;
mod source;
pub(crate) mod statement;

pub use self::error::InvalidQuery;
pub use self::filter::{Filter, Property};
pub use self::parsed::Sql;
