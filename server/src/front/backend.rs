//! What is served: a store of the server's own, or one node of a replica set.

use chainleaf_replica::Status;
use tokio::runtime::Runtime;

use crate::protocol::failure::{Failure, Result};
use crate::protocol::reply::Reply;
use crate::replication::{Node, with_session};
use crate::service::Service;
use crate::{Error, Source};

pub enum Backend {
    Single(Box<Service>),
    Replicated(Node),
}

impl Backend {
    /// A node comes with Raft's runtime, which must outlive it.
    pub fn open(source: Source) -> std::result::Result<(Self, Option<Runtime>), Error> {
        Ok(match source {
            Source::Store {
                store,
                enforces_throughput,
            } => (
                Self::Single(Box::new(Service::new(store, enforces_throughput))),
                None,
            ),
            Source::Replica {
                folder,
                settings,
                peers,
            } => {
                let started = Node::start(folder, settings, peers);
                let (node, runtime) = started.map_err(|cause| Error::Replica(cause.to_string()))?;
                (Self::Replicated(node), Some(runtime))
            }
        })
    }

    pub fn node(&self) -> Option<&Node> {
        match self {
            Self::Single(_) => None,
            Self::Replicated(node) => Some(node),
        }
    }

    pub fn status(&self) -> Option<Status> {
        Some(self.node()?.replica.status())
    }

    /// Why the server must stop, if it must.
    pub fn failure(&self) -> Option<String> {
        self.node()?.replica.failure()
    }

    /// Answers from this process's own store. It blocks.
    pub fn answer(&self, answer: impl FnOnce(&Service) -> Result<Reply>) -> Result<Reply> {
        match self {
            Self::Single(service) => answer(service),
            Self::Replicated(node) => {
                let (reply, index) = node.replica.read(answer)?;
                match reply {
                    Err(failure) if failure.status.is_server_error() => Err(failure),
                    reply => Ok(with_session(
                        reply.unwrap_or_else(Failure::into_reply),
                        index,
                    )),
                }
            }
        }
    }

    pub fn expire_cursors(&self) {
        match self {
            Self::Single(service) => service.expire_cursors(),
            Self::Replicated(node) => node.replica.try_read(Service::expire_cursors),
        }
    }

    /// No request may be running.
    pub fn close(self, raft: Option<Runtime>) -> std::result::Result<(), Error> {
        match (self, raft) {
            (Self::Replicated(node), Some(raft)) => {
                let failure = node.replica.failure();
                let closed = raft.block_on(node.replica.shut_down());
                let cause = failure.or(closed.err().map(|cause| cause.to_string()));
                cause.map_or(Ok(()), |cause| Err(Error::Replica(cause)))
            }
            (Self::Replicated(_), None) => unreachable!("a node has a runtime"),
            (Self::Single(service), _) => {
                service.release();
                let store = service.store().clone();
                drop(service);
                Ok(store.close()?)
            }
        }
    }
}
