"""The options that a caller gives when it opens a collection."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypedDict, get_args

from . import _native
from ._arguments import Index, optional_count
from ._waiting import abandonably, interruptibly
from .errors import ConflictError, InvalidError


class IndexShape(TypedDict, total=False):
    """The keywords of `Collection.add_index`."""

    metric: Literal["cosine", "dotproduct", "euclidean"] | None
    element: Literal["float32", "float16", "int8", "uint8"] | None
    index: Literal["diskann", "quantizedflat", "flat"] | None
    quantizer: Literal["spherical", "product"] | None
    layout: Literal["compact", "packed"] | None
    shard_key: str | None


class Shape(IndexShape, total=False):
    """The keywords of `Database.collection`."""

    dimensions: int | None
    vector_path: str | None
    partition_key: str | Sequence[str] | None
    partitions: int | None
    policy: Mapping[str, Any] | None
    change_feed: bool


INDEX_FIELDS = ("dimensions", "metric", "element", "index", "quantizer", "layout", "shard_key")


@dataclass(frozen=True)
class Definition:
    name: str
    shape: Shape

    def __post_init__(self) -> None:
        if unknown := self.shape.keys() - Shape.__optional_keys__:
            raise TypeError(f"collection() got an unexpected keyword argument {min(unknown)!r}")
        for field in ("metric", "element", "index", "quantizer", "layout"):
            choices = get_args(get_args(Shape.__annotations__[field])[0])
            if (said := self.shape.get(field)) and str(said).lower() not in choices:
                raise InvalidError(f"{field} must be one of {', '.join(choices)}, not {said!r}")
        optional_count("dimensions", self.shape.get("dimensions"), 4096)
        optional_count("partitions", self.shape.get("partitions"), 1024)
        if (policy := self.shape.get("policy")) and (keys := _native.ignored_policy_keys(policy)):
            cause = "these keys of the policy are unknown or not supported, and have no effect"
            warnings.warn(f"{cause}: {', '.join(keys)}", stacklevel=4)

    def key_paths(self) -> list[str] | None:
        key = self.shape.get("partition_key")
        return None if key is None else [key] if isinstance(key, str) else list(key)

    def open(self, store: _native.Store, create: bool = True) -> _native.Collection:
        """Opens the collection, and creates it, its index and its partitions as needed."""
        policy = self.shape.get("policy")
        if paths := self.key_paths():
            policy = {**(policy or {}), "partitionKey": {"paths": paths}}
        native = store.collection(self.name, policy, create)
        index = as_planned(self.index(native), native)
        is_described = any(map(self.shape.get, (*INDEX_FIELDS, "vector_path")))
        if index.dimensions is not None:
            interruptibly(lambda: native.add_index(index))
        elif is_described and not (
            store.is_read_only() or index.vector_path in native.vector_paths()
        ):
            native.plan_index(index)
        if self.shape.get("change_feed"):
            interruptibly(lambda: native.enable_change_feed(None))
        is_unused = native.partitions() == [{"number": 0, "documents": 0, "bytes": 0}]
        if is_unused and (partitions := self.shape.get("partitions")):
            abandonably(lambda is_wanted: native.repartition(partitions, is_wanted))
        return native

    def index(self, native: _native.Collection) -> Index:
        """The index that the options refer to. Raises if it exists with different options."""
        made = {index["path"]: index for index in native.indexes()}
        paths = list(made) or [plan["path"] for plan in native.planned_indexes()[:1]]
        path = self.shape.get("vector_path") or native.default_vector_path()
        if path is None and len(made) > 1 and "/embedding" not in made:
            raise InvalidError(f"give a vector_path: there are indexes on {', '.join(made)}")
        path = path or (paths[0] if len(paths) == 1 else "/embedding")
        said: dict[str, Any] = {field: self.shape.get(field) for field in INDEX_FIELDS}
        index = replace(Index(path), **said)
        agree(self.name, index, list(made.values()))
        return index


def as_planned(index: Index, native: _native.Collection) -> Index:
    """`index`, with any stored options that it does not override."""
    for plan in native.planned_indexes():
        if plan.pop("path") == index.vector_path:
            return replace(index, **{name: getattr(index, name) or plan[name] for name in plan})
    return index


def agree(name: str, wanted: Index, indexes: list[dict[str, Any]]) -> bool:
    """Whether the wanted index exists. Raises `ConflictError` if it has different options."""
    for made in indexes:
        if made["path"] == wanted.vector_path:
            for field in INDEX_FIELDS:
                value = getattr(wanted, field)
                if value is not None and str(value).lower() != str(made[field]).lower():
                    had = f"{field}={made[field]!r}, not {value!r}"
                    if field == "layout":
                        cause = f"the index on {made['path']} of {name!r} has {had}"
                        raise ConflictError(f"{cause}; Collection.set_layout changes it")
                    raise ConflictError(
                        f"the index on {made['path']} of {name!r} was made with {had}"
                    )
            return True
    return False
