"""Every feature, through Microsoft's blocking client and through its async one."""

import datetime
import inspect
import re
import subprocess
import time
import uuid
from contextlib import contextmanager

import azure.cosmos
import azure.cosmos.aio
import pytest
from azure.core import MatchConditions
from azure.cosmos import PartitionKey
from azure.cosmos.exceptions import CosmosBatchOperationError, CosmosHttpResponseError
from serving import COMMAND, ROOT, Server

SEARCH_POLICIES = {
    "vector_embedding_policy": {
        "vectorEmbeddings": [
            {"path": "/v", "dataType": "float32", "dimensions": 2, "distanceFunction": "cosine"}
        ]
    },
    "full_text_policy": {
        "defaultLanguage": "en-US",
        "fullTextPaths": [{"path": "/text", "language": "en-US"}],
    },
    "indexing_policy": {
        "excludedPaths": [{"path": "/v/*"}],
        "vectorIndexes": [{"path": "/v", "type": "diskANN"}],
        "fullTextIndexes": [{"path": "/text"}],
    },
}


async def done(result):
    """What a call of either client gives: its value, or the list of its rows."""
    if inspect.isawaitable(result):
        return await result
    if hasattr(result, "__anext__"):
        return [row async for row in result]
    return list(result) if hasattr(result, "__next__") else result


async def first_page(rows, token=None):
    pages = rows.by_page(token)
    page = await anext(pages, None) if hasattr(pages, "__anext__") else next(pages, None)
    return [] if page is None else await done(page), pages.continuation_token


@contextmanager
def refused(status, message=None):
    with pytest.raises(CosmosHttpResponseError, match=message) as caught:
        yield
    assert caught.value.status_code == status


@pytest.fixture(params=["blocking", "async"])
async def connect(request):
    clients = []

    async def connect(server, **options):
        if request.param == "blocking":
            clients.append(azure.cosmos.CosmosClient(server.url, server.key, **options))
        else:
            clients.append(azure.cosmos.aio.CosmosClient(server.url, server.key, **options))
            await clients[-1].__aenter__()
        return clients[-1]

    yield connect
    for client in clients:
        await done(client.close())


@pytest.fixture
async def database(server, connect):
    client = await connect(server)
    database = await done(client.create_database(f"tést {uuid.uuid4()}"))
    yield database
    await done(client.delete_database(database))


@pytest.fixture
async def items(database):
    return await done(
        database.create_container("items", PartitionKey("/tenant"), **SEARCH_POLICIES)
    )


def query(container, text, **options):
    if isinstance(container, azure.cosmos.ContainerProxy) and "partition_key" not in options:
        options["enable_cross_partition_query"] = True
    return container.query_items(text, **options)


async def test_databases_and_containers(server, connect, database, items):
    client = await connect(server)
    assert database.id in [own["id"] for own in await done(client.list_databases())]
    with refused(409):
        await done(client.create_database(database.id))
    with refused(409):
        await done(database.create_container("items", PartitionKey("/id")))
    properties = await done(items.read())
    assert properties["vectorEmbeddingPolicy"] == SEARCH_POLICIES["vector_embedding_policy"]
    found = database.query_containers("SELECT * FROM c WHERE c.id = 'items'")
    assert await done(found) == [properties]

    key = PartitionKey("/tenant")
    await done(database.replace_container(items, key, default_ttl=600, **SEARCH_POLICIES))
    assert (await done(items.read()))["defaultTtl"] == 600
    with refused(400, "partition key"):
        await done(database.replace_container(items, PartitionKey("/id"), **SEARCH_POLICIES))
    with refused(400, "does not support.*spatialIndexes"):
        policy = {"spatialIndexes": [{"path": "/place/*"}]}
        await done(database.create_container("places", key, indexing_policy=policy))
    with refused(400, "does not support stored procedures"):
        await done(items.scripts.create_stored_procedure({"id": "p", "body": "function() {}"}))
    with refused(400, "does not support triggers"):
        await done(items.create_item({"id": "1", "tenant": "a"}, pre_trigger_include="check"))

    # A client that has cached the old container's key finds the new one's.
    await done(items.create_item({"id": "1", "tenant": "a"}))
    other = client.get_database_client(database.id)
    await done(other.delete_container("items"))
    with refused(404):
        await done(items.read_item("1", "a"))
    await done(other.create_container("items", PartitionKey("/region")))
    await done(items.create_item({"id": "1", "region": "west"}))
    assert (await done(items.read_item("1", "west")))["region"] == "west"


async def test_items_and_etags(items):
    created = await done(items.create_item({"id": "é 1", "tenant": "a", "n": 1, "v": [0.5, 1]}))
    assert float(created.get_response_headers()["x-ms-request-charge"]) > 0
    assert abs(created["_ts"] - time.time()) < 600
    assert await done(items.read_item("é 1", "a")) == created
    assert await done(query(items, "SELECT * FROM c")) == [created]
    with refused(409):
        await done(items.create_item({"id": "é 1", "tenant": "a"}))
    with refused(404):
        await done(items.read_item("é 1", "b"))
    with refused(400, "/v"):
        await done(items.upsert_item({"id": "2", "tenant": "a", "v": [1, 2, 3]}))

    unchanged = {"etag": created["_etag"], "match_condition": MatchConditions.IfNotModified}
    replaced = await done(items.replace_item(created, created | {"n": 2}, **unchanged))
    assert replaced["_etag"] != created["_etag"]
    add = [{"op": "incr", "path": "/n", "value": 1}]
    for write in [
        lambda: items.replace_item(created, created, **unchanged),
        lambda: items.upsert_item(created, **unchanged),
        lambda: items.patch_item(created, "a", add, **unchanged),
        lambda: items.patch_item(created, "a", add, filter_predicate="FROM x WHERE x.n = 1"),
        lambda: items.delete_item(created, "a", **unchanged),
    ]:
        with refused(412):
            await done(write())
    patched = await done(
        items.patch_item(created, "a", add, filter_predicate="FROM x WHERE x.n = 2")
    )
    assert (patched["n"], patched["v"]) == (3, [0.5, 1])
    assert await done(items.upsert_item({"id": "2", "tenant": "a"}, no_response=True)) == {}
    await done(items.delete_item(patched, "a"))
    with refused(404):
        await done(items.delete_item(patched, "a"))
    await done(items.upsert_item({"id": "2", "tenant": "b"}))
    await done(items.delete_all_items_by_partition_key("a"))
    assert [item["tenant"] for item in await done(items.read_all_items())] == ["b"]


async def test_a_transactional_batch_is_all_or_nothing(items):
    def item(id):
        return {"id": id, "tenant": "a", "n": 0}

    add = [{"op": "incr", "path": "/n", "value": 1}]
    operations = [
        ("create", (item("1"),)),
        ("upsert", (item("2"),)),
        ("patch", ("1", add)),
        ("read", ("1",)),
        ("replace", ("2", item("2"))),
        ("delete", ("2",)),
    ]
    results = await done(items.execute_item_batch(operations, "a"))
    assert [result["statusCode"] for result in results] == [201, 201, 200, 200, 200, 204]
    assert results[3]["resourceBody"] == await done(items.read_item("1", "a"))
    with pytest.raises(CosmosBatchOperationError) as caught:
        await done(items.execute_item_batch([("patch", ("1", add)), ("read", ("2",))] * 2, "a"))
    statuses = [result["statusCode"] for result in caught.value.operation_responses]
    assert statuses == [424, 404, 424, 424]
    assert (await done(items.read_item("1", "a")))["n"] == 1


async def test_queries_searches_and_pages(items):
    for n in range(25):
        text = "a red fox" if n == 20 else "a bicycle"
        await done(
            items.create_item({"id": str(n), "tenant": n % 2, "n": n, "v": [1, n], "text": text})
        )
    parameters = [{"name": "@k", "value": 2}, {"name": "@v", "value": [1, 0]}]
    nearest = "SELECT TOP @k VALUE c.n FROM c ORDER BY VectorDistance(c.v, @v)"
    assert await done(query(items, nearest, parameters=parameters)) == [0, 1]
    assert await done(query(items, nearest, parameters=parameters, partition_key=1)) == [1, 3]
    fused = "RRF(VectorDistance(c.v, [1, 0]), FullTextScore(c.text, 'foxes'), [1, 50])"
    assert await done(query(items, f"SELECT TOP 1 VALUE c.n FROM c ORDER BY RANK {fused}")) == [20]
    with refused(400, "column 8"):
        await done(query(items, "SELECT FROM c"))

    for text, expected in [
        ("SELECT VALUE c.n FROM c", range(25)),
        ("SELECT VALUE c.n FROM c ORDER BY c.n DESC", range(24, -1, -1)),
        ("SELECT VALUE c.n FROM c ORDER BY VectorDistance(c.v, [1, 0])", range(25)),
        ("SELECT DISTINCT VALUE c.n % 13 FROM c", range(13)),
        ("SELECT VALUE MAX(c.n) FROM c GROUP BY c.n % 12 ORDER BY MAX(c.n)", range(13, 25)),
    ]:
        rows, token = [], None
        while not rows or token:
            page, following = await first_page(query(items, text, max_item_count=5), token)
            # The first use of a token takes its cursor, so the second has none.
            assert (await first_page(query(items, text, max_item_count=5), token))[0] == page
            assert len(page) == min(5, len(expected) - len(rows)), text
            assert len(following or "") < 1024
            rows, token = rows + page, following
        assert rows == list(expected), text
    _, token = await first_page(query(items, "SELECT * FROM c", max_item_count=1, partition_key=0))
    with refused(400, "another query"):
        await first_page(query(items, "SELECT * FROM c", max_item_count=1, partition_key=1), token)


async def test_the_change_feed(items):
    async def read(**options):
        changes = await done(items.query_items_change_feed(max_item_count=2, **options))
        token = items.client_connection.last_response_headers["etag"]
        return [change["id"] for change in changes], token

    _, now = await read()
    for id in "1231":
        await done(items.upsert_item({"id": id, "tenant": "b" if id == "3" else "a"}))
    ids, token = await read(start_time="Beginning")
    assert ids == (await read(continuation=now))[0] == ["2", "3", "1"]
    assert (await read(start_time="Beginning", partition_key="a"))[0] == ["2", "1"]
    hour = datetime.timedelta(hours=1)
    assert (await read(start_time=datetime.datetime.now(datetime.UTC) - hour))[0] == ids
    assert (await read(start_time=datetime.datetime.now(datetime.UTC) + hour))[0] == []
    await done(items.delete_item("2", "a"))
    await done(items.upsert_item({"id": "4", "tenant": "a"}))
    assert (await read(continuation=token))[0] == ["4"]
    with refused(400, "does not support.*all versions"):
        await read(mode="AllVersionsAndDeletes")


@pytest.mark.parametrize("paths", [["/a"], ["/id"], ["/a", "/b/c", "/d"]])
async def test_no_query_or_feed_of_a_key_has_another_keys_row(database, paths):
    is_hierarchical = len(paths) > 1
    key = PartitionKey(paths, kind="MultiHash") if is_hierarchical else PartitionKey(paths[0])
    container = await done(database.create_container("keyed", key))
    values = ["x", "xy", "", "é", 1, 1.5, "1", True, False, None]
    keys = []
    for n, value in enumerate(values * 2):
        item = {"id": str(n), "a": value, "b": {"c": n % 3}, "d": "z"}
        await done(container.create_item(item))
        keys.append({"/id": [str(n)], "/a": [value, n % 3, "z"]}[paths[0]][: len(paths)])
    await done(container.create_item({"id": "keyless", "a": "other", "b": {"c": 0}, "d": "z"}))

    for whole in keys[: len(values)]:
        for length in range(1, len(paths) + 1):
            prefix = whole[:length]
            expected = [str(n) for n, own in enumerate(keys) if repr(own[:length]) == repr(prefix)]
            given = prefix if is_hierarchical else prefix[0]
            if given is None:
                given = azure.cosmos.partition_key.NullPartitionKeyValue
            scopes = [{"partition_key": given}]
            scopes.append(
                {"feed_range": await done(container.feed_range_from_partition_key(given))}
            )
            for scope in scopes:
                rows = await done(query(container, "SELECT VALUE c.id FROM c WHERE true", **scope))
                assert rows == expected, scope
                # For a feed, the client takes a false key for none, and sends nothing.
                if "partition_key" in scope and not (is_hierarchical or prefix[0]):
                    continue
                changes = await done(
                    container.query_items_change_feed(start_time="Beginning", **scope)
                )
                assert [change["id"] for change in changes] == expected, scope


async def test_a_throughput_is_a_budget_only_if_the_server_is_told_so(tmp_path, connect, items):
    await done(items.replace_throughput(1))
    assert (await done(items.get_throughput())).offer_throughput == 1
    for n in range(20):
        await done(items.upsert_item({"id": str(n), "tenant": "a"}))
    with Server(tmp_path, "--enforce-throughput") as server:
        database = await done((await connect(server)).create_database("shop"))
        slow = await done(
            database.create_container("slow", PartitionKey("/id"), offer_throughput=100)
        )
        for n in range(100):
            await done(slow.upsert_item({"id": str(n)}))
        assert 'operation="upsert_item",status="429"' in server.send("GET", "/metrics").text
        await done(slow.replace_throughput(1))
        key = {"x-ms-documentdb-partitionkey": '["0"]'}
        answers = [server.send("GET", "/dbs/shop/colls/slow/docs/0", None, key) for _ in range(5)]
        assert answers[-1].status == 429 and int(answers[-1].headers["x-ms-retry-after-ms"]) > 0


async def test_an_imported_collection_is_in_the_database_default(tmp_path, connect):
    (tmp_path / "books.csv").write_text('id,title,embedding\n1,Emma,"[1, 0]"\n2,Dune,"[0, 1]"\n')
    subprocess.run([COMMAND, "import", tmp_path / "db", tmp_path / "books.csv"], check=True)
    (tmp_path / "more.jsonl").write_text('{"id": 3, "title": "Solaris", "_etag": "old"}')
    subprocess.run([COMMAND, "import", tmp_path / "db", tmp_path / "more.jsonl"], check=True)
    with Server(tmp_path) as server:
        client = await connect(server)
        assert [own["id"] for own in await done(client.list_databases())] == ["default"]
        books = client.get_database_client("default").get_container_client("default")
        [embedding] = (await done(books.read()))["vectorEmbeddingPolicy"]["vectorEmbeddings"]
        assert (embedding["path"], embedding["dimensions"]) == ("/embedding", 2)
        nearest = "SELECT TOP 1 VALUE c.title FROM c ORDER BY VectorDistance(c.embedding, [0, 1])"
        assert await done(query(books, nearest)) == ["Dune"]
        [solaris] = await done(query(books, "SELECT * FROM c", partition_key="3"))
        unchanged = {"etag": solaris["_etag"], "match_condition": MatchConditions.IfNotModified}
        await done(books.replace_item(solaris, solaris, **unchanged))
        assert len(await done(books.query_items_change_feed(start_time="Beginning"))) == 3


def test_the_manuals_example_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    [example] = re.findall(r"```python\n(.*?)```", (ROOT / "docs/server.md").read_text(), re.DOTALL)
    with Server(tmp_path, keys=()) as server:
        exec(example.replace("http://127.0.0.1:8081", server.url).replace("shop.db", "db"), {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"# prints: (.*)", example)
