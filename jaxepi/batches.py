"""Many points, a batch at a time: the one way in which runs, analyses and studies cut up and spread their work."""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")
Answer = TypeVar("Answer")


def batch(number: int, size: int, count: int) -> slice:
    """The batch with this number, when `count` things go `size` at a time."""
    return slice(number * size, min((number + 1) * size, count))


def batches(size: int, count: int) -> list[slice]:
    return [batch(number, size, count) for number in range(math.ceil(count / size))]


def even_batches(most: int, count: int) -> list[slice]:
    """As few as hold `most` each, and of about one size, so that they end together."""
    return batches(math.ceil(count / math.ceil(count / most)), count) if count else []


def filled(rows: slice, size: int) -> slice | np.ndarray:
    """An index of `rows`, with the last repeated up to `size`. Batches of one size share their compiled code."""
    return rows if rows.stop - rows.start == size else np.minimum(rows.start + np.arange(size), rows.stop - 1)


def in_order(function: Callable[[Item], Answer], items: Iterable[Item], threads: int) -> Generator[Answer]:
    """`map`, on threads. Few items are in flight, so memory does not grow with their number."""
    pool = ThreadPoolExecutor(threads, thread_name_prefix="jaxepi")
    pending: deque[Future[Answer]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
