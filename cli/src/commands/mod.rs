//! One module for each command.

mod check;
mod delete;
mod demo;
mod eval;
mod explain;
mod get;
mod import;
mod queries;
mod query;
mod search;
mod stats;

use anyhow::Result;

use crate::arguments::Shared;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Import real embeddings into a temporary store, search them, and measure the recall
    Demo,
    Import(import::Import),
    Search(search::Search),
    Query(query::Query),
    Get(get::Get),
    Delete(delete::Delete),
    Eval(eval::Eval),
    Stats(stats::Stats),
    Check(check::Check),
}

pub fn run(command: Command, shared: &Shared) -> Result<()> {
    match command {
        Command::Demo => demo::run(shared),
        Command::Import(import) => import.run(shared),
        Command::Search(search) => search.run(shared),
        Command::Query(query) => query.run(shared),
        Command::Get(get) => get.run(shared),
        Command::Delete(delete) => delete.run(shared),
        Command::Eval(eval) => eval.run(shared),
        Command::Stats(stats) => stats.run(shared),
        Command::Check(check) => check.run(shared),
    }
}
