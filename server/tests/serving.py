"""Starts `chainleaf serve` on 127.0.0.1, and speaks to it without a client library."""

import base64
import hashlib
import hmac
import http.client
import json
import os
import secrets
import subprocess
import sys
import time
from dataclasses import dataclass
from email.utils import formatdate
from pathlib import Path
from urllib.parse import quote, urlsplit

ROOT = Path(__file__).resolve().parents[2]
COMMAND = os.environ.get("CHAINLEAF_COMMAND", ROOT / "target/debug/chainleaf")
HOST = "127.0.0.1"


def new_key():
    return base64.b64encode(secrets.token_bytes(32)).decode()


def allow_only(ports):
    """Makes this process refuse to resolve any name, or to connect to anything but these ports."""

    def guard(event, arguments):
        if event == "socket.getaddrinfo":
            address = arguments[:2]
        elif event in ("socket.connect", "socket.sendto"):
            address = arguments[1][:2]
        elif event in ("socket.gethostbyname", "socket.gethostbyaddr"):
            address = arguments[0], None
        else:
            return
        if address[0] != HOST or address[1] not in ports:
            raise PermissionError(f"a test may reach only its server, not {address}")

    sys.addaudithook(guard)
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]


@dataclass
class Answer:
    status: int
    headers: dict
    text: str

    @property
    def json(self):
        return json.loads(self.text)


def signature(key, method, path, date):
    parts = [part for part in path.split("/") if part]
    if parts[-2:-1] == ["operations"]:
        kind, link = "colls", parts[:-2]
    elif parts[:1] == ["offers"]:
        kind, link = "offers", parts[1:]
    elif len(parts) % 2:
        kind, link = parts[-1], parts[:-1]
    else:
        kind, link = "".join(parts[-2:-1]), parts
    text = f"{method.lower()}\n{kind}\n{'/'.join(link)}\n{date.lower()}\n\n"
    digest = hmac.digest(base64.b64decode(key), text.encode(), hashlib.sha256)
    return quote(f"type=master&ver=1.0&sig={base64.b64encode(digest).decode()}", safe="")


class Server:
    ports = set()
    """The ports of the servers that are running."""

    def __init__(self, folder, *flags, keys=None, port=0):
        """With `keys=()`, the server finds its keys by itself."""
        self.db, self.log = Path(folder) / "db", Path(folder) / "log"
        keys = (new_key(), new_key()) if keys is None else keys
        variables = dict(zip(["CHAINLEAF_KEY", "CHAINLEAF_READ_ONLY_KEY"], keys, strict=False))
        inherited = {name: own for name, own in os.environ.items() if "CHAINLEAF" not in name}
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                [COMMAND, "serve", self.db, "--listen", f"{HOST}:{port}", "--json", *flags],
                stdout=subprocess.PIPE,
                stderr=log,
                env=inherited | variables,
                # So that a limit on the size of files makes a write fail, and sends no signal.
                restore_signals=False,
            )
        with self.process.stdout:
            line = self.process.stdout.readline()
        assert line, self.log.read_text()
        self.started = json.loads(line)
        self.url, self.port = self.started["url"], urlsplit(self.started["url"]).port
        self.key, self.read_only_key = (*keys, None, None)[:2]
        self.ports.add(self.port)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.terminate()
        try:
            self.process.wait(90)
        finally:
            self.process.kill()
            self.ports.discard(self.port)

    def connect(self):
        return http.client.HTTPConnection(HOST, self.port, timeout=60)

    def signed(self, method, path, key=None, age=0):
        date = formatdate(time.time() - age, usegmt=True)
        return {"x-ms-date": date, "authorization": signature(key or self.key, method, path, date)}

    def send(self, method, path, body=None, headers=None, *, signed=None, connection=None):
        own = connection or self.connect()
        text = body if body is None or isinstance(body, bytes) else json.dumps(body)
        signed = self.signed(method, path) if signed is None else signed
        try:
            own.request(method, quote(path), text, signed | (headers or {}))
            response = own.getresponse()
            return Answer(response.status, dict(response.headers), response.read().decode())
        finally:
            if connection is None:
                own.close()
