"""A LangChain vector store. It needs `pip install 'chainleaf[langchain]'`.

Each text is a document with the properties `id`, `text` and `metadata`, and its vector.
"""

import asyncio
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

try:
    from langchain_core.documents import Document
    from langchain_core.embeddings import Embeddings
    from langchain_core.vectorstores import VectorStore
except ImportError as error:
    raise ImportError("this needs LangChain: pip install 'chainleaf[langchain]'") from error

from ._adapting import Conditions, keywords_of, metric_of, most_diverse
from ._collection import Collection
from ._results import Hit
from .errors import InvalidError

__all__ = ["ChainleafVectorStore"]

Filter = Mapping[str, Any] | str

_COMPARISONS = {"$eq": "=", "$lt": "<", "$lte": "<=", "$gt": ">", "$gte": ">="}
_NEGATIONS = {"$ne": "$eq", "$nin": "$in"}


def _test(conditions: Conditions, field: str, operator: str, value: Any) -> str:
    match operator:
        case _ if operator in _COMPARISONS:
            return f"{field} {_COMPARISONS[operator]} {conditions.value(value)}"
        case _ if operator in _NEGATIONS:
            return conditions.negation(_test(conditions, field, _NEGATIONS[operator], value))
        case "$in":
            return conditions.one_of(field, value)
        case "$between":
            low, high = map(conditions.value, value)
            return f"({field} BETWEEN {low} AND {high})"
        case "$contains":
            return f"ARRAY_CONTAINS({field}, {conditions.value(value)})"
        case "$like":
            return f"{field} LIKE {conditions.value(value)}"
        case "$exists":
            return f"IS_DEFINED({field})" if value else f"(NOT IS_DEFINED({field}))"
    known = [*_COMPARISONS, *_NEGATIONS, "$in", "$between", "$contains", "$like", "$exists"]
    raise InvalidError(f"a filter's operator must be one of {', '.join(known)}, not {operator!r}")


def _translate(conditions: Conditions, filter: Mapping[str, Any]) -> str:
    if not isinstance(filter, Mapping):
        raise TypeError(f"a filter must be a mapping or text, not {type(filter).__name__}")
    parts = []
    for key, value in filter.items():
        if key in ("$and", "$or"):
            connect = conditions.all if key == "$and" else conditions.any
            parts.append(connect([_translate(conditions, inner) for inner in value]))
        elif key == "$not":
            parts.append(conditions.negation(_translate(conditions, value)))
        elif key.startswith("$"):
            raise InvalidError(f"a filter's key must be a name, $and, $or or $not, not {key!r}")
        else:
            has_operators = isinstance(value, Mapping) and any(name[:1] == "$" for name in value)
            tests = value if has_operators else {"$eq": value}
            parts += [_test(conditions, conditions.field(key), *test) for test in tests.items()]
    return conditions.all(parts)


def _condition(filter: Filter | None, parameters: Mapping[str, Any] | None) -> dict[str, Any]:
    """The keywords for a collection's methods. A filter with no condition is none, which a delete
    refuses."""
    if isinstance(filter, str) or not filter:
        return {"filter": filter or None, "parameters": parameters}
    conditions = Conditions()
    text = _translate(conditions, filter)
    if text != "false" and not conditions.names_a_field:
        return {"filter": None}
    return {"filter": text, "parameters": conditions.parameters}


def _document(id: str, stored: Mapping[str, Any] | None) -> Document:
    if stored is None or not isinstance(stored.get("text"), str):
        raise InvalidError(f"document {id!r} has no string 'text' to be its page content")
    return Document(id=id, page_content=stored["text"], metadata=stored.get("metadata") or {})


class ChainleafVectorStore(VectorStore):
    """Stores and searches LangChain's documents in a collection.

    A search takes these keywords, and those of `Collection.search`:

    - `filter`: a mapping on the metadata, such as `{"year": {"$gte": 1900}}`, or SQL such as
      `"c.metadata.year >= 1900"`.
    - `hybrid`: whether to fuse the ranking by vector with one by the words of the query.

    Args:
        hybrid: Add a text index, unless there is one, and make searches by text hybrid by default.

    Example:
        >>> store = ChainleafVectorStore(db.collection("chunks"), embedding)
        >>> ids = store.add_texts(["Red foxes hunt at dusk"], [{"year": 1999}])
        >>> store.similarity_search("fox", k=1, filter={"year": 1999})[0].page_content
        'Red foxes hunt at dusk'
    """

    def __init__(
        self, collection: Collection, embedding: Embeddings, *, hybrid: bool = False
    ) -> None:
        self.collection, self._embedding, self._is_hybrid = collection, embedding, hybrid
        if hybrid and all(index["path"] != "/text" for index in collection.text_indexes()):
            collection.add_text_index("/text")

    @property
    def embeddings(self) -> Embeddings:
        return self._embedding

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **options: Any,
    ) -> Self:
        """Adds `texts` to a new vector store. `options` must include `collection`."""
        store = cls(embedding=embedding, **options)
        store.add_texts(texts, metadatas, ids=ids)
        return store

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: Sequence[str | None] | None = None,
        batch_size: int | None = None,
        **options: Any,
    ) -> list[str]:
        """Embeds and stores `texts`. Each replaces any that has its id. Returns their ids.

        Args:
            batch_size: How many texts to embed at a time. The default is all.
        """
        texts = list(texts)
        for name, given in (("metadatas", metadatas), ("ids", ids)):
            if given is not None and len(given) != len(texts):
                raise InvalidError(f"there are {len(texts)} texts and {len(given)} {name}")
        names = [id or str(uuid.uuid4()) for id in ids or [None] * len(texts)]
        pairs = zip(texts, metadatas or [{}] * len(texts), strict=True)
        documents = [{"text": text, "metadata": metadata} for text, metadata in pairs]
        step = batch_size or len(texts) or 1
        vectors = [
            vector
            for first in range(0, len(texts), step)
            for vector in self._embedding.embed_documents(texts[first : first + step])
        ]
        self.collection.upsert(documents, vectors, ids=names, **options)
        return names

    def delete(
        self,
        ids: list[str] | None = None,
        *,
        filter: Filter | None = None,
        parameters: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> bool:
        """Deletes the documents with these ids, or those that match `filter`."""
        self.collection.delete(ids, **_condition(filter, parameters), **options)
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        found = zip(ids, self.collection.get_many(ids, with_vectors=False), strict=True)
        return [_document(id, stored) for id, stored in found if stored is not None]

    def _search(
        self,
        vector: Sequence[float],
        k: int,
        filter: Filter | None = None,
        parameters: Mapping[str, Any] | None = None,
        **tuning: Any,
    ) -> list[Hit]:
        if tuning.pop("hybrid", False):
            raise InvalidError("a hybrid search by vector needs its words: pass text= instead")
        return self.collection.search(vector, k, **_condition(filter, parameters), **tuning)

    def _with_words(self, query: str, options: dict[str, Any]) -> dict[str, Any]:
        options = dict(options)
        if options.pop("hybrid", self._is_hybrid):
            return {"text": keywords_of(query), "text_path": "/text"} | options
        return options

    def similarity_search(self, query: str, k: int = 4, **options: Any) -> list[Document]:
        return [document for document, _ in self.similarity_search_with_score(query, k, **options)]

    def similarity_search_with_score(
        self, query: str, k: int = 4, **options: Any
    ) -> list[tuple[Document, float]]:
        """Each score is a `Hit.score`: higher is better, unless it is a Euclidean distance."""
        vector = self._embedding.embed_query(query)
        hits = self._search(vector, k, **self._with_words(query, options))
        return [(_document(hit.id, hit.document), hit.score) for hit in hits]

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, **options: Any
    ) -> list[Document]:
        return [_document(hit.id, hit.document) for hit in self._search(embedding, k, **options)]

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        """For vectors of unit length, each metric gives their cosine, or 0 if that is negative."""
        if metric_of(self.collection) == "euclidean":
            return lambda distance: max(0.0, 1 - distance**2 / 2)
        return lambda similarity: min(max(similarity, 0.0), 1.0)

    def _similarity_search_with_relevance_scores(
        self, query: str, k: int = 4, **options: Any
    ) -> list[tuple[Document, float]]:
        """A fused score says nothing of nearness, so relevance is always that of the vector."""
        relevance = self._select_relevance_score_fn()
        options = self._with_words(query, options)
        pairs = []
        for hit in self._search(self._embedding.embed_query(query), k, **options):
            score = hit.score if hit.text_score is None else hit.vector_score
            pairs.append(
                (_document(hit.id, hit.document), 0.0 if score is None else relevance(score))
            )
        return pairs

    async def _asimilarity_search_with_relevance_scores(
        self, query: str, k: int = 4, **options: Any
    ) -> list[tuple[Document, float]]:
        search = self._similarity_search_with_relevance_scores
        return await asyncio.to_thread(search, query, k, **options)

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **options: Any
    ) -> list[Document]:
        vector, options = self._embedding.embed_query(query), self._with_words(query, options)
        return self.max_marginal_relevance_search_by_vector(
            vector, k, fetch_k, lambda_mult, **options
        )

    def max_marginal_relevance_search_by_vector(
        self,
        embedding: list[float],
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        **options: Any,
    ) -> list[Document]:
        hits = self._search(embedding, max(k, fetch_k), with_vectors=True, **options)
        chosen = most_diverse(
            options.get("vector_path") or self.collection.vector_path,
            embedding,
            hits,
            k,
            lambda_mult,
        )
        return [_document(hit.id, hit.document) for hit in chosen]
