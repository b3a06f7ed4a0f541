//! Sends requests to other nodes, for openraft and for operators.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendResult, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::{RaftNetworkFactory, RaftNetworkV2};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, timeout};

use crate::message::{self, Envelope, Rejection, Request, Status};
use crate::snapshot::{Files, Snapshot, transfer};
use crate::types::{Executor, Member, Types, Vote};
use crate::{Error, Result};

/// For a request that the other node answers after at most one sync.
pub const CALL_TIME: Duration = Duration::from_secs(3);
/// For a request that waits for the log.
pub const COMMIT_TIME: Duration = Duration::from_secs(60);

/// A message on its way, and then its answer.
pub type Sending<'a> = Pin<Box<dyn Future<Output = Result<Vec<u8>>> + Send + 'a>>;

/// Carries messages to other nodes, and authenticates both ends.
pub trait Transport: Send + Sync + 'static {
    /// Passes `message` to [`Replica::answer`](crate::Replica::answer) on the node at `url`, at most once. It may
    /// fail with [`Error::Unavailable`] or [`Error::Refused`] only if the message certainly did not get there.
    fn send<'a>(&'a self, url: &'a str, message: Vec<u8>) -> Sending<'a>;
}

pub async fn call<T: DeserializeOwned>(
    transport: &dyn Transport,
    url: &str,
    envelope: &Envelope,
    time: Duration,
) -> Result<T> {
    match timeout(time, transport.send(url, message::encode(envelope))).await {
        Ok(answer) => message::decode(&answer?)?,
        Err(_) => Err(Error::Unknown(format!("{url} did not answer in time"))),
    }
}

/// A request for whichever node has the address.
pub fn to_anyone(request: Request) -> Envelope {
    Envelope {
        recipient: None,
        request,
    }
}

/// The leader's view of the set that the node at `url` is in. Without a leader, it is that node's own view.
///
/// # Errors
///
/// It fails if the node at `url` does not answer.
pub async fn status_of(transport: &dyn Transport, url: &str) -> Result<Status> {
    let request = to_anyone(Request::Status);
    let own: Status = call(transport, url, &request, CALL_TIME).await?;
    match leader_url(&own).filter(|_| own.leader != Some(own.id)) {
        Some(url) => Ok(call(transport, url, &request, CALL_TIME)
            .await
            .unwrap_or(own)),
        None => Ok(own),
    }
}

fn leader_url(status: &Status) -> Option<&str> {
    let leader = status
        .members
        .iter()
        .find(|member| Some(member.id) == status.leader);
    leader.map(|leader| leader.url.as_str())
}

pub async fn call_leader_of(transport: &dyn Transport, url: &str, request: Request) -> Result<()> {
    let status = call(transport, url, &to_anyone(Request::Status), CALL_TIME).await?;
    match leader_url(&status) {
        Some(url) => call(transport, url, &to_anyone(request), COMMIT_TIME).await,
        None => Err(Error::Unavailable(format!("{url} knows of no leader"))),
    }
}

/// Removes the member `id` from the set that the node at `url` is in.
///
/// # Errors
///
/// It fails if the set has no leader or no such member, or if that member is the last.
pub async fn remove_member(transport: &dyn Transport, url: &str, id: u64) -> Result<()> {
    call_leader_of(transport, url, Request::Remove(id)).await
}

#[derive(Clone)]
pub struct Network {
    pub transport: Arc<dyn Transport>,
    pub executor: Executor,
    /// A node that is getting a snapshot needs the entries that follow it, so none is purged before this.
    pub purge_after: Arc<Mutex<Instant>>,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Peer;

    async fn new_client(&mut self, _: u64, member: &Member) -> Peer {
        Peer {
            network: self.clone(),
            member: member.clone(),
        }
    }
}

pub struct Peer {
    network: Network,
    member: Member,
}

type Answer<T> = std::result::Result<T, RPCError<Types>>;

impl Peer {
    async fn call<T: DeserializeOwned>(&self, request: Request, time: Duration) -> Result<T> {
        let envelope = Envelope {
            recipient: Some(self.member.incarnation),
            request,
        };
        call(&*self.network.transport, &self.member.url, &envelope, time).await
    }

    /// Every failure makes openraft wait before it tries again.
    async fn call_raft<T: DeserializeOwned>(&self, request: Request) -> Answer<T> {
        let answer = self.call(request, CALL_TIME).await;
        answer.map_err(|error| Unreachable::new(&error).into())
    }

    async fn call_in_transfer<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        let answer = self.call(request, 3 * CALL_TIME).await?;
        *self.network.purge_after.lock() = Instant::now() + COMMIT_TIME;
        Ok(answer)
    }

    async fn send_snapshot(
        &self,
        vote: Vote,
        snapshot: Snapshot,
    ) -> Result<SnapshotResponse<Types>> {
        let unreadable = |error| Error::Unavailable(format!("cannot read the snapshot: {error}"));
        let Files::Frozen(frozen) = snapshot.snapshot else {
            return Err(Error::Unavailable("the snapshot has no files".to_owned()));
        };
        let sizes = transfer::sizes(&*frozen).map_err(unreadable)?;
        let bytes: u64 = sizes.iter().map(|(_, size)| size).sum();
        let transfer = fastrand::u64(..);
        for (number, place) in transfer::plan(&sizes).into_iter().enumerate() {
            let frozen = frozen.clone();
            let read = self
                .network
                .executor
                .run(move || transfer::read(&*frozen, place));
            let request = Request::Chunk {
                transfer,
                is_first: number == 0,
                chunk: read.await.map_err(unreadable)?,
            };
            self.call_in_transfer::<()>(request).await?;
        }
        // Verifying reads every page, so it takes as long as the node's disk needs.
        let installed = loop {
            let request = Request::Install {
                transfer,
                sizes: sizes.clone(),
                vote,
                meta: snapshot.meta.clone(),
            };
            if let Some(outcome) = self.call_in_transfer(request).await.transpose() {
                break outcome;
            }
        };
        let url = &self.member.url;
        match &installed {
            Ok(_) => tracing::info!(url, bytes, "sent a snapshot"),
            Err(error) => tracing::warn!(url, %error, "a snapshot was not installed"),
        }
        installed
    }
}

impl RaftNetworkV2<Types> for Peer {
    type SnapshotData = Files;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Answer<AppendResult<Types>> {
        let answer: std::result::Result<_, Rejection> =
            self.call_raft(Request::AppendEntries(request)).await?;
        Ok(answer.map_err(Into::into))
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Answer<VoteResponse<Types>> {
        self.call_raft(Request::Vote(request)).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Answer<VoteResponse<Types>> {
        self.call_raft(Request::PreVote(request)).await
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Answer<TransferLeaderResponse<Types>> {
        self.call_raft(Request::TransferLeader(request)).await
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> std::result::Result<SnapshotResponse<Types>, StreamingError<Types>> {
        tokio::select! {
            biased;
            closed = cancel => Err(closed.into()),
            sent = self.send_snapshot(vote, snapshot) => sent.map_err(|error| Unreachable::new(&error).into()),
        }
    }
}
