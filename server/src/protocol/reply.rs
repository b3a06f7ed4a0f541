//! A response, before it is HTTP.

use std::fmt::Display;

use http::{HeaderMap, HeaderValue, StatusCode};
use serde_json::Value;

#[derive(Debug)]
#[must_use]
pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    pub request_units: f64,
}

impl Reply {
    pub fn empty(status: StatusCode) -> Self {
        Self {
            status,
            headers: HeaderMap::new(),
            body: Vec::new(),
            request_units: 0.0,
        }
    }

    pub fn text(status: StatusCode, content_type: &str, body: Vec<u8>) -> Self {
        Self {
            body,
            ..Self::empty(status).header("content-type", content_type)
        }
    }

    pub fn json(status: StatusCode, body: &Value) -> Self {
        Self::text(status, "application/json", body.to_string().into_bytes())
    }

    /// A resource, with its `_etag` as a header too.
    pub fn resource(status: StatusCode, body: &Value) -> Self {
        Self::json(status, body).header_if("etag", body["_etag"].as_str())
    }

    /// The server makes every value, and none has a character that a header cannot.
    pub fn header(mut self, name: &'static str, value: impl Display) -> Self {
        let value = HeaderValue::try_from(value.to_string());
        self.headers
            .extend(value.map(|value| (http::HeaderName::from_static(name), value)));
        self
    }

    pub fn header_if(self, name: &'static str, value: Option<impl Display>) -> Self {
        match value {
            Some(value) => self.header(name, value),
            None => self,
        }
    }

    pub fn charged(self, request_units: f64) -> Self {
        Self {
            request_units,
            ..self
        }
    }
}

/// A page of a list. Rows become text as they are added, so that only a few are parsed at a time.
pub struct Page {
    body: Vec<u8>,
    count: usize,
}

impl Page {
    /// `name` is the property that has the rows, and `rid` identifies their parent.
    pub fn new(rid: &str, name: &str) -> Self {
        Self {
            body: format!(r#"{{"_rid":"{rid}","{name}":["#).into_bytes(),
            count: 0,
        }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn bytes(&self) -> usize {
        self.body.len()
    }

    pub fn push(&mut self, row: &Value) {
        if self.count > 0 {
            self.body.push(b',');
        }
        serde_json::to_writer(&mut self.body, row).expect("a vector takes any write");
        self.count += 1;
    }

    pub fn finish(mut self, continuation: Option<String>) -> Reply {
        self.body
            .extend(format!(r#"],"_count":{}}}"#, self.count).bytes());
        Reply::text(StatusCode::OK, "application/json", self.body)
            .header("x-ms-item-count", self.count)
            .header_if("x-ms-continuation", continuation)
    }
}
