"""Large items, tight budgets, imported collections and malformed settings."""

import json
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from azure.cosmos import CosmosClient, PartitionKey
from azure.cosmos.exceptions import CosmosBatchOperationError, CosmosHttpResponseError
from serving import COMMAND, Server

BULK = {"x-ms-cosmos-is-batch-request": "true", "x-ms-cosmos-batch-atomic": "false"}


def path_of(container):
    return "/" + container.container_link


@pytest.mark.parametrize(
    ("query", "count", "text"),
    [("SELECT * FROM c", 60, "\n" * 60_000), ("SELECT * FROM c ORDER BY c.text", 30, "x" * 700)],
    ids=["escapes", "long sort keys"],
)
def test_a_query_that_loses_its_cursor_misses_nothing_after_deletes(database, query, count, text):
    items = database.create_container("c", PartitionKey("/id"))
    for n in range(count):
        items.create_item({"id": str(n), "text": f"{text}{n}"})
    seen, token = [], None
    # A cursor is found again only with the same page size.
    for page_size in range(100 if count == 60 else 5, 1000):
        rows = items.query_items(query, enable_cross_partition_query=True, max_item_count=page_size)
        pages = rows.by_page(token)
        for item in next(pages, []):
            seen.append(item["id"])
            items.delete_item(item, item["id"])
        if not (token := pages.continuation_token):
            break
    assert sorted(seen, key=int) == [str(n) for n in range(count)]


def test_a_request_that_costs_more_than_the_budget_still_ends(tmp_path):
    with (
        Server(tmp_path, "--enforce-throughput") as server,
        CosmosClient(server.url, server.key) as client,
    ):
        key = PartitionKey(["/tenant", "/user"], kind="MultiHash")
        items = client.create_database("d").create_container("c", key)
        for first in range(0, 2000, 100):
            operations = [
                {
                    "operationType": "Create",
                    "partitionKey": json.dumps([f"t{n}", "u"]),
                    "resourceBody": {"id": str(n), "tenant": f"t{n}", "user": "u"},
                }
                for n in range(first, first + 100)
            ]
            assert server.send("POST", path_of(items) + "/docs", operations, BULK).status == 200
        for read, expected in [
            (lambda: items.query_items("SELECT * FROM c", partition_key=["new"]), []),
            (
                lambda: items.query_items_change_feed(
                    start_time="Beginning", partition_key=["t1999", "u"]
                ),
                ["1999"],
            ),
        ]:
            # This also forgives the debt.
            items.replace_throughput(1)
            page = list(next(read().by_page(), []))
            assert [item["id"] for item in page] == expected
            assert float(items.client_connection.last_response_headers["x-ms-request-charge"]) > 2


def test_the_response_to_a_batch_is_limited(server, database):
    items = database.create_container("c", PartitionKey("/id"))
    items.create_item({"id": "a", "text": "x" * 1_900_000})
    with pytest.raises(CosmosBatchOperationError, match="on index 8"):
        items.execute_item_batch([("read", ("a",))] * 100, "a")
    reads = [{"operationType": "Read", "id": "a", "partitionKey": '["a"]'}] * 100
    headers = BULK | {"x-ms-cosmos-batch-continue-on-error": "true"}
    answer = server.send("POST", path_of(items) + "/docs", reads, headers)
    assert [own["statusCode"] for own in answer.json] == [200] * 3 + [429] * 97


def test_deleting_a_container_ends_its_slow_query(server, database):
    items = database.create_container("c", PartitionKey("/id"))
    for n in range(200):
        items.create_item({"id": str(n), "a": list(range(60))})
    query = "SELECT VALUE COUNT(1) FROM c JOIN x IN c.a JOIN y IN c.a JOIN z IN c.a WHERE x+y+z < 0"
    headers = {"x-ms-documentdb-isquery": "true"}
    with ThreadPoolExecutor() as pool:
        slow = pool.submit(server.send, "POST", path_of(items) + "/docs", {"query": query}, headers)
        time.sleep(0.2)
        database.delete_container(items)
        assert slow.result().status == 404


def test_a_key_finds_an_imported_item_by_its_stored_id(tmp_path):
    rows = [{"sku": "s1"}, {"sku": "s2", "id": "s3"}, {"sku": "s3", "id": 7}]
    (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    arguments = ["import", tmp_path / "db", tmp_path / "rows.jsonl", "--id-path", "/sku"]
    subprocess.run([COMMAND, *arguments], check=True)
    with Server(tmp_path) as server, CosmosClient(server.url, server.key) as client:
        items = client.get_database_client("default").get_container_client("default")
        for key in ["s1", "s2", "s3"]:
            query = "SELECT VALUE c.sku FROM c"
            assert list(items.query_items(query, partition_key=key)) == [key]
            feed_range = items.feed_range_from_partition_key(key)
            assert list(items.query_items(query, feed_range=feed_range)) == [key]
        items.delete_all_items_by_partition_key("s3")
        assert [item["id"] for item in items.read_all_items()] == ["s1", "s2"]


def test_the_version_of_a_partition_key_stays(server, database):
    items = database.create_container("c", PartitionKey("/k", version=1))
    body = {"id": "c", "partitionKey": {"paths": ["/k"]}}
    assert server.send("PUT", path_of(items), body).json["partitionKey"]["version"] == 1
    body["partitionKey"]["version"] = 2
    assert "cannot be changed" in server.send("PUT", path_of(items), body).json["message"]


@pytest.mark.parametrize("junk", [-3, [[]]])
@pytest.mark.parametrize(
    "path",
    [
        "partitionKey/version",
        "changeFeedPolicy",
        "changeFeedPolicy/retentionDuration",
        "indexingPolicy/compositeIndexes",
        "indexingPolicy/indexingMode",
    ],
)
def test_a_malformed_setting_is_refused_by_name(server, database, path, junk):
    body = place = {"id": "c", "partitionKey": {"paths": ["/k"]}}
    *parents, name = path.split("/")
    for parent in parents:
        place = place.setdefault(parent, {})
    place[name] = junk
    answer = server.send("POST", f"/{database.database_link}/colls", body)
    assert answer.status == 400 and path in answer.json["message"]


def test_a_patch_cannot_turn_a_null_key_into_a_missing_one(database):
    items = database.create_container("c", PartitionKey("/k"))
    items.create_item({"id": "a", "k": None})
    with pytest.raises(CosmosHttpResponseError, match="cannot change the partition key"):
        items.patch_item("a", None, [{"op": "remove", "path": "/k"}])
    assert items.patch_item("a", None, [{"op": "set", "path": "/kind", "value": 1}])["k"] is None


def test_settings_too_deep_to_be_read_back_are_refused(server, database):
    deep = json.loads('{"a":' * 125 + "1" + "}" * 125)
    body = {"id": "c", "partitionKey": {"paths": ["/k"]}}
    autopilot = {"x-ms-cosmos-offer-autopilot-settings": json.dumps({"maxThroughput": 1} | deep)}
    for more, headers in [({"geospatialConfig": deep}, {}), ({}, autopilot)]:
        answer = server.send("POST", f"/{database.database_link}/colls", body | more, headers)
        assert answer.status == 400 and "32 levels" in answer.text
