"""An outbreak travels over a map of towns, each of which trades people with its nearest neighbours."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import KDTree

import jaxepi


def study(towns: int = 400, paths: int = 48) -> jaxepi.Result:
    random = np.random.default_rng(1)
    places, people = random.uniform(0, 300, (towns, 2)), random.lognormal(9.5, 0.7, towns).round()
    places = places[np.argsort(np.hypot(*places.T))]  # town 0, where it begins, is in a corner
    tree = KDTree(places)
    near = tree.sparse_distance_matrix(tree, 600 / towns**0.5).astype(bool)

    tables = jaxepi.load(Path(__file__).with_suffix(".toml")).to_dict()
    tables["strata"]["town"] = range(towns)
    tables["parameters"] |= {"people": people, "trips": near.multiply(5 / people[:, None])}  # 5 people a day each way
    result = jaxepi.simulate(jaxepi.Model(**tables), paths=paths, variables=["I"])

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    result.plot(kind="heatmap", log=True, ax=left)
    left.set(title="Mean number infectious", ylabel="town, by distance from the first")
    dots = right.scatter(*places.T, s=people / 800, c=result.mean.sel(variable="I").idxmax("time"))
    right.set(xlabel="east (km)", ylabel="north (km)", aspect="equal")
    figure.colorbar(dots, label="day of the peak of the mean")
    figure.savefig("towns.png", dpi=120)
    return result


if __name__ == "__main__":
    study()
