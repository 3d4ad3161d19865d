"""Run by scripts/check-install, with the name of the one extra that is installed."""

import math
import sys
from pathlib import Path

import pandas as pd

import jaxepi

DECAY = jaxepi.Model(
    compartments={"X": 100},
    parameters={"k": 1},
    flows={"decay": "X ->: k * X"},
    observations={"seen": "normal(X, 1)"},
    priors={"k": "lognormal(0, 1)"},
    run={"scheme": "rk4", "dt": 0.05},
)
SBML = """<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
<listOfCompartments><compartment id="cell" size="1"/></listOfCompartments>
<listOfSpecies><species id="X" compartment="cell" initialAmount="3"/></listOfSpecies></model></sbml>"""


def fit():
    data = pd.DataFrame({"t": [1], "seen": [100 * math.exp(-0.5)]})
    assert abs(jaxepi.fit(DECAY, data).params["k"] - 0.5) < 1e-4
    assert abs(jaxepi.fit(DECAY, data, method="posterior").params["k"] - 0.5) < 0.005


def sbml():
    Path("model.xml").write_text(SBML, encoding="utf-8")
    assert float(jaxepi.load("model.xml").compartments["X"]) == 3


def dask():
    from jaxepi.engine.execution.cluster import Cluster  # noqa: F401

    # isort: split
    from distributed import Client

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with Client(n_workers=1, threads_per_worker=1, **local) as client:
        there, here = (jaxepi.simulate(DECAY, 1, noise="demographic", executor=where) for where in (client, None))
    assert there.var.equals(here.var)


if __name__ == "__main__":
    assert "site-packages" in jaxepi.__file__
    for feature in fit, sbml, dask:
        try:
            feature()
        except jaxepi.ModelError as error:
            assert feature.__name__ != sys.argv[1] and feature.__name__ in str(error) and "install" in str(error), error
        else:
            assert feature.__name__ == sys.argv[1], f"{feature.__name__} works without its extra"
