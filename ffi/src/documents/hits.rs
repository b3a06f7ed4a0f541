//! What a search found.

use std::ffi::c_char;
use std::mem::MaybeUninit;

use chainleaf_docstore::Stats;

use crate::arguments::{give, lend, required};
use crate::buffer::Buffer;
use crate::status::{Status, free};

/// The result of a search, best first. One thread at a time.
pub struct Hits {
    left: Box<dyn Iterator<Item = Owned> + Send>,
    /// The current hit, and the view of it that the caller has borrowed.
    current: Option<(Owned, HitView)>,
    stats: Stats,
}

// SAFETY: the view points only into the owned hit that is stored with it.
unsafe impl Send for Hits {}

struct Owned {
    id: Option<Buffer>,
    document: Option<Buffer>,
    row: u64,
    score: f32,
    vector_score: Option<f32>,
    text_score: Option<f32>,
}

#[repr(C)]
pub struct HitView {
    /// The document's id. It is null in a hosted index.
    id: *const c_char,
    /// The length of `id`. An id that was not written from C can contain a zero byte.
    id_length: usize,
    /// The document's JSON without its indexed vectors, unless only ids were asked for.
    document: *const c_char,
    /// The row, in a hosted index.
    row: u64,
    /// The exact cosine, inner product or distance; the BM25 score; or the fused score.
    score: f32,
    /// In a hybrid search: the cosine, inner product or distance, if the document has a vector. Otherwise NaN.
    vector_score: f32,
    /// In a hybrid search: the BM25 score. Otherwise NaN.
    text_score: f32,
}

impl From<chainleaf_docstore::Found> for Hits {
    fn from(found: chainleaf_docstore::Found) -> Self {
        let hits = found.hits.into_iter().map(|hit| Owned {
            id: Some(Buffer::new(hit.id)),
            document: hit.document.as_ref().map(Buffer::json),
            row: 0,
            score: hit.score,
            vector_score: hit.vector_score,
            text_score: hit.text_score,
        });
        Self {
            left: Box::new(hits),
            current: None,
            stats: found.stats,
        }
    }
}

impl From<chainleaf_vectorindex::Found> for Hits {
    fn from(found: chainleaf_vectorindex::Found) -> Self {
        let hits = found.hits.into_iter().map(|hit| Owned {
            id: None,
            document: None,
            row: hit.id.0,
            score: hit.score,
            vector_score: None,
            text_score: None,
        });
        let mut stats = Stats::default();
        (stats.plan, stats.partitions, stats.shards) = (Some(found.stats.plan), 1, 1);
        stats.quantized_reads = found.stats.quantized_reads;
        stats.adjacency_reads = found.stats.adjacency_reads;
        stats.vector_reads = found.stats.vector_reads;
        Self {
            left: Box::new(hits),
            current: None,
            stats,
        }
    }
}

/// Sets `out` to the next hit, or to null at the end. The hit is valid until `hits` is next used.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_hits_next(
    hits: Option<&mut Hits>,
    out: Option<&mut MaybeUninit<*const HitView>>,
) -> Status {
    lend(out, || {
        let Hits { left, current, .. } = required(hits, "hits")?;
        let text = |text: &Option<Buffer>| text.as_ref().map_or(std::ptr::null(), |text| text.data);
        *current = left.next().map(|hit| {
            let view = HitView {
                id: text(&hit.id),
                id_length: hit.id.as_ref().map_or(0, |id| id.length),
                document: text(&hit.document),
                row: hit.row,
                score: hit.score,
                vector_score: hit.vector_score.unwrap_or(f32::NAN),
                text_score: hit.text_score.unwrap_or(f32::NAN),
            };
            (hit, view)
        });
        Ok(current.as_ref().map(|(_, view)| view))
    })
}

/// Sets `out` to the search's plan, reads and request units, as the JSON that the command line
/// prints.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_hits_stats(
    hits: Option<&Hits>,
    out: Option<&mut MaybeUninit<*mut Buffer>>,
) -> Status {
    give(out, || {
        Ok(Buffer::json(&required(hits, "hits")?.stats.to_json()))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_hits_free(hits: Option<Box<Hits>>) {
    free(hits);
}
