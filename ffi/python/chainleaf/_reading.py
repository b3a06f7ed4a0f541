"""The methods of a collection that read documents by id, by filter or by query."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from . import _frames, _native
from ._arguments import Id, count, field_list, identifier, identifiers
from ._handle import Handle
from ._results import Page, Results, Versioned
from ._search import Parameters
from ._waiting import abandonably, interruptibly, stop_if_cancelled
from .errors import InvalidError

if TYPE_CHECKING:
    import pandas
    import pyarrow


def _check_parameters(filter: str | None, parameters: Parameters | None) -> None:
    if filter is None and parameters:
        raise InvalidError("parameters go with a filter")


class Reading(Handle):
    def __len__(self) -> int:
        return sum(partition["documents"] for partition in self._native.partitions())

    def __contains__(self, id: Id) -> bool:
        return self.get(id, fields=[]) is not None

    def __iter__(self) -> Iterator[dict[str, Any]]:
        """Every document, with its vector, in the order of insertion."""
        return self.query("SELECT * FROM c")

    def get(
        self,
        id: Id,
        *,
        partition_key: object = None,
        fields: Iterable[str] | None = None,
        with_vectors: bool = True,
    ) -> dict[str, Any] | None:
        """Returns the document with this id, including its vector, or None if there is none.

        If the collection has a partition key other than the id, pass its value as `partition_key`
        to avoid looking in every partition. For a key of several levels, pass a list.

        Args:
            fields: The properties to return, each by its name or by a path such as "/author/name".
            with_vectors: Include the indexed vectors. Leaving them out is faster. With `fields`,
                a vector is included only if it is one of them.

        Raises:
            InvalidError: `partition_key` does not fit the collection's key, or it was omitted and
                several documents have this id.
            TypeError: `id` is neither a string nor an integer.

        Example:
            >>> books.get("Dune")["year"]
            1965
        """
        if fields is None and with_vectors:
            return self._native.get(identifier(id), partition_key)
        return self.get_many(
            [identifier(id)], partition_key=partition_key, fields=fields, with_vectors=with_vectors
        )[0]

    def get_many(
        self,
        ids: Iterable[Id],
        *,
        partition_key: object = None,
        fields: Iterable[str] | None = None,
        with_vectors: bool = True,
    ) -> list[dict[str, Any] | None]:
        """Returns what `get` would for each of `ids`, in order, all from one snapshot.

        Example:
            >>> books.get_many(["Dune", "Ulysses"], fields=["year"])
            [{'year': 1965}, None]
        """
        names = identifiers(ids)
        found = self._native.get_many(names, partition_key, field_list(fields), with_vectors)
        return [None if pair is None else pair[0] for pair in found]

    def fetch(self, id: Id, *, partition_key: object = None) -> Versioned | None:
        """Like `get`, but also returns the document's version, for a write's `if_version`."""
        [found] = self._native.get_many([identifier(id)], partition_key, None, True)
        return None if found is None else Versioned(document=found[0], version=found[1])

    def count(self, filter: str | None = None, parameters: Parameters | None = None) -> int:
        """Returns how many documents match `filter`, or how many there are.

        Example:
            >>> books.count("c.year > @year", {"@year": 1900})
            1
        """
        _check_parameters(filter, parameters)
        if filter is None:
            return len(self)
        return interruptibly(lambda: self._native.count_matching(filter, parameters))

    def to_pandas(
        self,
        *,
        filter: str | None = None,
        parameters: Parameters | None = None,
        fields: Iterable[str] | None = None,
        with_vectors: bool = True,
    ) -> "pandas.DataFrame":
        """Returns the documents that match `filter`, or all, as a pandas data frame.

        It has the column `id`, and one for each property or each of `fields`. A vector is a numpy
        array. The rows are from one snapshot, in the order of insertion.
        """
        return _frames.to_pandas(self._table(filter, parameters, fields, with_vectors))

    def to_arrow(
        self,
        *,
        filter: str | None = None,
        parameters: Parameters | None = None,
        fields: Iterable[str] | None = None,
        with_vectors: bool = True,
    ) -> "pyarrow.Table":
        """Like `to_pandas`, but returns an Arrow table. A column of mixed types has JSON text."""
        return _frames.to_arrow(self._table(filter, parameters, fields, with_vectors))

    def _table(
        self,
        filter: str | None,
        parameters: Parameters | None,
        fields: Iterable[str] | None,
        with_vectors: bool,
    ) -> _native.Table:
        _check_parameters(filter, parameters)
        chosen, paths = field_list(fields), self._native.vector_paths()
        names = [field for field in chosen or () if not field.startswith("/")]
        table = _native.Table(["id", *names], paths)
        left_out = [] if with_vectors or chosen is not None else list(paths)
        condition = filter, parameters
        abandonably(lambda wanted: table.read(self._native, condition, chosen, left_out, wanted))
        stop_if_cancelled()
        return table

    def query(self, sql: str, parameters: Parameters | None = None) -> Results:
        """Runs a query in Cosmos DB's SQL on a snapshot taken now, and iterates over its rows.

        Raises:
            InvalidError: The query is invalid or unsupported, or a parameter is missing.

        Example:
            >>> list(books.query("SELECT VALUE c.id FROM c WHERE c.year > @y", {"@y": 1900}))
            ['Dune']
        """
        rows = _native.Rows(self._native, sql, parameters, None, None)
        return Results(rows, self._native.vector_paths())

    def query_page(
        self,
        sql: str,
        parameters: Parameters | None = None,
        *,
        size: int = 100,
        continuation: str | None = None,
    ) -> Page:
        """Returns up to `size` rows of a query, from the start or from a page's `continuation`.

        A page of an ordered or grouped query has `size` rows, unless it is the last or would take
        over 32 MiB. A query that has DISTINCT and no order returns all its rows in one page.

        Raises:
            InvalidError: The query is invalid, or the continuation is not valid for it.
        """
        rows = _native.Rows(self._native, sql, parameters, count("size", size), continuation)
        page = Page(rows=[], continuation=None)
        for some in iter(rows.next_page, None):
            page.rows += some
            page.continuation = rows.continuation()
            if page.rows and page.continuation:
                break
            stop_if_cancelled()
        return page
