"""Drawing from a posterior once its modes are known: which sampler, and at what cost for each likelihood."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxepi.inference.diagnostics import check_slopes
from jaxepi.inference.driver import Driver
from jaxepi.inference.findings import Finding
from jaxepi.inference.options import FitOptions
from jaxepi.inference.samplers.base import Chains
from jaxepi.inference.samplers.nuts import Nuts, NutsState, NutsWarmup
from jaxepi.inference.samplers.particle_mcmc import ParticleMcmc
from jaxepi.inference.samplers.starts import chain_starts, check_modes, distinct_modes, with_enough_mass
from jaxepi.inference.search import Search, curvature_at
from jaxepi.inference.stepping import Stepping

_ATTEMPTS = 4  # at drawing
_CAUTIOUS_TARGET = 0.98  # of the acceptance rate, after divergences


class Sampled(NamedTuple):
    """The chains, the steps in time that their draws call for, and the doubts that they do not show themselves."""

    chains: Chains
    stepping: Stepping
    findings: list[Finding]


def draw_chains(search: Search, options: FitOptions, driver: Driver) -> Sampled:
    """Run particle MCMC for a model with noise, and NUTS for one without."""
    posterior, optima = search.stepping.accurate, search.optima
    covariance = curvature_at(posterior, optima, with_prior=True).covariance
    # Iterated filtering has climbed the likelihood alone.
    log_densities = optima.values + (posterior.priors.log_density(optima.points) if posterior.problem.noisy else 0)
    modes = distinct_modes(optima.points, log_densities, covariance)
    if not posterior.problem.noisy:
        modes = with_enough_mass(posterior, modes)
    starts = chain_starts(posterior, modes, covariance, options.chains)
    if posterior.problem.noisy:
        return _by_particle_mcmc(search.stepping, starts, modes[0], covariance, options, driver)
    sample = _by_nuts(search.stepping, starts, covariance, options, driver)
    missed = check_modes(posterior.priors, modes, sample.chains.draws)
    return sample._replace(findings=sample.findings + missed)


def _by_particle_mcmc(
    stepping: Stepping,
    starts: np.ndarray,
    mode: np.ndarray,
    covariance: np.ndarray,
    options: FitOptions,
    driver: Driver,
) -> Sampled:
    posterior = stepping.accurate
    if "particles" not in options.given:
        posterior = posterior.with_tuned_particles(mode, 4 * posterior.particles)
    sampler = ParticleMcmc(posterior, options.warmup, options.target_accept, options.draws, options.most_lengths)
    state = driver.run("particle MCMC", sampler, sampler.init(starts, covariance))
    return Sampled(sampler.chains(state), stepping, [])


def _by_nuts(
    stepping: Stepping, starts: np.ndarray, covariance: np.ndarray, options: FitOptions, driver: Driver
) -> Sampled:
    """Run NUTS, and draw again if its draws diverge or reach where the cheapest step in time is too long."""
    roots = np.tile(np.linalg.cholesky(covariance), (len(starts), 1, 1))
    state, stepping = _warmed_up(
        stepping, NutsWarmup(stepping.cheapest, options.warmup, options.target_accept), starts, roots, driver
    )
    may_retune = "target_accept" not in options.given
    for attempt in range(_ATTEMPTS):
        is_last = attempt == _ATTEMPTS - 1
        sampler = Nuts(stepping.cheapest, options.draws, options.most_lengths, attempt, may_retune and not is_last)
        state = driver.run(_numbered("NUTS", attempt), sampler, sampler.init(state))
        error = stepping.error_across(state.draws)
        if is_last or not (error or sampler.has_given_up(state)):
            break
        if error:  # a posterior that has outrun one choice has a long tail, in which only the default scheme is stable
            stepping = replace(stepping, may_change_scheme=False).across(state.draws)
        else:
            cautious = NutsWarmup(stepping.cheapest, options.warmup, _CAUTIOUS_TARGET, attempt + 1)
            state, stepping = _warmed_up(stepping, cautious, state.points, state.roots, driver)
            may_retune = False
    chains = sampler.chains(state)
    findings = [Finding("step_too_long", (), {"dt": sampler.posterior.dt, "change": error})] if error else []
    if chains.divergences:  # a gradient that is not finite makes its trajectory diverge
        findings += check_slopes(sampler.posterior, state.points[0], with_prior=True)
    return Sampled(chains, stepping, findings)


def _warmed_up(
    stepping: Stepping, warmup: NutsWarmup, starts: np.ndarray, roots: np.ndarray, driver: Driver
) -> tuple[NutsState, Stepping]:
    """Return the chains after a warm-up, and the steps in time for the region that its second half has covered."""
    state = driver.run(_numbered("NUTS warm-up", warmup.attempt), warmup, warmup.init(starts, roots))
    return state, stepping.across(state.draws[:, warmup.draws // 2 :])


def _numbered(stage: str, attempt: int) -> str:
    return f"{stage}, attempt {attempt + 1}" if attempt else stage
