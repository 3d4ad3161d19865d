"""The likelihood and the priors, as functions of points on the priors' unconstrained scale."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.engine import LikelihoodGradient
from jaxepi.errors import ModelError
from jaxepi.inference.filters.bootstrap import FilterResults, log_mean_exp, spread_filters
from jaxepi.inference.posterior.parametrisation import FittedParameters
from jaxepi.inference.posterior.priors import Priors
from jaxepi.inference.posterior.problem import InferenceProblem
from jaxepi.inference.streams import TUNE_PARTICLES, SeedStream
from jaxepi.model.variation.draws import Draws

if TYPE_CHECKING:
    from distributed import Client

_FEWEST_PARTICLES, _TUNING_FILTERS = 100, 16


@dataclass(frozen=True, eq=False)
class Posterior:
    """What a fit explores. A point has the unconstrained value of each fitted parameter along its last axis."""

    problem: InferenceProblem  # whose paths each take their own values of the fitted parameters
    priors: Priors
    particles: int  # in each filter; 1 for a model without noise
    executor: Client | None = None  # the cluster that shares out the filters
    _gradients: dict[bool, LikelihoodGradient] = field(default_factory=dict, init=False)

    @classmethod
    def from_problem(cls, problem: InferenceProblem, particles: int, executor: Client | None = None) -> Posterior:
        """Return the posterior of the parameters in the model's [priors] table."""
        priors = Priors.from_model(problem.model)
        quantiles = {name: prior.quantile for name, prior in priors.items()}
        varied = Draws(dict(problem.model.priors), quantiles, checked=False)
        return cls(replace(problem, varied=varied), priors, particles, executor)

    @property
    def dt(self) -> float:
        """The step in time."""
        return self.problem.settings.time.dt

    @cached_property
    def parametrisation(self) -> FittedParameters:
        """What a point means to compiled code."""
        return FittedParameters.from_priors(self.priors, self.problem.settings)

    def gradient(self, with_prior: bool) -> LikelihoodGradient:
        """Return the gradient of the log-likelihood of a model without noise, or `with_prior` of its log posterior."""
        if with_prior not in self._gradients:
            problem = self.problem
            rows = problem.density.rows_of(problem.data)
            gradient = LikelihoodGradient(problem.settings, problem.density, rows, self.parametrisation, with_prior)
            self._gradients[with_prior] = gradient
        return self._gradients[with_prior]

    def with_run(self, **changes: object) -> Posterior:
        """Return this posterior with other entries in its model's [run] table, such as `dt`."""
        return replace(self, problem=self.problem.with_run(**changes))

    def with_tuned_particles(self, mode: np.ndarray, most: int) -> Posterior:
        """Choose the particles so that the log-likelihood's variance is just under 1, which suits a chain best."""
        logliks = self.filter(mode[None], TUNE_PARTICLES, _TUNING_FILTERS).logliks
        variance = np.nan_to_num(logliks, neginf=-1e9).var()  # which falls in proportion to the particles
        return replace(self, particles=int(np.clip(1.5 * variance * self.particles, _FEWEST_PARTICLES, most)))

    def filter(self, points: np.ndarray, stream: SeedStream, repeats: int = 1) -> FilterResults:
        """Run `repeats` filters at each point. Those of one point follow each other in the results."""
        parameters, seed = self.priors.constrain(points), self.problem.seed(stream)
        return spread_filters(self.problem, self.particles, seed, parameters, repeats, self.executor)

    def log_densities(self, points: np.ndarray, stream: SeedStream, with_prior: bool = True) -> np.ndarray:
        """Return the log-likelihood at each point from one filter, and `with_prior` add its log prior."""
        logliks = self.filter(points, stream).logliks
        return logliks + self.priors.log_density(points) if with_prior else logliks

    def logliks_and_errors(
        self, points: np.ndarray, stream: SeedStream, effort: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-likelihood at each point, and its standard error, which is 0 without noise.

        With noise it is averaged over `effort` times the usual number of filters.
        """
        if not self.problem.noisy:
            return self.filter(points, stream).logliks, np.zeros(len(points))
        repeats = effort * self.problem.repeats
        return log_mean_exp(self.filter(points, stream, repeats).logliks.reshape(-1, repeats))

    def zero_likelihood_error(self, results: FilterResults) -> ModelError:
        """Return the error for a fit that has found no point at which the data are possible."""
        reason = results.why_impossible().message
        return ModelError(f"{self.problem.model.place}: the likelihood is 0 wherever it was tried. {reason}")

    def __reduce__(self) -> tuple[type[Posterior], tuple[InferenceProblem, Priors, int]]:
        """Leave the executor and the compiled code behind, as a cluster's worker runs its own."""
        return Posterior, (self.problem, self.priors, self.particles)
