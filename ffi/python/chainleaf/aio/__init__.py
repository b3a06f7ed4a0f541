"""Chainleaf for asyncio. No call blocks the event loop, and any call can be cancelled.

>>> async with chainleaf.aio.open("books.db") as db:
...     books = await db.collection("books")
...     await books.upsert([{"id": "1", "year": 1999}], vectors=[[0.6, 0.8]])
...     (await books.search([1, 0]))[0].id
'1'

A cancelled write stops before its next batch. A batch that is being committed is committed whole,
and `CancelledError` is raised only after that, so no write lands after its cancellation.
"""

from ._batch import Batch
from ._collection import Collection
from ._database import Database, open
from ._streams import Changes, Results

__all__ = ["Batch", "Changes", "Collection", "Database", "Results", "open"]
