import errno
import pickle
import subprocess
import sys

import pytest

import chainleaf


def test_salvage_saves_what_can_be_read_and_names_the_rest(tmp_path, vectors):
    source, saved = tmp_path / "source", tmp_path / "saved"
    documents = [{"id": str(row), "title": f"The title of book {row}."} for row in range(900)]
    documents[400]["title"] = "#kq7Zw(vX9j)"  # Compression finds no repeat in this.
    with chainleaf.open(source) as db:
        db.collection("books").upsert(documents, vectors[:900])
        db.keyspace("edges")[b"ada"] = b"charles"
        with pytest.raises(chainleaf.BusyError):
            chainleaf.salvage(source, saved)
    for segment in source.glob("segment-*"):
        segment.write_bytes(segment.read_bytes().replace(b"#kq7Zw(vX9j)", bytes(12)))

    report = chainleaf.salvage(source, saved, memory="32MiB", threads=1)
    (books,) = report.collections
    assert not report.complete
    assert report.keyspaces == [chainleaf.SalvagedKeyspace(name="edges", keys=1)]
    assert [damage["contents"] for damage in report.damage] == ["documents"]
    assert "400" in books.lost_ids and books.documents == 900 - len(books.lost_ids)
    with chainleaf.open(saved) as db:
        collection = db.collection("books")
        assert collection.check()["problems"] == []
        assert {row for row in map(str, range(900)) if not collection.get(row)} == {*books.lost_ids}
        assert collection.search(vectors[7], k=1)[0].id == "7"
    with pytest.raises(chainleaf.InvalidError, match="not an empty directory") as refused:
        chainleaf.salvage(source, saved)
    assert refused.value.was_applied is False


FILL_TO_THE_LIMIT = """
import pickle, resource, signal, sys, chainleaf
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
db = chainleaf.open(sys.argv[1])
keys = db.keyspace("keys")
resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, resource.RLIM_INFINITY))
try:
    for number in range(1000):
        keys[b"%d" % number] = bytes(100_000)
except chainleaf.StorageError as error:
    sys.stdout.buffer.write(pickle.dumps((error, keys.get(b"%d" % number) is not None)))
"""


def test_a_failed_write_says_whether_it_was_applied(tmp_path):
    command = [sys.executable, "-c", FILL_TO_THE_LIMIT, tmp_path / "db"]
    error, is_visible = pickle.loads(subprocess.check_output(command))
    assert f"os error {errno.EFBIG}" in str(error)
    assert error.was_applied is is_visible
