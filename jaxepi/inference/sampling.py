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
from jaxepi.inference.samplers.nuts import Nuts, NutsWarmup
from jaxepi.inference.samplers.particle_mcmc import ParticleMcmc
from jaxepi.inference.samplers.starts import chain_starts, check_modes, distinct_modes
from jaxepi.inference.search import Search, curvature_at
from jaxepi.inference.stepping import Stepping

_ATTEMPTS = 3  # at drawing; one is wasted if its draws reach where the step in time is too long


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
    """Run NUTS at the cheapest step, which is checked at the draws of the warm-up and again at the final ones."""
    warmup = NutsWarmup(stepping.cheapest, options.warmup, options.target_accept)
    state = driver.run("NUTS warm-up", warmup, warmup.init(starts, covariance))
    stepping = stepping.across(state.draws[:, options.warmup // 2 :])
    for attempt in range(_ATTEMPTS):
        sampler = Nuts(stepping.cheapest, options.draws, options.most_lengths, attempt)
        state = driver.run(f"NUTS, attempt {attempt + 1}" if attempt else "NUTS", sampler, sampler.init(state))
        error = stepping.error_across(state.draws)
        if not error or attempt == _ATTEMPTS - 1:
            break
        # A posterior that has outrun one choice has a long tail, in which only the default scheme stays stable.
        stepping = replace(stepping, may_change_scheme=False).across(state.draws)
    chains = sampler.chains(state)
    findings = [Finding("step_too_long", (), {"dt": sampler.posterior.dt, "change": error})] if error else []
    if chains.divergences:  # a gradient that is not finite makes its trajectory diverge
        findings += check_slopes(sampler.posterior, state.points[0], with_prior=True)
    return Sampled(chains, stepping, findings)
