"""Crashes, shutdown, limits, and what an operator sees."""

import http.client
import json
import resource
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest
from azure.cosmos import PartitionKey
from serving import COMMAND, HOST, Server

DOCUMENTS = "/dbs/d/colls/c/docs"
VECTORS = {"vectorEmbeddings": [{"path": "/v", "dimensions": 2}]}
CONTAINER = {"id": "c", "partitionKey": {"paths": ["/k"]}, "vectorEmbeddingPolicy": VECTORS}
QUERY = {"x-ms-documentdb-isquery": "true"}


def keyed(key):
    return {"x-ms-documentdb-partitionkey": json.dumps([key])}


def create_container(server):
    server.send("POST", "/dbs", {"id": "d"})
    assert server.send("POST", "/dbs/d/colls", CONTAINER).status == 201


def write_until_it_fails(server, key, acknowledged, enough):
    """Writer 0 sends transactional batches, writer 1 bulk requests, and the others single items."""
    batch = {"x-ms-cosmos-is-batch-request": "true", "x-ms-cosmos-batch-atomic": str(key[1] == "0")}
    with closing(server.connect()) as connection:
        for n in range(10**9):
            items = [{"id": f"{n}-{part}", "k": key, "v": [n, 1]} for part in range(3)]
            body, headers = items[0], keyed(key)
            if key[1] in "01":
                body = [{"operationType": "Create", "resourceBody": item} for item in items]
                headers |= batch
            try:
                answer = server.send("POST", DOCUMENTS, body, headers, connection=connection)
            except (OSError, http.client.HTTPException):
                return
            assert answer.status in (200, 201), answer.text
            acknowledged.update((key, item["id"]) for item in (items if key[1] in "01" else [body]))
            if n == 30:
                enough.release()


def stored_items(server):
    rows, token = [], {}
    while token is not None:
        answer = server.send("GET", DOCUMENTS, None, token | {"x-ms-max-item-count": "-1"})
        rows += answer.json["Documents"]
        following = answer.headers.get("x-ms-continuation")
        token = following and {"x-ms-continuation": following}
    return {(row["k"], row["id"]) for row in rows}


def test_after_kill_9_or_a_shutdown_under_load_every_acknowledged_write_is_there(tmp_path):
    acknowledged = set()
    for turn, stop in zip("abcd", ["kill", "kill", "kill", "terminate"], strict=True):
        with Server(tmp_path) as server, ThreadPoolExecutor(6) as pool:
            if turn == "a":
                create_container(server)
            enough = threading.Semaphore(0)
            writers = [
                pool.submit(write_until_it_fails, server, f"{turn}{n}", acknowledged, enough)
                for n in range(6)
            ]
            try:
                assert all(enough.acquire(timeout=120) for _ in writers)
            finally:
                getattr(server.process, stop)()
            assert [writer.result() for writer in writers] == [None] * 6
            status = server.process.wait(90)
    with Server(tmp_path) as server:
        stored = stored_items(server)
    assert acknowledged <= stored
    assert all(sum(key == f"{turn}0" for key, _ in stored) % 3 == 0 for turn in "abcd")
    # A shutdown answers every request that it carries out.
    assert status == 0 and {key for key, _ in stored - acknowledged}.isdisjoint(
        f"d{n}" for n in range(6)
    )
    subprocess.run([COMMAND, "check", server.db], check=True)


def test_a_shutdown_finishes_a_request_whose_body_is_still_arriving(tmp_path):
    with (
        Server(tmp_path) as server,
        closing(server.connect()) as slow,
        closing(server.connect()) as idle,
    ):
        create_container(server)
        server.send("GET", "/", connection=idle)
        body = json.dumps({"id": "1", "k": 1}).encode()
        headers = keyed(1) | {"content-length": str(len(body))}
        slow.request("POST", DOCUMENTS, body[:5], server.signed("POST", DOCUMENTS) | headers)
        while "chainleaf_requests_in_progress 1" not in server.send("GET", "/metrics").text:
            pass
        server.process.terminate()
        assert idle.sock.recv(1) == b""
        slow.send(body[5:])
        assert slow.getresponse().status == 201
        assert server.process.wait(60) == 0


def test_health_metrics_and_a_log_with_no_keys_or_documents(tmp_path):
    with Server(tmp_path, "--log-requests") as server:
        assert server.send("GET", "/health", signed={}).json == {"status": "ok"}
        create_container(server)
        item = {"id": "secret-id", "k": "secret-key", "text": "secret-text"}
        for _ in range(2):
            answer = server.send("POST", DOCUMENTS, item, keyed("secret-key"))
        server.send("GET", f"{DOCUMENTS}/secret-id", None, keyed("secret-key"))
        server.send(
            "POST", DOCUMENTS, {"query": "SELECT secret"}, QUERY | {"x-ms-activity-id": "secret"}
        )
        metrics = server.send("GET", "/metrics").text
    assert 'chainleaf_requests_total{operation="create_item",status="409"} 1\n' in metrics
    assert 'chainleaf_request_duration_seconds_count{operation="create_item"} 2\n' in metrics
    log = server.log.read_text()
    lines = [json.loads(line) for line in log.splitlines()]
    [own] = [line for line in lines if line.get("activity") == answer.headers["x-ms-activity-id"]]
    assert (own["operation"], own["status"], lines[-1]["message"]) == (
        "create_item",
        409,
        "stopped",
    )
    assert not any(secret in log + metrics for secret in ("secret", server.key, "sig"))


def test_a_request_or_a_connection_over_a_limit_is_refused_and_the_server_goes_on(tmp_path):
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with Server(tmp_path) as server:
        create_container(server)
        for size, status in [((2 << 20) - 100, 201), (3 << 20, 413)]:
            item = {"id": str(size), "k": 1, "text": "x" * size}
            assert server.send("POST", DOCUMENTS, item, keyed(1)).status == status
        with closing(server.connect()) as connection:
            chunks = iter([b" " * (1 << 20)] * 3)
            connection.request("POST", "/dbs", chunks, server.signed("POST", "/dbs"))
            assert connection.getresponse().status == 413
        with socket.create_connection((HOST, server.port)) as plain:
            plain.sendall(b"GET / HTTP/1.1\r\nx: " + b"x" * (40 << 10))
            assert plain.recv(12) == b"HTTP/1.1 431"
        with ExitStack() as stack:
            held = [
                stack.enter_context(socket.create_connection((HOST, server.port)))
                for _ in range(1025)
            ]
            assert held[-1].recv(12) == b"HTTP/1.1 503"
            held[0].sendall(b"GET /health HTTP/1.1\r\n\r\n")
            assert held[0].recv(12) == b"HTTP/1.1 200"


@pytest.mark.parametrize(
    ("method", "path", "body", "headers", "message"),
    [
        ("POST", "/docs", b"{", keyed(1), "line 1 column 1"),
        ("POST", "/docs", b"[" * 100_000, keyed(1), "recursion"),
        ("POST", "/docs", {"id": 1, "k": 1}, keyed(1), "id that is a string"),
        ("POST", "/docs", {"id": "1", "k": 2}, keyed(1), "partition key differs"),
        ("POST", "/docs", {"id": "1", "k": 1}, {}, "must have a partition key"),
        ("GET", "/docs/1", None, {"x-ms-documentdb-partitionkey": "1"}, "JSON array"),
        ("GET", "/docs/1", None, {"x-ms-documentdb-partitionkey": "[1, 2]"}, "takes 1 values"),
        (
            "PATCH",
            "/docs/1",
            {"operations": [], "condition": "FROM c ORDER BY c.n"},
            keyed(1),
            "only FROM",
        ),
        ("GET", "/docs", None, {"x-ms-continuation": "other"}, "x-ms-continuation"),
        ("GET", "/docs", None, {"x-ms-max-item-count": "0"}, "x-ms-max-item-count"),
        ("GET", "/docs", None, {"x-ms-start-epk": "xyz"}, "hexadecimal"),
        (
            "GET",
            "/docs",
            None,
            {"A-IM": "Incremental Feed", "If-None-Match": "12"},
            "ETag of this feed",
        ),
        ("PUT", "", {"id": "c", "partitionKey": 1}, {}, "partitionKey must be an object"),
    ],
    ids=range(13),
)
def test_bad_input_gets_its_cause(server, database, method, path, body, headers, message):
    database.create_container("c", PartitionKey("/k"))
    answer = server.send(method, f"/dbs/{database.id}/colls/c{path}", body, headers)
    assert (answer.status, answer.json["code"]) == (400, "BadRequest")
    assert message in answer.json["message"]


def test_a_container_and_a_token_outlive_a_restart_and_follow_the_command_line(tmp_path):
    with Server(tmp_path) as server:
        create_container(server)
        for n in range(3):
            server.send("POST", DOCUMENTS, {"id": str(n), "k": n, "text": "fox"}, keyed(n))
        before = server.send("GET", "/dbs/d/colls/c").json
        page = server.send("GET", DOCUMENTS, None, {"x-ms-max-item-count": "1"})
    with Server(tmp_path) as server:
        assert server.send("GET", "/dbs/d/colls/c").json == before
    for change in (["text-index", server.db, "/text"], ["repartition", server.db, "3"]):
        subprocess.run([COMMAND, *change], check=True)
    with Server(tmp_path) as server:
        after = server.send("GET", "/dbs/d/colls/c").json
        assert after["_rid"] == before["_rid"]
        assert after["indexingPolicy"]["fullTextIndexes"] == [{"path": "/text"}]
        rest = server.send(
            "GET", DOCUMENTS, None, {"x-ms-continuation": page.headers["x-ms-continuation"]}
        )
        assert [row["id"] for row in rest.json["Documents"]] == ["1", "2"]
        assert server.send("PUT", "/dbs/d/colls/c", after).status == 200
        # An open cursor does not keep a container from being deleted.
        server.send("GET", DOCUMENTS, None, {"x-ms-max-item-count": "1"})
        assert server.send("DELETE", "/dbs/d").status == 204
        assert server.send("GET", "/dbs").json["Databases"] == []
