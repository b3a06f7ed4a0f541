//! Why a request is refused, and how the client is told.

use std::fmt::Display;
use std::time::Duration;

use chainleaf_docstore::{Error, ErrorKind, InvalidDocument};
use http::StatusCode;
use serde_json::json;

use super::reply::Reply;

pub type Result<T> = std::result::Result<T, Failure>;

#[derive(Clone, Debug)]
pub struct Failure {
    pub status: StatusCode,
    pub message: String,
    /// Cosmos DB's finer code, by which a client decides to retry.
    pub substatus: Option<u32>,
    pub retry_after: Option<Duration>,
}

/// The start of `text`, in quotes.
pub fn quoted(text: &str) -> String {
    format!("{:?}", String::from_iter(text.chars().take(80)))
}

impl Failure {
    pub fn new(status: StatusCode, message: impl Display) -> Self {
        Self {
            status,
            message: message.to_string(),
            substatus: None,
            retry_after: None,
        }
    }

    pub fn invalid(message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn unsupported(feature: impl Display) -> Self {
        Self::invalid(format_args!("Chainleaf does not support {feature}"))
    }

    pub fn missing(kind: &str, id: &str) -> Self {
        Self::new(
            StatusCode::NOT_FOUND,
            format_args!("there is no {kind} {}", quoted(id)),
        )
    }

    /// The substatus says that the owner of an item is missing, and not the item.
    pub fn missing_container(id: &str) -> Self {
        Self::missing("container", id).with_substatus(1003)
    }

    pub fn unreadable(kind: &str, id: &str, cause: impl Display) -> Self {
        let message = format!(
            "the record of the {kind} {} cannot be read: {cause}",
            quoted(id)
        );
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, message)
    }

    pub fn exists(kind: &str, id: &str) -> Self {
        Self::new(
            StatusCode::CONFLICT,
            format_args!("the {kind} {} already exists", quoted(id)),
        )
    }

    pub fn stale() -> Self {
        Self::new(
            StatusCode::PRECONDITION_FAILED,
            "the ETag's condition does not hold",
        )
    }

    /// Nothing was done. Clients retry this status by themselves.
    pub fn busy(message: impl Display, retry_after: Duration) -> Self {
        Self {
            retry_after: Some(retry_after),
            ..Self::new(StatusCode::TOO_MANY_REQUESTS, message)
        }
    }

    pub fn with_substatus(self, substatus: u32) -> Self {
        Self {
            substatus: Some(substatus),
            ..self
        }
    }

    pub fn retry_after_ms(&self) -> Option<u64> {
        self.retry_after
            .map(|time| time.as_micros().div_ceil(1000) as u64)
    }

    pub fn into_reply(self) -> Reply {
        let code = match self.status {
            StatusCode::PAYLOAD_TOO_LARGE => "RequestEntityTooLarge".to_owned(),
            status => status
                .canonical_reason()
                .unwrap_or_default()
                .replace(' ', ""),
        };
        Reply::json(self.status, &json!({"code": code, "message": self.message}))
            .header_if("x-ms-substatus", self.substatus)
            .header_if("x-ms-retry-after-ms", self.retry_after_ms())
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let status = match (&error, error.kind()) {
            (Error::Throttled { retry_after, .. }, _) => return Self::busy(&error, *retry_after),
            (
                Error::InvalidDocument {
                    cause: InvalidDocument::TooLarge,
                    ..
                },
                _,
            ) => StatusCode::PAYLOAD_TOO_LARGE,
            (Error::NoSuchCollection(_), _) => StatusCode::NOT_FOUND,
            (Error::Unmatched(_), _) => StatusCode::PRECONDITION_FAILED,
            (Error::IndexExists(_), _) | (_, ErrorKind::Invalid | ErrorKind::NotFound) => {
                StatusCode::BAD_REQUEST
            }
            (_, ErrorKind::Conflict) => StatusCode::CONFLICT,
            (_, ErrorKind::ReadOnly) => StatusCode::FORBIDDEN,
            (_, ErrorKind::Busy) => StatusCode::SERVICE_UNAVAILABLE,
            _ if error.is_disk_full() && !error.was_applied() => StatusCode::INSUFFICIENT_STORAGE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, error)
    }
}
