"""Whole fits against the last commit whose gradients were XLA's and whose filters returned to Python at every row."""

import json
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import ROOT, SHARED_DATA, Row, require_agreement, source_at

COMMIT = "829e9db"
SCRIPT = """
import json, time, warnings
import jax.numpy, numpy as np, pandas as pd, xarray, jaxepi
warnings.simplefilter("ignore")
{setup}
start = time.perf_counter()
found = jaxepi.fit(model, data, priors=priors, **{options})
print(json.dumps([time.perf_counter() - start, found.loglik]))
"""
RAHMAN = f"""
from pathlib import Path
folder = Path({str(SHARED_DATA / "petab" / "Rahman_MBS2016")!r})
bounds, data = (pd.read_csv(next(folder.glob(kind + "_*")), sep="\\t") for kind in ("parameters", "measurementData"))
bounds, data = bounds.set_index("parameterId"), data[["time", "measurement"]]
tables = jaxepi.load(next(folder.glob("*.xml"))).to_dict()
tables["observations"] = {{"measurement": "normal(prevalence, 1)"}}
model = jaxepi.Model(**tables).replace(params=np.sqrt(bounds["lowerBound"] * bounds["upperBound"]))
priors = {{name: f"loguniform({{row.lowerBound}}, {{row.upperBound}})" for name, row in bounds.iterrows()}}
"""


def run(scale: float) -> Iterator[Row]:
    from tests.inference.models import CONSETT

    consett = f"""
model, data = jaxepi.Model(**{CONSETT.to_dict()}), {str(SHARED_DATA / "uk_measles" / "consett_1948.csv")!r}
priors = {{"beta": "lognormal(2, 1)", "rho": (0, 1), "eta": (0, 1)}}
"""
    works = [
        ("Rahman's estimate", RAHMAN, {}, 0.2, 0.01),
        ("IF2 on Consett", consett, {}, 0.333, 1),
        ("Particle MCMC on Consett", consett, {"method": "posterior", "draws": 2000}, 0.333, 3),
    ]
    with source_at(COMMIT) as earlier:
        if earlier is None or not SHARED_DATA.is_dir():
            return
        for work, setup, options, target, tolerance in works if scale == 1 else works[:1]:
            (ours, mine), (theirs, others) = (_seconds_and_loglik(tree, setup, options) for tree in (ROOT, earlier))
            require_agreement(COMMIT, others, mine, tolerance)
            yield Row(f"{work}, over {COMMIT}", ours / theirs, target, f"{ours:.1f} and {theirs:.1f} s", at_most=True)


def _seconds_and_loglik(tree: Path, setup: str, options: dict) -> list[float]:
    return json.loads(
        subprocess.check_output([sys.executable, "-c", SCRIPT.format(setup=setup, options=options)], cwd=tree)
    )
