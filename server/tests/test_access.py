"""Who may do what."""

import http.client
import json
import stat
import subprocess

import pytest
from azure.cosmos import CosmosClient, PartitionKey
from serving import COMMAND, HOST, ROOT, Server, new_key

KEY = {"x-ms-documentdb-partitionkey": '["1"]'}
QUERY = {"x-ms-documentdb-isquery": "True"}
BATCH = KEY | {"x-ms-cosmos-is-batch-request": "True"}
UPSERT = KEY | {"x-ms-documentdb-is-upsert": "True"}
ALL = {"query": "SELECT * FROM c"}
CONTAINER = {"id": "c", "partitionKey": {"paths": ["/id"]}}
D, C = "/dbs/d", "/dbs/d/colls/c"

READS = [
    ("GET", "/", None, {}),
    ("GET", "/metrics", None, {}),
    ("GET", "/dbs", None, {}),
    ("POST", "/dbs", ALL, QUERY),
    ("GET", D, None, {}),
    ("GET", f"{D}/colls", None, {}),
    ("POST", f"{D}/colls", ALL, QUERY),
    ("GET", C, None, {}),
    ("GET", f"{C}/pkranges", None, {}),
    ("GET", f"{C}/conflicts", None, {}),
    ("GET", f"{C}/docs", None, {}),
    ("GET", f"{C}/docs", None, {"A-IM": "Incremental Feed"}),
    ("POST", f"{C}/docs", ALL, QUERY),
    ("POST", f"{C}/docs", ALL, {"x-ms-cosmos-is-query-plan-request": "True"}),
    ("GET", f"{C}/docs/1", None, KEY),
    ("GET", "/offers", None, {}),
    ("POST", "/offers", ALL, QUERY),
    ("GET", "/offers/OFFER", None, {}),
]
WRITES = [
    ("POST", "/dbs", {"id": "other"}, {}),
    ("POST", f"{D}/colls", CONTAINER | {"id": "other"}, {}),
    ("PUT", C, CONTAINER | {"defaultTtl": -1}, {}),
    ("PUT", "/offers/OFFER", {"content": {"offerThroughput": 500}}, {}),
    ("PUT", f"{C}/docs/1", {"id": "1"}, KEY | QUERY),
    ("PATCH", f"{C}/docs/1", [], KEY),
    ("POST", f"{C}/docs", {"id": "1"}, UPSERT),
    ("POST", f"{C}/docs", [{"operationType": "Upsert", "resourceBody": {"id": "1"}}], BATCH),
    ("DELETE", f"{C}/docs/1", None, KEY),
    ("POST", f"{C}/docs", {"id": "1"}, KEY),
    ("POST", f"{C}/operations/partitionkeydelete", None, KEY),
    ("DELETE", C, None, {}),
    ("DELETE", D, None, {}),
]


def test_every_route_refuses_a_missing_wrong_stale_or_read_only_key(tmp_path):
    with Server(tmp_path, "--public-metrics") as public:
        assert public.send("GET", "/metrics", signed={}).status == 200
        assert public.send("GET", "/dbs", signed={}).status == 401
    with Server(tmp_path) as server:
        server.send("POST", "/dbs", {"id": "d"})
        offer = server.send("POST", f"{D}/colls", CONTAINER).json["_rid"]
        server.send("POST", f"{C}/docs", {"id": "1", "secret": True}, KEY)

        def state():
            return [
                server.send("GET", path).text
                for path in ("/dbs", f"{D}/colls", f"{C}/docs", "/offers")
            ]

        def status(request, sign):
            method, path, body, headers = request
            path = path.replace("OFFER", offer)
            return server.send(method, path, body, headers, signed=sign(method, path)).status

        def read_only(method, path):
            return server.signed(method, path, server.read_only_key)

        before = state()
        for request in [
            *READS,
            *WRITES,
            ("GET", f"{C}/sprocs", None, {}),
            ("GET", "/other", None, {}),
        ]:
            for expected, sign in [
                (401, lambda method, path: {}),
                (401, lambda method, path: server.signed(method, path, new_key())),
                (401, lambda method, path: server.signed("HEAD", path)),
                (401, lambda method, path: server.signed(method, "/dbs/another")),
                (401, lambda method, path: server.signed(method, path) | {"x-ms-date": ""}),
                (
                    401,
                    lambda method, path: (
                        server.signed(method, path) | {"authorization": server.key}
                    ),
                ),
                (403, lambda method, path: server.signed(method, path, age=16 * 60)),
                (403, lambda method, path: server.signed(method, path, age=-16 * 60)),
            ]:
                assert status(request, sign) == expected, request
        assert [status(request, read_only) for request in READS] == [200] * len(READS)
        assert [status(request, read_only) for request in WRITES] == [403] * len(WRITES)
        # A write that claims to be a query is run as one.
        assert status(("POST", f"{C}/docs", {"id": "1"}, UPSERT | QUERY), read_only) == 400
        assert state() == before
        assert all(status(request, server.signed) in (200, 201, 204) for request in WRITES)

        # So a new route needs a request above.
        metrics = server.send("GET", "/metrics").text
        routes = (ROOT / "surface/http.txt").read_text().splitlines()
        for name in [line.split()[1] for line in routes if line.startswith("operation ")]:
            assert f'operation="{name}",status="401"' in metrics


def test_a_server_with_no_key_makes_one_that_only_its_owner_can_read(tmp_path):
    keys = []
    for folder in [tmp_path / "a", tmp_path / "a", tmp_path / "b"]:
        folder.mkdir(exist_ok=True)
        with Server(folder, keys=()) as server:
            file = server.db / "server.key"
            assert server.started["key_file"] == str(file)
            assert stat.S_IMODE(file.stat().st_mode) == 0o600
            server.key = file.read_text()
            keys.append(server.key)
            assert server.send("GET", "/").status == 200
    assert keys[0] == keys[1] != keys[2]


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("", [], "at least 16 bytes"),
        ("pass word!", [], "base64"),
        (new_key(), ["--read-only-key-file", "key"], "must differ"),
        (new_key(), ["--tls-cert", "key", "--tls-key", "key"], "no certificate"),
    ],
    ids=range(4),
)
def test_a_bad_key_or_certificate_is_named_and_not_quoted(tmp_path, text, flags, message):
    (tmp_path / "key").write_text(text)
    command = [COMMAND, "serve", "db", "--listen", f"{HOST}:0", "--key-file", "key", *flags]
    failed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert failed.returncode == 1 and message in failed.stderr
    assert not text or text not in failed.stderr


def test_tls(tmp_path):
    certificate, private = tmp_path / "cert.pem", tmp_path / "key.pem"
    request = f"req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:{HOST}"
    subprocess.run(
        ["openssl", *request.split(), "-keyout", private, "-out", certificate], check=True
    )
    with Server(tmp_path, "--tls-cert", certificate, "--tls-key", private) as server:
        assert server.url.startswith("https://")
        with CosmosClient(server.url, server.key, connection_verify=str(certificate)) as client:
            items = client.create_database("d").create_container("c", PartitionKey("/id"))
            assert items.create_item({"id": "1"})["id"] == "1"
        with pytest.raises((OSError, http.client.HTTPException)):
            server.send("GET", "/")


def test_a_range_of_hashes_has_exactly_its_keys(server, database):
    paths = ["/a", "/b"]
    container = database.create_container("c", PartitionKey(paths, kind="MultiHash"))
    hashes = {}
    for n in range(30):
        container.create_item({"id": str(n), "a": n % 5, "b": f"b{n}"})
        hashes[str(n)] = container.feed_range_from_partition_key([n % 5, f"b{n}"])["Range"]["min"]
    bounds = ["", *sorted(hashes.values())[3::7], "FF"]
    path = f"/dbs/{database.id}/colls/c/docs"
    for start, end in [*zip(bounds, bounds[1:], strict=False), ("10", "20"), ("", "00")]:
        scope = {"x-ms-start-epk": start, "x-ms-end-epk": end}
        expected = [id for id, own in hashes.items() if start <= own < end]
        rows = server.send("POST", path, ALL, QUERY | scope).json["Documents"]
        feed = server.send("GET", path, None, scope | {"A-IM": "Incremental Feed"})
        for found in (rows, feed.json["Documents"] if feed.status == 200 else []):
            assert [row["id"] for row in found] == expected


def test_a_null_key_and_a_missing_one_do_not_reach_each_others_items(server, database):
    database.create_container("c", PartitionKey("/k"))
    path = f"/dbs/{database.id}/colls/c/docs"
    null, missing = ({"x-ms-documentdb-partitionkey": json.dumps([key])} for key in (None, {}))
    assert server.send("POST", path, {"id": "1", "k": None}, null).status == 201
    assert server.send("POST", path, {"id": "2"}, missing).status == 201
    assert server.send("POST", path, {"id": "3", "k": "x"}, missing).status == 400
    for key, own, other in [(null, "1", "2"), (missing, "2", "1")]:
        assert [
            row["id"] for row in server.send("POST", path, ALL, QUERY | key).json["Documents"]
        ] == [own]
        for method, body in [("GET", None), ("PATCH", []), ("DELETE", None)]:
            assert server.send(method, f"{path}/{other}", body, key).status == 404
    assert server.send("POST", path, {"id": "1"}, UPSERT | missing).status == 409
