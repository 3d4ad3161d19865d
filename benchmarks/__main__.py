"""Runs the benchmarks and prints one Markdown table, with the hardware and the versions.

Each module of `benchmarks.suites` has `run(scale)`, which yields rows. It shrinks its work by `scale`.
"""

import argparse
import importlib
import pkgutil
import platform
import re
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import jax

from benchmarks import suites
from benchmarks.harness import CORES

PACKAGES = ("jax", "numpy", "scipy", "numba", "diffrax", "numpyro", "pypomp", "rebop", "SALib", "distributed")


def machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = [f"Python {platform.python_version()}"]
    for name in PACKAGES:
        try:
            versions.append(f"{name} {version(name)}")
        except PackageNotFoundError:
            continue
    devices = f"{jax.local_device_count()} × {jax.local_devices()[0].device_kind}"
    return f"{model[1] if model else platform.processor()}, {CORES} cores; JAX on {devices}. {', '.join(versions)}."


def main() -> None:
    names = [module.name for module in pkgutil.iter_modules(suites.__path__)]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__.split("\n")[0])
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(names)}; all by default")
    parser.add_argument("--scale", type=float, default=1.0, help="shrink the work, to check that it runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(names):
        parser.error(f"no suite is called {unknown.pop()}. Choose from {', '.join(names)}.")
    print(machine(), "\n\n| Work | Ratio | Target | Detail |\n|---|---|---|---|", flush=True)
    for name in arguments.suites or names:
        for row in importlib.import_module(f"{suites.__name__}.{name}").run(arguments.scale):
            target = "" if row.target is None else f"{'≤' if row.at_most else '≥'} {row.target:g}"
            print(
                f"| {row.work} | {row.ratio:.3g} | {target}{'' if row.met else ', missed'} | {row.detail} |", flush=True
            )


if __name__ == "__main__":
    main()
