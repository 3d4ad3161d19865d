"""The cost of a path at the fewest steps that give the mean of I at t = 4 on `nipah` to a bias of 0.25%."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import diffrax

import jaxepi
from benchmarks.harness import Row, race, require_agreement, scaled
from benchmarks.peers import bias
from benchmarks.peers import nipah as peers
from benchmarks.peers.bias import SIGMA, T_END
from benchmarks.workloads import nipah

BIAS = 0.0025
# Diffrax's solvers for general or commutative noise that are of second order without noise.
SOLVERS = (diffrax.Heun, diffrax.Midpoint, diffrax.Ralston, diffrax.GeneralShARK, diffrax.SlowRK, diffrax.SPaRK)

simulate = partial(jaxepi.simulate, nipah(SIGMA), t_end=T_END, save_at=[T_END], variables=["I"])


def run(scale: float) -> Iterator[Row]:
    paths, sample = scaled(1 << 19, scale), scaled(1 << 13, scale)
    steps = {name: _fewest_steps(partial(_own_bias, name, sample)) for name in ("patankar", "euler")}
    contestants = {name: partial(_ours, name, count, paths) for name, count in steps.items()}

    solvers = {kind.__name__: kind() for kind in SOLVERS}
    steps |= {
        name: _fewest_steps(lambda n, solver=solver: bias.relative_bias(solver, sample // 2, n)[0])
        for name, solver in solvers.items()
    }
    heat = race({name: partial(_theirs, solver, steps[name], 2 * sample) for name, solver in solvers.items()}, 3)
    best = min(heat, key=lambda name: heat[name].seconds)
    contestants[best] = partial(_theirs, solvers[best], steps[best], paths)

    timings, truth = race(contestants, rounds=3), _ours("patankar", 128, paths)
    for name, timing in timings.items():
        require_agreement(name, timing.answer, truth, truth * (BIAS + 3 / math.sqrt(paths)))
    cost = {name: 1e6 * timing.seconds / paths for name, timing in timings.items()}
    for name, peer, target in (("euler", "our `euler`", 3), (best, f"Diffrax's quickest, {best}", 20)):
        ours, theirs = (f"{cost[key]:.2f} µs a path in {steps[key]} steps" for key in ("patankar", name))
        ratio = cost[name] / cost["patankar"]
        yield Row(f"`patankar` to a bias of 0.25% against {peer}", ratio, target, f"{ours}, and {theirs}")


def _ours(scheme: str, steps: int, paths: int, **arguments: float) -> float:
    return simulate(scheme=scheme, dt=T_END / steps, paths=paths, **arguments).mean.item()


def _theirs(solver: diffrax.AbstractSolver, steps: int, paths: int) -> float:
    return peers.with_diffrax(paths, solver, T_END / steps, (T_END,), SIGMA)[0][0, 2]


def _own_bias(scheme: str, paths: int, steps: int) -> float:
    """Against fine steps on the same Brownian paths."""
    same = {"paths": paths, "brownian_dt": T_END / bias.FINE_STEPS}
    return _ours(scheme, steps, **same) / _ours("patankar", bias.FINE_STEPS // 4, **same) - 1


def _fewest_steps(bias_at: Callable[[int], float]) -> int:
    """Coarsen until the bias is too large, and interpolate. So a bias that is only passing zero does not count."""
    finer = None
    for steps in reversed(bias.STEPS):
        if (found := abs(bias_at(steps))) > BIAS:
            assert finer, "the finest step is not fine enough"
            order = math.log(found / finer[1]) / math.log(finer[0] / steps)
            return math.ceil(steps * (found / BIAS) ** (1 / order))
        finer = steps, found
    return bias.STEPS[0]
