"""Parameter values that differ from path to path: drawn from distributions, or taken from a table's rows in turn."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from jaxepi.aliases import PlainData, ThirdPartyData
from jaxepi.errors import ModelError, located, quote, require_known
from jaxepi.model.checks import refuse_derived
from jaxepi.model.distributions import Quantile, quantile_function
from jaxepi.model.model import Model
from jaxepi.model.strata.lists import without_subscript
from jaxepi.model.times import dates_to_times
from jaxepi.model.variation.sample_arrays import columns_from_xarray
from jaxepi.model.variation.samples import columns_from_table
from jaxepi.tables.columns import is_path, title_of
from jaxepi.tables.samples import open_posterior

EXTREMES = np.array([2.0**-33, 1 - 2.0**-33])  # the lowest and highest uniform numbers that a run can draw


@dataclass(frozen=True)
class Draws:
    """The values that each path draws. A name may be that of a parameter, a start, or one stratum of either.

    Attributes:
        record: What a result's settings say of them.
        quantiles: The quantile function of each value that has a distribution.
        rows: The column of each value that comes from a table. Path i takes row i, starting again after the last.
        checked: Whether they are a user's, whose impossible values are refused before the run. Otherwise they only
            show the range of the values that a fit or a filter will give each path, and a path may fail.
        in_turn: How many of the first paths take the rows in their order. None stands for all. Later paths take them
            shuffled, so that a run that uses only some has a fair sample.
        seed: That of the shuffle.
    """

    record: PlainData
    quantiles: dict[str, Quantile] = field(default_factory=dict)
    rows: dict[str, np.ndarray] = field(default_factory=dict)
    checked: bool = True
    in_turn: int | None = None
    seed: int = 0

    @classmethod
    def from_argument(cls, given: ThirdPartyData, model: Model) -> Draws | None:
        """Read the `draws` of `simulate`: distributions by name, a table, a `Fit`, or an ArviZ or xarray posterior."""
        if isinstance(given, Draws):
            return given
        if hasattr(given, "to_arviz"):  # a Fit
            given = given.draws
        elif hasattr(given, "posterior"):  # ArviZ
            given = given.posterior
        elif is_path(given) and str(given).lower().endswith(".nc"):
            with located(title_of(given)):
                return cls._from_rows(columns_from_xarray(open_posterior(given), model), title_of(given))
        elif isinstance(given, list | tuple) and given:  # a table for each chain
            return cls._from_rows(_joined([cls._rows_of(part, model) for part in given]), f"{len(given)} tables")
        if hasattr(given, "data_vars"):  # xarray
            return cls._from_rows(columns_from_xarray(given, model), "the posterior")
        if isinstance(given, Mapping):
            return cls._from_distributions(given, model) if given else None
        if is_path(given) or hasattr(given, "columns"):
            return cls._from_rows(columns_from_table(given, model), title_of(given))
        raise ModelError(
            f'expected distributions, as in {{"beta": "uniform(2, 5)"}}, or a table, but got {quote(given)}.'
        )

    @classmethod
    def _rows_of(cls, given: ThirdPartyData, model: Model) -> dict[str, np.ndarray]:
        draws = cls.from_argument(given, model)
        if draws is None or not draws.rows:
            raise ModelError(f"a list holds tables of draws or their paths, and not {quote(given)}.")
        return draws.rows

    @classmethod
    def _from_distributions(cls, given: Mapping[str, object], model: Model) -> Draws:
        refuse_derived(given, model.derived)
        require_known("parameter", map(without_subscript, given), [*model.parameters, *model.compartments])
        quantiles = {}
        for name, entry in given.items():
            with located(quote(name)):
                if getattr(entry, "ndim", 0):
                    raise ModelError("values that are already drawn go in a table: pass pandas.DataFrame(draws).")
                quantiles[name] = quantile_function(
                    dates_to_times(entry, model.calendar) if isinstance(entry, str) else entry
                )
        texts = {name: entry if isinstance(entry, str) else "a SciPy distribution" for name, entry in given.items()}
        return cls(texts, quantiles)

    @classmethod
    def _from_rows(cls, rows: dict[str, np.ndarray], source: str) -> Draws:
        names = ", ".join(dict.fromkeys(map(without_subscript, rows)))
        count = len(next(iter(rows.values())))
        return cls(f"{count:,} rows of {names}, from {source}", rows=rows)

    @property
    def names(self) -> list[str]:
        """The names of all that is drawn."""
        return [*self.quantiles, *self.rows]

    @property
    def count(self) -> int:
        """The number of rows in the table, or 0 for distributions."""
        return max(map(len, self.rows.values()), default=0)

    def columns(self, paths: np.ndarray, uniforms: np.ndarray) -> dict[str, np.ndarray]:
        """Return each value on the paths with these numbers. `uniforms` is over (distribution, path)."""
        columns = {}
        for (name, quantile), own_uniforms in zip(self.quantiles.items(), uniforms):
            columns[name] = np.asarray(quantile(own_uniforms), float)
        if not self.rows:
            return columns
        rows = paths % self.count
        if self.in_turn is not None:
            rows = np.where(paths < self.in_turn, rows, self._shuffled_rows[rows])
        return columns | {name: column[rows] for name, column in self.rows.items()}

    def for_run(self, paths: int, may_stop_early: bool, seed: int) -> Draws:
        """Return the draws of a run with so many paths. Only whole passes through a table go in its order."""
        if not (self.rows and self.checked) or (paths % self.count == 0 and not may_stop_early):
            return self
        return replace(self, in_turn=0 if may_stop_early else paths - paths % self.count, seed=seed)

    @cached_property
    def _shuffled_rows(self) -> np.ndarray:
        """The rows in a random order, but for the first, so that a run of one path has the first row."""
        return np.append(0, 1 + np.random.default_rng(self.seed).permutation(self.count - 1))

    def quantiles_at(self, probabilities: np.ndarray) -> dict[str, np.ndarray]:
        """Return these quantiles of each value."""
        of_distributions = {name: quantile(probabilities) for name, quantile in self.quantiles.items()}
        of_rows = {name: np.quantile(column, probabilities, method="nearest") for name, column in self.rows.items()}
        return of_distributions | of_rows


def _joined(tables: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Return the rows of all the tables, which must hold the same parameters."""
    for number, own in enumerate(tables[1:], 2):
        if own.keys() != tables[0].keys():
            raise ModelError(f"tables 1 and {number} must both have {min(own.keys() ^ tables[0].keys())}, or neither.")
    return {name: np.concatenate([own[name] for own in tables]) for name in tables[0]}
