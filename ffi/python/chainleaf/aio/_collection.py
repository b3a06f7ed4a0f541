"""The async form of a collection."""

from collections.abc import AsyncIterator
from functools import cache
from typing import Any, Unpack

from numpy.typing import ArrayLike

from .._collection import Collection as Blocking
from .._results import Hits
from .._search import Parameters, Tuning
from ._batch import Batch
from ._calls import Wrapper, asynchronous
from ._streams import Changes, Results, Stream


class Collection(Wrapper[Blocking]):
    """A `chainleaf.Collection` whose methods are awaited. Get one from `Database.collection`.

    In place of `len` and `in`, use `count` and `get`.
    """

    get = asynchronous(Blocking.get)
    get_many = asynchronous(Blocking.get_many)
    fetch = asynchronous(Blocking.fetch)
    count = asynchronous(Blocking.count)
    search = asynchronous(Blocking.search)
    search_many = asynchronous(Blocking.search_many)
    query_page = asynchronous(Blocking.query_page)
    to_pandas = asynchronous(Blocking.to_pandas)
    to_arrow = asynchronous(Blocking.to_arrow)
    indexes = asynchronous(Blocking.indexes)
    text_indexes = asynchronous(Blocking.text_indexes)
    default_vector_path = asynchronous(Blocking.default_vector_path)
    partitions = asynchronous(Blocking.partitions)
    latest_change_token = asynchronous(Blocking.latest_change_token)
    catch_up = asynchronous(Blocking.catch_up)
    check = asynchronous(Blocking.check)

    upsert = asynchronous(Blocking.upsert, settles=True)
    insert = asynchronous(Blocking.insert, settles=True)
    replace = asynchronous(Blocking.replace, settles=True)
    update = asynchronous(Blocking.update, settles=True)
    update_vectors = asynchronous(Blocking.update_vectors, settles=True)
    patch = asynchronous(Blocking.patch, settles=True)
    delete = asynchronous(Blocking.delete, settles=True)
    add_index = asynchronous(Blocking.add_index, settles=True)
    drop_index = asynchronous(Blocking.drop_index, settles=True)
    set_default_vector_path = asynchronous(Blocking.set_default_vector_path, settles=True)
    set_layout = asynchronous(Blocking.set_layout, settles=True)
    add_text_index = asynchronous(Blocking.add_text_index, settles=True)
    drop_text_index = asynchronous(Blocking.drop_text_index, settles=True)
    set_default_ttl = asynchronous(Blocking.set_default_ttl, settles=True)
    enable_change_feed = asynchronous(Blocking.enable_change_feed, settles=True)
    disable_change_feed = asynchronous(Blocking.disable_change_feed, settles=True)
    set_budget = asynchronous(Blocking.set_budget, settles=True)
    repartition = asynchronous(Blocking.repartition, settles=True)
    set_partition_limit = asynchronous(Blocking.set_partition_limit, settles=True)

    def __repr__(self) -> str:
        return f"<async Collection {self.name!r}>"

    @property
    def name(self) -> str:
        return self.blocking.name

    @property
    def vector_path(self) -> str:
        return self.blocking.vector_path

    def __aiter__(self) -> AsyncIterator[dict[str, Any]]:
        """Every document, with its vector, in the order of insertion."""
        return self.query("SELECT * FROM c")

    def batch(self, *, partition_key: object = None) -> Batch:
        """Starts writes that commit together when the `async with` block ends."""
        return Batch(self.blocking.batch(partition_key=partition_key), self._threads)

    def query(self, sql: str, parameters: Parameters | None = None) -> Results:
        """Runs a query, for `async for`. An invalid query raises at the first step."""
        return Results(lambda: self.blocking.query(sql, parameters), self._threads)

    def search_pages(
        self, vector: ArrayLike | None = None, k: int = 10, **tuning: Unpack[Tuning]
    ) -> AsyncIterator[Hits]:
        """Iterates over every match of a search, best first, in pages of `k`."""
        pages = cache(lambda: self.blocking.search_pages(vector, k, **tuning))
        return Stream(lambda: [page] if (page := next(pages(), None)) else None, self._threads)

    def changes(self, since: str | None = None, *, wait: float = 0) -> Changes:
        """Iterates over the change feed, and waits up to `wait` seconds for each further change."""
        return Changes(self.blocking._native, since, wait, self._threads)
