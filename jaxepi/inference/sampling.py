"""Drawing from a posterior: which sampler, at what cost for each likelihood, and from which starts."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from jaxepi.errors import quietly
from jaxepi.inference import streams
from jaxepi.inference.diagnostics import check_slopes
from jaxepi.inference.driver import Driver
from jaxepi.inference.findings import Finding
from jaxepi.inference.options import FitOptions
from jaxepi.inference.posterior.gradients import DifferentiablePosterior
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.samplers.base import Chains, NormalApproximation
from jaxepi.inference.samplers.nuts import Nuts
from jaxepi.inference.samplers.particle_mcmc import ParticleMcmc
from jaxepi.inference.time_step import step_for_loglik

_FEWEST_TIME_STEPS = 32


def draw_chains(
    posterior: Posterior,
    approximation: NormalApproximation,
    options: FitOptions,
    driver: Driver,
    ours: Collection[str],
) -> tuple[Chains, list[Finding]]:
    """Run particle MCMC for a model with noise, and NUTS for one without, from starts near the posterior's mode.

    `ours` names those of "dt", "particles" and "draws" that the user has left open, and that are tuned to the sampler.
    Also return the reasons to doubt the chains that the chains themselves do not show.
    """
    starts = _chain_starts(posterior, approximation, options.chains)
    sampler: type[ParticleMcmc | Nuts] = ParticleMcmc if posterior.problem.noisy else Nuts
    if sampler is ParticleMcmc and "particles" in ours:
        posterior = posterior.with_tuned_particles(approximation.mean, 4 * posterior.particles)
    if sampler is Nuts and "dt" in ours:
        posterior = _with_longest_step(posterior, approximation.mean, approximation.points_at(starts))
    lengths = sampler.default_lengths if "draws" in ours else 1
    chains = sampler(posterior, approximation, options.warmup, options.draws, lengths).sample(driver, starts)
    if not chains.divergences:  # a gradient that is not finite makes its trajectory diverge
        return chains, []
    return chains, check_slopes(
        posterior.priors.names, DifferentiablePosterior(posterior).gradient(chains.draws[0, -1])
    )


def _chain_starts(posterior: Posterior, approximation: NormalApproximation, chains: int) -> np.ndarray:
    """Return a start for each chain, within one standard deviation of the mode, and in units of those."""
    generator = np.random.default_rng(posterior.problem.seed(streams.CHAIN_STARTS))
    starts = generator.uniform(-1, 1, (chains, len(approximation.mean)))
    is_impossible = np.isinf(posterior.filter(approximation.points_at(starts), streams.CHECK_CHAIN_STARTS).logliks)
    starts[is_impossible] = 0
    return starts


def _with_longest_step(posterior: Posterior, mode: np.ndarray, starts: np.ndarray) -> Posterior:
    """Take half of the longest step that passes the check at the mode, as NUTS needs very many gradients.

    If no scheme is named, `rk4` is taken where it allows at least as long a step as the default does. The
    log-likelihood at the chains' `starts` may shorten either.
    """
    problem = posterior.problem
    choices = [posterior] if "scheme" in problem.model.run else [posterior.with_run(scheme="rk4"), posterior]
    values, longest = posterior.priors.constrain(mode), problem.settings.time.span / _FEWEST_TIME_STEPS
    with quietly():
        steps = [choice.problem.step_at(values, longest) / 2 for choice in choices]
        at_starts = posterior.priors.constrain(starts)
        checks = [step_for_loglik(own.with_run(dt=dt).problem, 1, at_starts, True) for own, dt in zip(choices, steps)]
    steps = [0 if check.findings else check.dt for check in checks]
    if max(steps) <= problem.settings.time.dt:
        return posterior
    return choices[int(np.argmax(steps))].with_run(dt=max(steps))
