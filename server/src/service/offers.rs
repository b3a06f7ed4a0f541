//! Throughput. Each container has an *offer*, and so has a database that was created with a throughput.

use serde_json::{Value, json};

use super::catalog::Catalog;
use super::check_etags;
use super::container::{Container, Record, fingerprint};
use crate::protocol::failure::{Failure, Result};
use crate::protocol::headers::Headers;

/// What a container reports if no client has set its throughput. It is never enforced.
const UNITS_REPORTED: u64 = 400;

/// The request units a second that an offer's `content` allows.
pub fn units_of(content: &Value) -> Result<u64> {
    super::definition::check_depth(content)?;
    let units = match &content["offerAutopilotSettings"] {
        Value::Null => &content["offerThroughput"],
        settings => &settings["maxThroughput"],
    };
    let units = units
        .as_u64()
        .filter(|&units| units > 0 && content.to_string().len() < 4096);
    units.ok_or_else(|| Failure::invalid("a throughput must be a positive whole number"))
}

/// The offer of a database or a container, whose `_rid` it has too.
fn offer_of(owner: &Value, content: Value) -> Value {
    let rid = owner["_rid"].as_str().unwrap_or_default();
    json!({
        "id": rid,
        "_rid": rid,
        "_self": format!("offers/{rid}/"),
        "_etag": format!("\"{:x}\"", fingerprint(&[content.to_string().as_bytes()])),
        "_ts": owner["_ts"],
        "resource": owner["_self"],
        "offerResourceId": rid,
        "offerType": "Invalid",
        "offerVersion": "V2",
        "content": content,
    })
}

impl Catalog {
    pub fn apply_throughput(&self, container: &Container) {
        if self.enforces_throughput {
            let units = container
                .record()
                .throughput
                .and_then(|content| units_of(&content).ok());
            container
                .collection
                .set_budget(units.map(|units| units as f64));
        }
    }

    pub fn admit_shared_throughput(&self, content: &Value) -> Result<()> {
        match self.enforces_throughput {
            true => Err(Failure::unsupported(
                "enforcing a database's throughput; set each container's",
            )),
            false => units_of(content).map(drop),
        }
    }

    pub fn offers(&self) -> Result<Vec<Value>> {
        let _changes = self.changes.lock();
        let mut offers = Vec::new();
        for id in self.database_ids()? {
            let database = self.database(&id)?;
            offers.extend(
                (database.throughput.clone())
                    .map(|content| offer_of(&database.resource(&id), content)),
            );
            for container in self.containers(&id)? {
                let content = container.record().throughput;
                offers.push(offer_of(
                    &container.resource(),
                    content.unwrap_or(json!({"offerThroughput": UNITS_REPORTED})),
                ));
            }
        }
        Ok(offers)
    }

    pub fn offer(&self, id: &str) -> Result<Value> {
        let found = self.offers()?.into_iter().find(|offer| offer["id"] == id);
        found.ok_or_else(|| Failure::missing("offer", id))
    }

    pub fn replace_offer(&self, id: &str, body: Value, headers: &Headers) -> Result<Value> {
        units_of(&body["content"])?;
        let throughput = Some(body["content"].clone());
        let _changes = self.changes.lock();
        let offer = self.offer(id)?;
        check_etags(headers, &offer)?;
        match Vec::from_iter(offer["resource"].as_str().unwrap_or_default().split('/'))[..] {
            [_, database, _, container, ..] => {
                let container = self.container((database, container))?;
                container.save(Record {
                    throughput,
                    ..container.record()
                })?;
                self.apply_throughput(&container);
            }
            [_, database, ..] => {
                self.admit_shared_throughput(&body["content"])?;
                let mut record = self.database(database)?;
                record.throughput = throughput;
                self.save_database(database, Some(&record))?;
            }
            _ => unreachable!("an offer's owner has a link"),
        }
        self.offer(id)
    }
}
