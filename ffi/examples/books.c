// Keys, a merge operator, documents, a filtered search and a query. Usage: books DIRECTORY

#include <chainleaf.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void check(chainleaf_status status) {
  if (status != CHAINLEAF_STATUS_OK) {
    fprintf(stderr, "error: %s\n", chainleaf_last_error());
    exit(1);
  }
}

static chainleaf_slice text(const char *string) { return (chainleaf_slice){string, strlen(string)}; }

// Joins a key's value and its operands with commas.
static void join(void *context, chainleaf_slice key, const chainleaf_slice *existing,
                 const chainleaf_slice *operands, size_t count, chainleaf_sink *out) {
  (void)context, (void)key;
  if (existing) chainleaf_sink_write(out, *existing);
  for (size_t at = 0; at < count; at++) {
    if (existing || at > 0) chainleaf_sink_write(out, text(","));
    chainleaf_sink_write(out, operands[at]);
  }
}

static void keep_loans(chainleaf_db *db) {
  chainleaf_keyspace_options options = {.struct_size = sizeof options, .merge_name = "join", .merge = join};
  chainleaf_keyspace *loans;
  check(chainleaf_keyspace_open(db, "loans", &options, &loans));

  chainleaf_batch *batch;
  check(chainleaf_batch_new(db, &batch));
  check(chainleaf_batch_put(batch, loans, text("ada"), text("Emma")));
  check(chainleaf_batch_merge(batch, loans, text("ada"), text("Dune")));
  check(chainleaf_batch_merge(batch, loans, text("grace"), text("Solaris")));
  check(chainleaf_batch_commit(batch, CHAINLEAF_DURABILITY_SYNCED));
  chainleaf_batch_free(batch);

  chainleaf_iterator *iterator;
  const chainleaf_entry *entry;
  check(chainleaf_iterator_new(loans, NULL, NULL, 0, &iterator));
  while (check(chainleaf_iterator_next(iterator, &entry)), entry) {
    printf("%.*s has %.*s\n", (int)entry->key.length, (const char *)entry->key.data,
           (int)entry->value.length, (const char *)entry->value.data);
  }
  chainleaf_iterator_free(iterator);
  chainleaf_keyspace_free(loans);
}

static void search_books(chainleaf_db *db) {
  chainleaf_collection *books;
  chainleaf_index_options index = {.struct_size = sizeof index, .dimensions = 2};
  check(chainleaf_collection_open(db, "books", NULL, &books));
  check(chainleaf_collection_add_index(books, "/embedding", NULL, &index));

  const char *json[] = {"{\"id\": \"Emma\", \"year\": 1815}", "{\"id\": \"Dune\", \"year\": 1965}",
                        "{\"id\": \"Solaris\", \"year\": 1961}"};
  const float vectors[][2] = {{1, 0}, {3, 4}, {0, 1}};
  chainleaf_documents documents = {
      .struct_size = sizeof documents, .count = 3, .json = json, .vectors = vectors[0], .dimensions = 2};
  check(chainleaf_collection_upsert(books, &documents));

  chainleaf_search search = {.struct_size = sizeof search, .vector = vectors[0], .dimensions = 2,
                             .filter = "c.year > @year", .parameters = "{\"year\": 1900}"};
  chainleaf_hits *hits;
  const chainleaf_hit *hit;
  check(chainleaf_collection_search(books, &search, &hits));
  while (check(chainleaf_hits_next(hits, &hit)), hit) printf("%.2f %s\n", hit->score, hit->document);
  chainleaf_hits_free(hits);

  chainleaf_rows *rows;
  const chainleaf_buffer *row;
  check(chainleaf_collection_query(books, "SELECT MIN(c.year) AS first FROM c", NULL, &rows));
  while (check(chainleaf_rows_next(rows, &row)), row) puts(row->data);
  chainleaf_rows_free(rows);
  chainleaf_collection_free(books);
}

int main(int count, char **arguments) {
  if (count != 2) return fputs("usage: books DIRECTORY\n", stderr), 2;
  chainleaf_options options = {.struct_size = sizeof options, .memory_bytes = 64 << 20};
  chainleaf_db *db;
  check(chainleaf_open(arguments[1], &options, &db));
  keep_loans(db);
  search_books(db);
  check(chainleaf_close(db));
  return 0;
}
