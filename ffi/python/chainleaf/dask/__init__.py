"""A store whose partitions are served by the workers of a Dask cluster.

It needs the extra `chainleaf[dask]`, on the client and on every worker.

>>> with chainleaf.dask.open(client, "/shared/books.db") as db:
...     books = db.collection("books", dimensions=384, partitions=8)
...     books.ingest(vectors=dask_array)
...     hits = books.search(vector)
"""

from ._client import Collection, Database, open

__all__ = ["Collection", "Database", "open"]
