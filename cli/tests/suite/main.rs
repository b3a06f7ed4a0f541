//! The `chainleaf` binary, run as a user would run it.
#![cfg(test)]

mod bad_input;
mod commands;
mod killed;
mod queries;
mod shell;
