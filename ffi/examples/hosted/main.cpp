// Runs the vector index over a store of its own, with coroutines, and compares its recall with that of
// a collection. Usage: hosted VECTORS.npy DIRECTORY

#include <algorithm>
#include <cstdio>
#include <numeric>
#include <set>
#include <span>

#include "awaiting.hpp"
#include "sample.hpp"
#include "store.hpp"

constexpr size_t QUERIES = 200, K = 10, BATCH_ROWS = 500;
// A candidate list that is short enough for a worse graph to show in the recall.
constexpr size_t LIST_SIZE = 30;

using Numbers = std::span<const float>;
using Rows = std::set<uint64_t>;

static chainleaf_search search_for(Numbers queries, size_t at) {
  chainleaf_search search = {};
  search.struct_size = sizeof search;
  search.vector = &queries[at * DIMENSIONS], search.dimensions = DIMENSIONS;
  search.k = K, search.list_size = LIST_SIZE;
  return search;
}

static Rows rows_of(Hits hits) {
  Rows rows;
  for (const chainleaf_hit *hit; check(chainleaf_hits_next(hits.get(), &hit)), hit;) {
    rows.insert(hit->id ? std::stoull(hit->id) : hit->row);
  }
  return rows;
}

// Retries the call until the host stops failing it.
static Task<Hits> persist(std::function<chainleaf_status(chainleaf_call **)> prepare) {
  for (;;) {
    chainleaf_call *prepared;
    check(prepare(&prepared));
    Call call(prepared);
    Outcome outcome = co_await Start(call.get());
    if (outcome.status == CHAINLEAF_STATUS_OK) co_return std::move(outcome.hits);
    if (outcome.status != CHAINLEAF_STATUS_STORAGE) throw std::runtime_error(outcome.message);
  }
}

static void fill(chainleaf_index *index, Numbers base) {
  for (size_t first = 0; first < base.size() / DIMENSIONS; first += BATCH_ROWS) {
    std::vector<uint64_t> rows(std::min(BATCH_ROWS, base.size() / DIMENSIONS - first));
    std::iota(rows.begin(), rows.end(), first);
    chainleaf_vectors vectors = {};
    vectors.struct_size = sizeof vectors;
    vectors.count = rows.size(), vectors.rows = rows.data();
    vectors.vectors = &base[first * DIMENSIONS], vectors.dimensions = DIMENSIONS;
    persist(std::bind_front(chainleaf_call_index_write, index, &vectors)).get();
  }
  chainleaf_status status;
  while ((status = chainleaf_index_catch_up(index)) == CHAINLEAF_STATUS_STORAGE) continue;
  check(status);
}

static Task<bool> is_cancelled(const chainleaf_call *call) {
  Outcome outcome = co_await Start(call);
  co_return outcome.status == CHAINLEAF_STATUS_CANCELLED;
}

// Cancels searches that are waiting for the host, and frees the index while their replies are
// outstanding.
static size_t abandon(chainleaf_index *index, Numbers queries) {
  std::vector<Call> calls;
  std::vector<Task<bool>> ends;
  for (size_t at = 0; at < QUERIES; at++) {
    chainleaf_search search = search_for(queries, at);
    chainleaf_call *call;
    check(chainleaf_call_index_search(index, &search, &call));
    ends.push_back(is_cancelled(calls.emplace_back(call).get()));
    if (at >= 8) check(chainleaf_call_cancel(calls[at - 8].get()));
  }
  chainleaf_index_free(index);
  return std::ranges::count_if(ends, [](auto &end) { return end.get(); });
}

static std::vector<Rows> search_hosted(Numbers base, Numbers queries, const chainleaf_index_options &options) {
  Store store;
  Device &device = store.device();
  chainleaf_host host = store.host();
  chainleaf_index *created;
  check(chainleaf_index_create(&host, &options, 0, &created));
  std::unique_ptr<chainleaf_index, Release<chainleaf_index_free>> index(created);

  // A step of graph building makes thousands of requests, and is retried if one fails.
  device.fail_one_in = 50'000;
  fill(index.get(), base);
  unsigned failed_building = device.failed;

  device.delay_one_in = 2, device.fail_one_in = 300;
  std::vector<Task<Hits>> searches;
  for (size_t at = 0; at < QUERIES; at++) {
    searches.push_back(persist([&, search = search_for(queries, at)](chainleaf_call **out) {
      return chainleaf_call_index_search(index.get(), &search, out);
    }));
  }
  std::vector<Rows> answers;
  for (auto &search : searches) answers.push_back(rows_of(search.get()));

  device.delay_one_in = 1, device.fail_one_in = 0;
  check(chainleaf_index_check(index.get()));
  size_t cancelled = abandon(index.release(), queries);
  std::printf("The host delayed %u answers and failed %u, %u of them while the graph was built.\n",
              device.delayed.load(), device.failed.load(), failed_building);
  std::printf("%zu searches were cancelled.\n", cancelled);
  if (device.failed == 0 || cancelled == 0) throw std::runtime_error("the host was too kind");
  return answers;
}

static chainleaf_collection *collect(chainleaf_db *db, Numbers base, const chainleaf_index_options &options) {
  chainleaf_collection *collection;
  check(chainleaf_collection_open(db, "sample", nullptr, &collection));
  check(chainleaf_collection_add_index(collection, "/embedding", nullptr, &options));
  std::vector<std::string> ids(base.size() / DIMENSIONS);
  std::vector<const char *> texts;
  for (auto &id : ids) texts.push_back((id = std::to_string(texts.size())).c_str());
  for (size_t first = 0; first < ids.size(); first += BATCH_ROWS) {
    chainleaf_documents documents = {};
    documents.struct_size = sizeof documents;
    documents.count = std::min(BATCH_ROWS, ids.size() - first), documents.ids = &texts[first];
    documents.vectors = &base[first * DIMENSIONS], documents.dimensions = DIMENSIONS;
    check(chainleaf_collection_upsert(collection, &documents));
  }
  check(chainleaf_collection_catch_up(collection));
  return collection;
}

static std::vector<Rows> search_all(chainleaf_collection *collection, Numbers queries, uint64_t flags) {
  std::vector<Rows> answers;
  for (size_t at = 0; at < QUERIES; at++) {
    chainleaf_search search = search_for(queries, at);
    search.flags = flags;
    answers.push_back(rows_of(persist(std::bind_front(chainleaf_call_search, collection, &search)).get()));
  }
  return answers;
}

static double recall(const std::vector<Rows> &answers, const std::vector<Rows> &truth) {
  size_t right = 0;
  for (size_t at = 0; at < QUERIES; at++) {
    for (uint64_t row : answers[at]) right += truth[at].contains(row);
  }
  return 1.0 * right / (QUERIES * K);
}

int main(int count, char **arguments) try {
  if (count != 3) return std::fputs("usage: hosted VECTORS.npy DIRECTORY\n", stderr), 2;
  const std::vector<float> sample = read_sample(arguments[1]);
  Numbers queries = Numbers(sample).first(QUERIES * DIMENSIONS), base = Numbers(sample).subspan(queries.size());
  chainleaf_index_options options = {};
  options.struct_size = sizeof options, options.dimensions = DIMENSIONS;

  chainleaf_db *db;
  check(chainleaf_open(arguments[2], nullptr, &db));
  chainleaf_collection *collection = collect(db, base, options);
  auto truth = search_all(collection, queries, CHAINLEAF_SEARCH_EXACT);
  double ours = recall(search_all(collection, queries, 0), truth);
  chainleaf_collection_free(collection);
  check(chainleaf_close(db));

  double hosted = recall(search_hosted(base, queries, options), truth);
  std::printf("Recall@10 is %.3f hosted, and %.3f in a collection.\n", hosted, ours);
  // The recall of two builds of the same graph can differ by this much.
  return hosted >= 0.95 && hosted >= ours - 0.01 ? 0 : 1;
} catch (const std::exception &error) {
  return std::fprintf(stderr, "error: %s\n", error.what()), 1;
}
