"""R0 and a scheme's spectral radius over a grid, against a loop of SciPy and NumPy with hand-made Jacobians."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import root

import jaxepi
from benchmarks.harness import Row, race, require_agreement

DT = 0.5
LAMBDA, MU, ALPHA, EPSILON1, EPSILON2 = 0.5, 0.5, 0.6, 0.15, 0.09


def drift(x: np.ndarray, beta: float, delta: float) -> list[float]:
    s, e, i, r = x.tolist()
    return [
        LAMBDA - beta * s * i - MU * s,
        beta * s * i - (ALPHA + EPSILON1 + MU) * e,
        ALPHA * e - (EPSILON2 + delta + MU) * i,
        EPSILON1 * e + EPSILON2 * i - MU * r,
    ]


def jacobian(x: np.ndarray, beta: float, delta: float) -> np.ndarray:
    s, _, i, _ = x.tolist()
    return np.array(
        [
            [-beta * i - MU, 0, -beta * s, 0],
            [beta * i, -(ALPHA + EPSILON1 + MU), beta * s, 0],
            [0, ALPHA, -(EPSILON2 + delta + MU), 0],
            [0, EPSILON1, EPSILON2, -MU],
        ]
    )


def one_point(beta: float, delta: float) -> tuple[float, float]:
    """R0, and the radius of Euler's scheme at the endemic equilibrium."""
    healthy = root(drift, [0.5, 0, 0, 0.1], (beta, delta), jac=jacobian).x
    infections = np.array([[0, beta * healthy[0]], [0, 0]])
    transitions = infections - jacobian(healthy, beta, delta)[1:3, 1:3]
    r0 = abs(np.linalg.eigvals(infections @ np.linalg.inv(transitions))).max()
    endemic = root(drift, [0.1, 0.3, 0.2, 0.1], (beta, delta), jac=jacobian).x
    return r0, abs(np.linalg.eigvals(np.eye(4) + DT * jacobian(endemic, beta, delta))).max()


def run(scale: float) -> Iterator[Row]:
    """Every point is endemic, so that both sides have all of the work to do."""
    side, model = max(round(100 * scale**0.5), 5), jaxepi.load("nipah")
    sweep = {"beta": np.linspace(3.5, 8, side), "delta": np.linspace(0.1, 1, side)}
    sample = [grid.ravel()[::20].tolist() for grid in np.meshgrid(*sweep.values(), indexing="ij")]

    def ours() -> np.ndarray:
        radius = jaxepi.spectral_radius(model, scheme="euler", dt=DT, sweep=sweep)
        return np.c_[jaxepi.r0(model, sweep=sweep).values.ravel(), radius.values.ravel()]

    times = race({"ours": ours, "loop": lambda: [*map(one_point, *sample)]}, rounds=9)
    require_agreement("The SciPy loop", times["loop"].answer, times["ours"].answer[::20], 1e-6)
    yield Row(
        f"R0 and the spectral radius of nipah on {side} × {side} points, against SciPy on {len(sample[0])}",
        times["loop"].seconds / times["ours"].seconds,
        5,
        f"{times['ours'].seconds * 1e3:.0f} ms against {times['loop'].seconds * 1e3:.0f} ms",
    )
