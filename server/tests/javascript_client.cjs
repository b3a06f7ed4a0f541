// Every feature, through @azure/cosmos. It may connect only to the server at ENDPOINT.
const assert = require("node:assert/strict");
const net = require("node:net");
const { test } = require("node:test");

const endpoint = process.env.ENDPOINT;
const connect = net.Socket.prototype.connect;
net.Socket.prototype.connect = function (...given) {
  const { host, port } = [given[0]].flat()[0];
  assert.equal(`${host}:${port}`, new URL(endpoint).host);
  return connect.apply(this, given);
};

const { CosmosClient, ChangeFeedStartFrom, PartitionKeyKind } = require("@azure/cosmos");
const client = new CosmosClient({
  endpoint,
  key: process.env.KEY,
  connectionPolicy: { enableBackgroundEndpointRefreshing: false },
});

let databases = 0;
async function create(definition) {
  const { database } = await client.databases.create({ id: `tést ${databases++}` });
  return (await database.containers.create({ id: "items", partitionKey: "/tenant", ...definition })).container;
}
const all = async (container, query, options) => (await container.items.query(query, options).fetchAll()).resources;
const refused = (promise, code) => assert.rejects(promise, (error) => error.code === code);
const ids = (items) => items.map((item) => item.id);

async function changes(container, changeFeedStartFrom) {
  const feed = container.items.getChangeFeedIterator({ changeFeedStartFrom, maxItemCount: 2 });
  const found = [];
  for (;;) {
    const page = await feed.readNext();
    if (page.statusCode === 304) return [ids(found), page.continuationToken];
    found.push(...page.result);
  }
}

test("databases and containers", async () => {
  const container = await create({ defaultTtl: 60 });
  const { database } = container;
  assert.equal((await client.getDatabaseAccount()).resource.consistencyPolicy, "Strong");
  assert.ok(ids((await client.databases.readAll().fetchAll()).resources).includes(database.id));
  await refused(database.containers.create({ id: "items", partitionKey: "/id" }), 409);
  const { resource } = await container.read();
  assert.equal((await container.replace({ ...resource, defaultTtl: 90 })).resource.defaultTtl, 90);
  await assert.rejects(database.users.create({ id: "ada" }), /does not support users/);
  await container.delete();
  await refused(container.read(), 404);
  await database.delete();
  await refused(database.read(), 404);
});

test("items and ETags", async () => {
  const container = await create();
  const { resource, item, requestCharge } = await container.items.create({ id: "é 1", tenant: "a", n: 1 });
  assert.ok(requestCharge > 0);
  assert.deepEqual((await item.read()).resource, resource);
  await refused(container.items.create({ id: "é 1", tenant: "a" }), 409);
  assert.equal((await container.item("é 1", "b").read()).statusCode, 404);
  const accessCondition = { type: "IfMatch", condition: resource._etag };
  assert.equal((await item.read({ accessCondition: { ...accessCondition, type: "IfNoneMatch" } })).statusCode, 304);
  await item.replace({ ...resource, n: 2 }, { accessCondition });
  await refused(item.replace(resource, { accessCondition }), 412);
  const operations = [{ op: "incr", path: "/n", value: 1 }];
  assert.equal((await item.patch(operations)).resource.n, 3);
  await refused(item.patch({ operations, condition: "from c where c.n = 1" }), 412);
  assert.equal((await container.items.upsert({ id: "2" })).statusCode, 201);
  assert.equal((await container.item("2", undefined).read()).statusCode, 200);
  assert.equal((await item.delete()).statusCode, 204);
  await refused(item.delete(), 404);
  await container.items.create({ id: "3", tenant: "b" });
  await container.deleteAllItemsForPartitionKey("b");
  assert.deepEqual(ids(await all(container, "SELECT * FROM c")), ["2"]);
});

test("transactional and bulk batches", async () => {
  const { items } = await create();
  const creation = (id, tenant) => ({ operationType: "Create", resourceBody: { id, tenant }, partitionKey: tenant });
  const statuses = (results) => results.map((result) => result.statusCode);
  const read = { operationType: "Read", id: "1" };
  assert.deepEqual(statuses((await items.batch([creation("1", "a"), read], "a")).result), [201, 200]);
  assert.deepEqual(statuses((await items.batch([creation("2", "a"), creation("1", "a")], "a")).result), [424, 409]);
  const mixed = () => [creation("1", "a"), creation("2", "a"), creation("1", "b")];
  assert.deepEqual(statuses(await items.bulk(mixed(), { continueOnError: true })), [409, 201, 201]);
  const many = Array.from({ length: 250 }, (_, n) => creation(`many ${n}`, `t${n % 7}`));
  const results = await items.executeBulkOperations(many);
  assert.deepEqual(statuses(results.map((result) => result.response)), Array(250).fill(201));
  assert.equal((await items.readAll().fetchAll()).resources.length, 253);
});

test("queries, searches and pages", async () => {
  const container = await create({
    vectorEmbeddingPolicy: {
      vectorEmbeddings: [{ path: "/v", dataType: "float32", dimensions: 2, distanceFunction: "cosine" }],
    },
    fullTextPolicy: { defaultLanguage: "en-US", fullTextPaths: [{ path: "/text", language: "en-US" }] },
    indexingPolicy: { vectorIndexes: [{ path: "/v", type: "diskANN" }], fullTextIndexes: [{ path: "/text" }] },
  });
  for (let n = 0; n < 12; n++) {
    await container.items.create({ id: `${n}`, tenant: n % 2, n, v: [1, n], text: n === 9 ? "a fox" : "a bicycle" });
  }
  const nearest = {
    query: "SELECT TOP 2 VALUE c.n FROM c ORDER BY VectorDistance(c.v, @v)",
    parameters: [{ name: "@v", value: [1, 0] }],
  };
  for (const forceQueryPlan of [false, true]) {
    assert.deepEqual(await all(container, nearest, { forceQueryPlan }), [0, 1]);
    assert.deepEqual(await all(container, "SELECT VALUE SUM(c.n) FROM c", { forceQueryPlan }), [66]);
  }
  assert.deepEqual(await all(container, nearest, { partitionKey: 1 }), [1, 3]);
  const fused = "RRF(VectorDistance(c.v, [1, 0]), FullTextScore(c.text, 'foxes'), [1, 50])";
  assert.deepEqual(await all(container, `SELECT TOP 1 VALUE c.n FROM c ORDER BY RANK ${fused}`), [9]);
  const pages = [];
  let continuationToken;
  do {
    const options = { maxItemCount: 5, continuationToken, continuationTokenLimitInKB: 1 };
    const page = await container.items.query("SELECT VALUE c.n FROM c ORDER BY c.n DESC", options).fetchNext();
    pages.push(page.resources);
    continuationToken = page.continuationToken;
  } while (continuationToken);
  assert.deepEqual(pages, [[11, 10, 9, 8, 7], [6, 5, 4, 3, 2], [1, 0]]);
});

test("the change feed, and hierarchical keys", async () => {
  const partitionKey = { paths: ["/tenant", "/user"], kind: PartitionKeyKind.MultiHash, version: 2 };
  const container = await create({ partitionKey });
  const [, now] = await changes(container, ChangeFeedStartFrom.Now());
  const rows = [["1", "a", "x"], ["2", "b", "x"], ["3", "a", "y"], ["4", "ab", "x"]];
  for (const [id, tenant, user] of rows) await container.items.create({ id, tenant, user });
  assert.deepEqual((await changes(container, ChangeFeedStartFrom.Continuation(now)))[0], ["1", "2", "3", "4"]);
  for (const [key, expected] of [[["a"], ["1", "3"]], [["a", "y"], ["3"]], [["c"], []]]) {
    assert.deepEqual((await changes(container, ChangeFeedStartFrom.Beginning(key)))[0], expected);
    assert.deepEqual(ids(await all(container, "SELECT * FROM c", { partitionKey: key })), expected);
  }
});

test("a budget gives 429, and the client waits as it is told", async () => {
  const container = await create({ throughput: 100 });
  assert.equal((await container.readOffer()).resource.content.offerThroughput, 100);
  let retries = 0;
  for (let n = 0; n < 200 && !retries; n++) {
    const { diagnostics } = await container.items.upsert({ id: `${n}`, tenant: "a" });
    retries = diagnostics.clientSideRequestStatistics.retryDiagnostics.failedAttempts.filter(
      (attempt) => attempt.statusCode === 429,
    ).length;
  }
  assert.ok(retries);
});
