"""Reaching a Dask cluster. Dask is an extra, so it is imported only when one of these functions is called."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

from jaxepi.batches import Answer

if TYPE_CHECKING:
    from distributed import Client


def connect(address: str) -> Client:
    """Return a client of the Dask scheduler at `address`, or raise a ModelError that says why there is none."""
    from jaxepi.engine.execution import cluster

    return cluster.connect(address)


def check_executor(executor: object) -> None:
    """Raise a ModelError unless `executor` is a Dask client that can take work."""
    from jaxepi.engine.execution.cluster import Cluster

    Cluster(executor)


def on_cluster(
    executor: object, function: Callable[..., Answer]
) -> AbstractContextManager[Callable[..., list[Answer]]]:
    """Return a context with what calls `function` on a Dask client's workers, once for each tuple of arguments."""
    from jaxepi.engine.execution.cluster import Cluster

    return Cluster(executor).mapping(function)
