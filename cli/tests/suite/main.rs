//! The `chainleaf` binary, run as a user would run it.
#![cfg(test)]

mod bad_input;
mod commands;
mod damage;
mod drafts;
mod formats;
mod killed;
mod manual;
mod operating;
mod partitions;
mod public_files;
mod queries;
mod shell;
