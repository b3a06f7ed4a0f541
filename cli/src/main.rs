//! The `chainleaf` command.

mod arguments;
mod commands;
mod input;
mod output;
mod session;

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use clap::Parser;

/// An embedded vector database on a latch-free Bw-tree.
#[derive(Debug, Parser)]
#[command(name = "chainleaf", version)]
struct Arguments {
    #[command(subcommand)]
    command: commands::Command,
    #[command(flatten)]
    shared: arguments::Shared,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let Err(error) = commands::run(arguments.command, &arguments.shared) else {
        return ExitCode::SUCCESS;
    };
    // Whoever was reading has seen enough.
    if error
        .downcast_ref::<std::io::Error>()
        .is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    let _ = writeln!(
        std::io::stderr(),
        "error: {}",
        output::printable(&format!("{error:#}"))
    );
    ExitCode::FAILURE
}
