//! Every limit of the server. `docs/server.md` states them.

use std::time::Duration;

pub const CONNECTIONS: usize = 1024;
/// Requests that have been admitted and not answered. Most of them wait for a worker.
pub const REQUESTS: usize = 512;
/// The request line and the headers together.
pub const HEAD_BYTES: usize = 32 << 10;
/// A document of 2 MiB, as in Cosmos DB, and room for a batch's or a query's own text.
pub const BODY_BYTES: usize = (2 << 20) + (64 << 10);
/// The bodies of requests and of unsent responses. Past this, new requests are refused.
pub const BUFFERED_BYTES: usize = 64 << 20;
/// The bodies that workers are handling. Parsed JSON can be 36 times as large as its text.
pub const PARSED_BYTES: usize = BODY_BYTES + (1 << 20);
/// A page of rows ends at this size, as text or in memory.
pub const PAGE_BYTES: usize = 4 << 20;
/// Queries that are kept open between their pages.
pub const CURSORS: usize = 16;

/// A message from another node of a replica set, and the answer to one.
pub const PEER_MESSAGE_BYTES: usize = 16 << 20;
pub const PEER_ANSWER_BYTES: usize = 256 << 20;

/// For the next request's headers.
pub const IDLE_TIME: Duration = Duration::from_secs(120);
/// For each of these: a body to arrive, a request to get a worker, and a client to take more of a response.
pub const WAIT_TIME: Duration = Duration::from_secs(30);
/// A page of a query or of a feed ends after this time, even if it has no rows.
pub const PAGE_TIME: Duration = Duration::from_secs(20);
pub const CURSOR_TIME: Duration = Duration::from_secs(60);

/// Writers share syncs and readers wait for the disk, so it pays to have more workers than cores.
pub fn workers() -> usize {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    (4 * cores).clamp(16, 256)
}
