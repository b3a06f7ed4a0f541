"""What the server adds to a vector query, and how it bears 256 connections.

The client is a plain socket with requests that are built beforehand, so that little of the time is
its own. The embedded side is the Python package, which reads the same store beside the server.
"""

import argparse
import asyncio
import base64
import hmac
import itertools
import json
import os
import re
import secrets
import socket
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Sequence
from email.utils import formatdate
from pathlib import Path
from urllib.parse import quote, urlsplit

import numpy as np

import chainleaf
import chainleaf_cli as cli
import report
from matrices import read_fbin

HOST = "127.0.0.1"
KEY = secrets.token_bytes(32)
LINK = "dbs/default/colls/default"
NEAREST = "SELECT TOP 10 c.id FROM c ORDER BY VectorDistance(c.embedding, @v)"
CONNECTIONS = 256
LOAD_SECONDS = 30
TURN_QUERIES = 100


def request(method: str, link: str, body: object, headers: dict[str, str]) -> bytes:
    """A request for the item at `link`, or with POST for the items of the container there."""
    date = formatdate(usegmt=True)
    signed = f"{method.lower()}\ndocs\n{link}\n{date.lower()}\n\n".encode()
    signature = base64.b64encode(hmac.digest(KEY, signed, "sha256")).decode()
    text = "" if body is None else json.dumps(body)
    headers = headers | {
        "host": HOST,
        "x-ms-date": date,
        "authorization": quote(f"type=master&ver=1.0&sig={signature}", safe=""),
        "content-length": str(len(text)),
    }
    lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    path = f"{link}/docs" if method == "POST" else link
    return f"{method} /{path} HTTP/1.1\r\n{lines}\r\n{text}".encode()


def search(vector: list[float]) -> bytes:
    body = {"query": NEAREST, "parameters": [{"name": "@v", "value": vector}]}
    return request("POST", LINK, body, {"x-ms-documentdb-isquery": "true"})


def keyed(id: str) -> dict[str, str]:
    return {"x-ms-documentdb-partitionkey": json.dumps([id])}


def body_bytes(head: bytes) -> int:
    length = re.search(rb"content-length: (\d+)", head)
    return int(length[1]) if length else 0


def exchange(connection: socket.socket, message: bytes) -> list[str]:
    connection.sendall(message)
    head, _, body = connection.recv(1 << 16).partition(b"\r\n\r\n")
    while len(body) < body_bytes(head):
        body += connection.recv(1 << 16)
    return [row["id"] for row in json.loads(body)["Documents"]]


def latency(store: Path, port: int, memory: str, queries: list[list[float]]) -> None:
    messages, matrix = [search(query) for query in queries], np.array(queries, np.float32)
    with (
        chainleaf.open(store, read_only=True, memory=memory) as db,
        socket.create_connection((HOST, port)) as connection,
    ):
        collection = db.collection()
        sides: dict[str, Callable[[int], list[str]]] = {
            "Embedded `search`": lambda n: [hit.id for hit in collection.search(matrix[n])],
            "SQL over HTTP": lambda n: exchange(connection, messages[n]),
        }
        # This also fills both caches.
        for n in range(len(queries)):
            if len({frozenset(side(n)) for side in sides.values()}) > 1:
                raise SystemExit(f"the two sides' hits differ for query {n}")
        times: dict[str, list[float]] = {name: [] for name in sides}
        for first in [*range(0, len(queries), TURN_QUERIES)] * 3:
            for name, side in sides.items():
                for n in range(first, min(first + TURN_QUERIES, len(queries))):
                    began = time.perf_counter()
                    side(n)
                    times[name].append((time.perf_counter() - began) * 1e3)
    rows = [[name, *np.percentile(own, [50, 99]).round(2)] for name, own in times.items()]
    report.table(["One query at a time", "p50, ms", "p99, ms"], rows)


async def load(
    port: int, messages: Sequence[bytes], connections: int, seconds: float
) -> tuple[Counter[int], list[float]]:
    statuses: Counter[int] = Counter()
    times, supply, end = [], itertools.cycle(messages), time.monotonic() + seconds

    async def client() -> None:
        reader, writer = await asyncio.open_connection(HOST, port)
        while (began := time.monotonic()) < end:
            writer.write(next(supply))
            head = await reader.readuntil(b"\r\n\r\n")
            await reader.readexactly(body_bytes(head))
            statuses[int(head.split()[1])] += 1
            times.append((time.monotonic() - began) * 1e3)
        writer.close()

    await asyncio.gather(*(client() for _ in range(connections)))
    return statuses, times


def mixture(ids: list[str], queries: list[list[float]]) -> list[bytes]:
    """Of every 10 requests, 5 are searches, 4 read an item, and 1 upserts one with its vector."""
    messages, random = [], np.random.default_rng(1)
    for n in range(20_000):
        id, vector = ids[random.integers(len(ids))], queries[random.integers(len(queries))]
        if n % 2:
            messages.append(search(vector))
        elif n % 10:
            messages.append(request("GET", f"{LINK}/docs/{id}", None, keyed(id)))
        else:
            headers = keyed(f"new{n}") | {"x-ms-documentdb-is-upsert": "true"}
            item = {
                "id": f"new{n}",
                "embedding": (vector + random.normal(0, 0.02, len(vector))).tolist(),
            }
            messages.append(request("POST", LINK, item, headers))
    return messages


def run(data: Path, store: Path) -> None:
    cli.chainleaf("import", store, data / "documents.jsonl", "--vectors", data / "base.fbin")
    queries = read_fbin(data / "query.fbin").tolist()
    with (data / "documents.jsonl").open() as lines:
        messages = mixture([str(json.loads(line)["id"]) for line in lines], queries)
    rows: list[list[object]] = []
    for memory_mib in (512, 64):
        memory = f"{memory_mib}MiB"
        command = [
            cli.BINARY,
            "serve",
            store,
            "--listen",
            f"{HOST}:0",
            "--memory",
            memory,
            "--json",
        ]
        variables = os.environ | {"CHAINLEAF_KEY": base64.b64encode(KEY).decode()}
        with subprocess.Popen(
            list(map(str, command)), stdout=subprocess.PIPE, env=variables
        ) as server:
            try:
                assert server.stdout
                port = urlsplit(json.loads(server.stdout.readline())["url"]).port or 0
                if not rows:
                    latency(store, port, memory, queries)
                statuses, times = asyncio.run(load(port, messages, CONNECTIONS, LOAD_SECONDS))
                peak = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{server.pid}/status").read_text())
            finally:
                server.terminate()
        errors = sum(count for status, count in statuses.items() if status >= 300)
        rate = f"{len(times) / LOAD_SECONDS:,.0f}"
        rows.append(
            [memory, rate, *np.percentile(times, [50, 99]).round(), errors, int(peak[0]) >> 10]
        )
    header = ["`--memory`", "Requests a second", "p50, ms", "p99, ms", "Errors", "Peak RSS, MiB"]
    report.table(header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the data set's folder")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.data) as scratch:
        run(options.data, Path(scratch) / "db")
