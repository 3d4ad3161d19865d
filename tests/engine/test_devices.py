"""Threads and devices change no bit."""

from concurrent.futures import ProcessPoolExecutor

import jax
import pytest

from jaxepi.engine.execution.launch import compiled
from tests.fixtures.long_runs import assert_same_bits, forkserver, plan_of, simulate, straight


def run_on_three_devices():
    """The result, and the device that held each tile's numbers."""
    jax.config.update("jax_num_cpu_devices", 3)
    functions, used = compiled(plan_of().kernel), []
    advance = functions.advance

    def watched(*arguments):
        carry, report = advance(*arguments)
        used.extend(device.id for device in report.marks.devices())
        return carry, report

    watched.lower, functions.advance = advance.lower, watched
    return simulate(), used


@pytest.mark.parametrize("workers", [2, 7, None])
def test_any_number_of_threads(workers):
    assert_same_bits(simulate(workers=workers), straight())


def test_every_device_takes_its_share():
    with ProcessPoolExecutor(1, forkserver()) as process:
        result, used = process.submit(run_on_three_devices).result()
    assert min(used.count(device) for device in range(3)) >= plan_of().blocks * plan_of().batches // 3
    assert_same_bits(result, straight())
