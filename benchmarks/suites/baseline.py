"""Against the last commit that had XLA alone: the time to compile, the speed with strata, and two commands."""

import re
import statistics
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.harness import ROOT, Row, race, require_agreement, source_at
from benchmarks.suites.strata import seir
from jaxepi.formats import catalog

COMMIT = "4b815be"
COMMANDS = {"analyze nipah": r"\d\.\d{5}", "compare nipah": "converges|goes negative|diverges"}  # and what must agree
SCRIPT = """
import time, jax.numpy, xarray
from jaxepi import Model, load, simulate
jax.config.update("jax_enable_compilation_cache", False)
jax.numpy.zeros(1), xarray.Dataset({{"values": ("label", [0])}}, {{"label": ["a"]}})
model = {model}
for _ in range({runs}):
    start = time.perf_counter()
    result = simulate(model, **{run})
print(time.perf_counter() - start, float(result.var.sum()))
"""


def run(scale: float) -> Iterator[Row]:
    with source_at(COMMIT) as earlier:
        if earlier is None:
            return
        trees = ROOT, earlier
        compiled = [(name, "patankar") for name in catalog.names()] + [("tuberculosis", "theta_milstein")]
        for name, scheme in compiled if scale == 1 else compiled[:1]:
            ours, theirs = _race(trees, f"load({name!r})", 1, t_end=0, scheme=scheme)
            work = f"Time to trace and compile `{scheme}` on `{name}`, over {COMMIT}"
            yield Row(work, ours / theirs, 0.333, f"{ours:.2f} and {theirs:.2f} s", at_most=True)
        for scheme in ("euler", "patankar", "binomial"):
            ours, theirs = _race(trees, f"Model(**{seir(16).to_dict()})", 2, scheme=scheme, paths=round(4096 * scale))
            yield Row(f"16-age SEIR, `{scheme}`, against {COMMIT}", theirs / ours, 1, f"{ours:.2f} and {theirs:.2f} s")
        for command, agreed in COMMANDS.items() if scale == 1 else ():
            ours, theirs = race({str(tree): partial(_printed, command, tree) for tree in trees}, 3, warm=False).values()
            if not (found := re.findall(agreed, ours.answer)) or found != re.findall(agreed, theirs.answer):
                raise SystemExit(f"{COMMIT} disagrees with jaxepi on `{command}`.")
            detail = f"{ours.seconds:.1f} and {theirs.seconds:.1f} s"
            yield Row(f"`jaxepi {command}`, over {COMMIT}", ours.seconds / theirs.seconds, 0.333, detail, at_most=True)


def _printed(command: str, tree: Path) -> str:
    return subprocess.check_output([sys.executable, "-m", "jaxepi", *command.split()], cwd=tree, text=True)


def _race(trees: tuple[Path, Path], model: str, runs: int, **run: object) -> list[float]:
    """The median seconds of the last of `runs` runs, in new processes that take turns."""
    command = [sys.executable, "-c", SCRIPT.format(model=model, runs=runs, run=run)]
    rounds = [[[*map(float, subprocess.check_output(command, cwd=tree).split())] for tree in trees] for _ in range(3)]
    (_, ours), (_, theirs) = rounds[0]
    require_agreement(COMMIT, theirs, ours, 0.1 * ours)
    return [statistics.median(seconds for seconds, _ in times) for times in zip(*rounds)]
