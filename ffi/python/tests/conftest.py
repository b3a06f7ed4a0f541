import datetime
import json
import os
import subprocess
import uuid
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas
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


@pytest.fixture
def typed_values():
    """The values of the command line's `types.parquet`, and what an import makes of them."""
    noon = datetime.datetime(2024, 3, 4, 12)
    tokyo = datetime.timezone(datetime.timedelta(hours=9))
    values = {
        "seconds": noon,
        "nanoseconds": pandas.Timestamp("2024-03-04 12:00:00.000000001"),
        "zoned": datetime.datetime(2024, 3, 4, 21, 0, 0, 500_000, tokyo),
        "date": noon.date(),
        "time": noon.time(),
        "duration": datetime.timedelta(milliseconds=1500),
        "whole": Decimal("4.2E+1"),
        "fraction": Decimal("-0.05"),
        "long": Decimal("0.12345678901234567891"),
        "single": np.float32(0.1),
        "half": np.float16(0.1),
        "unsigned": np.uint64(2**64 - 1),
        "truth": np.True_,
        "uuid": uuid.UUID(int=0xAB),
    }
    forms = json.loads((ROOT / "cli/tests/fixtures/libraries/types.json").read_text())
    return values, {name: forms[name] for name in values}
