// Times searches through the C ABI, as `chainleaf eval` does through Rust, and prints their rate.
// Usage: queries STORE QUERIES.fbin

#include <chainleaf.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static void check(chainleaf_status status) {
  if (status != CHAINLEAF_STATUS_OK) fprintf(stderr, "%s\n", chainleaf_last_error()), exit(1);
}

static double seconds(void) {
  struct timespec now;
  timespec_get(&now, TIME_UTC);
  return now.tv_sec + 1e-9 * now.tv_nsec;
}

int main(int count, char **arguments) {
  FILE *file = count == 3 ? fopen(arguments[2], "rb") : NULL;
  uint32_t shape[2];
  if (!file || fread(shape, sizeof shape, 1, file) != 1) return 2;
  float(*queries)[shape[1]] = calloc(shape[0], sizeof *queries);
  if (fread(queries, sizeof *queries, shape[0], file) != shape[0]) return 2;

  chainleaf_options options = {.struct_size = sizeof options, .memory_bytes = 512 << 20, .flags = CHAINLEAF_OPEN_READ_ONLY};
  chainleaf_db *db;
  chainleaf_collection *collection;
  check(chainleaf_open(arguments[1], &options, &db));
  check(chainleaf_collection_open(db, "default", NULL, &collection));
  double started = 0;
  for (int pass = 0; pass < 2; pass++) {
    started = seconds();
    for (uint32_t at = 0; at < shape[0]; at++) {
      chainleaf_search search = {
          .struct_size = sizeof search, .vector = queries[at], .dimensions = shape[1], .flags = CHAINLEAF_SEARCH_IDS_ONLY};
      chainleaf_hits *hits;
      check(chainleaf_collection_search(collection, &search, &hits));
      for (const chainleaf_hit *hit; check(chainleaf_hits_next(hits, &hit)), hit;) continue;
      chainleaf_hits_free(hits);
    }
  }
  printf("%f\n", shape[0] / (seconds() - started));
  chainleaf_collection_free(collection);
  check(chainleaf_close(db));
}
