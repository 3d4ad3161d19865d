"""What several test files share."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxepi
from jaxepi.dynamics import Equations, System

ROOT = Path(__file__).parents[1]


def examples(page, heading=""):
    """The language and text of a page's code blocks: those under this comment, or else those under none."""
    text = (ROOT / page).read_text(encoding="utf-8")
    blocks = re.findall(r"(?:<!-- ([^\n]*) -->\n)?^```(\w*)\n(.*?)^```$", text, re.S | re.M)
    return [(language, code) for comment, language, code in blocks if comment == heading]


def slow(*cases):
    """Cases that cost a compilation each, and add little to the others of their test."""
    return [pytest.param(*(case if isinstance(case, tuple) else [case]), marks=pytest.mark.slow) for case in cases]


def changed(model, **tables):
    """`model` with entries added to its tables."""
    given = model.to_dict()
    for key, value in tables.items():
        given[key] = {**given.get(key, {}), **value} if isinstance(value, dict) else value
    return jaxepi.Model(**given)


def system_of(model, noise="none"):
    """Call it under `jax.enable_x64`."""
    model, points = model.points()
    assert jax.config.jax_enable_x64
    return System.of(Equations.of(model, points, noise=noise), model.values(), model.series, jnp.float64)


def slope(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def assert_within(estimate, truth, standard_error, sigmas=4.0):
    z = (np.asarray(estimate) - truth) / standard_error
    assert (abs(z) < sigmas).all(), f"off by {np.round(z, 1)} standard errors"


def variance_error(paths):
    """The standard error of the sample variance along the last axis."""
    return ((paths - paths.mean(-1, keepdims=True)) ** 2).std(-1) / np.sqrt(paths.shape[-1])


def assert_distributed_as(draws, law):
    """A chi-square test on bins of about equal probability."""
    assert (draws == np.round(draws)).all()
    edges = np.unique(law.ppf(np.linspace(0.001, 0.999, 40)))
    expected = np.diff([0, *law.cdf(edges), 1]) * len(draws)
    observed = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    used = expected > 1e-6
    assert observed[~used].sum() == 0
    assert stats.chisquare(observed[used], expected[used] * len(draws) / expected[used].sum()).pvalue > 1e-4


both_back_ends = pytest.mark.parametrize("backend", ["native", "xla"])
