"""Replica sets of real processes on 127.0.0.1."""

import json
import os
import resource
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest
from azure.core.exceptions import AzureError
from azure.cosmos import CosmosClient, PartitionKey
from serving import COMMAND, HOST, Server, new_key

DOCUMENTS = "/dbs/d/colls/c/docs"


def eventually(condition):
    """It fails only for a hang. How long things take is a benchmark's matter."""
    deadline = time.monotonic() + 90
    while not (outcome := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return outcome


class ReplicaSet:
    def __init__(self, folder, *flags, scheme="http"):
        self.folder, self.flags, self.key, self.nodes = folder, flags, new_key(), {}
        with ExitStack() as stack:
            probes = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(4)]
            self.ports = {id: own.getsockname()[1] for id, own in enumerate(probes, 1)}
        self.urls = {id: f"{scheme}://{HOST}:{port}" for id, port in self.ports.items()}

    def start(self, *ids):
        for id in ids:
            peers = ",".join(f"{own}={self.urls[own]}" for own in sorted({1, 2, 3, id}))
            flags = ["--node", str(id), "--peers", peers, "--raft-log", "1MiB", *self.flags]
            (folder := self.folder / str(id)).mkdir(exist_ok=True)
            self.nodes[id] = Server(folder, *flags, keys=[self.key], port=self.ports[id])

    def kill(self, id):
        self.nodes[id].process.kill()
        self.nodes.pop(id).process.wait()

    def close(self):
        for id in list(self.nodes):
            self.kill(id)

    def manage(self, *flags):
        command = [COMMAND, "replicas", self.urls[min(self.nodes)], "--json", *flags]
        variables = os.environ | {"CHAINLEAF_KEY": self.key}
        done = subprocess.run(command, env=variables, capture_output=True, text=True)
        return [json.loads(line) for line in done.stdout.splitlines()]

    def settle(self, *flags):
        """Returns the leader, once every running node is a voter that has the whole log."""

        def leader():
            members = [own for own in self.manage(*flags) if own["node"] in self.nodes]
            is_current = [own["lag"] == 0 and own["role"] != "learner" for own in members]
            leaders = [own["node"] for own in members if own["role"] == "leader"]
            return is_current == [True] * len(self.nodes) and leaders

        return eventually(leader)[0]

    def client(self, id, **options):
        return CosmosClient(self.urls[id], self.key, **options)

    def container(self, id, **options):
        return self.client(id, **options).get_database_client("d").get_container_client("c")


@pytest.fixture
def nodes(tmp_path):
    with closing(ReplicaSet(tmp_path)) as nodes:
        yield nodes


@pytest.fixture
def running(nodes):
    nodes.start(1, 2, 3)
    nodes.settle()
    database = nodes.client(2).create_database("d")
    database.create_container("c", PartitionKey("/k"), default_ttl=-1)
    return nodes


def test_any_node_takes_any_request_and_all_agree(running):
    one, two, three = (running.container(id) for id in (1, 2, 3))
    created = three.create_item({"id": "a", "k": 1, "n": 0})
    assert one.read_item("a", 1) == two.read_item("a", 1) == created
    list(one.query_items_change_feed(start_time="Beginning"))
    token = one.client_connection.last_response_headers["etag"]
    increment = [{"op": "incr", "path": "/n", "value": 1}]
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda own: own.patch_item("a", 1, increment), [one, two, three] * 20))
    assert [item["n"] for item in three.query_items_change_feed(continuation=token)] == [60]

    session = running.container(3, consistency_level="Session")
    token = two.upsert_item({"id": "b", "k": 1}).get_response_headers()["x-ms-session-token"]
    assert session.read_item("b", 1, session_token=token)["id"] == "b"
    assert session.read_item("b", 1, session_token="0:-1#1000000")["id"] == "b"

    one.create_item({"id": "brief", "k": 2, "ttl": 1})
    eventually(lambda: not list(two.query_items("SELECT * FROM c", partition_key=2)))
    metrics = running.nodes[running.settle()].send("GET", "/metrics").text
    assert 'chainleaf_replica_lag_entries{node="3"}' in metrics


def test_no_acknowledged_write_is_lost_when_each_node_is_killed_in_turn(running):
    acknowledged, stop = {id: [] for id in (1, 2, 3)}, threading.Event()

    def write(id):
        items = running.container(id, retry_total=1, retry_connect=1, retry_backoff_max=1)
        for n in range(10**9):
            if stop.is_set():
                return
            try:
                item = items.create_item({"id": f"{id}-{n}", "k": id, "text": "x" * 5000})
                acknowledged[id].append(item["id"])
            except AzureError:
                time.sleep(0.05)

    def wait_for_writes():
        goals = {id: len(acknowledged[id]) + 30 for id in running.nodes}
        eventually(lambda: all(len(acknowledged[id]) >= goal for id, goal in goals.items()))

    leader = running.settle()
    with ThreadPoolExecutor() as pool:
        writers = [pool.submit(write, id) for id in acknowledged]
        try:
            for id in [leader, *{1, 2, 3} - {leader}]:
                wait_for_writes()
                running.kill(id)
                wait_for_writes()
                running.start(id)
            wait_for_writes()
        finally:
            stop.set()
        [writer.result() for writer in writers]
    query = {"query": "SELECT c.id, c._etag, c._ts FROM c", "enable_cross_partition_query": True}
    one, two, three = (list(running.container(id).query_items(**query)) for id in (1, 2, 3))
    assert one == two == three
    assert {item["id"] for item in one} >= {id for own in acknowledged.values() for id in own}


def test_a_node_whose_disk_fails_says_so_and_exits_and_catches_up_later(running):
    leader = running.settle()
    failing, container = 1 + leader % 3, running.container(leader)
    node = running.nodes.pop(failing)
    # The limit leaves room for the node's messages, but not for one of these items.
    resource.prlimit(node.process.pid, resource.RLIMIT_FSIZE, (100_000, 100_000))
    container.create_item({"id": "a", "k": 1, "text": os.urandom(100_000).hex()})
    assert node.process.wait(90) == 1
    assert "Raft has stopped" in node.log.read_text()
    container.create_item({"id": "b", "k": 1})
    running.start(failing)
    running.settle()
    assert len(list(running.container(failing).read_all_items())) == 2


def test_without_a_majority_only_weak_reads_work(running):
    running.container(1).create_item({"id": "a", "k": 1})
    leader = running.settle()
    for id in {1, 2, 3} - {leader}:
        running.kill(id)
    node, key = running.nodes[leader], {"x-ms-documentdb-partitionkey": "[1]"}
    assert node.send("POST", DOCUMENTS, {"id": "b", "k": 1}, key).status in (408, 503)
    eventually(lambda: node.send("GET", "/health").status == 503)
    with ThreadPoolExecutor() as pool:
        write = pool.submit(node.send, "POST", DOCUMENTS, {"id": "c", "k": 1}, key)
        for answer in node.send("GET", DOCUMENTS + "/a", None, key), write.result():
            assert answer.status == 503 and "majority" in answer.text
    weak = key | {"x-ms-consistency-level": "Eventual"}
    assert node.send("GET", DOCUMENTS + "/a", None, weak).status == 200
    assert node.send("POST", "/replica", b"\x01\x00\x01").status == 401


def test_an_existing_store_becomes_a_set_which_grows_and_shrinks(nodes, tmp_path):
    rows = tmp_path / "rows.jsonl"
    rows.write_text("".join(f'{{"id": "{n}", "embedding": [{n}, 1]}}\n' for n in range(2000)))
    store = tmp_path / "2" / "db"
    subprocess.run([COMMAND, "import", store, rows, "--metric", "euclidean"], check=True)
    nodes.start(1, 2, 3)
    nodes.settle()
    nodes.start(4)
    nodes.settle()
    assert [own["node"] for own in nodes.manage("--remove", "2")] == [1, 3, 4]
    nodes.kill(2)
    nodes.settle()
    items = nodes.client(4).get_database_client("default").get_container_client("default")
    nearest = "SELECT TOP 1 VALUE c.id FROM c ORDER BY VectorDistance(c.embedding, [77, 1])"
    assert list(items.query_items(nearest, enable_cross_partition_query=True)) == ["77"]
    assert len(list(items.query_items_change_feed(start_time="Beginning"))) == 2000

    refused = subprocess.run([COMMAND, "import", store, rows], capture_output=True, text=True)
    assert refused.returncode == 1 and "is a replica" in refused.stderr
    subprocess.run([COMMAND, "backup", nodes.nodes[4].db, tmp_path / "copy"], check=True)
    subprocess.run([COMMAND, "import", tmp_path / "copy", rows], check=True)
    subprocess.run([COMMAND, "check", nodes.nodes[4].db], check=True)


def test_a_store_that_cannot_join_is_left_as_it_was(running, tmp_path):
    (rows := tmp_path / "rows.jsonl").write_text('{"id": "1"}')
    subprocess.run([COMMAND, "import", tmp_path / "4" / "db", rows], check=True)
    running.start(4)
    assert running.nodes[4].process.wait(60) == 1
    assert "join with an empty folder" in running.nodes[4].log.read_text()
    subprocess.run([COMMAND, "import", tmp_path / "4" / "db", rows], check=True)


def test_nodes_speak_tls_and_a_leader_hands_over_when_it_is_stopped(tmp_path):
    certificate, private = tmp_path / "cert.pem", tmp_path / "key.pem"
    request = f"req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:{HOST}"
    request += " -addext basicConstraints=critical,CA:FALSE"
    subprocess.run(
        ["openssl", *request.split(), "-keyout", private, "-out", certificate], check=True
    )
    trust = ["--peer-ca", certificate]
    flags = ["--tls-cert", certificate, "--tls-key", private, *trust]
    with closing(ReplicaSet(tmp_path, *flags, scheme="https")) as nodes:
        nodes.start(1, 2, 3)
        with nodes.nodes.pop(nodes.settle(*trust)) as leader:
            pass
        assert leader.process.returncode == 0
        survivor = nodes.client(min(nodes.nodes), connection_verify=str(certificate))
        assert survivor.create_database("d").id == "d"
