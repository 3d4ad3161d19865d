"""Running tiles on a dask.distributed cluster. This module loads only when a run has an executor.

The client publishes the run's plan on the scheduler once, and then submits tasks that name only the plan and some
tiles. Workers return the tiles' summaries, and the client merges them in a fixed order. A fit publishes a function in
the same way.
"""

from __future__ import annotations

import io
import os
import pickle
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache, partial
from itertools import count, islice
from typing import NamedTuple

import jax

from jaxepi import __version__
from jaxepi.aliases import ThirdPartyData
from jaxepi.batches import Answer
from jaxepi.engine.backends.base import Worker
from jaxepi.engine.backends.native.errors import Unsupported
from jaxepi.engine.execution.progress import ReportProgress
from jaxepi.engine.execution.threads import on_one_core
from jaxepi.engine.execution.work import run_tile
from jaxepi.engine.planning.plan import Plan, TileId
from jaxepi.errors import ModelError, quote, warn
from jaxepi.results.summary import Summary
from jaxepi.schemes import Scheme

try:
    import cloudpickle
    import distributed
except ImportError:
    raise ModelError('running on a cluster needs Dask. Install it with: pip install "dask[distributed]"') from None

# A task costs Dask some milliseconds, as much as a short tile, so a task is a bundle of tiles.
_BUNDLE_SECONDS = 0.5
_TASKS_PER_SECOND = 50  # that one client takes in with ease; a larger cluster gets longer bundles
_MOST_BUNDLE_BYTES = 16 << 20
MOST_TILES_PER_TASK = 128
TASKS_PER_THREAD = 3  # one running, one waiting on the worker, and one whose answer is on its way
_RECOUNT_SECONDS = 1.0  # between counts of the cluster's threads
CONNECT_SECONDS = 10.0
PATIENCE_SECONDS = 2.0  # to wait for an answer before checking that the cluster still has workers


def connect(address: str) -> distributed.Client:
    """Return a client of the scheduler at `address`."""
    try:
        distributed.comm.get_address_host_port(address)  # given no address, Dask would start a cluster here
        return distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except OSError:
        raise ModelError(
            f"no Dask scheduler answers at {address}. Check the address, and that it is running."
        ) from None
    except (ValueError, TypeError) as error:
        raise ModelError(f"{quote(address)} cannot be used ({error}). Write it as in tcp://head-node:8786.") from None


class Bundle(NamedTuple):
    """What one task returns: its tiles, their summaries and the time they took. Nothing in it is merged yet."""

    tiles: list[TileId]
    summaries: list[Summary]
    seconds: float

    def best_tile_count(self, threads: int) -> int:
        """Return how many tiles the next task should have, judging by this one, on a cluster of so many threads."""
        bytes_per_tile = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(self.summaries[0]))
        wanted_seconds = max(_BUNDLE_SECONDS, threads / _TASKS_PER_SECOND)
        tiles_in_that_time = int(wanted_seconds * len(self.tiles) / self.seconds)
        return min(tiles_in_that_time, _MOST_BUNDLE_BYTES // bytes_per_tile, MOST_TILES_PER_TASK)


class Cluster:
    """The client's side of a run on a cluster. `client` is the user's `executor` argument, which is checked here."""

    def __init__(self, client: object) -> None:
        if not isinstance(client, distributed.Client):
            raise ModelError(
                f"executor: expected a dask.distributed.Client, but got {quote(client)}. "
                "Wrap a cluster or a scheduler's address in Client(...)."
            )
        if client.asynchronous or client.status != "running":
            raise ModelError("executor: this client is closed or asynchronous. Make another with Client(address).")
        self._client = client
        self._threads = 1
        self._threads_counted_at = -float("inf")

    def has_accelerator(self) -> bool:
        """Return whether the workers have a GPU or the like. This waits until there is a worker to ask."""
        with _cluster_errors_explained():
            return self._wait_for(self._client.submit(_has_accelerator, pure=False))

    def run(self, plan: Plan, tiles: Iterable[TileId], report_progress: ReportProgress) -> Generator[Summary]:
        """Yield the tiles' summaries in order, with a bounded number in flight. Dask reruns those of a lost worker."""
        tiles = iter(tiles)
        pending: deque[distributed.Future] = deque()
        tiles_per_task, tiles_done = 1, 0
        with _cluster_errors_explained(), self._published(plan) as plan_name:
            try:
                while True:
                    most_pending = TASKS_PER_THREAD * self._count_threads()
                    while len(pending) < most_pending and (next_tiles := list(islice(tiles, tiles_per_task))):
                        key = f"jaxepi_tiles-{uuid.uuid4().hex}"
                        pending.append(self._client.submit(_run_bundle, plan_name, _versions(), next_tiles, key=key))
                    if not pending:
                        return
                    bundle: Bundle = self._wait_for(pending.popleft())
                    tiles_done += len(bundle.tiles)
                    # Bundles grow with the work done, so that a short run still reaches every worker.
                    tiles_per_task = max(min(bundle.best_tile_count(self._threads), tiles_done // most_pending), 1)
                    for tile, summary in zip(bundle.tiles, bundle.summaries):
                        report_progress(tile, 1.0)
                        yield summary
            finally:
                for future in pending:
                    future.release()

    @contextmanager
    def mapping(self, function: Callable[..., Answer]) -> Iterator[Callable[..., list[Answer]]]:
        """Yield what calls `function` on the workers, once for each tuple of arguments. Each worker fetches it once."""

        def map_on_workers(tasks: Iterable[tuple[object, ...]]) -> list[Answer]:
            keyed = ((f"jaxepi_call-{uuid.uuid4().hex}", arguments) for arguments in tasks)
            # Dask would search the arguments of a task, but not those of a partial function.
            futures = [self._client.submit(partial(_call, name, _versions(), own), key=key) for key, own in keyed]
            try:
                with _cluster_errors_explained():
                    return [self._wait_for(future) for future in futures]
            finally:
                for future in futures:
                    future.release()

        with ExitStack() as stack:
            with _cluster_errors_explained():
                name = stack.enter_context(self._published(function))
            yield map_on_workers

    def _wait_for(self, future: distributed.Future) -> ThirdPartyData:
        """Return a task's result. Each time that the cluster is left with no worker meanwhile, warn of it."""
        had_workers = True
        while True:
            with suppress(TimeoutError):
                return future.result(timeout=PATIENCE_SECONDS)
            if future.status == "error":  # the TimeoutError was the task's own
                return future.result()
            has_workers = bool(self._client.nthreads())
            if had_workers and not has_workers:
                warn("executor: the cluster has no workers, so the run is waiting for one. Ctrl-C stops it.")
            had_workers = has_workers

    def _count_threads(self) -> int:
        if time.monotonic() - self._threads_counted_at > _RECOUNT_SECONDS:
            self._threads = max(sum(self._client.nthreads().values()), 1)
            self._threads_counted_at = time.monotonic()
        return self._threads

    @contextmanager
    def _published(self, work: object) -> Iterator[str]:
        """Keep a plan or a function on the scheduler, where it outlives any worker, and yield its name."""
        name, pickled = f"jaxepi-plan-{uuid.uuid4().hex}", io.BytesIO()
        try:
            _PlanPickler(pickled).dump(work)
        except (TypeError, pickle.PicklingError) as error:
            raise ModelError(f"scheme: it cannot be sent to the workers ({error}). Keep it to plain values.") from None
        self._client.publish_dataset(pickled.getvalue(), name=name)
        try:
            yield name
        finally:
            if self._client.status == "running":
                with suppress(OSError):
                    self._client.unpublish_dataset(name)


@contextmanager
def _cluster_errors_explained() -> Iterator[None]:
    try:
        yield
    except distributed.KilledWorker:
        raise ModelError(
            "executor: one worker after another died on the same tiles. Look in their logs; they may need more memory."
        ) from None
    except (CancelledError, OSError, distributed.client.ClosedClientError) as error:
        raise ModelError("executor: the scheduler was lost, or it cancelled the run. Connect again.") from error


class _PlanPickler(cloudpickle.Pickler):
    """Pickles the scheme apart from the plan. A worker then reuses one object for it, and so compiles it once."""

    def persistent_id(self, obj: object) -> bytes | None:
        return cloudpickle.dumps(obj) if isinstance(obj, Scheme) else None


# The rest runs on the workers.

_fetch_lock = threading.Lock()
_task_counter = count()
_load_scheme = lru_cache(maxsize=128)(pickle.loads)


class _PlanUnpickler(pickle.Unpickler):
    def persistent_load(self, pickled_scheme: bytes) -> Scheme:
        return _load_scheme(pickled_scheme)


@lru_cache(maxsize=4)
def _fetch(name: str) -> ThirdPartyData:
    return _PlanUnpickler(io.BytesIO(distributed.get_client().get_dataset(name))).load()


def _versions() -> dict[str, str]:
    return {"jaxepi": __version__, "JAX": jax.__version__}


def _run_bundle(plan_name: str, client_versions: dict[str, str], tiles: list[TileId]) -> Bundle:
    """Run some tiles of a published plan. This is the task that the client submits."""
    _prepare_worker(client_versions)
    with _fetch_lock:
        plan = _fetch(plan_name)
        devices = _devices_of_this_worker(plan_name) if plan.accelerator else jax.local_devices(backend="cpu")
    start = time.perf_counter()
    worker = Worker(devices[next(_task_counter) % len(devices)])
    try:
        summaries = [run_tile(plan, tile, worker) for tile in tiles]
    except Unsupported as error:
        raise ModelError(f'executor: a worker cannot run the native kernel, as {error}. Use backend="xla".') from None
    return Bundle(tiles, summaries, time.perf_counter() - start)


def _call(name: str, client_versions: dict[str, str], arguments: tuple[object, ...]) -> object:
    """Call a published function on one core, and on one of this worker's accelerators if it has any."""
    _prepare_worker(client_versions)
    with _fetch_lock:
        function = _fetch(name)
        devices = _devices_of_this_worker(name) if _has_accelerator() else [None]
    with on_one_core(), jax.default_device(devices[next(_task_counter) % len(devices)]):
        return function(*arguments)


def _prepare_worker(client_versions: dict[str, str]) -> None:
    """Raise ModelError unless this worker has the client's versions, and keep JAX from taking a GPU's memory."""
    for package, version in _versions().items():
        if version != client_versions[package]:
            raise ModelError(
                f"executor: a worker has {package} {version}, not {client_versions[package]}. Install the same on all."
            )
    _allocate_gpu_memory_on_demand()


def _has_accelerator() -> bool:
    _allocate_gpu_memory_on_demand()
    return jax.default_backend() != "cpu"


def _allocate_gpu_memory_on_demand() -> None:
    """Keep the first worker on a node from taking most of every GPU's memory as JAX starts."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


@lru_cache(maxsize=4)
def _devices_of_this_worker(plan_name: str) -> list[jax.Device]:
    """Return this worker's share of its node's devices. The name keys the cache, so each run shares them anew."""
    return share_of_devices(jax.local_devices(), distributed.get_worker().address, distributed.get_client().nthreads())


def share_of_devices(devices: list[jax.Device], address: str, all_addresses: Iterable[str]) -> list[jax.Device]:
    """Return the devices of the worker at `address`, when the workers on its host take the host's devices in turn."""
    host_of = distributed.comm.get_address_host
    on_this_host = sorted(other for other in {address, *all_addresses} if host_of(other) == host_of(address))
    return devices[on_this_host.index(address) % len(devices) :: len(on_this_host)]
