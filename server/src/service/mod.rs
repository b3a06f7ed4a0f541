//! Answers requests from the store. Every call here blocks.

mod batch;
mod catalog;
mod container;
mod cursors;
mod definition;
mod feed;
mod items;
mod occasion;
mod offers;
mod query;
mod resources;
mod scope;

use chainleaf_docstore::Store;
use http::StatusCode;
use serde_json::{Value, json};

use self::catalog::Catalog;
use self::container::Container;
use self::cursors::Cursors;
pub use self::occasion::Occasion;
use crate::protocol::failure::{Failure, Result};
use crate::protocol::headers::Headers;
use crate::protocol::item::Kind;
use crate::protocol::key::Access;
use crate::protocol::query::parse_json;
use crate::protocol::reply::{Page, Reply};
use crate::protocol::route::{ContainerRoute, DatabaseRoute, Route};

/// A request that has been authenticated and admitted.
pub struct Request<'a> {
    pub headers: &'a Headers,
    pub body: &'a [u8],
    pub access: Access,
    pub is_secure: bool,
    pub occasion: Occasion<'a>,
}

pub struct Service {
    catalog: Catalog,
    cursors: Cursors,
}

/// Fails if the request's ETags rule out a change of `resource`.
fn check_etags(headers: &Headers, resource: &Value) -> Result<()> {
    let matches = |etag: &str| etag == "*" || resource["_etag"] == etag;
    match (
        headers.given("if-match")?.map(matches),
        headers.given("if-none-match")?.map(matches),
    ) {
        (Some(false), _) | (_, Some(true)) => Err(Failure::stale()),
        _ => Ok(()),
    }
}

impl Service {
    pub fn new(store: Store, enforces_throughput: bool) -> Self {
        Self {
            catalog: Catalog::new(store, enforces_throughput),
            cursors: Cursors::default(),
        }
    }

    pub fn store(&self) -> &Store {
        &self.catalog.store
    }

    pub fn cursor_count(&self) -> usize {
        self.cursors.count()
    }

    pub fn expire_cursors(&self) {
        self.cursors.expire();
    }

    /// Releases every collection, so that the store can close.
    pub fn release(&self) {
        self.cursors.remove_if(|_| true);
        self.catalog.release();
    }

    pub fn answer(&self, route: Route, request: &Request<'_>) -> Result<Reply> {
        let Request { headers, body, .. } = *request;
        let catalog = &self.catalog;
        let release = |name: &str| self.cursors.remove_if(|collection| collection == name);
        Ok(match route {
            Route::Account => resources::account(request)?,
            Route::Metrics => unreachable!("the front answers it"),
            Route::ListDatabases(listing) => {
                resources::list(listing, request, "Databases", catalog.databases()?)?
            }
            Route::CreateDatabase => {
                let created = catalog.create_database(&parse_json(body)?, request)?;
                Reply::resource(StatusCode::CREATED, &created)
            }
            Route::Database(id, DatabaseRoute::Read) => {
                Reply::resource(StatusCode::OK, &catalog.database(&id)?.resource(&id))
            }
            Route::Database(id, DatabaseRoute::Delete) => {
                catalog.delete_database(&id, headers, release)?;
                Reply::empty(StatusCode::NO_CONTENT)
            }
            Route::Database(id, DatabaseRoute::ListContainers(listing)) => {
                let all = Vec::from_iter(catalog.containers(&id)?.iter().map(|own| own.resource()));
                resources::list(listing, request, "DocumentCollections", all)?
            }
            Route::Database(id, DatabaseRoute::CreateContainer) => {
                let created = catalog.create_container(&id, parse_json(body)?, request)?;
                Reply::resource(StatusCode::CREATED, &created.resource())
            }
            Route::DeleteContainer(database, id) => {
                catalog.delete_container((&database, &id), headers, release)?;
                Reply::empty(StatusCode::NO_CONTENT)
            }
            Route::Container(database, id, ContainerRoute::Replace) => {
                let replaced =
                    catalog.replace_container((&database, &id), parse_json(body)?, request)?;
                Reply::resource(StatusCode::OK, &replaced)
            }
            Route::Container(database, id, route) => {
                let container = catalog.container((&database, &id))?;
                container.check_rid(headers)?;
                let reply = self.answer_within(&container, route, request)?;
                let version = container.last_version();
                (reply.header("x-ms-session-token", format_args!("0:-1#{version}")))
                    .header("lsn", version)
                    .header("x-ms-documentdb-partitionkeyrangeid", 0)
            }
            Route::ListOffers(listing) => {
                resources::list(listing, request, "Offers", catalog.offers()?)?
            }
            Route::ReadOffer(id) => Reply::resource(StatusCode::OK, &catalog.offer(&id)?),
            Route::ReplaceOffer(id) => Reply::resource(
                StatusCode::OK,
                &catalog.replace_offer(&id, parse_json(body)?, headers)?,
            ),
        })
    }

    fn answer_within(
        &self,
        container: &Container,
        route: ContainerRoute,
        request: &Request<'_>,
    ) -> Result<Reply> {
        match route {
            ContainerRoute::Read => resources::container(container, request.headers),
            ContainerRoute::Replace => unreachable!("it needs the catalog's lock"),
            ContainerRoute::Ranges => resources::ranges(container, request.headers),
            ContainerRoute::Conflicts => Ok(Page::new(&container.rid, "Conflicts").finish(None)),
            ContainerRoute::Plan => Ok(Reply::json(StatusCode::OK, &plan())),
            ContainerRoute::Documents(listing) => {
                query::page(container, &self.cursors, listing, request)
            }
            ContainerRoute::Feed => feed::page(container, request),
            ContainerRoute::Batch => batch::run(container, request),
            ContainerRoute::ReadItem(id) => items::read(container, &id, request.headers),
            ContainerRoute::Create => items::write(container, Kind::Create, None, request),
            ContainerRoute::Upsert => items::write(container, Kind::Upsert, None, request),
            ContainerRoute::ReplaceItem(id) => {
                items::write(container, Kind::Replace, Some(id), request)
            }
            ContainerRoute::PatchItem(id) => {
                items::write(container, Kind::Patch, Some(id), request)
            }
            ContainerRoute::DeleteItem(id) => {
                items::write(container, Kind::Delete, Some(id), request)
            }
            ContainerRoute::DeletePartitionKey => items::delete_partition_key(container, request),
        }
    }
}

/// The server runs every query whole, so the plan always leaves the client nothing to do.
fn plan() -> Value {
    json!({
        "partitionedQueryExecutionInfoVersion": 2,
        "queryInfo": {
            "distinctType": "None", "top": null, "offset": null, "limit": null,
            "orderBy": [], "orderByExpressions": [], "groupByExpressions": [], "groupByAliases": [],
            "aggregates": [], "groupByAliasToAggregateType": {}, "rewrittenQuery": "",
            "hasSelectValue": false, "hasNonStreamingOrderBy": false,
        },
        "queryRanges": [{"min": "", "max": "FF", "isMinInclusive": true, "isMaxInclusive": false}],
    })
}
