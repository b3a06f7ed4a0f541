//! `chainleaf change-feed` and `chainleaf ttl`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use chainleaf_docstore::{Collection, Policy, TimeToLive};
use serde_json::{Value, json};

use crate::arguments::Shared;
use crate::output;
use crate::session::Access;

/// Turn a collection's change feed on or off
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  chainleaf change-feed books.db")]
pub struct SetChangeFeed {
    /// The store's directory
    db: PathBuf,
    /// How long the feed keeps each delete [default: 7 days]
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u64).range(1..))]
    retention: Option<u64>,
    /// Turn it off. Its tokens are refused from then on
    #[arg(long, conflicts_with = "retention")]
    drop: bool,
}

/// Make documents expire some time after their last write
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  chainleaf ttl books.db 86400")]
pub struct SetTimeToLive {
    /// The store's directory
    db: PathBuf,
    /// The time to live of a document that has no `ttl` property. -1 means for ever
    #[arg(allow_negative_numbers = true, required_unless_present = "drop")]
    seconds: Option<i64>,
    /// Turn expiry off
    #[arg(long, conflicts_with = "seconds")]
    drop: bool,
}

/// The fields that these commands and `stats` print.
pub fn to_json(policy: &Policy) -> Value {
    json!({
        "default_ttl": policy.default_time_to_live().map(i64::from),
        "change_feed_retention": policy.change_feed_retention().map(|time| time.as_secs()),
    })
}

fn change(
    shared: &Shared,
    db: &Path,
    text: &str,
    work: impl FnOnce(&Collection) -> chainleaf_docstore::Result<()>,
) -> Result<()> {
    let store = shared.open(db, Access::Write)?;
    let collection = shared.existing_collection(&store)?;
    work(&collection)?;
    let json = to_json(&collection.policy()?);
    drop(collection);
    store.close()?;
    Ok(output::outcome(shared, json, text)?)
}

impl SetChangeFeed {
    pub fn run(self, shared: &Shared) -> Result<()> {
        match self.drop {
            true => change(
                shared,
                &self.db,
                "The change feed is off.",
                Collection::disable_change_feed,
            ),
            false => change(shared, &self.db, "The change feed is on.", |collection| {
                collection.enable_change_feed(self.retention.map(Duration::from_secs))
            }),
        }
    }
}

impl SetTimeToLive {
    pub fn run(self, shared: &Shared) -> Result<()> {
        let wanted = self.seconds.map(TimeToLive::try_from).transpose()?;
        let text = if self.drop {
            "Expiry is off."
        } else {
            "Expiry is on."
        };
        change(shared, &self.db, text, |collection| {
            collection.set_default_ttl(wanted)
        })
    }
}
