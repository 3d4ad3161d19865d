"""Timing contestants side by side, and checking that they agree."""

import compileall
import multiprocessing
import os
import re
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[1]
SHARED_DATA = ROOT.parent / "shared" / "data"
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Row:
    """One line of the table. `ratio` should be at least `target`, or at most that if `at_most`."""

    work: str
    ratio: float
    target: float | None
    detail: str
    at_most: bool = False

    @property
    def met(self) -> bool:
        return self.target is None or (self.ratio <= self.target if self.at_most else self.ratio >= self.target)


@dataclass(frozen=True)
class Timing:
    seconds: float
    answer: Any


def race(contestants: Mapping[str, Callable[[], Any]], rounds: int = 5, warm: bool = True) -> dict[str, Timing]:
    """Each contestant's median time. They take turns, so a drift in the machine's speed hits all alike.

    An untimed round comes first if `warm`, which leaves compilation out.
    """
    times: dict[str, list[float]] = {name: [] for name in contestants}
    answers = {}
    for _ in range(rounds + warm):
        for name, run in contestants.items():
            start = time.perf_counter()
            answers[name] = run()
            times[name].append(time.perf_counter() - start)
    return {name: Timing(statistics.median(times[name][warm:]), answers[name]) for name in contestants}


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    answer = function(*arguments)
    return time.perf_counter() - start, answer


def in_a_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """So that nothing is compiled yet."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


@contextmanager
def source_at(commit: str) -> Iterator[Path | None]:
    """A folder with the package as it was at a commit, or None outside a clone. It and ours are byte-compiled."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit, "jaxepi"], cwd=ROOT, capture_output=True)
        if archive.returncode:
            yield None
            return
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
        for tree in (ROOT, Path(folder)):
            compileall.compile_dir(tree / "jaxepi", quiet=1)
        yield Path(folder)


def require_agreement(peer: str, theirs: Any, ours: Any, tolerance: Any) -> None:
    """A ratio to a peer that computes something else would mean nothing."""
    gap = abs(np.asarray(theirs) - np.asarray(ours))
    if not (gap <= tolerance).all():
        raise SystemExit(f"{peer} disagrees with jaxepi by up to {np.max(gap):.3g}, which is beyond the tolerance.")


def require_same_means(peer: str, theirs: Any, result: Any, paths: int, slack: float = 1e-9) -> None:
    """Within five standard errors of a peer's `paths` paths and ours, and `slack` of the mean."""
    ours = result.mean.values
    errors = np.sqrt(result.var.values / paths + result.sem.values**2)
    require_agreement(peer, np.reshape(theirs, ours.shape), ours, 5 * errors + slack * (abs(ours) + 1e-3))


def scaled(count: int, scale: float, least: int = 1024) -> int:
    """`count` shrunk by `scale` to a power of two, unless it is left whole."""
    return count if scale == 1 else max(least, 1 << int(np.log2(max(count * scale, 1))))


def peak_bytes() -> int:
    if sys.platform == "linux":  # where getrusage would count the parent's peak too
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
