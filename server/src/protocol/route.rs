//! Decides what a request asks for, from its method, its path and its headers.
//!
//! The decision is made once, before the body is read. The same [`Route`] decides whether a read-only key
//! is enough and which code runs, so no request can pass for a read and then write.

use http::{Method, StatusCode};
use percent_encoding::percent_decode_str;

use super::failure::{Failure, Result, quoted};
use super::headers::Headers;

/// The decoded segments of a path.
#[derive(Debug)]
pub struct Path(Vec<String>);

/// What is done with a list of resources.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listing {
    All,
    Query,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Route {
    Account,
    Metrics,
    ListDatabases(Listing),
    CreateDatabase,
    Database(String, DatabaseRoute),
    /// The ids of the database and of the container.
    Container(String, String, ContainerRoute),
    DeleteContainer(String, String),
    ListOffers(Listing),
    ReadOffer(String),
    ReplaceOffer(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DatabaseRoute {
    Read,
    Delete,
    ListContainers(Listing),
    CreateContainer,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ContainerRoute {
    Read,
    Replace,
    Ranges,
    Conflicts,
    Plan,
    Documents(Listing),
    Feed,
    Batch,
    Create,
    Upsert,
    ReadItem(String),
    ReplaceItem(String),
    PatchItem(String),
    DeleteItem(String),
    DeletePartitionKey,
}

impl Path {
    pub fn parse(path: &str) -> Result<Self> {
        let decode = |segment: &str| {
            let decoded = percent_decode_str(segment).decode_utf8();
            Ok(decoded
                .map_err(|_| Failure::invalid("the path is not UTF-8"))?
                .into_owned())
        };
        let segments = path.split('/').filter(|segment| !segment.is_empty());
        segments.map(decode).collect::<Result<_>>().map(Self)
    }

    /// The resource type and the link that a client signs.
    pub fn signed_parts(&self) -> (&str, String) {
        match &self.0[..] {
            [] => ("", String::new()),
            [kind, id] if kind == "offers" => (kind, id.to_lowercase()),
            [parent @ .., operations, _] if parent.len() == 4 && operations == "operations" => {
                ("colls", parent.join("/"))
            }
            [.., kind, _] if self.0.len().is_multiple_of(2) => (kind, self.0.join("/")),
            [parent @ .., kind] => (kind, parent.join("/")),
        }
    }
}

fn not_allowed(method: &Method) -> Failure {
    let message = format!("this resource does not take {}", quoted(method.as_str()));
    Failure::new(StatusCode::METHOD_NOT_ALLOWED, message)
}

fn unknown(kind: &str) -> Failure {
    Failure::unsupported(match kind {
        "sprocs" => "stored procedures".to_owned(),
        "triggers" => "triggers".to_owned(),
        "udfs" => "user-defined functions".to_owned(),
        "users" => "users and permissions".to_owned(),
        "attachments" | "media" => "attachments".to_owned(),
        "clientencryptionkeys" => "client encryption keys".to_owned(),
        _ => return Failure::missing("resource of the type", kind),
    })
}

/// How a request reads a list, or `None` if it posts something to it.
fn listing(method: &Method, headers: &Headers) -> Result<Option<Listing>> {
    let content_type = headers.text("content-type")?.unwrap_or_default();
    let is_query = headers.is_set("x-ms-documentdb-isquery")?
        || content_type.starts_with("application/query+json");
    match *method {
        Method::GET => Ok(Some(Listing::All)),
        Method::POST => Ok(is_query.then_some(Listing::Query)),
        _ => Err(not_allowed(method)),
    }
}

impl Route {
    pub fn of(method: &Method, path: &Path, headers: &Headers) -> Result<Self> {
        headers.refuse_unsupported()?;
        let segments = Vec::from_iter(path.0.iter().map(String::as_str));
        // A collection's name is the two ids with a slash between them.
        if segments.iter().take(4).any(|segment| segment.contains('/')) {
            return Err(Failure::invalid(
                "the id of a database or a container has no slash",
            ));
        }
        let of_database = |id: &str, route| Self::Database(id.to_owned(), route);
        Ok(match (method, &segments[..]) {
            (&Method::GET, []) => Self::Account,
            (&Method::GET, ["metrics"]) => Self::Metrics,
            (_, ["dbs"]) => {
                listing(method, headers)?.map_or(Self::CreateDatabase, Self::ListDatabases)
            }
            (&Method::GET, ["dbs", id]) => of_database(id, DatabaseRoute::Read),
            (&Method::DELETE, ["dbs", id]) => of_database(id, DatabaseRoute::Delete),
            (_, ["dbs", id, "colls"]) => {
                let listed = listing(method, headers)?.map(DatabaseRoute::ListContainers);
                of_database(id, listed.unwrap_or(DatabaseRoute::CreateContainer))
            }
            (&Method::DELETE, &["dbs", database, "colls", id]) => {
                Self::DeleteContainer(database.to_owned(), id.to_owned())
            }
            (_, &["dbs", database, "colls", id, ref rest @ ..]) => {
                let route = ContainerRoute::of(method, rest, headers)?;
                Self::Container(database.to_owned(), id.to_owned(), route)
            }
            (_, ["offers"]) => {
                Self::ListOffers(listing(method, headers)?.ok_or_else(|| not_allowed(method))?)
            }
            (&Method::GET, &["offers", id]) => Self::ReadOffer(id.to_owned()),
            (&Method::PUT, &["offers", id]) => Self::ReplaceOffer(id.to_owned()),
            (_, [] | ["metrics"] | ["dbs" | "offers", _]) => return Err(not_allowed(method)),
            (_, ["dbs" | "offers", _, kind, ..] | [kind, ..]) => return Err(unknown(kind)),
        })
    }

    /// Its name in metrics and logs, and whether it only reads.
    pub fn describe(&self) -> (&'static str, bool) {
        match self {
            Self::Account => ("read_account", true),
            Self::Metrics => ("read_metrics", true),
            Self::ListDatabases(_) => ("list_databases", true),
            Self::CreateDatabase => ("create_database", false),
            Self::Database(_, DatabaseRoute::Read) => ("read_database", true),
            Self::Database(_, DatabaseRoute::Delete) => ("delete_database", false),
            Self::Database(_, DatabaseRoute::ListContainers(_)) => ("list_containers", true),
            Self::Database(_, DatabaseRoute::CreateContainer) => ("create_container", false),
            Self::Container(.., route) => route.describe(),
            Self::DeleteContainer(..) => ("delete_container", false),
            Self::ListOffers(_) | Self::ReadOffer(_) => ("read_offers", true),
            Self::ReplaceOffer(_) => ("replace_offer", false),
        }
    }
}

impl ContainerRoute {
    fn of(method: &Method, segments: &[&str], headers: &Headers) -> Result<Self> {
        Ok(match (method, segments) {
            (&Method::GET, []) => Self::Read,
            (&Method::PUT, []) => Self::Replace,
            (&Method::GET, ["pkranges"]) => Self::Ranges,
            (_, ["docs"]) => Self::of_documents(method, headers)?,
            (&Method::GET, &["docs", id]) => Self::ReadItem(id.to_owned()),
            (&Method::PUT, &["docs", id]) => Self::ReplaceItem(id.to_owned()),
            (&Method::PATCH, &["docs", id]) => Self::PatchItem(id.to_owned()),
            (&Method::DELETE, &["docs", id]) => Self::DeleteItem(id.to_owned()),
            (&Method::POST, ["operations", "partitionkeydelete"]) => Self::DeletePartitionKey,
            // With one writer there are never any.
            (_, ["conflicts"]) if listing(method, headers)?.is_some() => Self::Conflicts,
            (_, ["conflicts", id]) => return Err(Failure::missing("conflict", id)),
            (_, [] | ["pkranges" | "conflicts"] | ["docs", _]) => return Err(not_allowed(method)),
            (_, ["docs", _, kind, ..] | [kind, ..]) => return Err(unknown(kind)),
        })
    }

    fn of_documents(method: &Method, headers: &Headers) -> Result<Self> {
        Ok(match (listing(method, headers)?, headers.given("a-im")?) {
            (Some(Listing::All), None) => Self::Documents(Listing::All),
            (Some(Listing::All), Some(mode)) if mode.eq_ignore_ascii_case("incremental feed") => {
                Self::Feed
            }
            (Some(Listing::All), Some(_)) => {
                return Err(Failure::unsupported(
                    "the change feed's mode for all versions and deletes",
                ));
            }
            _ if headers.is_set("x-ms-cosmos-is-query-plan-request")? => Self::Plan,
            (Some(Listing::Query), _) => Self::Documents(Listing::Query),
            _ if headers.is_set("x-ms-cosmos-is-batch-request")? => Self::Batch,
            _ if headers.is_set("x-ms-documentdb-is-upsert")? => Self::Upsert,
            _ => Self::Create,
        })
    }

    fn describe(&self) -> (&'static str, bool) {
        match self {
            Self::Read => ("read_container", true),
            Self::Replace => ("replace_container", false),
            Self::Ranges => ("read_ranges", true),
            Self::Conflicts => ("list_conflicts", true),
            Self::Plan => ("plan_query", true),
            Self::Documents(_) => ("query", true),
            Self::Feed => ("read_feed", true),
            Self::Batch => ("batch", false),
            Self::Create => ("create_item", false),
            Self::Upsert => ("upsert_item", false),
            Self::ReadItem(_) => ("read_item", true),
            Self::ReplaceItem(_) => ("replace_item", false),
            Self::PatchItem(_) => ("patch_item", false),
            Self::DeleteItem(_) => ("delete_item", false),
            Self::DeletePartitionKey => ("delete_partition_key", false),
        }
    }
}
