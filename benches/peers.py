"""hnswlib, FAISS, Qdrant and SymphonyQG behind one interface.

Each builds a graph of degree 32 (M=16 for HNSW) with a candidate list of 100, on two threads, from
vectors that are already in memory. It answers one query at a time on one thread. The vectors have
unit length, so every metric gives the same order.
"""

import time
from pathlib import Path
from typing import Protocol

import faiss
import hnswlib
import numpy as np
import qdrant_edge as qdrant
import rabitqlib

from matrices import Floats, Rows

THREADS, M, BUILD_LIST, K = 2, 16, 100, 10


class Peer(Protocol):
    def search(self, queries: Floats, list_size: int) -> tuple[Rows, float]:
        """The nearest rows, and the seconds that all the queries took."""


class Hnswlib:
    def __init__(self, base: Floats, _folder: Path) -> None:
        self.index = hnswlib.Index(space="ip", dim=base.shape[1])
        self.index.init_index(len(base), M=M, ef_construction=BUILD_LIST)
        self.index.add_items(base, num_threads=THREADS)

    def search(self, queries: Floats, list_size: int) -> tuple[Rows, float]:
        self.index.set_ef(list_size)
        started = time.perf_counter()
        found, _ = self.index.knn_query(queries, k=K, num_threads=1)
        return found, time.perf_counter() - started


class Faiss:
    def __init__(self, base: Floats, _folder: Path) -> None:
        faiss.omp_set_num_threads(THREADS)
        self.index = faiss.IndexHNSWFlat(base.shape[1], M, faiss.METRIC_INNER_PRODUCT)
        self.index.hnsw.efConstruction = BUILD_LIST
        self.index.add(base)

    def search(self, queries: Floats, list_size: int) -> tuple[Rows, float]:
        faiss.omp_set_num_threads(1)
        self.index.hnsw.efSearch = list_size
        started = time.perf_counter()
        _, found = self.index.search(queries, K)
        return found, time.perf_counter() - started


class Qdrant:
    """One segment, searched on 8-bit codes. The best 2 * k rows are reranked on full vectors."""

    def __init__(self, base: Floats, folder: Path) -> None:
        config = qdrant.EdgeConfig(
            vectors=qdrant.EdgeVectorParams(base.shape[1], qdrant.Distance.Dot),
            hnsw_config=qdrant.HnswIndexConfig(M, BUILD_LIST, 10, THREADS),
            quantization_config=qdrant.ScalarQuantizationConfig(
                qdrant.ScalarType.Int8, always_ram=True
            ),
            optimizers=qdrant.EdgeOptimizersConfig(
                default_segment_number=1, max_segment_size=1 << 30, indexing_threshold=1
            ),
            max_search_threads=1,
        )
        folder.mkdir()
        self.shard = qdrant.EdgeShard.create(str(folder), config)
        for first in range(0, len(base), 1000):
            rows = enumerate(base[first : first + 1000].tolist(), first)
            points = [qdrant.Point(row, vector) for row, vector in rows]
            self.shard.update(qdrant.UpdateOperation.upsert_points(points))
        self.shard.optimize()

    def search(self, queries: Floats, list_size: int) -> tuple[Rows, float]:
        rescore = qdrant.QuantizationSearchParams(rescore=True, oversampling=min(2, list_size / K))
        params = qdrant.SearchParams(hnsw_ef=list_size, quantization=rescore)
        requests = [
            qdrant.SearchRequest(qdrant.Query.Nearest(query), K, params=params)
            for query in queries.tolist()
        ]
        started = time.perf_counter()
        answers = [self.shard.search(request) for request in requests]
        seconds = time.perf_counter() - started
        return np.array([[hit.id for hit in hits] for hits in answers], np.uint32), seconds


class SymphonyQg:
    """A static graph in memory, with the codes of each row's neighbours stored beside it."""

    def __init__(self, base: Floats, _folder: Path) -> None:
        self.index = rabitqlib.SymqgIndex(
            base.shape[1], max_degree=2 * M, ef_construction=BUILD_LIST, metric="l2"
        )
        self.index.add(base, num_threads=THREADS)

    def search(self, queries: Floats, list_size: int) -> tuple[Rows, float]:
        started = time.perf_counter()
        found, _ = self.index.search(queries, K, list_size, num_threads=1)
        return found, time.perf_counter() - started


PEERS: dict[str, type[Hnswlib | Faiss | Qdrant | SymphonyQg]] = {
    "hnswlib": Hnswlib,
    "FAISS": Faiss,
    "Qdrant": Qdrant,
    "SymphonyQG": SymphonyQg,
}
