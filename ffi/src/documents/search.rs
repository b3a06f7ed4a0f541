//! Vector, keyword and hybrid search.

use std::collections::BTreeSet;
use std::mem::MaybeUninit;
use std::sync::Arc;

use chainleaf_docstore::{Filter, Search};
use chainleaf_vectorindex::{DocumentId, Found, Query, Shard};

use super::collection::{CollectionHandle, collection_of};
use super::hits::Hits;
use super::query::parse;
use crate::arguments::{Text, array, flags, give, growable, nonzero, present};
use crate::calls::Call;
use crate::hosted::open_index::OpenIndex;
use crate::status::{Failure, Result, Status};

/// Scores every document, instead of searching the indexes.
pub const CHAINLEAF_SEARCH_EXACT: u64 = 1;
/// Leaves the documents out of the hits.
pub const CHAINLEAF_SEARCH_IDS_ONLY: u64 = 2;

#[repr(C)]
pub struct SearchRequest {
    struct_size: usize,
    vector: *const f32,
    dimensions: usize,
    /// How many hits to return. The default is 10.
    k: usize,
    /// The size of the beam search's candidate list. A larger list is slower and has higher recall.
    /// The default is 10 * k, and at least 100.
    list_size: usize,
    /// How many candidates are scored on their full vectors. The default is 5 * k, or the list size
    /// if that is less.
    rerank: usize,
    /// In a collection with several indexes: the path of the one to search.
    vector_path: Text,
    /// In a collection: a condition such as "c.year >= @year".
    filter: Text,
    /// The values of the filter's parameters, as a JSON object.
    parameters: Text,
    /// In a hosted index: the only rows that may be returned, or null for no restriction.
    among: *const u64,
    among_count: usize,
    /// In a hosted index: the shard to search.
    shard: usize,
    /// Any of CHAINLEAF_SEARCH_*.
    flags: u64,
    /// In a collection: a path such as "/file", for each of whose values only the best hit is returned.
    group_by: Text,
    /// In a collection: words to rank by, with BM25. Unless `vector` is null, the two rankings are fused.
    text: Text,
    /// The path of the one text index to search. The default adds up the scores of all.
    text_path: Text,
    /// How much the vector and the text count when they are fused. If both are 0, both count as 1.
    vector_weight: f64,
    text_weight: f64,
}

/// The settings that searches of collections and of hosted indexes have in common.
struct Settings {
    vector: Vec<f32>,
    k: usize,
    list_size: Option<usize>,
    rerank: Option<usize>,
    exact: bool,
    ids_only: bool,
}

pub fn shard(number: usize) -> Result<Shard> {
    let shard = number.try_into().map(Shard);
    shard.map_err(|_| Failure::invalid(format_args!("shard {number} has more than 32 bits")))
}

impl SearchRequest {
    /// # Safety
    ///
    /// `search` follows the header's rule for structs that grow.
    pub unsafe fn read(search: *const Self) -> Result<Self> {
        // SAFETY: this function's contract.
        unsafe { growable(present(search, "search")?, "search") }
    }

    fn settings(&self) -> Result<Settings> {
        let [exact, ids_only] = flags(
            self.flags,
            [CHAINLEAF_SEARCH_EXACT, CHAINLEAF_SEARCH_IDS_ONLY],
        )?;
        Ok(Settings {
            // SAFETY: the C caller guarantees that `vector` has `dimensions` numbers.
            vector: unsafe { array(self.vector, self.dimensions, "vector")? }.to_vec(),
            k: nonzero(self.k).unwrap_or(10),
            list_size: nonzero(self.list_size),
            rerank: nonzero(self.rerank),
            exact,
            ids_only,
        })
    }

    fn weights(&self) -> Option<(f64, f64)> {
        Some((self.vector_weight, self.text_weight)).filter(|&weights| weights != (0.0, 0.0))
    }

    fn in_collection(
        &self,
        collection: Option<&CollectionHandle>,
    ) -> Result<impl FnOnce() -> Result<Hits> + use<>> {
        if !self.among.is_null() || self.shard != 0 {
            return Err(Failure::invalid(
                "among and shard are for a hosted index; use a filter",
            ));
        }
        let (collection, settings) = (collection_of(collection)?.clone(), self.settings()?);
        let path = self.vector_path.optional("vector_path")?.map(str::to_owned);
        let group_by = self.group_by.optional("group_by")?.map(str::to_owned);
        let filter = self.filter.optional("filter")?;
        let filter = filter
            .map(|text| parse(text, &self.parameters, Filter::with_parameters))
            .transpose()?;
        let text = self.text.optional("text")?.map(str::to_owned);
        let text_path = self.text_path.optional("text_path")?.map(str::to_owned);
        let (has_vector, weights) = (!self.vector.is_null(), self.weights());
        Ok(move || {
            let mut search = match &text {
                Some(text) if has_vector => Search::new(&settings.vector).text(text),
                Some(text) => Search::for_text(text),
                None => Search::new(&settings.vector),
            };
            if let Some((vector, text)) = weights {
                search = search.weights(vector, text);
            }
            let search = (text_path.as_deref().into_iter())
                .fold(search, Search::text_path)
                .k(settings.k)
                .exact(settings.exact)
                .ids_only(settings.ids_only);
            let search = settings
                .list_size
                .into_iter()
                .fold(search, Search::list_size);
            let search = settings.rerank.into_iter().fold(search, Search::rerank);
            let search = group_by
                .as_deref()
                .into_iter()
                .fold(search, Search::group_by);
            let search = path
                .as_deref()
                .into_iter()
                .fold(search, Search::vector_path);
            Ok(collection
                .search(&filter.iter().fold(search, Search::filter))?
                .into())
        })
    }

    pub fn in_hosted(
        &self,
        index: Arc<OpenIndex>,
    ) -> Result<impl Future<Output = Result<Hits>> + use<>> {
        if self
            .vector_path
            .as_c_str()
            .or(self.filter.as_c_str())
            .or(self.group_by.as_c_str())
            .is_some()
        {
            return Err(Failure::invalid(
                "vector_path, filter and group_by are for a collection; use among",
            ));
        }
        if self.text.as_c_str().or(self.text_path.as_c_str()).is_some() || self.weights().is_some()
        {
            return Err(Failure::invalid(
                "text, text_path and the weights are for a collection",
            ));
        }
        let (settings, shard) = (self.settings()?, shard(self.shard)?);
        // SAFETY: the C caller guarantees that `among` has `among_count` ids.
        let among = unsafe { array(self.among, self.among_count, "among")? };
        let among = (!self.among.is_null())
            .then(|| BTreeSet::from_iter(among.iter().copied().map(DocumentId)));
        Ok(async move {
            let query = Query::new(&settings.vector)
                .k(settings.k)
                .exact(settings.exact)
                .shard(shard);
            let query = settings.list_size.into_iter().fold(query, Query::list_size);
            let query = settings.rerank.into_iter().fold(query, Query::rerank);
            let query = among.iter().fold(query, |query, rows| query.among(rows));
            let found: Found = index.search_async(&query).await?;
            Ok(found.into())
        })
    }
}

/// Finds the documents that best match the search's `vector`, its `text`, or both.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn chainleaf_collection_search(
    collection: Option<&CollectionHandle>,
    search: *const SearchRequest,
    out: Option<&mut MaybeUninit<*mut Hits>>,
) -> Status {
    give(out, || {
        // SAFETY: the header's rules.
        unsafe { SearchRequest::read(search)? }.in_collection(collection)?()
    })
}

/// Prepares chainleaf_collection_search(). The outcome has the `hits`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn chainleaf_call_search(
    collection: Option<&CollectionHandle>,
    search: *const SearchRequest,
    out: Option<&mut MaybeUninit<*mut Call>>,
) -> Status {
    give(out, || {
        // SAFETY: the header's rules.
        unsafe { SearchRequest::read(search)? }
            .in_collection(collection)
            .map(Call::blocking)
    })
}
