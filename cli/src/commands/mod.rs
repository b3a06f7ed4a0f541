//! One module for each command.

mod backup;
mod changes;
mod check;
mod collections;
mod compact;
mod definition;
mod delete;
mod demo;
mod eval;
mod explain;
mod export;
mod get;
mod import;
mod index;
mod layout;
mod measurement;
mod patch;
mod plot;
mod queries;
mod query;
mod repartition;
#[cfg(feature = "server")]
mod replicas;
mod salvage;
mod search;
#[cfg(feature = "server")]
mod serve;
mod settings;
mod stats;
mod text_index;

use std::io::Write;

use anyhow::Result;
use clap::CommandFactory;

use crate::arguments::Shared;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Import real embeddings into a temporary store, search them, and measure the recall
    #[command(after_help = "Example:\n  chainleaf demo")]
    Demo,
    Import(import::Import),
    Search(search::Search),
    Query(query::Query),
    Get(get::Get),
    Patch(patch::ApplyPatch),
    Delete(delete::Delete),
    Changes(changes::Changes),
    #[cfg(feature = "server")]
    Serve(serve::Serve),
    #[cfg(feature = "server")]
    Replicas(replicas::Replicas),
    Eval(eval::Eval),
    Stats(stats::Stats),
    Check(check::Check),
    Collections(collections::List),
    Drop(collections::DropCollection),
    Rename(collections::Rename),
    Export(export::Export),
    Backup(backup::Backup),
    Salvage(salvage::Salvage),
    Compact(compact::Compact),
    Repartition(repartition::Repartition),
    Indexes(index::ListIndexes),
    Index(index::SetIndex),
    Layout(layout::SetLayout),
    TextIndex(text_index::SetTextIndex),
    ChangeFeed(settings::SetChangeFeed),
    Ttl(settings::SetTimeToLive),
    /// Print a script that completes commands and flags in a shell
    #[command(after_help = "Example:\n  source <(chainleaf completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

pub fn run(command: Command, shared: &Shared) -> Result<()> {
    match command {
        Command::Demo => demo::run(shared),
        Command::Import(import) => import.run(shared),
        Command::Search(search) => search.run(shared),
        Command::Query(query) => query.run(shared),
        Command::Get(get) => get.run(shared),
        Command::Patch(patch) => patch.run(shared),
        Command::Delete(delete) => delete.run(shared),
        Command::Changes(changes) => changes.run(shared),
        #[cfg(feature = "server")]
        Command::Serve(serve) => serve.run(shared),
        #[cfg(feature = "server")]
        Command::Replicas(replicas) => replicas.run(shared),
        Command::Eval(eval) => eval.run(shared),
        Command::Stats(stats) => stats.run(shared),
        Command::Check(check) => check.run(shared),
        Command::Collections(list) => list.run(shared),
        Command::Drop(drop) => drop.run(shared),
        Command::Rename(rename) => rename.run(shared),
        Command::Export(export) => export.run(shared),
        Command::Backup(backup) => backup.run(shared),
        Command::Salvage(salvage) => salvage.run(shared),
        Command::Compact(compact) => compact.run(shared),
        Command::Repartition(repartition) => repartition.run(shared),
        Command::Indexes(list) => list.run(shared),
        Command::Index(index) => index.run(shared),
        Command::Layout(layout) => layout.run(shared),
        Command::TextIndex(index) => index.run(shared),
        Command::ChangeFeed(feed) => feed.run(shared),
        Command::Ttl(ttl) => ttl.run(shared),
        Command::Completions { shell } => {
            // The library panics if it cannot write.
            let mut script = Vec::new();
            clap_complete::generate(
                shell,
                &mut crate::Arguments::command(),
                "chainleaf",
                &mut script,
            );
            Ok(std::io::stdout().write_all(&script)?)
        }
    }
}
