"""A named stream of random numbers for each use that inference has for them.

All streams derive from the run's one seed and are independent of each other. So no stage of a fit moves another's
numbers, and a fit gives the same bits on any workers and after resuming. Changing a key changes users' results.
"""

from typing import NamedTuple

import numpy as np


class SeedStream(NamedTuple):
    """A source of seeds, told apart from the others by its key."""

    key: tuple[int, ...]

    def seed(self, run_seed: int, *numbers: int) -> int:
        """Return a 64-bit seed. Each choice of `numbers`, such as a chain and a round, gives another."""
        return int(np.random.SeedSequence([run_seed, *self.key, *numbers]).generate_state(1, np.uint64)[0])


LIKELIHOOD = SeedStream((0,))  # the filters of `loglik` and `particle_filter`

# The filters that a fit runs at given points, in order to:
RANK_STARTS = SeedStream((1, 0))
COMPARE_IF2_ENDS = SeedStream((1, 1))
CHECK_CHAIN_STARTS = SeedStream((1, 2))
TUNE_PARTICLES = SeedStream((1, 3))
EXPLAIN_ZERO_LIKELIHOOD = SeedStream((1, 4))
FINAL_LOGLIK = SeedStream((1, 5))

IF2_PASSES = SeedStream((2,))
CURVATURE_POINTS = SeedStream((3,))
CHAIN_STARTS = SeedStream((4,))
NUTS_DRAWS = SeedStream((5,))
MCMC_PROPOSALS = SeedStream((6,))
MCMC_FILTERS = SeedStream((7,))
NORMAL_DRAWS = SeedStream((8,))  # around a maximum-likelihood estimate
FORECAST = SeedStream((9,))
NUTS_WARMUP = SeedStream((10,))
KEPT_PARTICLES = SeedStream((11,))
PROBES = SeedStream((12,))  # around an estimate, for a higher point
STEP_CHECK = SeedStream((13,))
POINTWISE = SeedStream((17,))  # the filters that give ArviZ the likelihood of each row


def curvature_filters(batch: int) -> SeedStream:
    """Return the stream of the filters for one batch of the points that measure the curvature."""
    return SeedStream((1, 10 + batch))


def comparison(attempt: int) -> SeedStream:
    """Return the stream of the filters that compare an estimate with a point that may be higher."""
    return SeedStream((14, attempt))


def profile(batch: int) -> SeedStream:
    """Return the stream of the filters for one batch of points on the profiles that check the intervals."""
    return SeedStream((15, batch))


def walkers(step: int) -> SeedStream:
    """Return the stream of the filters for one step of the draws around an estimate."""
    return SeedStream((16, step))
