"""What checkpoints and Dask cost, and how time and memory grow with the paths and the steps."""

import multiprocessing
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax

import jaxepi
from benchmarks.harness import Row, peak_bytes, race, require_agreement
from benchmarks.workloads import STEPS, THOUSAND_STEPS, nipah

SECONDS = 20  # of each run with a checkpoint, with Dask, or with neither
_TRIAL_PATHS = 131_072


class Use(NamedTuple):
    seconds: float
    megabytes: float


def run(scale: float) -> Iterator[Row]:
    yield from _overheads(scale)
    yield from _growth(scale)


def _simulate(paths: int, **arguments: Any) -> jaxepi.Result:
    return jaxepi.simulate(nipah(), paths=paths, **THOUSAND_STEPS | arguments)


def _overheads(scale: float) -> Iterator[Row]:
    on_two = partial(_simulate, workers=2)
    trial = race({"trial": partial(on_two, _TRIAL_PATHS)}, rounds=1)["trial"].seconds
    paths = round(_TRIAL_PATHS * SECONDS * scale / trial)
    with tempfile.TemporaryDirectory(dir=".") as folder:  # /tmp may be in memory, where saving is free
        checkpointed = partial(on_two, paths, checkpoint=Path(folder, "run.ckpt"))
        times = race({"checkpoint": checkpointed, "before": partial(on_two, paths)}, rounds=1, warm=False)
    times |= _on_dask(paths) | race({"after": partial(on_two, paths)}, rounds=1, warm=False)
    for name, timing in times.items():
        require_agreement(name, timing.answer.var, times["before"].answer.var, 0)
    checkpoint, before, dask, after = (times[name].seconds for name in ("checkpoint", "before", "dask", "after"))
    plain = (before + after) / 2
    detail = f"against {before:.1f} s and {after:.1f} s in two plain runs of {paths:,} paths"
    yield Row("Time with a checkpoint, over without", checkpoint / plain, 1.05, f"{checkpoint:.1f} s {detail}", True)
    yield Row("Throughput of two Dask workers, over two threads", plain / dask, 0.8, f"{dask:.1f} s {detail}")


def _on_dask(paths: int) -> dict[str, Any]:
    from distributed import Client, LocalCluster

    quiet = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **quiet) as cluster, Client(cluster) as client:
        _simulate(_TRIAL_PATHS, executor=client)  # each worker compiles
        return race({"dask": partial(_simulate, paths, executor=client)}, rounds=1, warm=False)


def _growth(scale: float) -> Iterator[Row]:
    few, million, many = (_in_fresh_process(round(paths * scale), STEPS) for paths in (1e5, 1e6, 1e7))
    longer = _in_fresh_process(round(1e5 * scale), 10 * STEPS)
    for work, small, large in (
        ("10 million paths, over 1 million", million, many),
        ("10 times the steps", few, longer),
    ):
        detail = f"{large.seconds:.3g} s against {small.seconds:.3g} s"
        yield Row(f"Time for {work}", large.seconds / small.seconds, 11, detail, at_most=True)
        yield _memory_row(work, small, large)
    yield _memory_row("10 million paths, over 100,000", few, many)


def _memory_row(work: str, small: Use, large: Use) -> Row:
    detail = f"{large.megabytes:.0f} MB against {small.megabytes:.0f} MB"
    return Row(f"Peak memory for {work}", large.megabytes / small.megabytes, 1.2, detail, at_most=True)


def _in_fresh_process(paths: int, steps: int) -> Use:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_measure, paths, steps).result()


def _measure(paths: int, steps: int) -> Use:
    jax.config.update("jax_enable_compilation_cache", False)  # compiling takes memory, so all must do it
    _simulate(2)
    start = time.perf_counter()
    _simulate(paths, dt=THOUSAND_STEPS["t_end"] / steps)
    return Use(time.perf_counter() - start, peak_bytes() / 1e6)
