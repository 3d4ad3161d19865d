"""Whether Markov chains have mixed: their R-hat and their effective numbers of draws.

The definitions and the limits are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021, Bayesian Analysis
16:667). ArviZ gives the same figures, but takes longer to import than a small fit takes to run.
"""

from __future__ import annotations

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import ndtri

HIGHEST_R_HAT, FEWEST_EFFECTIVE_DRAWS = 1.01, 400
_TAILS = (0.05, 0.95)


def mixing_of(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each parameter's R-hat, and its effective number of draws in the bulk and in the tails.

    The `draws` are over (chain, draw, parameter). Each chain's halves count as two, so one chain is enough.
    """
    figures = []
    with np.errstate(all="ignore"):
        for chains in np.moveaxis(draws, -1, 0):
            half = chains.shape[1] // 2
            halves = np.concatenate([chains[:, :half], chains[:, -half:]])
            scores = _normal_scores(halves)
            r_hat = np.fmax(_r_hat(scores), _r_hat(_normal_scores(abs(halves - np.median(halves)))))
            tail_ess = min(_ess(1.0 * (halves <= quantile)) for quantile in np.quantile(chains, _TAILS))
            figures.append((r_hat, _ess(scores), tail_ess))
    r_hats, bulk, tails = np.transpose(figures)
    return r_hats, bulk, tails


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    """Return the normal quantile of each draw's rank among all. Equal draws share their mean rank."""
    _, positions, counts = np.unique(chains, return_inverse=True, return_counts=True)
    ranks = counts.cumsum() - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))[positions].reshape(chains.shape)


def _r_hat(chains: np.ndarray) -> float:
    within, length = chains.var(1, ddof=1).mean(), chains.shape[1]
    return np.sqrt((length - 1) / length + chains.mean(1).var(ddof=1) / within)


def _ess(chains: np.ndarray) -> float:
    """Return the effective sample size, from the autocorrelations as far as they stand out from noise (Geyer 1992)."""
    length = chains.shape[1]
    if not np.ptp(chains):
        return chains.size
    padded = next_fast_len(2 * length)
    spectra = abs(rfft(chains - chains.mean(1, keepdims=True), padded)) ** 2
    covariances = irfft(spectra.mean(0), padded)[:length] / length
    within = covariances[0] * length / (length - 1)
    correlations = 1 - (within - covariances) / (covariances[0] + chains.mean(1).var(ddof=1))
    correlations[0] = 1

    # The sums of neighbouring pairs are positive and falling, so the first that is not positive ends the series.
    pairs = correlations[: 2 * max((length - 1) // 2, 1)].reshape(-1, 2)
    sums = pairs.sum(1)
    last = int((sums <= 0).argmax()) if (sums <= 0).any() else len(sums) - 1
    time = 2 * np.minimum.accumulate(sums[:last]).sum() - 1 + max(pairs[last, 0], 0)
    return chains.size / max(time, 1 / np.log10(chains.size))
