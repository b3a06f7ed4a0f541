//! One module for each command.

pub mod check;
pub mod delete;
mod demo;
pub mod eval;
pub mod get;
pub mod import;
mod queries;
pub mod search;
pub mod stats;

use anyhow::Result;

use crate::arguments::{Command, Shared};

pub fn run(command: Command, shared: &Shared) -> Result<()> {
    match command {
        Command::Demo => demo::run(shared),
        Command::Import(import) => import.run(shared),
        Command::Search(search) => search.run(shared),
        Command::Get(get) => get.run(shared),
        Command::Delete(delete) => delete.run(shared),
        Command::Eval(eval) => eval.run(shared),
        Command::Stats(stats) => stats.run(shared),
        Command::Check(check) => check.run(shared),
    }
}
