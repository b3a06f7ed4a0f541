// Checks that the library follows the header's rules. Usage: contract DIRECTORY

#include <chainleaf.h>
#include <errno.h>
#include <math.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <threads.h>

#define REQUIRE(holds) \
  ((holds) ? (void)0 : (fprintf(stderr, "line %d: %s: %s\n", __LINE__, #holds, chainleaf_last_error()), abort()))
#define OK(call) REQUIRE((call) == CHAINLEAF_STATUS_OK)
#define FAILS(call, status, words) \
  REQUIRE((call) == CHAINLEAF_STATUS_##status && strstr(chainleaf_last_error(), words))

static const char *directory;
static const float east[] = {1, 0};

static chainleaf_slice text(const char *string) { return (chainleaf_slice){string, strlen(string)}; }

static void expect_buffer(chainleaf_buffer *buffer, const char *wanted) {
  REQUIRE(wanted ? buffer && buffer->length == strlen(wanted) && !strcmp(buffer->data, wanted) : !buffer);
  chainleaf_buffer_free(buffer);
}

static void expect_value(chainleaf_keyspace *keyspace, chainleaf_snapshot *snapshot, const char *key, const char *wanted) {
  chainleaf_buffer *value;
  OK(chainleaf_keyspace_get(keyspace, snapshot, text(key), &value));
  expect_buffer(value, wanted);
}

static chainleaf_collection *points(chainleaf_db *db) {
  chainleaf_collection *collection;
  chainleaf_index_options index = {.struct_size = sizeof index, .dimensions = 2};
  OK(chainleaf_collection_open(db, "points", NULL, &collection));
  OK(chainleaf_collection_add_index(collection, "/embedding", NULL, &index));
  return collection;
}

static void null_pointers_and_bad_text_are_errors(chainleaf_db *db) {
  chainleaf_db *other = db;
  chainleaf_collection *collection = points(db);
  chainleaf_keyspace *keyspace;
  chainleaf_buffer *buffer;
  chainleaf_hits *hits;
  chainleaf_rows *rows;
  OK(chainleaf_collection_set_layout(collection, "/embedding", "packed"));
  FAILS(chainleaf_collection_set_layout(collection, "/embedding", NULL), INVALID, "layout is null");
  FAILS(chainleaf_collection_set_layout(collection, "/embedding", "loose"), INVALID, "one of");
  FAILS(chainleaf_open(NULL, NULL, &other), INVALID, "path is null");
  REQUIRE(!other);
  FAILS(chainleaf_open(directory, NULL, NULL), INVALID, "out is null");
  FAILS(chainleaf_open(directory, NULL, &other), BUSY, directory);
  FAILS(chainleaf_sync(NULL), INVALID, "db is null");
  FAILS(chainleaf_keyspace_open(db, "caf\xe9", NULL, &keyspace), INVALID, "name is not UTF-8 at byte 3");
  FAILS(chainleaf_keyspace_open(db, "collections", NULL, &keyspace), INVALID, "reserved");
  FAILS(chainleaf_keyspace_put(NULL, text("k"), text("v")), INVALID, "keyspace is null");
  FAILS(chainleaf_collection_get(collection, NULL, &buffer), INVALID, "id is null");
  FAILS(chainleaf_collection_search(collection, NULL, &hits), INVALID, "search is null");
  FAILS(chainleaf_collection_query(collection, "SELECT FROM", NULL, &rows), INVALID, "column 8");
  FAILS(chainleaf_collection_query(collection, "SELECT 1", "[]", &rows), INVALID, "JSON object");
  FAILS(chainleaf_collection_delete(collection, NULL, 1, NULL), INVALID, "ids is null");
  FAILS(chainleaf_call_start(NULL, NULL, NULL), INVALID, "call is null");
  FAILS(chainleaf_reply_finish(NULL, NULL), INVALID, "reply is null");

  chainleaf_search search = {.struct_size = sizeof search, .dimensions = 2};
  FAILS(chainleaf_collection_search(collection, &search, &hits), INVALID, "vector is null");
  search.vector = east, search.dimensions = 1;
  FAILS(chainleaf_collection_search(collection, &search, &hits), INVALID, "1 dimensions");
  search.dimensions = SIZE_MAX;
  FAILS(chainleaf_collection_search(collection, &search, &hits), INVALID, "impossibly long");
  search.dimensions = 2, search.k = search.list_size = search.rerank = SIZE_MAX;
  OK(chainleaf_collection_search(collection, &search, &hits));
  chainleaf_hits_free(hits);

  const char *json[] = {"{\"id\": \"first\"}", "{\"id\": "};
  chainleaf_documents documents = {.struct_size = sizeof documents, .count = 2, .json = json};
  FAILS(chainleaf_collection_upsert(collection, &documents), INVALID, "json[1] is not JSON");
  OK(chainleaf_collection_get(collection, "first", &buffer));
  REQUIRE(!buffer);

  const char *ids[] = {"first", "absent"};
  uint64_t deleted;
  documents.count = 1;
  OK(chainleaf_collection_upsert(collection, &documents));
  OK(chainleaf_collection_delete(collection, ids, 2, &deleted));
  REQUIRE(deleted == 1 && strchr(chainleaf_version(), '.'));
  OK(chainleaf_collection_delete(collection, ids, 2, NULL));
  chainleaf_collection_free(collection);
  chainleaf_collection_free(NULL);
  OK(chainleaf_close(NULL));
}

static void a_struct_may_be_shorter_or_longer_than_this_releases(chainleaf_db *db) {
  chainleaf_collection *collection = points(db);
  chainleaf_hits *hits;
  struct {
    chainleaf_search known;
    uint64_t later;
  } longer = {.known = {.struct_size = sizeof longer, .vector = east, .dimensions = 2}};
  OK(chainleaf_collection_search(collection, &longer.known, &hits));
  chainleaf_hits_free(hits);
  longer.later = 1;
  FAILS(chainleaf_collection_search(collection, &longer.known, &hits), INVALID, "does not have");

  longer.known.struct_size = offsetof(chainleaf_search, k);
  void *shorter = memcpy(malloc(longer.known.struct_size), &longer, longer.known.struct_size);
  OK(chainleaf_collection_search(collection, shorter, &hits));
  chainleaf_hits_free(hits);
  free(shorter);
  longer.known.struct_size = 0;
  FAILS(chainleaf_collection_search(collection, &longer.known, &hits), INVALID, "struct_size");
  chainleaf_collection_free(collection);
}

static void snapshots_and_iterators_keep_their_instant_and_a_spoilt_batch_writes_nothing(chainleaf_db *db) {
  chainleaf_keyspace *keyspace;
  chainleaf_snapshot *snapshot;
  chainleaf_iterator *iterator;
  const chainleaf_entry *entry;
  OK(chainleaf_keyspace_open(db, "letters", NULL, &keyspace));
  for (const char *key = "abcd"; *key; key++) OK(chainleaf_keyspace_put(keyspace, (chainleaf_slice){key, 1}, text("")));
  OK(chainleaf_snapshot_new(db, &snapshot));
  chainleaf_range range = {.struct_size = sizeof range, .start = text("b"), .end = text("d")};
  OK(chainleaf_iterator_new(keyspace, NULL, &range, CHAINLEAF_ORDER_REVERSE, &iterator));
  OK(chainleaf_keyspace_delete_range(keyspace, &range));
  expect_value(keyspace, NULL, "b", NULL);
  expect_value(keyspace, snapshot, "b", "");

  chainleaf_batch *batch;
  OK(chainleaf_batch_new(db, &batch));
  OK(chainleaf_batch_delete(batch, keyspace, text("a")));
  FAILS(chainleaf_batch_put(batch, keyspace, (chainleaf_slice){NULL, 1}, text("")), INVALID, "key is null");
  FAILS(chainleaf_batch_commit(batch, CHAINLEAF_DURABILITY_FLUSHED), INVALID, "refused");
  expect_value(keyspace, NULL, "a", "");
  chainleaf_batch_free(batch);
  chainleaf_snapshot_free(snapshot);
  chainleaf_keyspace_free(keyspace);

  for (const char *key = "cb"; *key; key++) {
    OK(chainleaf_iterator_next(iterator, &entry));
    REQUIRE(entry->key.length == 1 && *(const char *)entry->key.data == *key);
  }
  OK(chainleaf_iterator_next(iterator, &entry));
  REQUIRE(!entry);
  chainleaf_iterator_free(iterator);
}

static void count(void *counter) { ++*(atomic_int *)counter; }

static void a_context_is_released_even_if_the_open_fails(chainleaf_db *db) {
  atomic_int releases = 0;
  chainleaf_keyspace *keyspace;
  chainleaf_keyspace_options options = {
      .struct_size = sizeof options, .merge_name = "alone", .context = &releases, .release = count};
  FAILS(chainleaf_keyspace_open(db, "merged", &options, &keyspace), INVALID, "together");
  chainleaf_index *index;
  chainleaf_host host = {.struct_size = sizeof host, .context = &releases, .release = count};
  FAILS(chainleaf_index_open(&host, 0, &index), INVALID, "host->snapshot is null");
  struct {
    chainleaf_host known;
    uint64_t later;
  } longer = {host, 1};
  longer.known.struct_size = sizeof longer;
  FAILS(chainleaf_index_open(&longer.known, 0, &index), INVALID, "does not have");
  REQUIRE(releases == 3);
}

typedef struct {
  chainleaf_status status;
  chainleaf_buffer *buffer;
  atomic_int reports;
} Ending;

static void record(void *context, const chainleaf_outcome *outcome) {
  Ending *ending = context;
  ending->status = outcome->status, ending->buffer = outcome->buffer;
  chainleaf_hits_free(outcome->hits);
  ending->reports++;
}

static void await(Ending *ending) {
  while (ending->reports == 0) thrd_yield();
}

static void a_call_ends_once_and_a_cancelled_one_changes_nothing(chainleaf_db *db) {
  enum { CALLS = 200 };
  static Ending endings[CALLS], query;
  chainleaf_collection *collection = points(db);
  chainleaf_call *call;
  for (int at = 0; at < CALLS; at++) {
    char id[16];
    snprintf(id, sizeof id, "%d", at);
    chainleaf_documents documents = {
        .struct_size = sizeof documents, .count = 1, .ids = (const char *[]){id}, .vectors = east, .dimensions = 2};
    OK(chainleaf_call_upsert(collection, &documents, &call));
    if (at % 3 == 1) OK(chainleaf_call_cancel(call));
    OK(chainleaf_call_start(call, record, &endings[at]));
    if (at % 3 == 2) OK(chainleaf_call_cancel(call));
    FAILS(chainleaf_call_start(call, record, &endings[at]), INVALID, "started before");
    chainleaf_call_free(call);
  }
  int done = 0;
  for (int at = 0; at < CALLS; at++) {
    await(&endings[at]);
    bool is_done = endings[at].status == CHAINLEAF_STATUS_OK;
    REQUIRE(is_done ? at % 3 != 1 : at % 3 != 0 && endings[at].status == CHAINLEAF_STATUS_CANCELLED);
    done += is_done;
  }
  OK(chainleaf_call_query(collection, "SELECT VALUE COUNT(1) FROM c", NULL, &call));
  chainleaf_collection_free(collection);
  OK(chainleaf_call_start(call, record, &query));
  chainleaf_call_free(call);
  await(&query);
  char wanted[16];
  snprintf(wanted, sizeof wanted, "[%d]", done);
  expect_buffer(query.buffer, wanted);
  for (int at = 0; at < CALLS; at++) REQUIRE(endings[at].reports == 1);
}

// The library's calls of pthread_create come here, since it is linked statically with --wrap.
static atomic_bool refuses_threads;
int __real_pthread_create(pthread_t *, const pthread_attr_t *, void *(*)(void *), void *);
int __wrap_pthread_create(pthread_t *thread, const pthread_attr_t *attributes, void *(*run)(void *), void *argument) {
  return refuses_threads ? EAGAIN : __real_pthread_create(thread, attributes, run, argument);
}

// This test must run before any other asynchronous call, while the library's pool has no thread.
static void a_call_ends_once_even_if_no_thread_can_start(chainleaf_db *db) {
  static Ending endings[2];
  // The index's linker starts its worker threads in the background, and must get them before thread
  // creation is made to fail.
  chainleaf_collection *collection = points(db);
  OK(chainleaf_collection_catch_up(collection));
  chainleaf_collection_free(collection);
  chainleaf_keyspace *keyspace;
  OK(chainleaf_keyspace_open(db, "letters", NULL, &keyspace));
  for (int at = 0; at < 2; at++) {
    chainleaf_call *call;
    refuses_threads = at == 0;
    OK(chainleaf_call_get(keyspace, text("a"), &call));
    OK(chainleaf_call_start(call, record, &endings[at]));
    chainleaf_call_free(call);
    await(&endings[at]);
    expect_buffer(endings[at].buffer, "");
  }
  REQUIRE(endings[0].reports == 1);
  chainleaf_keyspace_free(keyspace);
}

// A host with no keys, which answers writes only when the test says so.
static _Atomic(chainleaf_reply *) held_write;
static atomic_bool holds_writes;

static void *no_snapshot(void *context) { return context; }
static void no_release(void *context, void *snapshot) { (void)context, (void)snapshot; }
static void no_values(void *context, void *snapshot, const chainleaf_slice *keys, size_t count, chainleaf_reply *reply) {
  (void)context, (void)snapshot, (void)keys, (void)count;
  OK(chainleaf_reply_finish(reply, NULL));
}
static void no_entries(void *context, void *snapshot, chainleaf_slice start, chainleaf_slice end, size_t limit,
                       chainleaf_reply *reply) {
  (void)end;
  no_values(context, snapshot, &start, limit, reply);
}
static void slow_write(void *context, const chainleaf_slice *keys, const chainleaf_slice *values, size_t count,
                       uint64_t token, chainleaf_reply *reply) {
  (void)values, (void)token;
  if (holds_writes) held_write = reply;
  else no_values(context, NULL, keys, count, reply);
}

static void writes_that_wait_for_a_host_hold_up_neither_other_calls_nor_the_free(chainleaf_db *db) {
  enum { WRITES = 100 };
  static Ending writes[WRITES], query;
  static atomic_int releases;
  chainleaf_host host = {sizeof host, &releases, no_snapshot, no_release, no_values, no_entries, slow_write, count};
  chainleaf_index_options options = {.struct_size = sizeof options, .dimensions = 2};
  chainleaf_vectors row = {.struct_size = sizeof row, .count = 1, .rows = (uint64_t[]){1}, .vectors = east, .dimensions = 2};
  chainleaf_index *index;
  chainleaf_call *call;
  OK(chainleaf_index_create(&host, &options, 1, &index));
  holds_writes = true;
  for (int at = 0; at < WRITES; at++) {
    OK(chainleaf_call_index_write(index, &row, &call));
    OK(chainleaf_call_start(call, record, &writes[at]));
    chainleaf_call_free(call);
  }
  chainleaf_index_free(index);
  chainleaf_collection *collection = points(db);
  OK(chainleaf_call_query(collection, "SELECT VALUE 1", NULL, &call));
  OK(chainleaf_call_start(call, record, &query));
  chainleaf_call_free(call);
  chainleaf_collection_free(collection);
  await(&query);
  expect_buffer(query.buffer, "[1]");
  while (releases == 0) {
    chainleaf_reply *reply = atomic_exchange(&held_write, NULL);
    reply ? OK(chainleaf_reply_finish(reply, NULL)) : thrd_yield();
  }
  for (int at = 0; at < WRITES; at++) await(&writes[at]), OK(writes[at].status);
}

static void a_closed_store_reopens_and_a_read_only_one_refuses_writes(chainleaf_db *db) {
  OK(chainleaf_close(db));
  chainleaf_options options = {.struct_size = sizeof options, .flags = CHAINLEAF_OPEN_READ_ONLY};
  chainleaf_keyspace *keyspace;
  OK(chainleaf_open(directory, &options, &db));
  FAILS(chainleaf_keyspace_open(db, "missing", NULL, &keyspace), NOT_FOUND, "missing");
  OK(chainleaf_keyspace_open(db, "letters", NULL, &keyspace));
  OK(chainleaf_close(db));
  expect_value(keyspace, NULL, "d", "");
  FAILS(chainleaf_keyspace_delete(keyspace, text("d")), READ_ONLY, "read-only");
  chainleaf_keyspace_free(keyspace);
}

static void a_salvage_copies_the_store_and_reports_as_json(void) {
  char saved[4096];
  REQUIRE(snprintf(saved, sizeof saved, "%s-saved", directory) < (int)sizeof saved);
  chainleaf_buffer *report;
  chainleaf_options options = {.struct_size = sizeof options, .flags = CHAINLEAF_OPEN_READ_ONLY};
  FAILS(chainleaf_salvage(directory, saved, &options, &report), INVALID, "flags");
  FAILS(chainleaf_salvage(directory, NULL, NULL, &report), INVALID, "destination is null");
  FAILS(chainleaf_salvage(directory, saved, NULL, NULL), INVALID, "out is null");
  OK(chainleaf_salvage(directory, saved, NULL, &report));
  REQUIRE(strstr(report->data, "\"complete\":true") && strstr(report->data, "\"name\":\"points\""));
  chainleaf_buffer_free(report);
  FAILS(chainleaf_salvage(directory, saved, NULL, &report), INVALID, "not an empty directory");
  REQUIRE(!report && !chainleaf_last_error_was_applied());

  chainleaf_db *db;
  chainleaf_keyspace *keyspace;
  OK(chainleaf_open(saved, &options, &db));
  OK(chainleaf_keyspace_open(db, "letters", NULL, &keyspace));
  expect_value(keyspace, NULL, "d", "");
  chainleaf_keyspace_free(keyspace);
  OK(chainleaf_close(db));
}

static void the_keys_of_a_policy_that_have_no_effect_are_named(void) {
  chainleaf_buffer *keys;
  OK(chainleaf_policy_ignored_keys("{\"geospatial\": 1, \"vectorEmbeddings\": []}", &keys));
  expect_buffer(keys, "[\"geospatial\"]");
}

static void the_change_feed_gives_json_with_a_token(chainleaf_db *db) {
  chainleaf_collection *collection;
  chainleaf_buffer *page;
  OK(chainleaf_collection_open(db, "followed", NULL, &collection));
  FAILS(chainleaf_collection_changes(collection, NULL, 0, &page), NOT_FOUND, "change feed");
  OK(chainleaf_collection_enable_change_feed(collection, 0));
  FAILS(chainleaf_collection_changes(collection, "nonsense", 0, &page), INVALID, "continuation");
  OK(chainleaf_collection_changes(collection, NULL, 1, &page));
  REQUIRE(strstr(page->data, "{\"changes\":[],\"continuation\":\""));
  chainleaf_buffer *latest;
  OK(chainleaf_collection_latest_change_token(collection, &latest));
  REQUIRE(strstr(page->data, latest->data));
  OK(chainleaf_collection_disable_change_feed(collection));
  chainleaf_buffer_free(page);
  FAILS(chainleaf_collection_changes(collection, latest->data, 0, &page), NOT_FOUND, "change feed");
  chainleaf_buffer_free(latest);
  FAILS(chainleaf_collection_set_default_ttl(collection, -2), INVALID, "-1");
  OK(chainleaf_collection_set_default_ttl(collection, 60));
  OK(chainleaf_collection_set_default_ttl(collection, 0));
  chainleaf_collection_free(collection);
}

static void a_search_takes_text_alone_or_with_a_vector(chainleaf_db *db) {
  chainleaf_collection *collection;
  chainleaf_index_options index = {.struct_size = sizeof index, .dimensions = 2};
  OK(chainleaf_collection_open(db, "notes", NULL, &collection));
  OK(chainleaf_collection_add_index(collection, "/embedding", NULL, &index));
  const char *notes[] = {"{\"id\": \"fox\", \"text\": \"Red foxes\", \"embedding\": [0, 1]}",
                         "{\"id\": \"wolf\", \"text\": \"A wolf\", \"embedding\": [1, 0]}"};
  chainleaf_documents documents = {.struct_size = sizeof documents, .count = 2, .json = notes};
  OK(chainleaf_collection_upsert(collection, &documents));

  chainleaf_search search = {.struct_size = sizeof search, .text = "fox"};
  chainleaf_hits *hits;
  const chainleaf_hit *hit;
  FAILS(chainleaf_collection_search(collection, &search, &hits), NOT_FOUND, "no text index");
  FAILS(chainleaf_collection_add_text_index(collection, "/text", "english"), INVALID, "en-US");
  OK(chainleaf_collection_add_text_index(collection, "/text", NULL));
  OK(chainleaf_collection_patch(collection, "fox", "[{\"op\": \"remove\", \"path\": \"/text\"}]", NULL, NULL));
  OK(chainleaf_collection_search(collection, &search, &hits));
  OK(chainleaf_hits_next(hits, &hit));
  REQUIRE(!hit);
  chainleaf_hits_free(hits);
  const char *restore = "[{\"op\": \"set\", \"path\": \"/text\", \"value\": \"fox\"}]";
  chainleaf_patch_options guarded = {.struct_size = sizeof guarded};
  OK(chainleaf_collection_patch(collection, "fox", restore, NULL, &guarded.if_version));
  OK(chainleaf_collection_patch(collection, "fox", restore, &guarded, NULL));
  FAILS(chainleaf_collection_patch(collection, "fox", restore, &guarded, NULL), CONFLICT, "fox");
  guarded.partition_key = "7";
  FAILS(chainleaf_collection_patch(collection, "fox", restore, &guarded, NULL), INVALID, "JSON list");
  FAILS(chainleaf_collection_patch(collection, "fox", "[{}]", NULL, NULL), INVALID, "operations[0]");
  FAILS(chainleaf_collection_set_default_vector_path(collection, "/none"), NOT_FOUND, "/none");
  FAILS(chainleaf_collection_drop_index(collection, "/none"), NOT_FOUND, "/none");
  OK(chainleaf_collection_set_default_vector_path(collection, "/embedding"));
  OK(chainleaf_collection_search(collection, &search, &hits));
  OK(chainleaf_hits_next(hits, &hit));
  REQUIRE(!strcmp(hit->id, "fox") && hit->score > 0 && isnan(hit->vector_score));
  chainleaf_hits_free(hits);

  search.vector_weight = 100, search.text_weight = 1;
  FAILS(chainleaf_collection_search(collection, &search, &hits), INVALID, "weights");
  search.vector = east, search.dimensions = 2;
  OK(chainleaf_collection_search(collection, &search, &hits));
  OK(chainleaf_hits_next(hits, &hit));
  REQUIRE(!strcmp(hit->id, "wolf") && hit->vector_score == 1 && hit->text_score == 0);
  chainleaf_hits_free(hits);
  OK(chainleaf_collection_drop_text_index(collection, "/text"));
  FAILS(chainleaf_collection_drop_text_index(collection, "/text"), NOT_FOUND, "no text index");
  chainleaf_collection_free(collection);
}

static void a_reader_refreshes_beside_a_writer_whose_keys_expire(chainleaf_db *db) {
  chainleaf_options read_only = {.struct_size = sizeof read_only, .flags = CHAINLEAF_OPEN_READ_ONLY};
  chainleaf_options waiting = {.struct_size = sizeof waiting, .lock_timeout_ms = 10};
  chainleaf_db *reader, *newer;
  FAILS(chainleaf_open(directory, &waiting, &newer), BUSY, "in use");
  OK(chainleaf_open(directory, &read_only, &reader));

  chainleaf_keyspace_options options = {.struct_size = sizeof options, .compression = "gzip"};
  chainleaf_keyspace *jobs, *seen;
  FAILS(chainleaf_keyspace_open(db, "jobs", &options, &jobs), INVALID, "zstd");
  options.compression = "zstd", options.time_to_live_ms = UINT64_MAX;
  OK(chainleaf_keyspace_open(db, "jobs", &options, &jobs));
  OK(chainleaf_keyspace_put_expiring(jobs, text("1"), text("expired"), 0));
  OK(chainleaf_keyspace_put(jobs, text("2"), text("live")));
  OK(chainleaf_refresh(reader, 0, &newer));
  OK(chainleaf_keyspace_open(newer, "jobs", NULL, &seen));

  chainleaf_buffer *key, *value;
  OK(chainleaf_keyspace_pop_first(jobs, &key, &value));
  expect_buffer(key, "2");
  expect_buffer(value, "live");
  OK(chainleaf_keyspace_pop_first(jobs, &key, &value));
  REQUIRE(!key && !value);
  expect_value(seen, NULL, "2", "live");
  FAILS(chainleaf_backup_incremental(newer, "unused", "no such backup"), NOT_FOUND, "no such backup");
  chainleaf_keyspace_free(seen);
  chainleaf_keyspace_free(jobs);
  OK(chainleaf_close(newer));
  OK(chainleaf_close(reader));
}

int main(int count, char **arguments) {
  REQUIRE(count == 2);
  chainleaf_db *db;
  OK(chainleaf_open(directory = arguments[1], NULL, &db));
  null_pointers_and_bad_text_are_errors(db);
  a_struct_may_be_shorter_or_longer_than_this_releases(db);
  snapshots_and_iterators_keep_their_instant_and_a_spoilt_batch_writes_nothing(db);
  a_context_is_released_even_if_the_open_fails(db);
  a_call_ends_once_even_if_no_thread_can_start(db);
  a_call_ends_once_and_a_cancelled_one_changes_nothing(db);
  writes_that_wait_for_a_host_hold_up_neither_other_calls_nor_the_free(db);
  the_change_feed_gives_json_with_a_token(db);
  a_search_takes_text_alone_or_with_a_vector(db);
  a_reader_refreshes_beside_a_writer_whose_keys_expire(db);
  a_closed_store_reopens_and_a_read_only_one_refuses_writes(db);
  a_salvage_copies_the_store_and_reports_as_json();
  the_keys_of_a_policy_that_have_no_effect_are_named();
  return 0;
}
