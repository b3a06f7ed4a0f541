"""A LlamaIndex vector store. It needs `pip install 'chainleaf[llama-index]'`.

Each node is a document with the properties `id`, `text`, `metadata` and `ref_doc_id`, and its
vector. The rest of the node is JSON text in `node`, and its class is in `node_type`.
"""

import asyncio
from collections.abc import Mapping, Sequence
from typing import Any

try:
    from llama_index.core.bridge.pydantic import PrivateAttr
    from llama_index.core.schema import BaseNode, MetadataMode, TextNode
    from llama_index.core.vector_stores import types
    from llama_index.core.vector_stores.types import FilterCondition, FilterOperator
    from llama_index.core.vector_stores.types import VectorStoreQueryMode as Mode
    from llama_index.core.vector_stores.utils import metadata_dict_to_node, node_to_metadata_dict
except ImportError as error:
    raise ImportError("this needs LlamaIndex: pip install 'chainleaf[llama-index]'") from error

from ._adapting import Conditions, keywords_of, metric_of, most_diverse, vector_of
from ._collection import Collection
from ._results import Hit
from .errors import InvalidError

__all__ = ["ChainleafVectorStore"]

_COMPARISONS = {
    FilterOperator.EQ: "=",
    FilterOperator.LT: "<",
    FilterOperator.LTE: "<=",
    FilterOperator.GT: ">",
    FilterOperator.GTE: ">=",
}
_NEGATIONS = {FilterOperator.NE: FilterOperator.EQ, FilterOperator.NIN: FilterOperator.IN}
_SOURCE_KEYS = ("ref_doc_id", "doc_id", "document_id")
"""LlamaIndex's other stores add these to the metadata, so filters may name them."""
_MMR_PREFETCH_FACTOR = 4


def _test(conditions: Conditions, field: str, operator: FilterOperator, value: Any) -> str:
    def has(item: object) -> str:
        return f"ARRAY_CONTAINS({field}, {conditions.value(item)})"

    items = value if isinstance(value, list) else [value]
    match operator:
        case _ if operator in _COMPARISONS:
            return f"{field} {_COMPARISONS[operator]} {conditions.value(value)}"
        case _ if operator in _NEGATIONS:
            return conditions.negation(_test(conditions, field, _NEGATIONS[operator], value))
        case FilterOperator.IN:
            return conditions.one_of(field, value)
        case FilterOperator.ANY:
            return conditions.any([*map(has, items), conditions.one_of(field, items)])
        case FilterOperator.ALL:
            return conditions.all([*map(has, items)] or [f"IS_ARRAY({field})"])
        case FilterOperator.CONTAINS:
            return conditions.any([has(value), f"CONTAINS({field}, {conditions.value(value)})"])
        case FilterOperator.TEXT_MATCH:
            return f"CONTAINS({field}, {conditions.value(value)})"
        case FilterOperator.TEXT_MATCH_INSENSITIVE:
            return f"CONTAINS({field}, {conditions.value(value)}, true)"
        case FilterOperator.IS_EMPTY:
            return f"(NOT IS_DEFINED({field}) OR {field} IN (null, '', []))"
    raise InvalidError(f"the filter operator {operator} is not supported")


def _translate(conditions: Conditions, filters: types.MetadataFilters) -> str:
    parts = []
    for inner in filters.filters:
        if isinstance(inner, types.MetadataFilters):
            parts.append(_translate(conditions, inner))
            continue
        field = conditions.field(inner.key)
        if inner.key in _SOURCE_KEYS:
            field = f"({field} ?? c.ref_doc_id)"
        parts.append(_test(conditions, field, inner.operator, inner.value))
    if parts and filters.condition == FilterCondition.OR:
        return conditions.any(parts)
    if filters.condition == FilterCondition.NOT:
        return conditions.negation(conditions.any(parts))
    return conditions.all(parts)


def _condition(
    filters: types.MetadataFilters | None,
    node_ids: Sequence[str] | None,
    doc_ids: Sequence[str] | None = None,
) -> dict[str, Any]:
    """The keywords `filter` and `parameters` of a collection's methods."""
    conditions = Conditions()
    parts = [] if filters is None else [_translate(conditions, filters)]
    for field, ids in (("c.id", node_ids), ("c.ref_doc_id", doc_ids)):
        if ids is not None:
            parts.append(conditions.one_of(field, list(ids)))
    return {"filter": conditions.all(parts), "parameters": conditions.parameters}


def _has_condition(filters: types.MetadataFilters) -> bool:
    return any(
        not isinstance(inner, types.MetadataFilters) or _has_condition(inner)
        for inner in filters.filters
    )


def _document(node: BaseNode) -> dict[str, Any]:
    packed = node_to_metadata_dict(node, remove_text=isinstance(node, TextNode))
    return {
        "id": node.node_id,
        "text": node.get_content(MetadataMode.NONE),
        "metadata": node.model_dump(mode="json", include={"metadata"})["metadata"],
        "ref_doc_id": node.ref_doc_id,
        "node_type": packed["_node_type"],
        "node": packed["_node_content"],
    }


def _node(id: str, document: Mapping[str, Any]) -> BaseNode:
    if not isinstance(text := document.get("text"), str):
        raise InvalidError(f"document {id!r} has no string 'text' to be its content")
    node: BaseNode = TextNode(id_=id)
    if "node" in document:
        packed = {"_node_content": document["node"], "_node_type": document["node_type"]}
        node = metadata_dict_to_node(packed)
    if isinstance(node, TextNode):
        node.set_content(text)
    node.metadata = document.get("metadata") or {}
    return node


class ChainleafVectorStore(types.BasePydanticVectorStore):
    """Stores and searches LlamaIndex's nodes in a collection.

    It supports the query modes "default", "mmr", "hybrid", "sparse" and "text_search". The last
    three need a text index. A retriever's `vector_store_kwargs` go to `Collection.search`.

    Args:
        hybrid: Add a text index, unless there is one.

    Example:
        >>> store = ChainleafVectorStore(db.collection("nodes"))
        >>> context = StorageContext.from_defaults(vector_store=store)
        >>> index = VectorStoreIndex.from_documents(documents, storage_context=context)
    """

    stores_text: bool = True
    _collection: Collection = PrivateAttr()

    def __init__(self, collection: Collection, *, hybrid: bool = False) -> None:
        super().__init__(stores_text=True)
        self._collection = collection
        if hybrid and all(index["path"] != "/text" for index in collection.text_indexes()):
            collection.add_text_index("/text")

    @classmethod
    def class_name(cls) -> str:
        return "ChainleafVectorStore"

    @property
    def client(self) -> Collection:
        return self._collection

    def add(self, nodes: Sequence[BaseNode], **_: Any) -> list[str]:
        """Stores nodes that have embeddings. An index passes its other settings here too."""
        vectors = [node.get_embedding() for node in nodes]
        self._collection.upsert([_document(node) for node in nodes], vectors)
        return [node.node_id for node in nodes]

    def delete(self, ref_doc_id: str, **_: Any) -> None:
        """Deletes every node of this source document."""
        self._collection.delete(**_condition(None, None, [ref_doc_id]))

    def delete_nodes(
        self,
        node_ids: list[str] | None = None,
        filters: types.MetadataFilters | None = None,
        **_: Any,
    ) -> None:
        """Deletes the nodes that meet both conditions. With neither, it deletes nothing."""
        if node_ids is not None or (filters is not None and _has_condition(filters)):
            self._collection.delete(**_condition(filters, node_ids))

    def clear(self) -> None:
        self._collection.delete(filter="true")

    def get_nodes(
        self, node_ids: list[str] | None = None, filters: types.MetadataFilters | None = None
    ) -> list[BaseNode]:
        """Returns the nodes that meet both conditions, with their embeddings."""
        condition = _condition(filters, node_ids)
        sql = f"SELECT * FROM c WHERE {condition['filter']}"
        nodes = {}
        for document in self._collection.query(sql, condition["parameters"]):
            node = nodes[str(document["id"])] = _node(str(document["id"]), document)
            node.embedding = vector_of(self._collection.vector_path, document)
        return [nodes[id] for id in (nodes if node_ids is None else node_ids) if id in nodes]

    def query(self, query: types.VectorStoreQuery, **options: Any) -> types.VectorStoreQueryResult:
        """Higher similarities are better. For a Euclidean index, each is 1 / (1 + distance)."""
        # An index that keeps no nodes of its own passes an empty list to mean all.
        condition = _condition(query.filters, query.node_ids or None, query.doc_ids or None)
        if condition["filter"] != "true":
            # The caller's filter may end in a comment.
            options["filter"] = f"({options.get('filter') or 'true'}\n) AND {condition['filter']}"
            options["parameters"] = {**(options.get("parameters") or {}), **condition["parameters"]}
        hits = self._search(query, options)
        is_distance = query.mode in (Mode.DEFAULT, Mode.MMR) and (
            metric_of(self._collection) == "euclidean"
        )
        return types.VectorStoreQueryResult(
            nodes=[_node(hit.id, hit.document or {}) for hit in hits],
            similarities=[1 / (1 + hit.score) if is_distance else hit.score for hit in hits],
            ids=[hit.id for hit in hits],
        )

    def _search(self, query: types.VectorStoreQuery, options: dict[str, Any]) -> list[Hit]:
        search, vector, k = self._collection.search, query.query_embedding, query.similarity_top_k
        if query.mode in (Mode.HYBRID, Mode.SPARSE, Mode.TEXT_SEARCH):
            if query.query_str is None:
                raise InvalidError(f"the mode {Mode(query.mode).value!r} needs a query string")
            options = {"text": keywords_of(query.query_str), "text_path": "/text"} | options
        if query.mode in (Mode.SPARSE, Mode.TEXT_SEARCH):
            return search(None, query.sparse_top_k or k, **options)
        if query.mode not in (Mode.DEFAULT, Mode.HYBRID, Mode.MMR):
            raise InvalidError(f"the query mode {Mode(query.mode).value!r} is not supported")
        if vector is None:
            raise InvalidError(f"the mode {Mode(query.mode).value!r} needs a query embedding")
        if query.mode == Mode.HYBRID:
            alpha = 0.5 if query.alpha is None else query.alpha
            options = {"weights": (alpha, 1 - alpha)} | options
            return search(vector, query.hybrid_top_k or k, **options)
        if query.mode == Mode.MMR:
            relevance = options.pop("mmr_threshold", query.mmr_threshold)
            factor = options.pop("mmr_prefetch_factor", _MMR_PREFETCH_FACTOR)
            count = options.pop("mmr_prefetch_k", None) or int(k * factor)
            hits = search(vector, max(k, count), with_vectors=True, **options)
            relevance = 0.5 if relevance is None else relevance
            return most_diverse(
                options.get("vector_path") or self._collection.vector_path,
                vector,
                hits,
                k,
                relevance,
            )
        return search(vector, k, **options)

    async def async_add(self, nodes: Sequence[BaseNode], **options: Any) -> list[str]:
        return await asyncio.to_thread(self.add, nodes, **options)

    async def adelete(self, ref_doc_id: str, **options: Any) -> None:
        await asyncio.to_thread(self.delete, ref_doc_id, **options)

    async def adelete_nodes(
        self,
        node_ids: list[str] | None = None,
        filters: types.MetadataFilters | None = None,
        **options: Any,
    ) -> None:
        await asyncio.to_thread(self.delete_nodes, node_ids, filters, **options)

    async def aclear(self) -> None:
        await asyncio.to_thread(self.clear)

    async def aget_nodes(
        self, node_ids: list[str] | None = None, filters: types.MetadataFilters | None = None
    ) -> list[BaseNode]:
        return await asyncio.to_thread(self.get_nodes, node_ids, filters)

    async def aquery(
        self, query: types.VectorStoreQuery, **options: Any
    ) -> types.VectorStoreQueryResult:
        return await asyncio.to_thread(self.query, query, **options)
