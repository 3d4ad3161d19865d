"""Where a start leads. No root-finding can tell that of a closed epidemic or a bistable model, so it is integrated."""

from collections.abc import Callable

import numpy as np

from jaxepi.analysis.derivatives import Linearisation, linearise_at
from jaxepi.analysis.problem import Problem
from jaxepi.errors import ModelError

_MOST_STEPS = 50_000
_TRACE, _UNBOUNDED = 1e-30, 1e30  # times the start


def come_to_rest(problem: Problem, start: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The state once the `free` variables are at rest, or NaN, and the drift of the others if they go on counting."""
    if problem.lags().any():
        raise ModelError(
            f"{problem.model.place}: with a delay(), where the start leads depends on the history. Simulate the model."
        )
    signed = problem.mask(list(problem.equations.signed))

    def from_start(row: int) -> np.ndarray:
        linearise = problem[[row]].bind(linearise_at)
        return _follow(lambda x: Linearisation(*(array[0] for array in linearise(x[None]))), start[row], free, signed)

    with np.errstate(all="ignore"):
        x, counting = np.stack([*map(from_start, range(len(start)))], 1)
    drained = ((counting < 0) & ~signed).any(1)
    x[drained], counting[drained] = np.nan, 0
    problem.doubt(
        np.isnan(x[:, 0]),
        "the start leads to no steady state, so the answer is NaN. The model may cycle, grow for ever, or drain an "
        "empty compartment.",
    )
    return x, counting


def _follow(
    linearise: Callable[[np.ndarray], Linearisation], start: np.ndarray, free: np.ndarray, signed: np.ndarray
) -> np.ndarray:
    from scipy.integrate import LSODA

    # An infection comes back from any trough, so the rates never see a compartment that has held someone as empty.
    size = abs(start).max() or 1.0
    floor, fastest, busiest = np.where(signed, -np.inf, 0), 0.0, 0 * start

    def slopes(_: float, x: np.ndarray) -> np.ndarray:
        return np.nan_to_num(linearise(np.maximum(x, floor)).jacobian) * (x >= floor)

    def change(_: float, x: np.ndarray) -> np.ndarray:
        return linearise(np.maximum(x, floor)).drift

    solver = LSODA(change, 0, start, 1e100, rtol=1e-10, atol=1e-6 * _TRACE * size, jac=slopes)
    for _ in range(_MOST_STEPS):
        floor[(solver.y > _TRACE * size) & ~signed] = _TRACE * size
        drift, traffic, jacobian = linearise(x := np.maximum(solver.y, floor))
        if not (abs(x).max() < _UNBOUNDED * size and (solver.y > floor - 1e-9 * size).all()):
            break
        fastest = max(fastest, np.nan_to_num(abs(np.diagonal(jacobian)), posinf=0).max())
        busiest = np.maximum(busiest, traffic)
        gone = (abs(x) <= 1e-14 * size) & (drift * x <= 1e-10 * traffic * abs(x)) & (traffic <= 1e-12 * busiest)
        if ((abs(drift) <= 1e-10 * traffic + 1e-14 * fastest * abs(x)) | gone)[free].all():
            return np.stack([np.where(gone, 0, x), np.where(~free & (abs(drift) > 1e-9 * busiest), drift, 0)])
        if solver.step() or solver.status != "running":
            break
    return np.stack([np.full_like(start, np.nan), 0 * start])
