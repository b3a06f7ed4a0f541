//! The `chainleaf` command.

mod advice;
mod allocator;
mod arguments;
mod commands;
mod draft;
mod input;
mod interrupt;
mod linking;
mod output;
mod session;
mod sql;
mod text;
mod whole_directory;
mod whole_file;

use std::io::ErrorKind;
use std::process::ExitCode;

use clap::Parser;

/// An embedded vector database on a latch-free Bw-tree.
#[derive(Debug, Parser)]
#[command(name = "chainleaf", version)]
#[command(
    after_help = "Example:\n  chainleaf import books.db books.csv\n  chainleaf search books.db --like 42"
)]
struct Arguments {
    #[command(subcommand)]
    command: commands::Command,
    #[command(flatten)]
    shared: arguments::Shared,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    allocator::fit(arguments.shared.memory, arguments.shared.threads);
    session::raise_limit_on_open_files();
    let Err(error) = commands::run(arguments.command, &arguments.shared) else {
        return ExitCode::SUCCESS;
    };
    // A broken pipe means that the reader, such as `head`, wants no more output.
    if error
        .downcast_ref::<std::io::Error>()
        .is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    output::message(format_args!("error: {error:#}"));
    if let Some(pointed) = error.downcast_ref::<sql::Pointed>() {
        pointed.picture.lines().for_each(output::message);
    }
    if let Some(advice) = advice::for_error(&error) {
        output::message(advice);
    }
    if interrupt::has_come() {
        interrupt::EXIT_STATUS.into()
    } else {
        ExitCode::FAILURE
    }
}
