import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

import chainleaf

ROOT = Path(__file__).resolve().parents[3]


@pytest.fixture
def db(tmp_path):
    with chainleaf.open(tmp_path / "db") as db:
        yield db


@pytest.fixture(scope="session")
def vectors():
    random = np.random.default_rng(1)
    return (random.standard_normal((6000, 6)) @ random.standard_normal((6, 24))).astype(np.float32)


@pytest.fixture
def books(db, vectors):
    books = db.collection("books")
    books.upsert([{"id": str(row), "year": 1900 + row % 100} for row in range(300)], vectors[:300])
    return books


@pytest.fixture(scope="session")
def command():
    binary = os.environ.get("CHAINLEAF_COMMAND", ROOT / "target/debug/chainleaf")
    return lambda *arguments: subprocess.check_output([binary, *map(str, arguments)], text=True)
