"""Running a list of calls of compiled code on several threads, with no return to Python in between.

Each task says how many tasks must have ended before it begins. A thread takes the next task only once it may begin, so
a thread that is late, or that the system has put aside, holds up no other.
"""

from __future__ import annotations

import ctypes
import sys
from concurrent.futures import CancelledError
from functools import cache

import numpy as np

from jaxepi.engine.backends.base import Worker
from jaxepi.engine.backends.native.machine import Function, Processor, this_processor

# %given points to the tasks' address, their number, the function that yields the processor, and two counters.
_LOOP = """
define void @run(i64* %given, i32* %abandoned) nounwind {
entry:
  %count_at = getelementptr i64, i64* %given, i64 1
  %yield_at = getelementptr i64, i64* %given, i64 2
  %begun_at = getelementptr i64, i64* %given, i64 3
  %ended_at = getelementptr i64, i64* %given, i64 4
  %tasks_address = load i64, i64* %given
  %tasks = inttoptr i64 %tasks_address to [3 x i64]*
  %count = load i64, i64* %count_at
  %yield_address = load i64, i64* %yield_at
  %yield = inttoptr i64 %yield_address to i32 ()*
  br label %look
look:
  %next = load atomic i64, i64* %begun_at monotonic, align 8
  %flag = load volatile i32, i32* %abandoned
  %is_left = icmp slt i64 %next, %count
  %is_wanted = icmp eq i32 %flag, 0
  %goes_on = and i1 %is_left, %is_wanted
  br i1 %goes_on, label %test, label %exit
test:
  %task_at = getelementptr [3 x i64], [3 x i64]* %tasks, i64 %next
  %task = load [3 x i64], [3 x i64]* %task_at
  %needed = extractvalue [3 x i64] %task, 2
  %ended = load atomic i64, i64* %ended_at acquire, align 8
  %may_begin = icmp sge i64 %ended, %needed
  br i1 %may_begin, label %take, label %wait
wait:
  call i32 %yield()
  br label %look
take:
  %after = add i64 %next, 1
  %attempt = cmpxchg i64* %begun_at, i64 %next, i64 %after acq_rel monotonic
  %is_taken = extractvalue { i64, i1 } %attempt, 1
  br i1 %is_taken, label %work, label %look
work:
  %code_address = extractvalue [3 x i64] %task, 0
  %code = inttoptr i64 %code_address to void (i64, i32*)*
  %arguments = extractvalue [3 x i64] %task, 1
  call void %code(i64 %arguments, i32* %abandoned)
  atomicrmw add i64* %ended_at, i64 1 acq_rel
  br label %look
exit:
  ret void
}
"""


def task_list(phases: list[tuple[Function, np.ndarray]]) -> np.ndarray:
    """Return the tasks of some turns. In each turn the phases follow each other, and a phase's tasks may overlap.

    A phase is a function, and its blocks of arguments over (turn, task, argument), which must outlive the list.
    """
    turns, per_turn = len(phases[0][1]), sum(blocks.shape[1] for _, blocks in phases)
    tasks, first = np.empty((turns, per_turn, 3), np.int64), 0
    for function, blocks in phases:
        own = tasks[:, first : first + blocks.shape[1]]
        own[..., 0] = function.address
        own[..., 1] = addresses_of(blocks, 2)
        own[..., 2] = first + per_turn * np.arange(turns)[:, None]
        first += blocks.shape[1]
    return tasks.reshape(-1, 3)


def addresses_of(array: np.ndarray, axes: int) -> np.ndarray:
    """Return the address of each part of an array that indices on its first so many axes select."""
    addresses = np.array(array.ctypes.data)
    for size, stride in zip(array.shape[:axes], array.strides):
        addresses = addresses[..., None] + stride * np.arange(size)
    return addresses


def run_tasks(tasks: np.ndarray, worker: Worker, memory: object) -> None:
    """Run the tasks on the worker's threads. `memory` holds all that they use, and lives until the last has ended."""
    loop = _loop(this_processor())
    shared = np.array([tasks.ctypes.data, len(tasks), _yield_address(), 0, 0], np.int64)

    # The unused default keeps the memory alive, as a thread may still be running when the work is abandoned.
    def work(_: int, _kept: object = (tasks, memory)) -> None:
        loop.call(shared.ctypes.data, ctypes.addressof(worker.abandoned))

    list(worker.map(work, range(worker.threads)))
    if worker.abandoned.value:
        raise CancelledError


@cache
def _loop(processor: Processor) -> Function:
    return Function(_LOOP, processor)


@cache
def _yield_address() -> int | None:
    """Return the address of the system's function that lets another thread run."""
    if sys.platform == "win32":
        return ctypes.cast(ctypes.windll.kernel32.SwitchToThread, ctypes.c_void_p).value
    return ctypes.cast(ctypes.CDLL(None).sched_yield, ctypes.c_void_p).value
