"""The cost of each scheme's step, and the implicit scheme against a batched NumPy Newton solver."""

from collections.abc import Iterator
from functools import partial

import jaxepi
from benchmarks.harness import Row, race, require_same_means, scaled
from benchmarks.peers import tuberculosis
from benchmarks.workloads import THOUSAND_STEPS, nipah


def run(scale: float) -> Iterator[Row]:
    yield from _for_a_step(scale)
    yield from _implicit(scale)


def _for_a_step(scale: float) -> Iterator[Row]:
    simulate = partial(jaxepi.simulate, nipah(), **THOUSAND_STEPS, paths=scaled(8192, scale))
    timings = race(
        {name: partial(simulate, scheme=name) for name in ("euler", "nsfd", "rk4", "patankar", "theta_milstein")}, 3
    )
    euler = timings.pop("euler").seconds
    for name, timing in timings.items():
        yield Row(f"Time of a step of `{name}`, over one of `euler`", timing.seconds / euler, None, "")


def _implicit(scale: float) -> Iterator[Row]:
    paths, dt, steps = scaled(8192, scale, 256), 0.02, 200  # the paper's run
    run = {"scheme": "theta_milstein", "t_end": dt * steps, "dt": dt, "save_at": [dt * steps], "paths": paths}
    ours = partial(jaxepi.simulate, jaxepi.load("tuberculosis"), **run)
    ours()
    timings = race({"ours": ours, "NumPy": partial(tuberculosis.with_numpy, paths, dt, steps)}, rounds=2, warm=False)
    require_same_means("NumPy", timings["NumPy"].answer, timings["ours"].answer, paths)
    mine, theirs = (1e6 * timing.seconds / (paths * steps) for timing in timings.values())
    detail = f"{mine:.2f} and {theirs:.2f} µs a path-step"
    yield Row("`theta_milstein` on `tuberculosis` against batched NumPy", theirs / mine, 35, detail)
