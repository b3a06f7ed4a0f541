//! `chainleaf replicas`, and the flags that make `chainleaf serve` a node of a replica set.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use chainleaf_server::replica::{Folder, MemberStatus, Settings};
use chainleaf_server::{Key, Peers, Source};
use serde_json::json;

use super::serve::given_key;
use crate::arguments::{Shared, memory};
use crate::output;
use crate::session::{Access, memory_for_writing};

const LOG_BYTES_DEFAULT: u64 = 64 << 20;
const NO_KEY: &str =
    "the nodes of a replica set share a key; pass --key-file, or set CHAINLEAF_KEY";

fn parse_url(text: &str) -> Result<String, String> {
    let url = text.strip_suffix('/').unwrap_or(text);
    Peers::parse_url(url).map(|_| url.to_owned())
}

fn parse_peer(text: &str) -> Result<(u64, String), String> {
    let (id, url) = text
        .trim()
        .split_once('=')
        .ok_or("a peer is ID=URL, as in 1=http://10.0.0.1:8081")?;
    let id = id
        .parse()
        .map_err(|_| format!("{id:?} is not a whole number"))?;
    Ok((id, parse_url(url)?))
}

fn reach<'a>(
    key: Key,
    authorities: Option<&Path>,
    mut urls: impl Iterator<Item = &'a String>,
) -> Result<Peers> {
    if let Some(url) = urls.find(|url| url.starts_with("https:") && authorities.is_none()) {
        bail!("to reach {url}, pass --peer-ca with the certificate that has signed its own");
    }
    Ok(Peers::new(key, authorities)?)
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Options of a replica set")]
pub struct NodeFlags {
    /// Be this node of a replica set
    #[arg(
        long,
        value_name = "ID",
        requires = "peers",
        conflicts_with = "enforce_throughput"
    )]
    pub node: Option<u64>,
    /// The id and the URL of each node, including this one
    #[arg(long, value_name = "ID=URL,...", value_delimiter = ',', value_parser = parse_peer, requires = "node")]
    peers: Vec<(u64, String)>,
    /// The certificates, in PEM, that the nodes' own are signed by
    #[arg(long, value_name = "FILE", requires = "node")]
    peer_ca: Option<PathBuf>,
    /// How much of the log to keep for nodes that fall behind [default: 64MiB]
    #[arg(long, value_name = "SIZE", value_parser = memory, requires = "node")]
    raft_log: Option<u64>,
}

impl NodeFlags {
    fn settings(&self, id: u64) -> Result<Settings> {
        let mut peers = BTreeMap::new();
        for (id, url) in &self.peers {
            ensure!(
                !peers.values().any(|other| other == url),
                "--peers has {url} twice"
            );
            ensure!(
                peers.insert(*id, url.clone()).is_none(),
                "--peers has node {id} twice"
            );
        }
        ensure!(
            peers.contains_key(&id),
            "--peers must include node {id} itself"
        );
        Ok(Settings {
            id,
            peers,
            log_bytes: self.raft_log.unwrap_or(LOG_BYTES_DEFAULT),
        })
    }

    /// The address of node `id`, if its URL is on the loopback interface.
    pub fn own_address(&self, id: u64) -> Result<SocketAddr> {
        let url = &self.settings(id)?.peers[&id];
        match Peers::parse_url(url).map_err(|cause| anyhow!(cause))? {
            (host, port, _) if host == "127.0.0.1" || host == "localhost" => {
                Ok((Ipv4Addr::LOCALHOST, port).into())
            }
            (_, port, _) => {
                bail!("to be reached at {url}, pass --listen, as in --listen 0.0.0.0:{port}")
            }
        }
    }

    pub fn source(&self, id: u64, db: &Path, key: Option<Key>, shared: &Shared) -> Result<Source> {
        let settings = self.settings(id)?;
        let peers = reach(
            key.context(NO_KEY)?,
            self.peer_ca.as_deref(),
            settings.peers.values(),
        )?;
        let (options, memory_bytes) = (
            shared.options(Access::Create),
            memory_for_writing(shared.memory),
        );
        Ok(Source::Replica {
            folder: Folder::open(db, options, memory_bytes, shared.linker())?,
            settings,
            peers,
        })
    }
}

/// Show the leader of a replica set and each node's lag, or remove a node
///
/// To add a node, start it with an empty folder and an id that the set has never had.
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  chainleaf replicas http://127.0.0.1:8081 --key-file set.key")]
pub struct Replicas {
    /// The URL of any node
    #[arg(value_parser = parse_url)]
    url: String,
    /// Remove this node from the set, for good
    #[arg(long, value_name = "ID")]
    remove: Option<u64>,
    /// A file that has the set's key, in base64 [default: the variable CHAINLEAF_KEY]
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// The certificates, in PEM, that the nodes' own are signed by
    #[arg(long, value_name = "FILE")]
    peer_ca: Option<PathBuf>,
}

impl Replicas {
    pub fn run(self, shared: &Shared) -> Result<()> {
        if let Some(flag) = shared.flag_for_a_store() {
            anyhow::bail!("{flag} would have no effect, since this command opens no store");
        }
        let key = given_key(self.key_file.as_deref(), "CHAINLEAF_KEY")?.context(NO_KEY)?;
        let peers = reach(key, self.peer_ca.as_deref(), [&self.url].into_iter())?;
        let status = peers.manage(&self.url, self.remove)?;
        let mut table = vec![
            ["node", "url", "role", "lag", "reachable"]
                .map(str::to_owned)
                .to_vec(),
        ];
        for MemberStatus {
            id,
            url,
            is_voter,
            lag,
            is_reachable,
        } in status.members
        {
            let role = match (status.leader == Some(id), is_voter) {
                (true, _) => "leader",
                (false, true) => "follower",
                (false, false) => "learner",
            };
            if shared.json {
                output::line(
                    json!({"node": id, "url": url, "role": role, "lag": lag, "reachable": is_reachable}),
                )?;
            }
            let reachable = is_reachable.map_or("?", |is_so| if is_so { "yes" } else { "no" });
            let lag = lag.map_or("?".to_owned(), output::count);
            table.push(vec![
                id.to_string(),
                url,
                role.to_owned(),
                lag,
                reachable.to_owned(),
            ]);
        }
        if !shared.json {
            output::table(&table)?;
        }
        ensure!(status.leader.is_some(), "{} knows of no leader", self.url);
        Ok(())
    }
}
