"""What every back end is given to run particle filters, and what it gives back.

Several filters lie side by side in a tile of one point, each with the same number of paths. One call takes them through
many rows of the data, with all the weighting and resampling in compiled code.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple, Protocol

from jaxepi.aliases import Numeric


class Swarm(NamedTuple):
    """The points of paths whose values take a random walk. Both arrays are over (path, parameter)."""

    points: Numeric  # at the start
    sds: Numeric  # of the step that follows each row


class FilterTile(NamedTuple):
    """The filters in a tile."""

    filters: int
    particles: int  # in each. With 1 there is nothing to resample
    swarm: Swarm | None


class FilterCall(NamedTuple):
    """The stretches that one call covers, with a row of each array for each, and for any padding after them."""

    table: Numeric  # the fields of a `Stretch`
    stretches: int  # that are not padding
    observed: Numeric  # the data at the stretch's end, which are read only if that is a save
    offsets: Numeric  # for each filter, the uniform number that it resamples with there
    is_last: bool


class Filtered(NamedTuple):
    """What filters found at each of some stretches, or saves. The next call may overwrite the arrays.

    Attributes:
        logliks: The logarithm of the mean weight, over (stretch, filter).
        ess: The effective sample size of the weights, likewise.
        values: The variables before resampling, over (stretch, variable, stratum, path). They are NaN where a path has
            failed. None unless the kernel is `with_values`.
        ancestors: The path whose state each path then takes, over (stretch, path). Likewise None.
    """

    logliks: Numeric
    ess: Numeric
    values: Numeric | None
    ancestors: Numeric | None

    def paths(self) -> Iterator[tuple[Numeric, Numeric]]:
        """Yield the values and the ancestors at each stretch."""
        assert self.values is not None and self.ancestors is not None
        return zip(self.values, self.ancestors)


class FilterRun(Protocol):
    """Filters on their way through a run."""

    def advance(self, call: FilterCall, drawn: Mapping[str, Numeric] | None) -> Filtered:
        """Run the next call, with any new values for `TileData.drawn`. Only its saved stretches mean anything."""

    def outcomes(self) -> Numeric:
        """Return the outcomes over (outcome, path), after the last call and its last resampling."""

    def points(self) -> Numeric:
        """Return the swarm's points over (path, parameter), after the last resampling."""
