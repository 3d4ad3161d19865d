"""The data to be fitted, and how they enter a run of the model."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from jaxepi.aliases import PlainData
from jaxepi.errors import quote
from jaxepi.model import Model
from jaxepi.model.observations import WITHIN_THE_DATA, data_input_name

_JUST_AFTER = 1e-9  # as a share of the data's span


@dataclass(frozen=True)
class ObservedData:
    """The data, with one row for each time. A cell is one combination of the strata that an observation differs by.

    Attributes:
        source: The table's name and the word for its rows, such as "cases.csv, line".
        times: The times of the rows, in ascending order.
        values: For each observation, its values over (row, cell), with NaN where there is none.
        lines: For each observation, where each value stands in the table, over (row, cell).
        covariates: For each observation that reads other columns with data(), their values over (column, row, cell).
        places: For each observation whose table or heading is not the usual one, its `source` and that heading.
    """

    source: str
    times: np.ndarray
    values: dict[str, np.ndarray]
    lines: dict[str, np.ndarray]
    covariates: dict[str, np.ndarray] = field(default_factory=dict)
    places: dict[str, tuple[str, str]] = field(default_factory=dict)

    def place(self, name: str, row: int, cell: int) -> str:
        """Return where a value of the observation `name` stands in the table, for a message."""
        source, heading = self.places.get(name, (self.source, name))
        return f"{source} {self.lines[name][row, cell]:.0f}, column {quote(heading)}"

    def supplied_to(self, model: Model) -> Model:
        """Return the model with an input for each column that its observations read with data()."""
        if not self.covariates:
            return model
        times, strata = self.times, model.declared.scope.strata
        # A row's value holds from halfway after the row before, so that rounding cannot pick a neighbour's.
        starts = np.append(times[0], (times[1:] + times[:-1]) / 2).tolist()
        end = times[-1] + _JUST_AFTER * max(np.ptp(times), abs(times[-1]), 1)
        inputs: dict[str, PlainData] = {WITHIN_THE_DATA: _steps([times[0], end], [1, 0])}
        for position, (name, observable) in enumerate(model.declared.observables.items()):
            lists = strata.only(observable.over).lists
            for column, values in zip(observable.columns, self.covariates.get(name, ())):
                by_stratum = values.reshape(len(times), *map(len, lists.values()))
                over = {"over": list(lists)} if lists else {}
                inputs[data_input_name(position, column)] = _steps(starts, by_stratum.tolist()) | over
        return model.with_tables(inputs=inputs)


def _steps(times: list[float], values: PlainData) -> dict[str, PlainData]:
    return {"times": times, "values": values, "interpolation": "step"}
