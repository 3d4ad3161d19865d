"""Fit an SIR model to the influenza outbreak of 1978 in an English boarding school, and forecast its last days."""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import jaxepi

# Anonymous (1978), "Influenza in a boarding school", British Medical Journal 1:578.
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]


def study() -> jaxepi.Fit:
    data = pd.DataFrame({"date": pd.date_range("1978-01-22", periods=len(IN_BED)), "in_bed": IN_BED})
    fit = jaxepi.fit(jaxepi.load(Path(__file__).with_suffix(".toml")), data, method="posterior")
    print(fit)

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), width_ratios=[3, 2], layout="constrained")
    fit.plot(t_end="1978-02-10", ax=left)
    left.set(title="The data, the forecast, and their predictive bands", ylabel="boys in bed")
    right.plot(fit.draws["beta"], fit.draws["gamma"], ".", markersize=2, alpha=0.3)
    right.set(title="The posterior", xlabel="transmission rate β (per day)", ylabel="recovery rate γ (per day)")
    figure.savefig("boarding_school.png", dpi=120)
    return fit


if __name__ == "__main__":
    study()
