//! The `chainleaf` binary, run as a user would run it.
#![cfg(test)]

mod bad_input;
mod beside_a_writer;
mod binary_formats;
mod changes;
mod commands;
mod damage;
mod drafts;
mod formats;
mod guesses;
mod json_shapes;
mod killed;
mod layouts;
mod management;
mod manual;
mod many_files;
mod operating;
mod partitions;
mod public_files;
mod queries;
mod round_trip;
mod shell;
mod text;
