import numpy as np
import pytest
from langchain_core.embeddings import Embeddings
from langchain_tests.integration_tests import VectorStoreIntegrationTests

import chainleaf
from chainleaf.langchain import ChainleafVectorStore


class TestLangChainsOwnSuite(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self, db):
        return ChainleafVectorStore(db.collection("texts"), self.get_embeddings())


class Table(Embeddings):
    VECTORS = {"red fox": [1, 0], "red foxes": [1, 0.01], "grey wolf": [1, 0.7], "bicycle": [0, 1]}

    def embed_query(self, text):
        return self.VECTORS.get(text, [1, 0.1])

    def embed_documents(self, texts):
        return [self.VECTORS[text] for text in texts]


@pytest.fixture
def store(db):
    metadata = [{"n": 0, "tags": ["a"]}, {"n": 1, 'odd "key"': "x"}, {"n": 2, "tags": ["b"]}, {}]
    return ChainleafVectorStore.from_texts(
        list(Table.VECTORS), Table(), metadata, ids=list("0123"), collection=db.collection("texts")
    )


def ids(documents):
    return "".join(document.id for document in documents)


@pytest.mark.parametrize(
    ("filter", "expected"),
    [
        ({"n": 1}, "1"),
        ({"n": {"$ne": 1}}, "023"),
        ({"n": {"$gt": 0, "$lte": 1}}, "1"),
        ({"n": {"$gte": 1, "$lt": 3}}, "12"),
        ({"n": {"$in": [0, 2]}}, "02"),
        ({"n": {"$in": []}}, ""),
        ({"n": {"$nin": [0, 2]}}, "13"),
        ({"n": {"$nin": np.array([0, 2])}}, "13"),
        ({"n": {"$between": [1, 2]}}, "12"),
        ({"n": {"$exists": False}}, "3"),
        ({"tags": {"$contains": "b"}}, "2"),
        ({'odd "key"': {"$like": "x%"}}, "1"),
        ({"$or": [{"n": 0}, {"$and": [{"n": 2}, {"tags": ["b"]}]}]}, "02"),
        ({"$not": {"n": {"$lt": 2}}}, "23"),
        ("c.metadata.n > 1", "2"),
    ],
)
def test_filters(store, filter, expected):
    assert ids(store.similarity_search("red fox", filter=filter)) == expected
    store.delete(filter=filter)
    assert set(ids(store.get_by_ids(list("0123")))) == set("0123") - set(expected)


def test_a_mistake_is_refused(store):
    with pytest.raises(chainleaf.InvalidError, match=r"not '\$regex'"):
        store.similarity_search("fox", filter={"n": {"$regex": "a"}})
    with pytest.raises(TypeError, match="filter="):
        store.similarity_search("fox", where={"n": 1})
    for nothing in [{}, {"filter": {}}, {"filter": {"$and": []}}]:
        with pytest.raises(chainleaf.InvalidError):
            store.delete(**nothing)


async def test_hybrid_search_and_marginal_relevance(store):
    assert ids(store.similarity_search("a bicycle", k=2)) == "10"
    assert ids(store.max_marginal_relevance_search("fox", k=2, lambda_mult=1)) == "10"
    retriever = store.as_retriever(search_type="mmr", search_kwargs={"k": 2, "lambda_mult": 0.3})
    assert ids(await retriever.ainvoke("fox")) == "13"

    hybrid = ChainleafVectorStore(store.collection, Table(), hybrid=True)
    assert "3" in ids(await hybrid.asimilarity_search("a bicycle", k=2, weights=(1, 2)))
    assert ids(hybrid.similarity_search("a bicycle", k=2, hybrid=False)) == "10"
    assert hybrid.similarity_search(" ".join(f"w{n}" for n in range(3000)))
    for own in (store, hybrid):
        scored = await own.asimilarity_search_with_relevance_scores("red fox", score_threshold=0.9)
        assert sorted(document.id for document, _ in scored) == ["0", "1"]
