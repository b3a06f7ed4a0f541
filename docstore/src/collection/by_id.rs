//! Finds documents by their ids.

use serde_json::Value;

use crate::catalog::partition_key::{Address, entry_prefix};
use crate::query::fan_out::Route;
use crate::query::requests::{
    GetDocument, GetItems, GetVector, GetVersion, Locate, Request, Wanted,
};
use crate::{Collection, Error, Extras, Item, Result, Stats, Version};

/// The result of reading one document.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Fetched {
    /// The document, if it exists, with its vectors at the precision of their indexes.
    pub document: Option<Value>,
    /// The document's version, for use in a [`Condition`](crate::Condition).
    pub version: Option<Version>,
    /// The charge for the read.
    pub request_units: f64,
}

impl Collection {
    /// A handle whose reads, patches and deletes by id apply within one partition key. `values` has
    /// a value for each level of the key. Without such a handle, a collection whose key is not the
    /// id looks for the id in every partition.
    pub fn with_partition_key(&self, values: impl IntoIterator<Item = Value>) -> Result<Self> {
        let values: Vec<_> = values.into_iter().collect();
        let levels = self.open.key.paths().len();
        if values.len() != levels {
            let message = format!(
                "the partition key {:?} takes {levels} values, not {}",
                self.partition_key(),
                values.len()
            );
            return Err(Error::InvalidPartitioning(message));
        }
        self.open.key.address_in("", &values)?;
        Ok(Self {
            key_values: Some(values.into()),
            ..self.clone()
        })
    }

    /// The document with this id, if it exists. [`Self::fetch`] also returns its version.
    ///
    /// ```
    /// # use chainleaf_docstore::serde_json::json;
    /// # use chainleaf_docstore::{Document, Store};
    /// # let folder = tempfile::tempdir()?;
    /// # let store = Store::open(folder.path())?;
    /// # let books = store.collection_or_create("books")?;
    /// books.upsert([Document::new("emma", json!({"year": 1815}))])?;
    /// assert_eq!(books.get("emma")?, Some(json!({"year": 1815})));
    /// assert_eq!(books.get("dune")?, None);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// The same as [`Self::fetch`].
    pub fn get(&self, id: &str) -> Result<Option<Value>> {
        Ok(self.fetch(id)?.document)
    }

    /// The document with this id, its version, and what the read cost.
    ///
    /// ```
    /// # use chainleaf_docstore::serde_json::json;
    /// # use chainleaf_docstore::{Document, Store};
    /// # let folder = tempfile::tempdir()?;
    /// # let store = Store::open(folder.path())?;
    /// # let books = store.collection_or_create("books")?;
    /// let written = books.upsert([Document::new("emma", json!({"year": 1815}))])?;
    /// assert_eq!(books.fetch("emma")?.version, Some(written.version));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::AmbiguousId`] if documents under several partition keys have this id. See
    ///   [`Self::with_partition_key`].
    /// - [`Error::Throttled`] if the collection is over its budget.
    /// - [`Error::Database`], [`Error::Index`] or [`Error::Unreadable`] if the stored data cannot
    ///   be read.
    pub fn fetch(&self, id: &str) -> Result<Fetched> {
        let (found, request_units) = self.send_for_id(id, GetDocument)?;
        let (document, version) = found.map(|(body, version)| (body.0, version)).unzip();
        Ok(Fetched {
            document,
            version,
            request_units,
        })
    }

    /// The document with each of these ids, if it exists, all from one snapshot.
    ///
    /// ```
    /// # use chainleaf_docstore::serde_json::json;
    /// # use chainleaf_docstore::{Document, Store};
    /// # let folder = tempfile::tempdir()?;
    /// # let store = Store::open(folder.path())?;
    /// # let books = store.collection_or_create("books")?;
    /// books.upsert([Document::new("emma", json!({"year": 1815}))])?;
    /// assert_eq!(books.get_many(&["dune", "emma"])?, [None, Some(json!({"year": 1815}))]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// The same as [`Self::fetch`].
    pub fn get_many(&self, ids: &[impl AsRef<str>]) -> Result<Vec<Option<Value>>> {
        let extras = Extras {
            vectors: true,
            time: false,
        };
        let (items, _) = self.items(ids, extras)?;
        Ok(Vec::from_iter(
            items.into_iter().map(|item| Some(item?.body)),
        ))
    }

    /// [`Self::get_many`], with each document's stamp, and the charge for them all.
    #[doc(hidden)]
    pub fn items(
        &self,
        ids: &[impl AsRef<str>],
        extras: Extras,
    ) -> Result<(Vec<Option<Item>>, f64)> {
        let stats = &mut self.begin("get")?.stats;
        let ids = ids.iter().map(AsRef::as_ref);
        if self.knows_addresses() {
            let addresses = ids
                .map(|id| self.locate(stats, id))
                .collect::<Result<_>>()?;
            return Ok((
                self.items_at(stats, addresses, extras)?,
                stats.request_units,
            ));
        }
        let wanted = ids.clone().map(|id| Wanted::Anywhere(id.to_owned()));
        let mut responses =
            (self.fan_out(Route::All)).send_to_all(stats, &GetItems(wanted.collect(), extras))?;
        let only = |(at, id): (usize, &str)| {
            let mut found = responses.iter_mut().flat_map(|lists| lists[at].drain(..));
            match (found.next(), found.next()) {
                (item, None) => Ok(item),
                _ => Err(Error::AmbiguousId(id.to_owned())),
            }
        };
        let items = ids.enumerate().map(only).collect::<Result<_>>()?;
        Ok((items, stats.request_units))
    }

    pub(super) fn items_at(
        &self,
        stats: &mut Stats,
        addresses: Vec<Address>,
        extras: Extras,
    ) -> Result<Vec<Option<Item>>> {
        let hashes = Vec::from_iter(addresses.iter().map(|address| address.hash));
        let mut fan_out = self.fan_out(Route::Hashes(&hashes));
        let owners = Vec::from_iter(hashes.iter().map(|&hash| fan_out.position_of(hash)));
        let mut shares = Vec::from_iter((0..fan_out.count()).map(|_| GetItems(Vec::new(), extras)));
        for (address, &owner) in addresses.into_iter().zip(&owners) {
            shares[owner].0.push(Wanted::At(address));
        }
        let responses = fan_out.send(stats, &Vec::from_iter(shares.iter().enumerate()))?;
        let mut lists = Vec::from_iter(responses.into_iter().map(|(lists, _)| lists.into_iter()));
        Ok(Vec::from_iter(
            owners.into_iter().map(|owner| lists[owner].next()?.pop()),
        ))
    }

    /// The version of the document with this id. It is quicker than [`Self::fetch`].
    pub fn version(&self, id: &str) -> Result<Option<Version>> {
        Ok(self.send_for_id(id, GetVersion)?.0)
    }

    /// The vector of the document with this id at `path`, or else at the [default
    /// path](Self::set_default_vector_path) or the only indexed one.
    pub fn vector(&self, id: &str, path: Option<&str>) -> Result<Option<Vec<f32>>> {
        let path = (path.map(Into::into)).or_else(|| self.default_vector_path().map(Into::into));
        Ok(self.send_for_id(id, |address| GetVector(address, path))?.0)
    }

    fn send_for_id<T, Q: Request<Response = Option<T>>>(
        &self,
        id: &str,
        request: impl FnOnce(Address) -> Q,
    ) -> Result<(Option<T>, f64)> {
        let mut metered = self.begin("get")?;
        let address = self.locate(&mut metered.stats, id)?;
        let mut responses = self
            .fan_out(Route::Hash(address.hash))
            .send_to_all(&mut metered.stats, &request(address))?;
        Ok((responses.pop().flatten(), metered.stats.request_units))
    }

    /// Whether a document's address can be computed from its id, without a lookup.
    pub(crate) fn knows_addresses(&self) -> bool {
        self.open.key.is_id() || self.key_values.is_some()
    }

    /// The address of the document with this id. If there is no such document, it is an address
    /// that no document has.
    pub(crate) fn locate(&self, stats: &mut Stats, id: &str) -> Result<Address> {
        if self.knows_addresses() {
            return self
                .open
                .key
                .address_in(id, self.key_values.as_deref().unwrap_or_default());
        }
        only_address(id, self.addresses_of(stats, id)?)
    }

    /// The addresses of the documents with this id, or of at least 2 of them, if the partition key
    /// is not the id.
    pub(super) fn addresses_of(&self, stats: &mut Stats, id: &str) -> Result<Vec<Address>> {
        let found = self
            .fan_out(Route::All)
            .send_to_all(stats, &Locate(id.into()));
        Ok(found?.concat())
    }
}

/// The only one of the addresses that `id` has. If it has none, it is an address that no document has.
pub(super) fn only_address(id: &str, mut found: Vec<Address>) -> Result<Address> {
    match found.len() {
        ..2 => Ok(found.pop().unwrap_or_else(|| Address {
            hash: 0,
            entry: entry_prefix(id),
        })),
        _ => Err(Error::AmbiguousId(id.to_owned())),
    }
}
