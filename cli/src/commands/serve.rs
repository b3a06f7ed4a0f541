//! `chainleaf serve`.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use chainleaf_server::{Key, Options, Server, Source, Tls};
use serde_json::json;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

use super::replicas::NodeFlags;
use crate::arguments::Shared;
use crate::session::Access;
use crate::{interrupt, output};

/// The file in the store's directory that has the key, if the server made it.
const KEY_FILE: &str = "server.key";
const PORT_DEFAULT: u16 = 8081;

/// Serve a store over HTTP, to the clients of Azure Cosmos DB
///
/// Every request must be signed with a key. With neither --key-file nor CHAINLEAF_KEY, the server makes a key, and
/// keeps it in the file server.key in the store's directory. Ctrl-C finishes the requests in progress, and stops.
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  chainleaf serve books.db --listen 127.0.0.1:8081")]
pub struct Serve {
    /// The store's directory, which is created if there is none
    db: PathBuf,
    /// The IP address and the port to listen on. Port 0 is any free one [default: 127.0.0.1:8081, or a node's own port]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<SocketAddr>,
    /// A file that has the key, in base64 [default: the variable CHAINLEAF_KEY]
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// A file that has a key which may only read [default: the variable CHAINLEAF_READ_ONLY_KEY]
    #[arg(long, value_name = "FILE")]
    read_only_key_file: Option<PathBuf>,
    /// Speak HTTPS, with this chain of certificates in PEM
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Answer 429 when a container uses more request units than its throughput
    #[arg(long)]
    enforce_throughput: bool,
    /// Let anyone read /metrics, since Prometheus cannot sign requests
    #[arg(long)]
    public_metrics: bool,
    /// Log every request, and not only the server's failures
    #[arg(long)]
    log_requests: bool,
    #[command(flatten)]
    replica: NodeFlags,
}

fn read_key(file: &Path) -> Result<Key> {
    let text = std::fs::read_to_string(file).map_err(anyhow::Error::from);
    let key = text.and_then(|text| text.parse().map_err(|cause: &str| anyhow!(cause)));
    key.with_context(|| format!("cannot use the key in {}", file.display()))
}

pub fn given_key(file: Option<&Path>, variable: &str) -> Result<Option<Key>> {
    match (file, std::env::var_os(variable)) {
        (Some(file), _) => read_key(file).map(Some),
        (None, Some(text)) => {
            let key = text.to_string_lossy().parse().map(Some);
            key.map_err(|cause| anyhow!("cannot use {variable}: {cause}"))
        }
        (None, None) => Ok(None),
    }
}

/// Writes a new key whole or not at all. A temporary file can be read only by its owner.
fn make_key_file(directory: &Path, file: &Path) -> std::io::Result<()> {
    let mut draft = tempfile::NamedTempFile::new_in(directory)?;
    draft.write_all(Key::generate().as_bytes())?;
    draft.as_file().sync_all()?;
    draft.persist_noclobber(file)?;
    #[cfg(unix)]
    std::fs::File::open(directory)?.sync_all()?;
    Ok(())
}

impl Serve {
    pub fn run(self, shared: &Shared) -> Result<()> {
        ensure!(
            shared.collection.is_none(),
            "--collection would have no effect; every collection is served"
        );
        let key = given_key(self.key_file.as_deref(), "CHAINLEAF_KEY")?;
        let read_only_key = given_key(
            self.read_only_key_file.as_deref(),
            "CHAINLEAF_READ_ONLY_KEY",
        )?;
        let files = self.tls_cert.as_deref().zip(self.tls_key.as_deref());
        let tls = files
            .map(|(certificates, key)| Tls::from_pem_files(certificates, key))
            .transpose()?;
        let listen = match (self.listen, self.replica.node) {
            (Some(address), _) => address,
            (None, Some(id)) => self.replica.own_address(id)?,
            (None, None) => (Ipv4Addr::LOCALHOST, PORT_DEFAULT).into(),
        };
        let is_exposed = tls.is_none() && !listen.ip().is_loopback();

        let source = match self.replica.node {
            Some(id) => self.replica.source(id, &self.db, key.clone(), shared)?,
            None => Source::Store {
                store: shared.open(&self.db, Access::Create)?,
                enforces_throughput: self.enforce_throughput,
            },
        };
        let own_file = key.is_none().then(|| self.db.join(KEY_FILE));
        let key = match key {
            Some(key) => key,
            None => self.own_key()?,
        };
        let options = Options {
            listen,
            key,
            read_only_key,
            tls,
            has_public_metrics: self.public_metrics,
        };
        self.start_log();
        let server = Server::bind(source, options)?;
        if is_exposed {
            output::message(
                "Warning: without --tls-cert, others on the network can read and replay requests.",
            );
        }
        interrupt::catch();
        let url = server.url();
        let where_key = (own_file.iter()).map(|file| format!(" The key is in {}.", file.display()));
        let text = format!("Serving at {url}.{}", String::from_iter(where_key));
        let key_file = own_file.as_deref().map(Path::to_string_lossy);
        output::outcome(shared, json!({"url": url, "key_file": key_file}), text)?;
        std::io::stdout().flush()?;
        Ok(server.run(interrupt::has_come)?)
    }

    /// The store is locked, so no other server is making the key.
    fn own_key(&self) -> Result<Key> {
        let file = self.db.join(KEY_FILE);
        if !file.exists() {
            make_key_file(&self.db, &file)
                .with_context(|| format!("cannot write {}", file.display()))?;
        }
        read_key(&file)
    }

    /// The log is JSON Lines on standard error.
    fn start_log(&self) {
        let level = if self.log_requests {
            LevelFilter::DEBUG
        } else {
            LevelFilter::INFO
        };
        let targets = Targets::new()
            .with_default(LevelFilter::WARN)
            .with_target("chainleaf_server", level)
            .with_target("chainleaf_replica", LevelFilter::INFO)
            // It reports every message that is lost. A failure that stops it also ends the command, with its cause.
            .with_target("openraft", LevelFilter::OFF);
        let lines = tracing_subscriber::fmt::layer()
            .json()
            .flatten_event(true)
            .with_target(false);
        let lines = lines
            .with_span_list(false)
            .with_writer(std::io::stderr)
            .log_internal_errors(false);
        tracing_subscriber::registry()
            .with(lines)
            .with(targets)
            .init();
    }
}
