// Chainleaf: an embedded key-value store and vector database. cbindgen writes this file.
//
// - A function that can fail returns a status, and chainleaf_last_error() then has the message.
// - A pointer must not be null unless its function says so. A null one, or text that is not UTF-8,
//   is CHAINLEAF_STATUS_INVALID. The _free and _close functions do nothing with null.
// - Arguments are borrowed until the call returns. The caller must free a result that is returned
//   through `out`, unless it is const. After a failure, that result is null.
// - A struct with a `struct_size` can grow in later releases. Zero the struct, set `struct_size` to
//   its sizeof, and set the fields that you need: zero and null mean the defaults. A struct that
//   you borrow from the library, such as a hit, can gain fields at its end; a slice and an entry
//   never do.
// - A handle can be used by any number of threads at once, unless it says "one thread at a time".
//   Free it after its last use, on any thread and in any order.
// - A callback must not throw or longjmp. A forked child must not use the library.

#ifndef CHAINLEAF_H
#define CHAINLEAF_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// Refuses writes. Any number of processes can read a store, beside one that writes to it. A reader sees
// the store as it was at the open. See chainleaf_refresh.
#define CHAINLEAF_OPEN_READ_ONLY 1

// Fails if there is no store, instead of creating one.
#define CHAINLEAF_OPEN_EXISTING 2

// Bypasses the operating system's cache when reading and writing pages.
#define CHAINLEAF_OPEN_DIRECT_IO 4

// Scores every document, instead of searching the indexes.
#define CHAINLEAF_SEARCH_EXACT 1

// Leaves the documents out of the hits.
#define CHAINLEAF_SEARCH_IDS_ONLY 2

// The write has been handed to the operating system, and is synced within a second.
#define CHAINLEAF_DURABILITY_FLUSHED 0

// The write is on the device.
#define CHAINLEAF_DURABILITY_SYNCED 1

// The write is in this process's memory, and is synced within a second.
#define CHAINLEAF_DURABILITY_BUFFERED 2

// An iterator goes from the greatest key to the least.
#define CHAINLEAF_ORDER_REVERSE 1

// How a call ended. Later releases may add more.
enum chainleaf_status
#if defined(__cplusplus) || __STDC_VERSION__ >= 202311L
  : int32_t
#endif // defined(__cplusplus) || __STDC_VERSION__ >= 202311L
 {
  // Success.
  CHAINLEAF_STATUS_OK = 0,
  // An argument, a document or a query was refused.
  CHAINLEAF_STATUS_INVALID = 1,
  // There is no such store, keyspace, collection or index.
  CHAINLEAF_STATUS_NOT_FOUND = 2,
  // The request conflicts with existing state, such as a different index on the same path.
  CHAINLEAF_STATUS_CONFLICT = 3,
  // The store is open elsewhere.
  CHAINLEAF_STATUS_BUSY = 4,
  // A write was made to a store that was opened read-only.
  CHAINLEAF_STATUS_READ_ONLY = 5,
  // The disk or the host failed. chainleaf_last_error_was_applied() says whether a write took
  // effect anyway.
  CHAINLEAF_STATUS_STORAGE = 6,
  // Stored data is damaged, or has the format of a later release.
  CHAINLEAF_STATUS_UNREADABLE = 7,
  // The call was cancelled, and changed nothing.
  CHAINLEAF_STATUS_CANCELLED = 8,
  // The process is out of a resource, or the library has a bug.
  CHAINLEAF_STATUS_INTERNAL = 9,
};
#ifndef __cplusplus
#if __STDC_VERSION__ >= 202311L
typedef enum chainleaf_status chainleaf_status;
#else
typedef int32_t chainleaf_status;
#endif // __STDC_VERSION__ >= 202311L
#endif // __cplusplus

// Writes to any of a store's keyspaces, which take effect atomically and in order. If any write
// was refused or is invalid, the commit fails. One thread at a time.
typedef struct chainleaf_batch chainleaf_batch;

// An operation that a chainleaf_call_* function has prepared. It has its own copy of the arguments,
// and its own references to the handles.
typedef struct chainleaf_call chainleaf_call;

// JSON documents by id, with vector indexes on their paths. A write to it is synced when it returns.
typedef struct chainleaf_collection chainleaf_collection;

// A directory of keyspaces and collections.
typedef struct chainleaf_db chainleaf_db;

// The entries of a range, all from one snapshot. One thread at a time.
typedef struct chainleaf_iterator chainleaf_iterator;

// The result of a search, best first. One thread at a time.
typedef struct chainleaf_hits chainleaf_hits;

// A vector index whose data a host stores. Its functions block until the host replies. So a thread
// that the host needs in order to reply must use the chainleaf_call_index_* functions instead.
typedef struct chainleaf_index chainleaf_index;

// An ordered map from byte strings to byte strings. A write survives a crash of the process once
// it returns, and survives a power loss within a second.
typedef struct chainleaf_keyspace chainleaf_keyspace;

// Collects the host's answer to one request. If a chainleaf_reply_* function fails, the request
// fails too.
typedef struct chainleaf_reply chainleaf_reply;

// The rows of a query, all from one snapshot. One thread at a time.
typedef struct chainleaf_rows chainleaf_rows;

// Where a merge operator writes its result. It lasts until the operator returns.
typedef struct chainleaf_sink chainleaf_sink;

// Every keyspace of a store as it was at one instant.
typedef struct chainleaf_snapshot chainleaf_snapshot;

// A value, or JSON text. The data is followed by a zero byte, which `length` does not count. Do
// not change the fields.
typedef struct chainleaf_buffer {
  const char *data;
  size_t length;
} chainleaf_buffer;

// The result of a call. It is valid until the callback returns. The callback takes ownership of
// `buffer` and `hits`, which must be freed.
typedef struct chainleaf_outcome {
  chainleaf_status status;
  // The error message, or "" on success.
  const char *message;
  struct chainleaf_buffer *buffer;
  struct chainleaf_hits *hits;
  // After a failure, what chainleaf_last_error_was_applied() would say.
  bool was_applied;
} chainleaf_outcome;

typedef struct chainleaf_options {
  size_t struct_size;
  // How many threads build vector graphs. The default is one per core.
  size_t threads;
  // The store's memory limit. The default is 256 MiB.
  uint64_t memory_bytes;
  // Any of CHAINLEAF_OPEN_*.
  uint64_t flags;
  // How long to wait for another writer to close the store. The default is not to wait.
  uint64_t lock_timeout_ms;
} chainleaf_options;

typedef struct chainleaf_index_options {
  size_t struct_size;
  // The length of every vector, from 1 to 4,096. It has no default.
  size_t dimensions;
  // "cosine" (the default), "dotproduct" or "euclidean".
  const char *metric;
  // How vectors are stored: "float32" (the default), "float16", "int8" or "uint8".
  const char *element;
  // "diskann" (the default), "quantizedflat" or "flat".
  const char *index;
  // "spherical" (the default) or "product".
  const char *quantizer;
  // The length of a product-quantized code. The default depends on the dimensions.
  size_t code_bytes;
  // The graph's degree, which is how many neighbours a row keeps: 4 to 256, 24 by default.
  size_t degree;
  // The candidate list size of the search that links a new row: 10 to 500, 56 by default.
  size_t build_list_size;
  // "compact" (the default) or "packed". A hosted index cannot be packed.
  const char *layout;
} chainleaf_index_options;

typedef struct chainleaf_hit {
  // The document's id. It is null in a hosted index.
  const char *id;
  // The length of `id`. An id that was not written from C can contain a zero byte.
  size_t id_length;
  // The document's JSON without its indexed vectors, unless only ids were asked for.
  const char *document;
  // The row, in a hosted index.
  uint64_t row;
  // The exact cosine, inner product or distance; the BM25 score; or the fused score.
  float score;
  // In a hybrid search: the cosine, inner product or distance, if the document has a vector. Otherwise NaN.
  float vector_score;
  // In a hybrid search: the BM25 score. Otherwise NaN.
  float text_score;
} chainleaf_hit;

typedef struct chainleaf_search {
  size_t struct_size;
  const float *vector;
  size_t dimensions;
  // How many hits to return. The default is 10.
  size_t k;
  // The size of the beam search's candidate list. A larger list is slower and has higher recall.
  // The default is 10 * k, and at least 100.
  size_t list_size;
  // How many candidates are scored on their full vectors. The default is 5 * k, or the list size
  // if that is less.
  size_t rerank;
  // In a collection with several indexes: the path of the one to search.
  const char *vector_path;
  // In a collection: a condition such as "c.year >= @year".
  const char *filter;
  // The values of the filter's parameters, as a JSON object.
  const char *parameters;
  // In a hosted index: the only rows that may be returned, or null for no restriction.
  const uint64_t *among;
  size_t among_count;
  // In a hosted index: the shard to search.
  size_t shard;
  // Any of CHAINLEAF_SEARCH_*.
  uint64_t flags;
  // In a collection: a path such as "/file", for each of whose values only the best hit is returned.
  const char *group_by;
  // In a collection: words to rank by, with BM25. Unless `vector` is null, the two rankings are fused.
  const char *text;
  // The path of the one text index to search. The default adds up the scores of all.
  const char *text_path;
  // How much the vector and the text count when they are fused. If both are 0, both count as 1.
  double vector_weight;
  double text_weight;
} chainleaf_search;

typedef struct chainleaf_documents {
  size_t struct_size;
  size_t count;
  // The JSON object of each document. It may be null if there are `ids`.
  const char *const *json;
  // The id of each, or null to take it from the document's property "id".
  const char *const *ids;
  // A row of `dimensions` numbers for each, or null if the JSON has the vectors.
  const float *vectors;
  size_t dimensions;
  // Where `vectors` go. The default is "/embedding".
  const char *vector_path;
} chainleaf_documents;

typedef struct chainleaf_patch_options {
  size_t struct_size;
  // The document's partition key, as a JSON list with a value for each level. It is needed if several keys have the id.
  const char *partition_key;
  // Unless this is 0, the patch fails with CHAINLEAF_CONFLICT if the document has another version.
  uint64_t if_version;
} chainleaf_patch_options;

// Bytes that someone else owns. `data` may be null if `length` is 0.
typedef struct chainleaf_slice {
  const void *data;
  size_t length;
} chainleaf_slice;

// An ordered map of byte strings that you implement, in which one index stores its data. Keys have
// at most 64 bytes.
//
// Any thread may call these callbacks, and several may run at once. `read`, `scan` and `write`
// each receive a reply, which the host must finish, immediately or later, on any thread. Their
// other arguments stay valid until then.
typedef struct chainleaf_host {
  size_t struct_size;
  // Passed to each callback.
  void *context;
  // Returns a token for a snapshot of the map. The snapshot must include every write whose reply
  // is finished, and must not include only part of any write.
  void *(*snapshot)(void *context);
  // Called once for each snapshot, when no reply needs it.
  void (*release_snapshot)(void *context, void *snapshot);
  // Looks up `keys` in the snapshot, and answers with chainleaf_reply_values() for those that
  // exist.
  void (*read)(void *context,
               void *snapshot,
               const struct chainleaf_slice *keys,
               size_t count,
               struct chainleaf_reply *reply);
  // Answers with chainleaf_reply_entries() for the first keys from `start` to before `end`. It
  // may return fewer than `limit` entries, but must return at least one unless the range is
  // empty.
  void (*scan)(void *context,
               void *snapshot,
               struct chainleaf_slice start,
               struct chainleaf_slice end,
               size_t limit,
               struct chainleaf_reply *reply);
  // Atomically sets each key to its value, or deletes the key if the value's `data` is null.
  // Only one write is in progress at a time. `token` comes from the chainleaf_vectors that
  // caused the write, and is 0 for the index's background work. A crash may lose the latest
  // writes, but the host must not keep a write that came after a lost one.
  void (*write)(void *context,
                const struct chainleaf_slice *keys,
                const struct chainleaf_slice *values,
                size_t count,
                uint64_t token,
                struct chainleaf_reply *reply);
  // Called once, after all other callbacks, even if opening the index fails. It may be null.
  void (*release)(void *context);
} chainleaf_host;

typedef struct chainleaf_vectors {
  size_t struct_size;
  size_t count;
  // The id of each row. Searches are fastest if the ids are small.
  const uint64_t *rows;
  // `dimensions` numbers for each row, one row after another. With null and 0, the rows are deleted.
  const float *vectors;
  size_t dimensions;
  // The shard that the rows are in. Each search covers one shard.
  size_t shard;
  // Passed to the host's `write`, so that the host can commit its own changes in the same batch.
  uint64_t token;
} chainleaf_vectors;

// A key and its value.
typedef struct chainleaf_entry {
  struct chainleaf_slice key;
  struct chainleaf_slice value;
} chainleaf_entry;

typedef struct chainleaf_range {
  size_t struct_size;
  // The lower bound, inclusive.
  struct chainleaf_slice start;
  // The upper bound, exclusive. If its `data` is null, the range has no upper bound.
  struct chainleaf_slice end;
} chainleaf_range;

typedef struct chainleaf_keyspace_options {
  size_t struct_size;
  // The size at which a leaf splits. It is saved with the keyspace; the default for a new one is
  // 8 KiB.
  size_t page_bytes;
  // The most deltas that a page may have before it is consolidated. It is saved with the
  // keyspace; the default for a new one is 15.
  size_t max_chain_length;
  // The name of the merge operator. A keyspace that has one must always be opened with it.
  const char *merge_name;
  // Writes the new value of `key` to `out`. `existing` is null if the key has no value, and the
  // operands are oldest first. The callback can run at any time, on any thread, and a key's
  // operands may be split over several calls. So its result must depend only on its arguments,
  // and it must not block or use the store.
  void (*merge)(void *context,
                struct chainleaf_slice key,
                const struct chainleaf_slice *existing,
                const struct chainleaf_slice *operands,
                size_t count,
                struct chainleaf_sink *out);
  // Passed to `merge`.
  void *context;
  // Called once, on any thread, when `context` is no longer needed, even if the open fails. It may be null.
  void (*release)(void *context);
  // "none", "lz4" or "zstd": how pages are compressed on disk. It is saved with the keyspace.
  const char *compression;
  // Lets keys expire, by default this long after they are put. UINT64_MAX means never. It must first be
  // given when the keyspace is created, and rules out a merge operator. It is saved with the keyspace.
  uint64_t time_to_live_ms;
} chainleaf_keyspace_options;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

void chainleaf_buffer_free(struct chainleaf_buffer *buffer);

// Starts `call`. A call can be started only once. If this function succeeds, `callback` is called
// exactly once, possibly before this function returns. It runs on one of the library's threads, or
// on yours if no thread can be started. The callback may use the library and free any handle, but
// should not wait for another call. If this function fails, the callback is never called.
chainleaf_status chainleaf_call_start(const struct chainleaf_call *call,
                                      void (*callback)(void *context,
                                                       const struct chainleaf_outcome *outcome),
                                      void *context);

// Ends `call` with CHAINLEAF_STATUS_CANCELLED at its next cancellation point, unless it finishes
// first. A write, or a search of a collection, cannot be cancelled once it has begun. This
// function does not wait for the callback.
chainleaf_status chainleaf_call_cancel(const struct chainleaf_call *call);

// Frees the handle. If the call has been started, it keeps running.
void chainleaf_call_free(struct chainleaf_call *call);

// The library's release, such as "0.1.0".
const char *chainleaf_version(void);

// Opens the store in the directory `path`, and recovers it if it was not closed. `options` may be null.
chainleaf_status chainleaf_open(const char *path,
                                const struct chainleaf_options *options,
                                struct chainleaf_db **out);

// Sets `out` to a newer handle to the read-only store `db`, if another process has changed it. If there
// is no change within `wait_ms`, it sets `out` to null. Open keyspaces and collections again from the new
// handle. `db` and what was opened from it stay as they are, and must still be freed.
chainleaf_status chainleaf_refresh(const struct chainleaf_db *db,
                                   uint64_t wait_ms,
                                   struct chainleaf_db **out);

// Makes all writes durable, and frees `db` even if that fails. Handles that were opened from `db`
// keep working, and the store stays locked until the last of them is freed.
chainleaf_status chainleaf_close(struct chainleaf_db *db);

// Returns once every write so far would survive a power loss.
chainleaf_status chainleaf_sync(const struct chainleaf_db *db);

// Copies the store into the directory `destination`. Reads and writes can continue meanwhile.
chainleaf_status chainleaf_backup(const struct chainleaf_db *db, const char *destination);

// Like chainleaf_backup, but segments that the earlier backup `base` has are hard-linked, not copied. Both
// must be on one file system. Each backup is still a whole store, and either can be deleted.
chainleaf_status chainleaf_backup_incremental(const struct chainleaf_db *db,
                                              const char *destination,
                                              const char *base);

// Copies all that can be read of the damaged store in `source` to a new store in `destination`,
// which must be missing or empty, and rebuilds its indexes. `out` receives a JSON report of what
// was lost. The source is not changed, and must not be open for writing. After a failure, the
// partial copy is removed. `options` may be null. Its memory limit is for the two stores
// together, and the only flag allowed is CHAINLEAF_OPEN_DIRECT_IO.
chainleaf_status chainleaf_salvage(const char *source,
                                   const char *destination,
                                   const struct chainleaf_options *options,
                                   struct chainleaf_buffer **out);

// Rewrites the store's files without deleted data. Reads and writes can continue meanwhile.
chainleaf_status chainleaf_compact(const struct chainleaf_db *db);

// Turns the collection's change feed on. It keeps each delete for `retention_seconds`. With 0, a feed
// that is on stays as it is, and a new one keeps deletes for 7 days.
chainleaf_status chainleaf_collection_enable_change_feed(const struct chainleaf_collection *collection,
                                                         uint64_t retention_seconds);

// Turns the collection's change feed off. Its tokens are refused from then on.
chainleaf_status chainleaf_collection_disable_change_feed(const struct chainleaf_collection *collection);

// Sets `out` to the token from which only later changes are read.
chainleaf_status chainleaf_collection_latest_change_token(const struct chainleaf_collection *collection,
                                                          struct chainleaf_buffer **out);

// Reads the next changes after the token `since`, or from the start if that is null. If there are none,
// it waits up to `wait_ms` for one. Sets `out` to a JSON object with `changes`, oldest first, and the
// next token as `continuation`. Each change has an `id`, and either a `document` or `"deleted": true`.
chainleaf_status chainleaf_collection_changes(const struct chainleaf_collection *collection,
                                              const char *since,
                                              uint64_t wait_ms,
                                              struct chainleaf_buffer **out);

// Opens the collection called `name`, creating it if there is none. `policy` is null, or JSON in
// Cosmos DB's format that defines the collection's indexes, partition key, expiry and unique keys.
chainleaf_status chainleaf_collection_open(const struct chainleaf_db *db,
                                           const char *name,
                                           const char *policy,
                                           struct chainleaf_collection **out);

// Makes each document that has no property "ttl" expire this many seconds after its last write. -1 means never, and
// 0 turns expiry off.
chainleaf_status chainleaf_collection_set_default_ttl(const struct chainleaf_collection *collection,
                                                      int64_t seconds);

// Sets `out` to a JSON array of the keys in `policy` that have no effect, because they are unknown
// or not supported.
chainleaf_status chainleaf_policy_ignored_keys(const char *policy, struct chainleaf_buffer **out);

void chainleaf_collection_free(struct chainleaf_collection *collection);

// Adds an index of the vectors at `path`, such as "/embedding", unless the same index exists.
// `shard_key` is a path whose values each get a graph of their own, or null.
chainleaf_status chainleaf_collection_add_index(const struct chainleaf_collection *collection,
                                                const char *path,
                                                const char *shard_key,
                                                const struct chainleaf_index_options *options);

// Adds an index of the words at `path`, such as "/text", unless the same index exists. It returns once the
// existing documents are indexed. `language` is "en-US", "de-DE", "es-ES", "fr-FR", "it-IT", "pt-PT", "pt-BR"
// or "plain". Null means "en-US".
chainleaf_status chainleaf_collection_add_text_index(const struct chainleaf_collection *collection,
                                                     const char *path,
                                                     const char *language);

// Drops the text index on `path`. The documents keep their text.
chainleaf_status chainleaf_collection_drop_text_index(const struct chainleaf_collection *collection,
                                                      const char *path);

// Drops the vector index on `path`, and puts its vectors back into their documents.
chainleaf_status chainleaf_collection_drop_index(const struct chainleaf_collection *collection,
                                                 const char *path);

// Chooses the vector index for the searches that name no path. A null `path` leaves no default.
chainleaf_status chainleaf_collection_set_default_vector_path(const struct chainleaf_collection *collection,
                                                              const char *path);

// Changes the layout of the index on `path` to "compact" or "packed". Searches and writes go on while
// the change is made in the background, and `chainleaf_collection_catch_up` waits for it.
chainleaf_status chainleaf_collection_set_layout(const struct chainleaf_collection *collection,
                                                 const char *path,
                                                 const char *layout);

// Sets `out` to the JSON of the document with this id, or to null if there is none.
chainleaf_status chainleaf_collection_get(const struct chainleaf_collection *collection,
                                          const char *id,
                                          struct chainleaf_buffer **out);

// Sets `out` to the number of documents.
chainleaf_status chainleaf_collection_count(const struct chainleaf_collection *collection,
                                            uint64_t *out);

// Waits until background linking has applied every write to the graphs. Searches see all writes
// without this call, but are fastest after it.
chainleaf_status chainleaf_collection_catch_up(const struct chainleaf_collection *collection);

// Splits or merges the collection into `count` partitions. Other threads can read and write meanwhile.
chainleaf_status chainleaf_collection_repartition(const struct chainleaf_collection *collection,
                                                  size_t count);

// Sets `out` to the next hit, or to null at the end. The hit is valid until `hits` is next used.
chainleaf_status chainleaf_hits_next(struct chainleaf_hits *hits, const struct chainleaf_hit **out);

// Sets `out` to the search's plan, reads and request units, as the JSON that the command line
// prints.
chainleaf_status chainleaf_hits_stats(const struct chainleaf_hits *hits,
                                      struct chainleaf_buffer **out);

void chainleaf_hits_free(struct chainleaf_hits *hits);

// Starts a query. `parameters` is a JSON object with the value of each @name, or null.
chainleaf_status chainleaf_collection_query(const struct chainleaf_collection *collection,
                                            const char *sql,
                                            const char *parameters,
                                            struct chainleaf_rows **out);

// Sets `out` to the JSON of the next row, or to null at the end. The text is valid until `rows` is
// next used.
chainleaf_status chainleaf_rows_next(struct chainleaf_rows *rows,
                                     const struct chainleaf_buffer **out);

void chainleaf_rows_free(struct chainleaf_rows *rows);

// Prepares chainleaf_collection_query(). The outcome's `buffer` is a JSON array of all the rows.
chainleaf_status chainleaf_call_query(const struct chainleaf_collection *collection,
                                      const char *sql,
                                      const char *parameters,
                                      struct chainleaf_call **out);

// Finds the documents that best match the search's `vector`, its `text`, or both.
chainleaf_status chainleaf_collection_search(const struct chainleaf_collection *collection,
                                             const struct chainleaf_search *search,
                                             struct chainleaf_hits **out);

// Prepares chainleaf_collection_search(). The outcome has the `hits`.
chainleaf_status chainleaf_call_search(const struct chainleaf_collection *collection,
                                       const struct chainleaf_search *search,
                                       struct chainleaf_call **out);

// Stores `documents`, each in place of any that has its id. The batch is atomic within a partition,
// and one that is refused changes nothing. While a graph is far behind, this first waits for it.
chainleaf_status chainleaf_collection_upsert(const struct chainleaf_collection *collection,
                                             const struct chainleaf_documents *documents);

// Prepares chainleaf_collection_upsert().
chainleaf_status chainleaf_call_upsert(const struct chainleaf_collection *collection,
                                       const struct chainleaf_documents *documents,
                                       struct chainleaf_call **out);

// Changes the document with this id, which must exist, and keeps the rest of it. `operations` is a JSON
// list of Cosmos DB's patch operations, such as `[{"op": "incr", "path": "/views", "value": 1}]`. They are
// applied in order, all or none. `options` may be null. `version` gets the document's new version, unless it is null.
chainleaf_status chainleaf_collection_patch(const struct chainleaf_collection *collection,
                                            const char *id,
                                            const char *operations,
                                            const struct chainleaf_patch_options *options,
                                            uint64_t *version);

// Deletes those documents with these ids that exist, as one batch. `deleted` gets their count, unless
// it is null.
chainleaf_status chainleaf_collection_delete(const struct chainleaf_collection *collection,
                                             const char *const *ids,
                                             size_t count,
                                             uint64_t *deleted);

// Prepares chainleaf_collection_delete().
chainleaf_status chainleaf_call_delete(const struct chainleaf_collection *collection,
                                       const char *const *ids,
                                       size_t count,
                                       struct chainleaf_call **out);

// Creates an index in `host`, which must be empty. `threads` is how many threads build the graph;
// 0 means one per core.
chainleaf_status chainleaf_index_create(const struct chainleaf_host *host,
                                        const struct chainleaf_index_options *options,
                                        size_t threads,
                                        struct chainleaf_index **out);

// Opens the index that is in `host`, which must not be open already.
chainleaf_status chainleaf_index_open(const struct chainleaf_host *host,
                                      size_t threads,
                                      struct chainleaf_index **out);

// Returns immediately. Once no call is using the index, its background work stops after the
// current step. The host must keep answering until its `release` is called, and only then may the
// index be opened again.
void chainleaf_index_free(struct chainleaf_index *index);

// Sets or deletes the vectors of rows, in one write to the host. If background work has failed,
// this function instead returns that failure, once, and writes nothing.
chainleaf_status chainleaf_index_write(const struct chainleaf_index *index,
                                       const struct chainleaf_vectors *vectors);

// Prepares chainleaf_index_write(). These calls run one at a time, and occupy no thread while they
// are queued.
chainleaf_status chainleaf_call_index_write(const struct chainleaf_index *index,
                                            const struct chainleaf_vectors *vectors,
                                            struct chainleaf_call **out);

// Finds the rows whose vectors are nearest to the search's `vector`.
chainleaf_status chainleaf_index_search(const struct chainleaf_index *index,
                                        const struct chainleaf_search *search,
                                        struct chainleaf_hits **out);

// Prepares chainleaf_index_search(). While it waits for the host, the call occupies no thread and
// can be cancelled. The outcome has the `hits`.
chainleaf_status chainleaf_call_index_search(const struct chainleaf_index *index,
                                             const struct chainleaf_search *search,
                                             struct chainleaf_call **out);

// Waits until background linking has applied every write to the graph. If that work fails, this
// function returns the failure, and the next call retries the work.
chainleaf_status chainleaf_index_catch_up(const struct chainleaf_index *index);

// Reads all of the index's data, and returns CHAINLEAF_STATUS_UNREADABLE if it is inconsistent.
chainleaf_status chainleaf_index_check(const struct chainleaf_index *index);

// Supplies the values for a read's keys, starting at position `first`. Call it for one or many
// keys at a time, in any order. A value whose `data` is null, or that is never supplied, means
// that the key does not exist. The values are copied.
chainleaf_status chainleaf_reply_values(const struct chainleaf_reply *reply,
                                        size_t first,
                                        const struct chainleaf_slice *values,
                                        size_t count);

// Adds the next entries of a scan, in order of key. They are copied.
chainleaf_status chainleaf_reply_entries(const struct chainleaf_reply *reply,
                                         const struct chainleaf_entry *entries,
                                         size_t count);

// Whether the request has been abandoned, so that its answer is not needed. The reply must still
// be finished.
bool chainleaf_reply_is_cancelled(const struct chainleaf_reply *reply);

// Completes the request and frees the reply. Call it only after every other use of the reply has
// returned. `error` says why the request failed, or is null on success. This function may call
// `release_snapshot` and `release`.
chainleaf_status chainleaf_reply_finish(struct chainleaf_reply *reply, const char *error);

chainleaf_status chainleaf_batch_new(const struct chainleaf_db *db, struct chainleaf_batch **out);

void chainleaf_batch_free(struct chainleaf_batch *batch);

chainleaf_status chainleaf_batch_put(struct chainleaf_batch *batch,
                                     const struct chainleaf_keyspace *keyspace,
                                     struct chainleaf_slice key,
                                     struct chainleaf_slice value);

chainleaf_status chainleaf_batch_delete(struct chainleaf_batch *batch,
                                        const struct chainleaf_keyspace *keyspace,
                                        struct chainleaf_slice key);

chainleaf_status chainleaf_batch_merge(struct chainleaf_batch *batch,
                                       const struct chainleaf_keyspace *keyspace,
                                       struct chainleaf_slice key,
                                       struct chainleaf_slice operand);

// Commits the writes, and returns once they have reached `durability`, one of
// CHAINLEAF_DURABILITY_*. The batch is then empty, even if the commit fails.
chainleaf_status chainleaf_batch_commit(struct chainleaf_batch *batch, uint32_t durability);

// Prepares chainleaf_batch_commit(). The writes move into the call, and leave the batch empty.
chainleaf_status chainleaf_call_commit(struct chainleaf_batch *batch,
                                       uint32_t durability,
                                       struct chainleaf_call **out);

chainleaf_status chainleaf_snapshot_new(const struct chainleaf_db *db,
                                        struct chainleaf_snapshot **out);

void chainleaf_snapshot_free(struct chainleaf_snapshot *snapshot);

// Scans `range`, or every key if that is null. `snapshot` may be null, for the latest. `order` is 0 or
// CHAINLEAF_ORDER_REVERSE.
chainleaf_status chainleaf_iterator_new(const struct chainleaf_keyspace *keyspace,
                                        const struct chainleaf_snapshot *snapshot,
                                        const struct chainleaf_range *range,
                                        uint64_t order,
                                        struct chainleaf_iterator **out);

// Sets `out` to the next entry, or to null at the end. The entry is valid until the iterator is
// next used.
chainleaf_status chainleaf_iterator_next(struct chainleaf_iterator *iterator,
                                         const struct chainleaf_entry **out);

void chainleaf_iterator_free(struct chainleaf_iterator *iterator);

// Opens the keyspace called `name`, creating it if there is none. `options` may be null.
chainleaf_status chainleaf_keyspace_open(const struct chainleaf_db *db,
                                         const char *name,
                                         const struct chainleaf_keyspace_options *options,
                                         struct chainleaf_keyspace **out);

void chainleaf_keyspace_free(struct chainleaf_keyspace *keyspace);

// Sets `out` to the value of `key`, or to null if there is none. `snapshot` may be null, to read
// the latest value.
chainleaf_status chainleaf_keyspace_get(const struct chainleaf_keyspace *keyspace,
                                        const struct chainleaf_snapshot *snapshot,
                                        struct chainleaf_slice key,
                                        struct chainleaf_buffer **out);

// Prepares a read of the latest value of `key`. The value is the outcome's `buffer`.
chainleaf_status chainleaf_call_get(const struct chainleaf_keyspace *keyspace,
                                    struct chainleaf_slice key,
                                    struct chainleaf_call **out);

chainleaf_status chainleaf_keyspace_put(const struct chainleaf_keyspace *keyspace,
                                        struct chainleaf_slice key,
                                        struct chainleaf_slice value);

// Puts a key that expires after `time_to_live_ms`. The keyspace must have a time to live.
chainleaf_status chainleaf_keyspace_put_expiring(const struct chainleaf_keyspace *keyspace,
                                                 struct chainleaf_slice key,
                                                 struct chainleaf_slice value,
                                                 uint64_t time_to_live_ms);

// Removes the entry with the least key, and sets `key` and `value` to it. Both are set to null if the keyspace
// is empty. No two callers get the same entry.
chainleaf_status chainleaf_keyspace_pop_first(const struct chainleaf_keyspace *keyspace,
                                              struct chainleaf_buffer **key,
                                              struct chainleaf_buffer **value);

chainleaf_status chainleaf_keyspace_delete(const struct chainleaf_keyspace *keyspace,
                                           struct chainleaf_slice key);

// Combines `operand` with the value of `key`, without reading the value.
chainleaf_status chainleaf_keyspace_merge(const struct chainleaf_keyspace *keyspace,
                                          struct chainleaf_slice key,
                                          struct chainleaf_slice operand);

// Deletes every key in `range`.
chainleaf_status chainleaf_keyspace_delete_range(const struct chainleaf_keyspace *keyspace,
                                                 const struct chainleaf_range *range);

// Adds `bytes` to the end of a merge's result.
chainleaf_status chainleaf_sink_write(struct chainleaf_sink *sink, struct chainleaf_slice bytes);

// The message of this thread's last failure. It is never null, and is valid until the thread's
// next failure.
const char *chainleaf_last_error(void);

// Whether this thread's last failure was a write that took effect anyway: either readers see it
// but a crash may lose it, or it reached only some partitions. If this is false, the write changed
// nothing. The exception is a failure of a host, where only the host can tell.
bool chainleaf_last_error_was_applied(void);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* CHAINLEAF_H */
