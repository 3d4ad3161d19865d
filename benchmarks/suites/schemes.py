"""Cost for an accuracy, cost for a step, and the implicit scheme against a batched NumPy Newton solver."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import diffrax

import jaxepi
from benchmarks.harness import Row, race, require_agreement, require_same_means, scaled
from benchmarks.peers import nipah as peers
from benchmarks.peers import tuberculosis
from benchmarks.workloads import THOUSAND_STEPS, nipah

BIAS, T_END, SIGMA = 0.0025, 4.0, 0.3


def run(scale: float) -> Iterator[Row]:
    yield from _for_a_step(scale)
    yield from _implicit(scale)
    yield from _for_an_accuracy(scale)


def _fewest_steps(bias: Callable[[int], float], steps: int, order: float) -> int:
    """From the bias at `steps` and the order, a number that is then checked to be enough."""
    steps = math.ceil(steps * (abs(bias(steps)) / BIAS) ** (1 / order))
    while abs(bias(steps)) > BIAS:
        steps = math.ceil(1.05 * steps)
    return steps


def _for_an_accuracy(scale: float) -> Iterator[Row]:
    simulate = partial(jaxepi.simulate, nipah(SIGMA), t_end=T_END, save_at=[T_END], variables=["I"])
    paths = scaled(1 << 17, scale)
    truth = simulate(dt=T_END / 128, paths=2 * paths, antithetic=True, seed=1).mean.item()

    def own_bias(scheme: str, steps: int) -> float:
        """Against far finer steps on the same Brownian paths."""
        common = {"paths": scaled(1 << 13, scale), "brownian_dt": T_END / steps / 8}
        fine = simulate(dt=common["brownian_dt"], **common).mean.item()
        return simulate(scheme=scheme, dt=T_END / steps, **common).mean.item() / fine - 1

    def with_diffrax(solver: diffrax.AbstractSolver, steps: int, paths: int) -> float:
        return peers.with_diffrax(paths, solver, T_END / steps, (T_END,), SIGMA)[0][0, 2]

    steps = {"patankar": _fewest_steps(partial(own_bias, "patankar"), 16, 2)}
    steps["euler"] = _fewest_steps(partial(own_bias, "euler"), 256, 1)
    contestants = {
        name: lambda s=name, n=n: simulate(scheme=s, dt=T_END / n, paths=paths).mean.item() for name, n in steps.items()
    }
    # Diffrax's paths cannot be coupled cheaply, so its solvers get the benefit of two standard errors.
    benefit = 2 * simulate(dt=0.125).std.item() / truth / math.sqrt(2 * paths)
    for solver in (diffrax.Heun(), diffrax.GeneralShARK()):
        name = type(solver).__name__
        for steps[name] in (8, 12, 16, 20, 24, 32, 48, 64):
            if abs(with_diffrax(solver, steps[name], 2 * paths) / truth - 1) <= BIAS + benefit:
                break
        contestants[name] = partial(with_diffrax, solver, steps[name], paths)
    timings = race(contestants, rounds=3)
    for name, timing in timings.items():
        require_agreement(name, timing.answer, truth, truth * (BIAS + 3 / math.sqrt(paths)))
    own = timings.pop("patankar").seconds
    euler = timings.pop("euler").seconds
    best = min(timings, key=lambda name: timings[name].seconds)
    work = "`patankar` to a bias of 0.25% against"
    yield Row(f"{work} our `euler`", euler / own, 3, f"{steps['patankar']} and {steps['euler']} steps")
    yield Row(f"{work} Diffrax", timings[best].seconds / own, 20, f"{best} with {steps[best]} steps")


def _for_a_step(scale: float) -> Iterator[Row]:
    simulate = partial(jaxepi.simulate, nipah(), **THOUSAND_STEPS, paths=scaled(8192, scale))
    timings = race(
        {name: partial(simulate, scheme=name) for name in ("euler", "nsfd", "rk4", "patankar", "theta_milstein")}, 3
    )
    euler = timings.pop("euler").seconds
    for name, timing in timings.items():
        yield Row(f"Time of a step of `{name}`, over one of `euler`", timing.seconds / euler, None, "")


def _implicit(scale: float) -> Iterator[Row]:
    paths, dt, steps = scaled(4096, scale, 256), 0.02, 50
    run = {"scheme": "theta_milstein", "t_end": dt * steps, "dt": dt, "save_at": [dt * steps], "paths": paths}
    ours = partial(jaxepi.simulate, jaxepi.load("tuberculosis"), **run)
    timings = race({"ours": ours, "NumPy": partial(tuberculosis.with_numpy, paths, dt, steps)}, rounds=3)
    require_same_means("NumPy", timings["NumPy"].answer, timings["ours"].answer, paths)
    mine, theirs = (1e6 * timing.seconds / (paths * steps) for timing in timings.values())
    detail = f"{mine:.2f} and {theirs:.2f} µs a path-step"
    yield Row("`theta_milstein` on `tuberculosis` against batched NumPy", theirs / mine, 20, detail)
