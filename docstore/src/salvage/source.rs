//! Reads the records and the ids of one partition of the damaged store.

use chainleaf_bwtree::{Damage, Entry, Error as TreeError, Keyspace, KeyspaceOptions};
use chainleaf_vectorindex::DocumentId;

use crate::catalog::description::Description;
use crate::document::encoding::Record;
use crate::partition::counts::{COUNTS_KEY, Counts};
use crate::partition::reader::{StoredDocument, parse_number};
use crate::partition::times;
use crate::{Database, Result};

pub(super) struct SourcePartition {
    pub number: u32,
    pub database: Database,
    /// The description in the partition's own database, which lists its vector indexes.
    pub description: Option<Description>,
    /// The numbers of the vector indexes that have keyspaces, in order.
    pub index_numbers: Vec<u32>,
    /// The damaged ranges of its keyspaces.
    pub damage: Vec<Damage>,
    /// A placeholder description, used only to build the names of the keyspaces.
    names: Description,
    documents: Option<Keyspace>,
    ids: Option<Keyspace>,
    times: Option<Keyspace>,
}

impl SourcePartition {
    /// `collection` is the number that the collection has in `database`.
    pub fn open(
        number: u32,
        database: Database,
        collection: u32,
        description: Option<Description>,
        index_numbers: Vec<u32>,
        damage: Vec<Damage>,
    ) -> Result<Self> {
        let names = Description::new(collection, Default::default(), Default::default());
        let open =
            |role| match database.keyspace(&names.keyspace_name(role), KeyspaceOptions::new()) {
                Err(TreeError::NoSuchKeyspace { .. }) => Ok(None),
                opened => opened.map(Some),
            };
        Ok(Self {
            documents: open("documents")?,
            ids: open("ids")?,
            times: open(times::KEYSPACE)?,
            number,
            database,
            description,
            index_numbers,
            damage,
            names,
        })
    }

    pub fn index_name(&self, index: u32) -> String {
        self.names.index_name(index)
    }

    /// Whether a range of the keyspace with this role, such as `ids`, is damaged.
    pub fn is_damaged(&self, role: &str) -> bool {
        let keyspace = self.names.keyspace_name(role);
        self.damage.iter().any(|damage| damage.keyspace == keyspace)
    }

    /// Its counts, unless they are lost or it has never been written to.
    pub fn counts(&self) -> Result<Option<Counts>> {
        let bytes = get(self.ids.as_ref(), COUNTS_KEY)?;
        Ok(bytes.and_then(|bytes| Counts::decode(&bytes)))
    }

    /// The readable documents, in order of insertion.
    pub fn documents(&self) -> impl Iterator<Item = Result<StoredDocument>> {
        let decode = |entry: Entry| {
            StoredDocument::decode(parse_number(entry.key())?, &Record::parse(entry.value())?)
        };
        entries(self.documents.as_ref()).filter_map(move |entry| entry.map(decode).transpose())
    }

    pub fn document(&self, number: DocumentId) -> Result<Option<StoredDocument>> {
        let bytes = get(self.documents.as_ref(), &number.0.to_be_bytes())?;
        Ok(bytes.and_then(|bytes| StoredDocument::decode(number, &Record::parse(&bytes)?)))
    }

    /// When `document` was last written, unless that is lost.
    pub fn written_ms(&self, document: &StoredDocument) -> Result<Option<u64>> {
        let bytes = get(self.times.as_ref(), &document.number.0.to_be_bytes())?;
        Ok(bytes.and_then(|bytes| times::decode(&bytes, document)))
    }

    /// The readable [entries](crate::catalog::partition_key::Address), each with its document's number.
    pub fn ids(&self) -> impl Iterator<Item = Result<(Vec<u8>, DocumentId)>> {
        let decode = |entry: Entry| {
            let number = parse_number(entry.value()).filter(|_| entry.key() != COUNTS_KEY)?;
            Some((entry.key().to_vec(), number))
        };
        entries(self.ids.as_ref()).filter_map(move |entry| entry.map(decode).transpose())
    }
}

fn get(keyspace: Option<&Keyspace>, key: &[u8]) -> Result<Option<Vec<u8>>> {
    keyspace.map_or(Ok(None), |keyspace| Ok(keyspace.get(key)?))
}

fn entries(keyspace: Option<&Keyspace>) -> impl Iterator<Item = Result<Entry>> {
    let all = keyspace.into_iter().flat_map(Keyspace::iter);
    all.map(|entry| Ok(entry?))
}
