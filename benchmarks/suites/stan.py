"""The Swiss COVID-19 posterior with default settings, against CmdStan. It is skipped where that is not installed."""

from collections.abc import Iterator

import numpy as np

import jaxepi
from benchmarks.harness import CORES, SHARED_DATA, Row, in_a_new_process, require_agreement, scaled, timed
from benchmarks.peers.swiss import CMDSTAN, with_cmdstan
from jaxepi.errors import quietly
from jaxepi.inference.mixing import mixing_of
from tests.inference.models import SWISS, SWISS_POSTERIOR, swiss_data


def run(scale: float) -> Iterator[Row]:
    if not (CMDSTAN and SHARED_DATA.is_dir()):
        return
    ours, mine = in_a_new_process(timed, _our_chains, None if scale == 1 else scaled(1000, scale, 256))
    seconds, chains = with_cmdstan(swiss_data(SHARED_DATA), SWISS_POSTERIOR["mean"], scaled(1000, scale, 256))
    # A chain of Stan's may move to a second mode with hardly any recovery. Neither its draws nor its time count.
    in_the_main_mode = chains[..., list(SWISS.priors).index("gamma")].mean(1) > 0.1
    theirs, others = seconds[in_the_main_mode].sum() / min(CORES, 4), chains[in_the_main_mode]
    require_agreement("CmdStan", others.mean((0, 1)), mine.mean((0, 1)), 0.25 / scale * mine.std((0, 1)))
    fast, slow = mixing_of(mine)[1].min(), mixing_of(others)[1].min()
    detail = f"{fast:.0f} in {ours:.0f} s, and {slow:.0f} in {theirs:.0f} s from {len(others)} chains"
    yield Row("Effective draws a second on the Swiss model, against CmdStan", fast / ours / (slow / theirs), 10, detail)


def _our_chains(draws: int | None) -> np.ndarray:
    with quietly():
        found = jaxepi.fit(SWISS, swiss_data(SHARED_DATA), method="posterior", draws=draws)
    return found.draws.to_numpy().reshape(4, -1, len(SWISS.priors))
