"""Three replicas on 127.0.0.1: their writes beside a single server's, a new node, and a soak.

The soak fails if an acknowledged write is missing, the nodes differ, or a node stops by itself.
"""

import argparse
import asyncio
import base64
import itertools
import json
import logging
import os
import random
import re
import socket
import subprocess
import tempfile
import threading
import time
import urllib.request
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
from azure.core.exceptions import AzureError
from azure.cosmos import ContainerProxy, CosmosClient, PartitionKey

import chainleaf_cli as cli
import report
from matrices import read_fbin, read_ibin, recall
from server import HOST, KEY, LINK, NEAREST, body_bytes, keyed, load, request

KEY_TEXT = base64.b64encode(KEY).decode()
VARIABLES = os.environ | {"CHAINLEAF_KEY": KEY_TEXT}
SINGLE = 0
"""The id that stands for a server which is in no set."""
TURN_SECONDS = 4
SOAK_WRITERS = 32
SOAK_ITEMS_EACH = 2000


class Servers:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.processes: dict[int, subprocess.Popen[bytes]] = {}
        with ExitStack() as stack:
            probes = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(5)]
            self.ports: list[int] = [probe.getsockname()[1] for probe in probes]
        self.urls = [f"http://{HOST}:{port}" for port in self.ports]

    def start(self, id: int) -> None:
        flags = ["--listen", f"{HOST}:{self.ports[id]}", "--public-metrics", "--memory", "256MiB"]
        if id != SINGLE:
            peers = ",".join(f"{own}={self.urls[own]}" for own in sorted({1, 2, 3, id}))
            flags += ["--node", str(id), "--peers", peers, "--raft-log", "8MiB"]
        with (self.folder / f"{id}.log").open("a") as log:
            command = [str(cli.BINARY), "serve", str(self.folder / str(id)), "--json", *flags]
            process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, env=VARIABLES)
        self.processes[id] = process
        assert process.stdout and process.stdout.readline(), self.log(id)
        process.stdout.close()

    def log(self, id: int) -> str:
        return (self.folder / f"{id}.log").read_text()

    def kill(self, id: int) -> None:
        process = self.processes.pop(id)
        assert process.poll() is None, f"node {id} has stopped: {self.log(id)[-2000:]}"
        process.kill()
        process.wait()

    def close(self) -> None:
        for process in self.processes.values():
            process.kill()
            process.wait()

    def settle(self) -> int:
        """Returns the leader, once every node is a voter that lacks few entries."""
        deadline, nodes = time.monotonic() + 300, self.processes.keys() - {SINGLE}
        while time.monotonic() < deadline:
            command = [str(cli.BINARY), "replicas", self.urls[min(nodes)], "--json"]
            listed = subprocess.run(command, env=VARIABLES, capture_output=True)
            members = list(map(json.loads, listed.stdout.splitlines()))
            current = [own for own in members if own["reachable"] and own["role"] != "learner"]
            if {own["node"] for own in current if own["lag"] < 100} == nodes and all(
                self.metric(id, "applied_index") >= 0 for id in nodes
            ):
                return int(next(own["node"] for own in members if own["role"] == "leader"))
            time.sleep(0.2)
        raise TimeoutError("".join(self.log(id)[-2000:] for id in nodes))

    def metric(self, id: int, name: str) -> int:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"{self.urls[id]}/metrics") as response:
            return int(
                re.findall(rf"\nchainleaf_replica_{name} (\S+)", response.read().decode())[0]
            )

    def client(self, id: int) -> CosmosClient:
        return CosmosClient(self.urls[id], KEY_TEXT, retry_total=1, retry_connect=1)

    def container(self, id: int) -> ContainerProxy:
        return self.client(id).get_database_client("default").get_container_client("default")

    def create_container(self, id: int) -> None:
        self.client(id).create_database("default").create_container("default", PartitionKey("/id"))


def upsert(id: str, serial: int) -> bytes:
    item = {"id": id, "serial": serial, "text": "x" * 1000}
    return request("POST", LINK, item, keyed(id) | {"x-ms-documentdb-is-upsert": "true"})


def rates(servers: Servers) -> None:
    for id in (SINGLE, 1, 2, 3):
        servers.start(id)
    leader = servers.settle()
    sides = {"One server": SINGLE, "The leader": leader, "A follower": leader % 3 + 1}
    servers.create_container(SINGLE)
    servers.create_container(leader)
    messages, rows = [upsert(str(n), n) for n in range(50_000)], []
    for connections in (1, 64):
        times: dict[str, list[float]] = {name: [] for name in sides}
        for name, id in [*sides.items()] * 2:
            statuses, own = asyncio.run(
                load(servers.ports[id], messages, connections, TURN_SECONDS)
            )
            assert max(statuses) < 300, statuses
            times[name] += own
        for name, own in times.items():
            rate = f"{len(own) / 2 / TURN_SECONDS:,.0f}"
            rows.append([name, connections, rate, *np.percentile(own, [50, 99]).round(2)])
    report.table(["Upserts of 1 KB to", "Connections", "A second", "p50, ms", "p99, ms"], rows)


def failover(servers: Servers, data: Path) -> None:
    store = servers.folder / "1"
    cli.chainleaf("import", store, data / "documents.jsonl", "--vectors", data / "base.fbin")
    for id in (1, 2, 3):
        servers.start(id)
    servers.settle()
    acknowledged: list[tuple[float, str]] = []
    stop = threading.Event()

    def write(id: int, items: ContainerProxy) -> None:
        for n in itertools.takewhile(lambda _: not stop.is_set(), itertools.count()):
            try:
                began = time.monotonic()
                name = items.create_item({"id": f"written {id} {n}"})["id"]
                acknowledged.append((time.monotonic(), name))
                time.sleep(max(0, began + 0.01 - time.monotonic()))
            except AzureError:
                time.sleep(0.05)

    for id in (1, 2, 3):
        threading.Thread(target=write, args=(id, servers.container(id)), daemon=True).start()
    rows, survivors = [], {1, 2, 3}
    while survivors:
        leader = servers.settle()
        victim = leader if leader in survivors else min(survivors)
        survivors.remove(victim)
        first = len(acknowledged) - 1
        servers.kill(victim)
        time.sleep(10)
        moments = [moment for moment, _ in acknowledged[first:]] + [time.monotonic()]
        role = "leader" if victim == leader else "follower"
        rows.append(
            [f"Longest pause in writes after killing a {role}", round(max(np.diff(moments)), 2)]
        )
        servers.start(victim)
    servers.settle()
    began = time.monotonic()
    servers.start(4)
    servers.settle()
    rows.append(
        ["A new node joins and catches up, under writes", round(time.monotonic() - began, 1)]
    )
    stop.set()
    report.table(["Event", "Seconds"], rows)

    items, written = servers.container(4), {name for _, name in acknowledged}

    def ids(sql: str, parameters: list[dict[str, object]] | None = None) -> list[str]:
        rows = items.query_items(sql, parameters=parameters, enable_cross_partition_query=True)
        return [str(row["id"]) for row in rows]

    assert written <= set(ids("SELECT c.id FROM c WHERE STARTSWITH(c.id, 'written')"))
    with (data / "documents.jsonl").open() as lines:
        numbers = {str(json.loads(line)["id"]): n for n, line in enumerate(lines)}
    found = [
        [numbers[id] for id in ids(NEAREST, parameters=[{"name": "@v", "value": query}])]
        for query in read_fbin(data / "query.fbin").tolist()
    ]
    own_recall = recall(np.array(found), read_ibin(data / "truth.ibin")[:, :10])
    print(
        f"\nThe new node has all {len(written):,} acknowledged writes. Recall@10: {own_recall:.3f}"
    )


async def keep_writing(ports: list[int], writer: int, end: float, serials: dict[str, int]) -> int:
    """Records the last serial number that was acknowledged for each item. Returns their count."""
    count, supply = 0, itertools.count()
    while time.monotonic() < end:
        try:
            reader, stream = await asyncio.open_connection(HOST, random.choice(ports))
            with closing(stream):
                for serial in itertools.islice(supply, 500):
                    id = f"{writer} {serial % SOAK_ITEMS_EACH}"
                    stream.write(upsert(id, serial))
                    head = await reader.readuntil(b"\r\n\r\n")
                    await reader.readexactly(body_bytes(head))
                    status = int(head.split()[1])
                    assert status in (200, 201, 408, 503), status
                    if status >= 300:
                        break
                    serials[id], count = serial, count + 1
        except (OSError, asyncio.IncompleteReadError):
            await asyncio.sleep(0.1)
    return count


def soak(servers: Servers, minutes: float) -> None:
    for id in (1, 2, 3):
        servers.start(id)
    servers.create_container(servers.settle())
    serials: dict[str, int] = {}
    end = time.monotonic() + 60 * minutes

    def kill_nodes() -> Iterator[int]:
        while time.monotonic() < end - 30:
            time.sleep(random.uniform(5, 15))
            victim = random.choice([servers.settle(), random.randint(1, 3)])
            servers.kill(victim)
            time.sleep(random.uniform(0, 12))
            servers.start(victim)
            yield victim

    async def run() -> list[int]:
        ports = servers.ports[1:4]
        writers = (keep_writing(ports, n, end, serials) for n in range(SOAK_WRITERS))
        return await asyncio.gather(asyncio.to_thread(lambda: len([*kill_nodes()])), *writers)

    kills, *counts = asyncio.run(run())
    servers.settle()
    sql = "SELECT VALUE [c.id, c.serial, c._etag, c._ts] FROM c"
    one, two, three = (
        list[Any](
            servers.container(id).query_items(
                sql, enable_cross_partition_query=True, max_item_count=1000
            )
        )
        for id in (1, 2, 3)
    )
    assert one == two == three
    stored = {id: serial for id, serial, *_ in one}
    assert all(stored[id] >= serial for id, serial in serials.items())
    snapshots = sum(servers.log(id).count("sent a snapshot") for id in (1, 2, 3))
    purged = min(servers.metric(id, "purged_index") for id in (1, 2, 3))
    header = ["Minutes", "Acknowledged writes", "Kills", "Snapshots sent", "Entries purged"]
    report.table(header, [[minutes, f"{sum(counts):,}", kills, snapshots, f"{purged:,}"]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder from make_datasets.py")
    parser.add_argument("--soak", type=float, metavar="MINUTES", help="run only the soak")
    arguments = parser.parse_args()
    logging.getLogger("azure").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory(dir=arguments.data) as folder, ExitStack() as stack:

        def fresh(name: str) -> Servers:
            stack.close()
            (Path(folder) / name).mkdir()
            return stack.enter_context(closing(Servers(Path(folder) / name)))

        if arguments.soak:
            soak(fresh("soak"), arguments.soak)
        else:
            rates(fresh("rates"))
            failover(fresh("failover"), arguments.data)
