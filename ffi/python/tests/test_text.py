import pytest

import chainleaf

NOTES = [
    {"id": "fox", "text": "The red fox hunts", "file": "a"},
    {"id": "bike", "text": "A red bicycle with red wheels", "file": "a"},
    {"id": "wolf", "text": "A grey wolf", "file": "b"},
]


@pytest.fixture
def notes(db):
    notes = db.collection("notes")
    notes.upsert(NOTES, [[0, 1], [-1, 0], [1, 0]])
    notes.add_text_index("/text")
    return notes


def ids(hits):
    return [hit.id for hit in hits]


def test_keyword_and_hybrid_searches(notes):
    hits = notes.search(text="Red foxes")
    assert ids(hits) == ["fox", "bike"]
    assert (hits[0].document, hits[0].text_score) == (NOTES[0], None)
    assert hits.stats["text_plan"] == "index"
    assert notes.search(text="Red foxes", exact=True) == hits
    assert ids(notes.search(text="red wolf", group_by="/file")) == ["wolf", "bike"]
    assert ids(notes.search(text="red", filter="FullTextContains(c.text, 'fox hunt')")) == ["fox"]
    assert [ids(page) for page in notes.search_pages(text="red", k=1)] == [["bike"], ["fox"]]

    fused = notes.search([1, 0], text="Red foxes")
    assert ids(fused) == ["fox", "bike", "wolf"]
    assert [hit.vector_score for hit in fused] == [0, -1, 1]
    assert [hit.text_score for hit in fused] == [hits[0].score, hits[1].score, 0]
    assert fused[0].score == pytest.approx(1 / 62 + 1 / 61)
    assert notes.search([1, 0], text="Red foxes", weights=(100, 1))[0].id == "wolf"
    assert notes.search_many([[1, 0]], text="Red foxes") == [fused]


def test_an_index_is_listed_and_dropped_and_mistakes_are_named(notes):
    index = {"path": "/text", "language": "en-US", "documents": 3, "words": 9}
    assert notes.text_indexes() == [index]
    for error, cause, call in [
        (chainleaf.InvalidError, "de-DE", lambda: notes.add_text_index("/file", "german")),
        (chainleaf.ConflictError, "/text", lambda: notes.add_text_index("/text", "plain")),
        (chainleaf.InvalidError, "text=", lambda: notes.search("red fox")),
        (chainleaf.InvalidError, "give a vector", lambda: notes.search()),
        (chainleaf.InvalidError, "has a vector", lambda: notes.search(text="red", list_size=9)),
        (chainleaf.InvalidError, "has text", lambda: notes.search([1, 0], weights=(1, 2))),
        (chainleaf.InvalidError, "1,024", lambda: notes.search(text="red " * 10_000)),
        (chainleaf.NotFoundError, "only on", lambda: notes.search(text="a", text_path="/file")),
    ]:
        with pytest.raises(error, match=cause):
            call()
    notes.drop_text_index("/text")
    with pytest.raises(chainleaf.NotFoundError, match="no text index"):
        notes.search(text="red")
