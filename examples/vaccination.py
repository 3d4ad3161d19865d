"""Should a limited supply of vaccine go to children or to the elderly, when its efficacy is uncertain?"""

from pathlib import Path

import matplotlib.pyplot as plt

import jaxepi


def study(paths: int = 4096) -> jaxepi.Result:
    result = jaxepi.simulate(
        jaxepi.load(Path(__file__).with_suffix(".toml")),
        draws={"risk": "lognormal(log(0.04), 0.04)", "efficacy": "beta(22, 18)"},
        scenarios=["none", "children", "elderly"],
        baseline="none",
        paths=paths,
        sampling="sobol",
        variables=["I"],
        by=[],
        outcomes={"cases": "total(infection) + total(breakthrough)", "admissions": "total(sum(admissions))"},
        quantiles=[0.025, 0.975],
    )
    print("Averted, with 95% intervals:", result.averted.outcomes, sep="\n")

    figure, (left, *right) = plt.subplots(1, 3, figsize=(12, 4), width_ratios=[2, 1, 1], layout="constrained")
    result.plot(ax=left)
    result.averted.plot(kind="outcomes", ax=right)
    left.set(title=None, ylabel="people infectious")
    for ax in right:
        ax.set_ylabel("averted, with a 95% interval")
    figure.savefig("vaccination.png", dpi=120)
    return result


if __name__ == "__main__":
    study()
