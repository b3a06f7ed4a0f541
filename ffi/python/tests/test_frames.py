import datetime
import json
import uuid
from decimal import Decimal

import numpy as np
import pandas
import polars
import pyarrow
import pyarrow.parquet
import pytest
from conftest import ROOT

import chainleaf

pytestmark = pytest.mark.filterwarnings("error")

ROWS = [
    {"id": "a", "n": 1, "tags": ["x"], "text": "é", "none": None, "embedding": [1.0, 0.0]},
    {"id": "b", "n": 2, "tags": [], "text": None, "none": None, "embedding": [0.5, 0.25]},
    {"id": "c", "n": 3, "tags": None, "text": "", "none": None, "embedding": None},
]
KINDS = {
    "pandas": pandas.DataFrame,
    "polars": polars.DataFrame,
    "table": pyarrow.Table.from_pylist,
    "batch": pyarrow.RecordBatch.from_pylist,
    "reader": lambda rows: pyarrow.Table.from_pylist(rows).to_reader(max_chunksize=2),
    "slice": lambda rows: pyarrow.Table.from_pylist([rows[1], *rows]).slice(1),
    "polars slice": lambda rows: polars.DataFrame([rows[1], *rows]).slice(1),
}


@pytest.mark.parametrize("write", ["upsert", "insert"])
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_frame_goes_in(db, kind, write):
    notes = db.collection("notes")
    getattr(notes, write)(KINDS[kind](ROWS))
    assert list(notes) == ROWS
    assert [hit.id for hit in notes.search([1, 0])] == ["a", "b"]


def test_a_table_is_converted_as_its_import_is(db):
    folder = ROOT / "cli/tests/fixtures/libraries"
    notes = db.collection("notes")
    table = pyarrow.parquet.read_table(folder / "types.parquet")
    notes.upsert(table.slice(0, 1), ids=["1"])
    expected = json.loads((folder / "types.json").read_text())
    assert notes.get("1", fields=expected) == expected


def test_python_objects_and_missing_values_in_a_frame(db, typed_values):
    values, forms = typed_values
    notes = db.collection("notes")
    frame = pandas.DataFrame({name: [value, None] for name, value in values.items()}, dtype=object)
    notes.upsert(frame, ids=["1", "2"])
    assert list(notes) == [{"id": "1"} | forms, {"id": "2"} | dict.fromkeys(forms)]

    columns = {
        "mixed": ([1, "a"], [1, "a"]),
        "maps": ([{"a": 1}, {"b": float("nan")}], [{"a": 1}, {"b": None}]),
        "nan": ([0.5, np.nan], [0.5, None]),
        "na": (pandas.array([2**60 + 1, None], "Int64"), [2**60 + 1, None]),
        "nat": ([pandas.Timestamp(2024, 3, 4), pandas.NaT], ["2024-03-04T00:00:00", None]),
        "period": (pandas.PeriodIndex(["2020-01", None], freq="M"), ["2020-01", None]),
        "category": (pandas.Categorical(["x", None]), ["x", None]),
        "bytes": ([b"\0\xff", np.nan], ["AP8=", None]),
        "decimal": ([Decimal("0.25"), pandas.NA], [0.25, None]),
    }
    frame = pandas.DataFrame({name: given for name, (given, _) in columns.items()})
    notes.upsert(frame.set_index(pandas.Index([1, 2], name="id")))
    for row, document in enumerate(notes):
        assert document == {"id": row + 1} | {name: own[row] for name, (_, own) in columns.items()}

    key = uuid.UUID(int=1)
    frame = polars.DataFrame({"day": [datetime.date(2024, 3, 4)], "id": [key]})
    notes.upsert(frame)
    assert notes.get(str(key)) == {"day": "2024-03-04", "id": str(key)}


def test_a_bad_frame_is_refused_whole_with_its_place(db):
    notes = db.collection("notes")
    ids, matrix = np.arange(2500), np.ones((2500, 2), np.float32)
    matrix[2400, 1] = np.nan
    column = pyarrow.FixedSizeListArray.from_arrays(matrix.ravel(), 2)
    for frame, message in [
        (pyarrow.table({"id": ids, "embedding": column}), '"2400": /embedding'),
        (pyarrow.table({"id": ["a"], "embedding": [[1.0, None]]}), '"a": /embedding'),
        (pyarrow.table({"id": ["a", None]}), 'row 1, column "id"'),
        (pandas.DataFrame({"key": ["a"]}), r"no column 'id', only \['key'\]"),
        (pandas.DataFrame({"id": ["a"], "odd": [object()]}), 'row 0, column "odd"'),
        (pandas.DataFrame([["a", 1, 2]], columns=["id", "n", "n"]), 'two columns "n"'),
        (pyarrow.table({"id": ["a"], "t": [pyarrow.MonthDayNano([1, 2, 3])]}), 'column "t"'),
    ]:
        with pytest.raises(chainleaf.InvalidError, match=message):
            notes.upsert(frame)
    assert (len(notes), notes.indexes()) == (0, [])
    notes.upsert(pandas.DataFrame())
    notes.upsert(pyarrow.table({"n": ids[:2400]}), matrix[:2400], ids=ids[:2400])
    assert notes.get(2399) == {"id": "2399", "n": 2399, "embedding": [1, 1]}


@pytest.mark.parametrize("method", ["to_pandas", "to_arrow"])
def test_a_collection_comes_out_as_a_frame_and_goes_back_in(db, method):
    notes, copy = db.collection("notes"), db.collection("copy")
    notes.upsert(ROWS)
    copy.upsert(getattr(notes, method)())
    assert list(copy) == ROWS


def test_the_columns_of_a_frame(books, vectors):
    books.update("1", {"big": 2**60 + 1, "odd": 1, "wide": 2**64 - 1})
    books.update("2", {"odd": {"a": 1}, "wide": 0.5})
    frame = books.to_pandas(filter="c.year > @y AND c.year < 1903", parameters={"@y": 1900})
    assert list(frame.columns) == ["id", "year", "embedding", "big", "odd", "wide"]
    assert frame["id"].tolist() == ["1", "2", "101", "102", "201", "202"]
    assert (frame["big"][0], frame["odd"][1], frame["wide"][0]) == (2**60 + 1, {"a": 1}, 2**64 - 1)
    assert np.array_equal(np.stack(frame["embedding"]), vectors[frame["id"].astype(int)])

    table = books.to_arrow()
    assert table.schema.field("embedding").type == pyarrow.list_(pyarrow.float32(), 24)
    assert table["odd"].to_pylist()[:3] == [None, "1", '{"a":1}']
    assert books.to_arrow(fields=["year"]).column_names == ["id", "year"]
    assert "embedding" not in books.to_pandas(with_vectors=False)
    assert books.to_pandas(filter="false", fields=["year"]).shape == (0, 2)
    assert books.to_arrow(filter="false").num_rows == 0


def test_hits_and_query_results_come_out_as_frames(books, vectors):
    books.update("7", {"score": "mine"})
    hits = books.search(vectors[7], k=3)
    frame = hits.to_pandas()
    assert list(frame.columns) == ["id", "score", "year", "document.score"]
    assert frame["score"].tolist() == [hit.score for hit in hits]
    assert hits.to_arrow()["id"].to_pylist() == [hit.id for hit in hits]
    assert chainleaf.Hits().to_pandas().shape == (0, 2)

    rows = books.query("SELECT c.year, COUNT(1) AS n FROM c GROUP BY c.year")
    assert next(rows) == {"year": 1900, "n": 3}
    assert rows.to_pandas().shape == (99, 2)
    assert books.query("SELECT VALUE COUNT(1) FROM c").to_arrow().to_pylist() == [{"value": 300}]
    assert books.query_page("SELECT c.id FROM c", size=2).to_pandas()["id"].tolist() == ["0", "1"]


def test_mixed_ids_and_a_frame_with_no_columns(db):
    notes = db.collection("notes")
    notes.upsert([{"id": 1}, {"id": "b"}])
    assert notes.to_arrow()["id"].to_pylist() == ["1", "b"]
    notes.upsert(pandas.DataFrame(index=range(2)), [[1, 0], [0, 1]], ids=[1, "b"])
    assert notes.get("b") == {"id": "b", "embedding": [0, 1]}
