//! The query language: its syntax, and what its expressions mean for one document.
//!
//! It knows nothing of storage. Parameters become constants of the parsed tree, and are never text.
//!
//! Each layer uses only those before it:
//!
//! 1. [`functions`] and [`aggregate`]: operations on values.
//! 2. [`expr`] and [`paths`]: the tree of an expression.
//! 3. [`eval`]: the value of a tree for one document.
//! 4. [`simplify`] and [`distance`]: build trees in the form that the planner expects.
//! 5. [`lexer`], [`parser`], [`operand`] and [`statement`]: the syntax.
//! 6. [`parsed`] and [`filter`]: the public types.

pub(crate) mod aggregate;
mod distance;
mod error;
pub(crate) mod eval;
pub(crate) mod expr;
mod filter;
pub(crate) mod functions;
mod lexer;
mod operand;
mod parsed;
mod parser;
mod paths;
mod simplify;
mod source;
pub(crate) mod statement;

pub use self::error::InvalidQuery;
pub use self::filter::{Filter, Property};
pub use self::parsed::Sql;
