"""The options of a fit, with their defaults."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from jaxepi.errors import ModelError, located, require_known
from jaxepi.inference.optimisers.bfgs import Bfgs
from jaxepi.inference.optimisers.if2 import If2
from jaxepi.inference.posterior.problem import InferenceProblem
from jaxepi.inference.samplers.nuts import Nuts
from jaxepi.inference.samplers.particle_mcmc import ParticleMcmc
from jaxepi.model.checks import finite_number, whole_number

_PARTICLES, _CHAINS = 1000, 4
_FEWEST = {"draws": 4}  # that can show whether the chains have mixed
_MOST = 10**7


@dataclass(frozen=True)
class FitOptions:
    """The checked arguments of `fit` that choose and size its methods. `fit` says what each means.

    Attributes:
        most_lengths: Chains that have not mixed run on, to at most so many times `draws`.
        given: The names of those that the user has chosen.
    """

    method: str
    particles: int
    floor: float
    starts: int
    iterations: int
    chains: int
    draws: int
    warmup: int
    target_accept: float
    most_lengths: int
    given: frozenset[str]

    @classmethod
    def from_arguments(
        cls, problem: InferenceProblem, method: str, floor: float, arguments: Mapping[str, float | None]
    ) -> FitOptions:
        """Check the `arguments`, and take the default of the problem's optimiser or sampler for any that is None."""
        place, given = problem.model.place, {name: value for name, value in arguments.items() if value is not None}
        with located(f"{place}, method"):
            require_known("method", [method], ["mle", "posterior"])
        optimiser, sampler = (If2, ParticleMcmc) if problem.noisy else (Bfgs, Nuts)
        sizes = {
            "starts": optimiser.default_starts,
            "iterations": optimiser.default_iterations,
            "chains": _CHAINS,
            "draws": sampler.default_draws,
            "warmup": sampler.default_warmup,
        }
        for name in sorted(sizes.keys() & given):
            with located(f"{place}, {name}"):
                sizes[name] = whole_number(given[name], _FEWEST.get(name, 1), _MOST)
        with located(f"{place}, target_accept"):
            target_accept = finite_number(given.get("target_accept", sampler.default_target_accept))
            if not 0 < target_accept < 1:
                raise ModelError(f"it is a share of the proposals, between 0 and 1, and cannot be {target_accept:g}.")
            if "target_accept" in given and method != "posterior":
                raise ModelError('it tunes a sampler, so it needs method="posterior".')
        return cls(
            method=method,
            particles=problem.particles(given.get("particles"), _PARTICLES),
            floor=floor,
            target_accept=target_accept,
            most_lengths=1 if "draws" in given else sampler.default_lengths,
            given=frozenset(given),
            **sizes,
        )

    def record(self) -> dict[str, object]:
        """Return the method and its sizes, as a fit's settings and its checkpoint hold them."""
        names = ("method", "particles", "floor", "starts", "iterations", "chains", "draws", "warmup")
        return {name: getattr(self, name) for name in names}
