"""The one loop that runs every optimiser and sampler.

A method works on independent units, such as the starts of a search or the chains of a sampler. It advances them in
rounds, such as draws. The driver asks for as many rounds at a time as take about a second, which changes no bit. In
between it shows progress and keeps the state in a checkpoint. It may give each unit to another worker of a cluster.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Protocol, TypeVar

import jax
import numpy as np

from jaxepi.engine import on_cluster
from jaxepi.inference.checkpoint import FitCheckpoint, State
from jaxepi.inference.progress import Progress

if TYPE_CHECKING:
    from distributed import Client

Answer = TypeVar("Answer")

_SECONDS_AT_A_TIME = 1.0
_LARGEST_GROWTH = 8  # of the rounds, from one time to the next


class Method(Protocol[State]):
    """An optimiser or a sampler. Its state is a named tuple of arrays, each with the units along its first axis."""

    @property
    def pauses(self) -> list[int]:
        """The numbers of rounds after which it may have finished. It takes no more than the last."""

    def step(self, units: range, state: State, rounds: range) -> State:
        """Return the state after these further rounds. `units` are the numbers of those that `state` holds."""

    def has_finished(self, state: State) -> bool:
        """Return whether it needs no more rounds, at one of its pauses."""
        return False


@dataclass(frozen=True)
class Driver:
    """Runs methods for one fit."""

    executor: Client | None = None
    progress: Progress = field(default_factory=lambda: Progress(False))
    checkpoint: FitCheckpoint | None = None

    def run(self, stage: str, method: Method[State], state: State) -> State:
        """Return the method's last state. The checkpoint knows a run by `stage`, so no two of a fit may share one."""
        done, at_a_time = 0, 1
        if self.checkpoint:
            done, state = self.checkpoint.restore(stage, state)
        with sharing_units(method.step, self.executor) as step:
            for pause in method.pauses:
                while done < pause:
                    self.progress.show(stage, done, pause)
                    rounds, began = range(done, min(done + at_a_time, pause)), time.perf_counter()
                    state, done = step(range(len(state[0])), state, rounds), rounds.stop
                    affordable = len(rounds) * _SECONDS_AT_A_TIME / max(time.perf_counter() - began, 1e-6)
                    at_a_time = int(np.clip(affordable, 1, _LARGEST_GROWTH * at_a_time))
                    if self.checkpoint:
                        self.checkpoint.record(stage, done, state)
                if done == pause < method.pauses[-1] and method.has_finished(state):
                    break
        self.progress.show("checking")
        return state


@contextmanager
def sharing_units(function: Callable[..., Answer], executor: Client | None) -> Iterator[Callable[..., Answer]]:
    """Yield `function(units, arrays, *others)` itself, or a version that gives each unit to a worker of the cluster.

    The arrays of the argument and of the answer have the units along their first axes.
    """
    if executor is None:
        yield function
        return

    with on_cluster(executor, function) as map_on_workers:

        def shared(units: range, arrays: object, *others: object) -> Answer:
            def own_rows(position: int, array: np.ndarray) -> np.ndarray:
                return array[position : position + 1]

            tasks = [(units[k : k + 1], jax.tree.map(partial(own_rows, k), arrays), *others) for k in range(len(units))]
            return jax.tree.map(lambda *parts: np.concatenate(parts), *map_on_workers(tasks))

        yield shared
