import pytest
from llama_index.core import Document, StorageContext, VectorStoreIndex
from llama_index.core.embeddings import BaseEmbedding
from llama_index.core.node_parser import SentenceSplitter
from llama_index.core.vector_stores import FilterOperator, MetadataFilter, MetadataFilters
from llama_index.core.vector_stores.utils import build_metadata_filter_fn

import chainleaf
from chainleaf.llama_index import ChainleafVectorStore

WORDS = ["fox", "wolf", "bicycle"]
SOURCES = {
    "a": ("The fox hunts. The fox sleeps.", {"n": 1, "tags": ["x", "y"], "title": "Red Fox"}),
    "b": ("The wolf and the fox.", {"n": 2, "tags": ["y"], "title": "grey wolf"}),
    "c": ("A bicycle, a tandem.", {"n": 3, "tags": [], "title": ""}),
    "d": ("A wolf.", {}),
}


class Counts(BaseEmbedding):
    def _get_text_embedding(self, text):
        return [text.count(word) + 0.01 for word in WORDS]

    def _get_query_embedding(self, query):
        return self._get_text_embedding(query)

    async def _aget_query_embedding(self, query):
        return self._get_text_embedding(query)


class Sentences(SentenceSplitter):
    """It needs no tokenizer's data from the network."""

    def split_text_metadata_aware(self, text, metadata_str):
        return text.split(". ")


@pytest.fixture
def index(db):
    documents = [
        Document(id_=id, text=text, metadata=metadata, excluded_embed_metadata_keys=list(metadata))
        for id, (text, metadata) in SOURCES.items()
    ]
    store = ChainleafVectorStore(db.collection("nodes"), hybrid=True)
    return VectorStoreIndex.from_documents(
        documents,
        StorageContext.from_defaults(vector_store=store),
        embed_model=Counts(),
        transformations=[Sentences(tokenizer=str.split)],
    )


def sources(index, query="fox", k=10, **options):
    found = index.as_retriever(similarity_top_k=k, **options).retrieve(query)
    return "".join(scored.node.ref_doc_id for scored in found)


CASES = {
    FilterOperator.EQ: ("n", 2, "b"),
    FilterOperator.NE: ("n", 2, "acd"),
    FilterOperator.GT: ("n", 2, "c"),
    FilterOperator.GTE: ("n", 2, "bc"),
    FilterOperator.LT: ("n", 2, "a"),
    FilterOperator.LTE: ("n", 2, "ab"),
    FilterOperator.IN: ("n", [1, 3], "ac"),
    FilterOperator.NIN: ("n", [1, 3], "bd"),
    FilterOperator.ANY: ("tags", ["x", "y"], "ab"),
    FilterOperator.ALL: ("tags", ["x", "y"], "a"),
    FilterOperator.CONTAINS: ("tags", "y", "ab"),
    FilterOperator.TEXT_MATCH: ("title", "re", "b"),
    FilterOperator.TEXT_MATCH_INSENSITIVE: ("title", "RE", "ab"),
    FilterOperator.IS_EMPTY: ("tags", None, "cd"),
}


@pytest.mark.parametrize("operator", FilterOperator)
def test_each_operator_filters_as_llama_indexs_own_store_does(index, operator):
    key, value, expected = CASES[operator]
    test = MetadataFilter(key=key, value=value, operator=operator)
    assert set(sources(index, filters=MetadataFilters(filters=[test]))) == set(expected)
    for condition in ["and", "or", "not"]:
        filters = MetadataFilters(
            filters=[test, MetadataFilter(key="n", value=1)], condition=condition
        )
        passes = build_metadata_filter_fn(lambda id: SOURCES[id][1], filters)
        nested = MetadataFilters(filters=[filters])
        assert set(sources(index, filters=nested)) == set(filter(passes, SOURCES))


async def test_an_index_is_searched_reopened_and_deleted_from_by_source(index):
    store = index.vector_store
    assert sources(index, k=3) == "aab"
    again = VectorStoreIndex.from_vector_store(store, embed_model=Counts())
    [best] = await again.as_retriever(similarity_top_k=1).aretrieve("bicycle")
    assert (best.text, best.metadata, best.score) == (*SOURCES["c"], pytest.approx(1))
    assert store.get_nodes([best.node_id, "none"])[0].embedding == pytest.approx([0.01, 0.01, 1.01])

    by_source = MetadataFilters(filters=[MetadataFilter(key="ref_doc_id", value="a")])
    assert len(await store.aget_nodes(filters=by_source)) == 2
    own = {"filter": "c.metadata.n = @n", "parameters": {"@n": 2}}
    assert sources(index, filters=by_source, vector_store_kwargs=own) == ""
    index.delete_ref_doc("a")
    assert sorted(sources(index)) == ["b", "c", "d"]
    await store.adelete_nodes([best.node_id])
    store.delete_nodes()
    store.delete_nodes([])
    store.delete_nodes(filters=MetadataFilters(filters=[MetadataFilters(filters=[])]))
    assert sorted(sources(index)) == ["b", "d"]
    await store.aclear()
    assert sources(index) == ""


def test_the_query_modes(index):
    def first(mode, query, k=1, **options):
        return sources(index, query, k, vector_store_query_mode=mode, **options)

    assert first("sparse", "tandem") == first("text_search", "tandems") == "c"
    assert first("hybrid", "fox tandem", alpha=1) == "a"
    assert first("hybrid", "fox tandem", alpha=0) == "c"
    assert first("mmr", "fox", 2, vector_store_kwargs={"mmr_threshold": 1}) == "aa"
    assert first("mmr", "fox", 2, vector_store_kwargs={"mmr_threshold": 0.2}) != "aa"
    with pytest.raises(chainleaf.InvalidError, match="'svm' is not supported"):
        first("svm", "fox")
