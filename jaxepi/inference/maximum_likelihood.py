"""A maximum-likelihood fit, from the end of its search to its checked estimates."""

from __future__ import annotations

from jaxepi.inference import estimates
from jaxepi.inference.confidence import checked_intervals
from jaxepi.inference.driver import Driver
from jaxepi.inference.estimates import Estimates
from jaxepi.inference.findings import Finding
from jaxepi.inference.likelihood_draws import draws_around
from jaxepi.inference.maximum import checked_maximum
from jaxepi.inference.search import Search, bfgs_on, optimiser_for

_ATTEMPTS = 4  # a profile may meet a higher point, from which the checks begin again


def checked_estimates(search: Search, iterations: int, driver: Driver) -> Estimates:
    """Return the estimates at the best end of a search, once it is known to be a maximum, and their intervals."""
    optima, stepping = search
    posterior = stepping.accurate
    optimiser = optimiser_for(posterior, iterations)
    for attempt in range(1, _ATTEMPTS + 1):
        maximum = checked_maximum(stepping, driver, optima, f"check {attempt} of the maximum, round")
        is_last = attempt == _ATTEMPTS
        for_profiles = optimiser if posterior.problem.noisy else bfgs_on(stepping, False, maximum.optima)
        intervals = checked_intervals(
            for_profiles, driver, maximum, f"profile {attempt}, round", stop_if_higher=not is_last
        )
        if intervals.higher is None:
            break
        if is_last:
            gain = float(intervals.higher.values[0] - maximum.optima.values[maximum.optima.best])
            others = [finding for finding in maximum.findings if finding.kind != "not_a_maximum"]
            maximum = maximum._replace(findings=[Finding("not_a_maximum", (), {"gain": gain}), *others])
        else:
            optima = maximum.optima.with_best(
                optimiser.maximise(f"search {attempt + 1}", driver, intervals.higher.points)
            )
    return estimates.from_maximum(posterior.priors, maximum, intervals, draws_around(stepping, maximum, intervals))
