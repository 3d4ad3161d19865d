"""The three published suites, for the tests and for scripts/check-sbml."""

import argparse
import sys
from pathlib import Path
from types import MappingProxyType

import numpy as np
import pandas as pd
import roadrunner

import jaxepi

PATHS = 10_000
MEAN_LIMIT, VARIANCE_LIMIT = 3, 5
# A right simulator misses those limits now and then, and neighbouring times miss together.
MEAN_ALARM, VARIANCE_ALARM = 4.5, 7
HEAVY_TAILED = {"00003"}  # near extinction the variance statistic is far from normal
TOLERANCE = 1e-4
STEP = 0.002  # short enough for the fastest rate in these models, 500 a day


def dsmts_scores(case):
    """The suite's statistics of the mean and of the variance, over (time, variable)."""
    lines = (case / f"{case.name}-settings.txt").read_text().splitlines()
    settings = {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}
    names = [name.strip() for name in settings["variables"].split(",")]
    exact = pd.read_csv(case / f"{case.name}-results.csv")
    mean, sd = (exact[[f"{name}-{kind}" for name in names]].to_numpy() for kind in ("mean", "sd"))
    model = jaxepi.load(case / f"{case.name}-sbml-l3v1.xml")
    result = jaxepi.simulate(
        model, save_at=exact["time"].to_numpy(), scheme="ssa", paths=PATHS, seed=int(case.name), variables=names
    )
    random = sd > 0
    spread = np.where(random, sd, 1)
    z = np.sqrt(PATHS) * (result.mean.values - mean) / spread
    y = np.sqrt(PATHS / 2) * (result.var.values / spread**2 - 1)
    # Where the exact value is certain, only that value will do.
    certain = np.where((result.min.values == mean) & (result.max.values == mean), 0, np.inf)
    return np.where(random, z, certain), np.where(random, y, certain)


def petab_error(folder):
    """The largest relative error in a problem's stored simulations."""

    def table(kind):
        return pd.read_csv(next(folder.glob(f"{kind}_*.tsv")), sep="\t")

    model = jaxepi.load(next(folder.glob("model_*.xml")))
    formulas = table("observables").set_index("observableId")["observableFormula"]
    conditions = table("experimentalCondition").set_index("conditionId").drop(columns="conditionName", errors="ignore")
    nominal = table("parameters").set_index("parameterId")["nominalValue"]
    nominal = nominal[~nominal.index.isin(table("measurementData")["noiseParameters"])]
    errors = []
    for condition, rows in table("simulatedData").groupby("simulationConditionId"):
        values = {**nominal, **conditions.loc[condition]}
        initial = {name: values.pop(name) for name in model.compartments if name in values}
        mean = jaxepi.simulate(
            model,
            dt=STEP,
            scheme="rk4",
            params=values,
            initial=initial,
            save_at=np.unique(rows["time"]),
            variables=list(formulas),
        ).mean.to_series()
        ours = mean.loc[list(zip(rows["time"].astype(float), formulas[rows["observableId"]]))].to_numpy()
        stored = rows["simulation"].to_numpy()
        errors.append(abs(ours - stored) / np.where(stored == 0, 1, abs(stored)))
    return np.concatenate(errors).max()


def roadrunner_values(path, times, names=None):
    """libRoadRunner's trajectories over (time, variable), by default of the species' amounts, and their names."""
    peer = roadrunner.RoadRunner(str(path))
    names = names or [*peer.model.getFloatingSpeciesIds(), *peer.model.getBoundarySpeciesIds()]
    peer.integrator.relative_tolerance, peer.integrator.absolute_tolerance = 1e-11, 1e-16
    peer.integrator.maximum_time_step, peer.integrator.maximum_num_steps = 0.05, 1_000_000
    return np.array(peer.simulate(times=list(times), selections=names)), names


def biomodel_error(path, run=MappingProxyType({"dt": STEP, "scheme": "rk4"})):
    """The largest error in a species over 200 units of time, relative to that species' largest value."""
    model, times = jaxepi.load(path), np.arange(201.0)
    theirs, names = roadrunner_values(path, times)
    ours = jaxepi.simulate(model, save_at=times, variables=names, **run).mean.values
    defined = np.isfinite(theirs)  # 0 / 0 is NaN there and 0 here
    scale = np.where(defined, abs(theirs), 0).max(0)
    return (abs(ours - theirs) / np.where(scale == 0, 1, scale))[defined].max()


def dsmts_row(case):
    z, y = map(abs, dsmts_scores(case))
    misses = [(~(z <= MEAN_LIMIT)).sum(), (~(y <= VARIANCE_LIMIT)).sum()]
    sound = z.max() <= MEAN_ALARM and (y.max() <= VARIANCE_ALARM or case.name in HEAVY_TAILED)
    return sound, [z.size, f"{z.max():.2f}", misses[0], f"{y.max():.2f}", misses[1]]


def error_row(error):
    return error <= TOLERANCE, [f"{error:.1e}"]


SUITES = {
    "dsmts": ("[0-9]*", ["points", "max |Z|", "|Z| > 3", "max |Y|", "|Y| > 5"], dsmts_row),
    "petab": ("*/", ["error"], lambda folder: error_row(petab_error(folder))),
    "biomodels": ("*.xml", ["error"], lambda path: error_row(biomodel_error(path))),
}


def run_suite(name, folder):
    """Print a row for each model as it finishes, and return whether none disagreed."""
    pattern, columns, row_of = SUITES[name]
    if not (cases := sorted(folder.glob(pattern))):
        sys.exit(f"There are no {name} cases in {folder}.")

    def show(label, cells):
        print(f"{label:<22}" + "".join(f"{cell:>10}" for cell in cells), flush=True)

    show(f"\n{name:<22}", [*columns, "verdict"])
    verdicts = []
    for case in cases:
        try:
            sound, cells = row_of(case)
        except jaxepi.ModelError as error:
            show(case.stem, [f"refused: {error}"])
            verdicts.append(name == "biomodels")  # the other two must be read whole
        else:
            show(case.stem, [*cells, "ok" if sound else "WRONG"])
            verdicts.append(sound)
    return all(verdicts)


def main():
    parser = argparse.ArgumentParser("check-sbml", description="Check SBML import against three published suites.")
    parser.add_argument("data", type=Path, help="the folder that holds dsmts/, petab/ and biomodels/")
    parser.add_argument("--only", choices=SUITES)
    arguments = parser.parse_args()
    passed = [run_suite(name, arguments.data / name) for name in SUITES if arguments.only in (None, name)]
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
