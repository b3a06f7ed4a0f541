"""Copies all that can be read of a damaged store."""

import os
from dataclasses import dataclass
from typing import Any

from . import _native
from ._arguments import Options, Path, optional_count, size
from ._waiting import stoppably


@dataclass(frozen=True, slots=True, kw_only=True)
class SalvagedCollection:
    """What was saved of one collection. A later release may add fields."""

    name: str
    """Its name in the new store. If the original is lost, this is made up and a note says so."""
    documents: int
    """How many documents were saved, including those that lost a vector."""
    lost_documents: int
    """How many documents are known to be lost."""
    lost_documents_exact: bool
    """Whether `lost_documents` is exact. It is not if the document count was damaged too."""
    lost_ids: list[str]
    """The ids of the lost documents that could still be read, up to 4 MiB of them."""
    lost_vectors: int
    """How many documents were saved with `None` in place of a vector that is lost."""
    lost_vector_ids: list[str]
    """The ids of the documents that lost a vector, up to 4 MiB of them."""
    notes: list[str]
    """A sentence for each setting that was lost, inferred or made up, and each lost partition."""


@dataclass(frozen=True, slots=True, kw_only=True)
class SalvagedKeyspace:
    """What was saved of one keyspace. A later release may add fields."""

    name: str
    keys: int


@dataclass(frozen=True, slots=True, kw_only=True)
class Salvaged:
    """What `salvage` saved, and what was lost. A later release may add fields."""

    complete: bool
    """Whether nothing was lost: any damage was in data that could be rebuilt."""
    collections: list[SalvagedCollection]
    """The collections of the new store, in order of name."""
    keyspaces: list[SalvagedKeyspace]
    """The keyspaces of the new store."""
    damage: list[dict[str, Any]]
    """Every damaged range of the source, as the command line prints it."""
    notes: list[str]
    """A sentence for each other loss, such as the end of a log."""


def salvage(
    source: Path,
    destination: Path,
    *,
    memory: int | str = "256MiB",
    threads: int | None = None,
    direct_io: bool = False,
) -> Salvaged:
    """Copies all that can be read of a damaged store to a new one, and rebuilds its indexes.

    The source is not changed. After an error or Ctrl-C, the partial copy is removed. Lost data is
    listed in the returned report, and does not raise an exception.

    Args:
        destination: A missing or empty directory.
        memory: The memory limit for the two stores together, in bytes or as text.
        threads: How many threads build vector graphs. The default is one per core.
        direct_io: Bypass the operating system's cache when reading and writing pages.

    Raises:
        BusyError: The source is open for writing.
        NotFoundError: There is no store at `source`.
        InvalidError: `destination` is not empty, or an option is invalid.
        UnreadableError: Both copies of the source's checkpoint are damaged, or the source has the
            format of a later release.
        StorageError: The disk failed or is full.
    """
    threads = optional_count("threads", threads, 1024)
    options = Options(os.fspath(source), size("memory", memory) // 2, threads, direct_io=direct_io)
    path = os.fspath(destination)
    report = stoppably(lambda keep_going: _native.salvage(options, path, keep_going))
    assert report is not None, "only a salvage that nobody waits for is abandoned"
    return Salvaged(
        complete=report["complete"],
        collections=[SalvagedCollection(**fields) for fields in report["collections"]],
        keyspaces=[SalvagedKeyspace(**fields) for fields in report["keyspaces"]],
        damage=report["damage"],
        notes=report["notes"],
    )
