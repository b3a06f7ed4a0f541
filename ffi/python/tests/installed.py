"""Uses a freshly installed wheel. The arguments are a new store's path, and the extra or ""."""

import importlib
import importlib.util
import sys

import chainleaf
import chainleaf.aio

path, extra = sys.argv[1:]
assert "site-packages" in chainleaf.__file__
with chainleaf.open(path) as db:
    notes = db.collection("notes")
    notes.upsert([{"id": "1", "text": "fox"}], [[1, 0]])
    notes.update("1", {"seen": True})
    assert notes.search([1, 0])[0].document == {"id": "1", "text": "fox", "seen": True}

    uses = {
        "arrow": lambda: notes.upsert(notes.to_arrow()),
        "pandas": lambda: notes.upsert(notes.to_pandas()),
        "langchain": lambda: importlib.import_module("chainleaf.langchain"),
        "llama-index": lambda: importlib.import_module("chainleaf.llama_index"),
    }
    if extra == "dask":
        importlib.import_module("chainleaf.dask")
    elif extra:
        uses[extra]()
    else:
        for name, use in uses.items():
            try:
                use()
            except ImportError as error:
                assert f"chainleaf[{name}]" in str(error), error
            else:
                raise AssertionError(f"{name} is installed")
    assert notes.search([1, 0])[0].id == "1"
