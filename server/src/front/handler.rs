//! Takes one request from its headers to its response: authenticate, route, admit, run, record.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Instant, SystemTime};

use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::{Request as HttpRequest, State};
use axum::response::Response;
use axum::routing::{get, post};
use http::{Method, StatusCode};
use serde_json::json;

use super::admission::{Admission, discard};
use super::backend::Backend;
use super::metrics::Metrics;
use crate::protocol::failure::{Failure, Result};
use crate::protocol::headers::Headers;
use crate::protocol::key::{Access, Keys, random};
use crate::protocol::reply::Reply;
use crate::protocol::route::{Path, Route};
use crate::replication::command::Command;
use crate::replication::{PEER_PATH, ailment};
use crate::service::{Occasion, Request};

pub struct Handler {
    pub backend: Backend,
    pub metrics: Metrics,
    admission: Admission,
    keys: Keys,
    is_secure: bool,
    has_public_metrics: bool,
    /// Whether the last write that reached the store failed there.
    is_failing: AtomicBool,
}

/// The id by which a client and the log refer to a request. Only a UUID is taken from the client.
fn activity_id(headers: &Headers) -> String {
    let is_uuid = |id: &&str| {
        id.len() == 36
            && id
                .bytes()
                .all(|byte| byte.is_ascii_hexdigit() || byte == b'-')
    };
    let given = headers
        .text("x-ms-activity-id")
        .ok()
        .flatten()
        .filter(is_uuid);
    given.map(str::to_owned).unwrap_or_else(|| {
        let mut id = format!("{:032x}", u128::from_le_bytes(random()));
        [20, 16, 12, 8]
            .into_iter()
            .for_each(|at| id.insert(at, '-'));
        id
    })
}

impl Handler {
    pub fn new(backend: Backend, keys: Keys, is_secure: bool, has_public_metrics: bool) -> Self {
        Self {
            backend,
            metrics: Metrics::new(),
            admission: Admission::new(),
            keys,
            is_secure,
            has_public_metrics,
            is_failing: AtomicBool::new(false),
        }
    }

    /// The protocol's routes depend on headers too, so [`Route`] tells them apart.
    pub fn router(self: &Arc<Self>) -> Router {
        let mut routes = Router::new().route("/health", get(Self::health));
        if self.backend.node().is_some() {
            routes = routes.route(PEER_PATH, post(Self::handle_peer));
        }
        routes.fallback(Self::handle).with_state(self.clone())
    }

    async fn health(State(handler): State<Arc<Self>>) -> Response {
        let of_writes = handler
            .is_failing
            .load(Relaxed)
            .then_some("writes are failing");
        let (status, word) = match handler
            .backend
            .status()
            .as_ref()
            .and_then(ailment)
            .or(of_writes)
        {
            None => (StatusCode::OK, "ok"),
            Some(ailment) => (StatusCode::SERVICE_UNAVAILABLE, ailment),
        };
        handler.respond(Reply::json(status, &json!({"status": word})))
    }

    /// Other nodes' messages skip admission, since a busy server must still take part in its set.
    async fn handle_peer(State(handler): State<Arc<Self>>, request: HttpRequest) -> Response {
        let (head, mut body) = request.into_parts();
        let node = handler.backend.node().expect("only a node has the route");
        let answer = node.answer_peer(&Headers(head.headers), &mut body).await;
        discard(body).await;
        handler.respond(answer.unwrap_or_else(Failure::into_reply))
    }

    async fn handle(State(handler): State<Arc<Self>>, request: HttpRequest) -> Response {
        let began = Instant::now();
        let (head, mut body) = request.into_parts();
        let headers = Headers(head.headers);
        let activity = activity_id(&headers);
        let mut operation = "unknown";
        let outcome = async {
            let (route, access) =
                handler.authorize(&head.method, head.uri.path(), &headers, &mut operation)?;
            match handler.backend.node() {
                Some(node) if !route.describe().1 => {
                    let request = handler.admission.receive(&mut body).await?;
                    let command = Command::new(
                        &head.method,
                        head.uri.path(),
                        &headers,
                        request.body.as_ref(),
                    );
                    node.write(&route, &command).await
                }
                _ => handler.run(route, access, headers, &mut body).await,
            }
        };
        let reply = outcome.await.unwrap_or_else(|failure| {
            // Only the server's own failures are logged, since any other message can quote the request.
            if failure.status.is_server_error() {
                tracing::error!(
                    operation,
                    activity,
                    cause = failure.message,
                    "a request failed"
                );
            }
            failure.into_reply()
        });
        discard(body).await;
        let (status, request_units, time) =
            (reply.status.as_u16(), reply.request_units, began.elapsed());
        handler
            .metrics
            .count(operation, status, request_units, time);
        let ms = time.as_micros() as f64 / 1000.0;
        tracing::debug!(operation, activity, status, ms, request_units, "request");
        handler.respond(
            (reply.header("x-ms-activity-id", activity))
                .header("x-ms-request-charge", format_args!("{request_units:.2}"))
                .header("x-ms-request-duration-ms", ms),
        )
    }

    /// It sets `operation` as soon as that is known. A request that is not signed learns nothing else.
    fn authorize(
        &self,
        method: &Method,
        path: &str,
        headers: &Headers,
        operation: &mut &'static str,
    ) -> Result<(Route, Access)> {
        let path = Path::parse(path)?;
        let route = Route::of(method, &path, headers);
        let (name, only_reads) = route.as_ref().map_or((*operation, true), Route::describe);
        *operation = name;
        let access = match route {
            Ok(Route::Metrics) if self.has_public_metrics => Access::Read,
            _ => self
                .keys
                .authenticate(method, &path, headers, SystemTime::now())?,
        };
        match access == Access::Write || only_reads {
            true => Ok((route?, access)),
            false => Err(Failure::new(
                StatusCode::FORBIDDEN,
                "a read-only key cannot write",
            )),
        }
    }

    async fn run(
        self: &Arc<Self>,
        route: Route,
        access: Access,
        headers: Headers,
        body: &mut Body,
    ) -> Result<Reply> {
        // Metrics matter most when the server is too busy to admit anything.
        if route == Route::Metrics {
            let (count, status) = (self.admission.request_count(), self.backend.status());
            let report = |service: &_| self.metrics.report(service, count, status);
            // This reads the tree's inner pages, so the runtime moves its other tasks off this thread.
            return tokio::task::block_in_place(|| self.backend.answer(report));
        }
        let received = self.admission.receive(body).await?;
        if let Some(node) = self.backend.node() {
            node.prepare_read(&route, &headers).await?;
        }
        let admitted = self.admission.admit(received).await?;
        let handler = self.clone();
        // The work holds its permits to its end, even if the client has gone.
        let work = move || {
            let request = Request {
                headers: &headers,
                body: admitted.request.body.as_ref(),
                // On a replica only the log may write, even to turn a feed on.
                access: handler.backend.node().map_or(access, |_| Access::Read),
                occasion: Occasion::Direct,
                is_secure: handler.is_secure,
            };
            let (_, only_reads) = route.describe();
            let outcome = handler
                .backend
                .answer(|service| service.answer(route, &request));
            let status = outcome
                .as_ref()
                .map_or_else(|failure| failure.status, |reply| reply.status);
            if !only_reads && !status.is_client_error() && status != StatusCode::SERVICE_UNAVAILABLE
            {
                handler.is_failing.store(status.is_server_error(), Relaxed);
            }
            drop(admitted);
            outcome
        };
        let panicked = |_| Failure::new(StatusCode::INTERNAL_SERVER_ERROR, "the server has a bug");
        tokio::task::spawn_blocking(work).await.map_err(panicked)?
    }

    fn respond(&self, reply: Reply) -> Response {
        let mut response = Response::new(Bytes::from_owner(self.admission.hold(reply.body)).into());
        (*response.status_mut(), *response.headers_mut()) = (reply.status, reply.headers);
        response
    }
}
