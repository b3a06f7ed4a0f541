//! The flags that every command takes.

use std::num::NonZeroUsize;
use std::time::Duration;

use bytesize::ByteSize;
use clap::Args;

const DEFAULT_MEMORY: &str = "512MiB";

#[derive(Clone, Debug, Args)]
#[command(next_help_heading = "Options of every command")]
pub struct Shared {
    /// Print JSON Lines instead of tables
    #[arg(long, global = true)]
    pub json: bool,
    /// The memory that the store may use
    #[arg(long, global = true, value_name = "SIZE", default_value = DEFAULT_MEMORY, value_parser = memory)]
    pub memory: u64,
    /// Threads for building the graph [default: all cores], or queries at a time [default: 1]
    #[arg(long, global = true, value_name = "N", value_parser = threads)]
    pub threads: Option<NonZeroUsize>,
    /// Bypass the operating system's cache when reading and writing pages
    #[arg(long, global = true)]
    pub direct_io: bool,
    /// How long to wait for another writer to close the store
    #[arg(long, global = true, value_name = "SECONDS", default_value = "0", value_parser = seconds)]
    pub lock_timeout: Duration,
    /// The collection [default: the only one, or else "default"]
    #[arg(long, global = true, value_name = "NAME")]
    pub collection: Option<String>,
}

#[cfg(feature = "server")]
impl Shared {
    /// One of the flags that were given and that concern a store.
    pub fn flag_for_a_store(&self) -> Option<&'static str> {
        let flags = [
            (Ok(self.memory) != memory(DEFAULT_MEMORY), "--memory"),
            (self.threads.is_some(), "--threads"),
            (self.direct_io, "--direct-io"),
            (!self.lock_timeout.is_zero(), "--lock-timeout"),
            (self.collection.is_some(), "--collection"),
        ];
        flags
            .into_iter()
            .find_map(|(is_given, flag)| is_given.then_some(flag))
    }
}

pub fn memory(text: &str) -> Result<u64, String> {
    match text.parse::<ByteSize>() {
        Ok(size) if (ByteSize::mib(1)..=ByteSize::pib(1)).contains(&size) => Ok(size.as_u64()),
        _ => Err("give a size of at least 1MiB, such as 512MiB or 4GiB".to_owned()),
    }
}

fn seconds(text: &str) -> Result<Duration, String> {
    let seconds = text
        .parse()
        .ok()
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.ok_or_else(|| "give a number of seconds, such as 30 or 0.5".to_owned())
}

fn threads(text: &str) -> Result<NonZeroUsize, String> {
    let threads = text
        .parse()
        .ok()
        .filter(|threads: &NonZeroUsize| threads.get() <= 1024);
    threads.ok_or_else(|| "give a number from 1 to 1024".to_owned())
}
