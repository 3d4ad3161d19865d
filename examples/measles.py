"""Weekly measles reports under school terms, with and without gamma noise on transmission."""

from pathlib import Path

import matplotlib.pyplot as plt

import jaxepi


def study(paths: int = 2000) -> jaxepi.Result:
    model = jaxepi.load(Path(__file__).with_suffix(".toml"))
    result = jaxepi.simulate(
        model,
        scenarios=list(model.scenarios),
        paths=paths,
        variables=["cases"],
        outcomes={"reports": "reported * total(recovery)", "peak": "peak(I)"},
        quantiles=[0.05, 0.25, 0.75, 0.95],
        keep_paths=3,
    )
    print(result.outcomes)

    figure, (top, bottom) = plt.subplots(2, figsize=(10, 6), sharex=True, layout="constrained")
    result.plot(ax=top)
    result.plot(kind="paths", at={"scenario": "with gamma noise"}, ax=bottom)
    top.set(title="Means, with 50% and 90% bands", xlabel=None, ylabel="reports in a week")
    bottom.set(title="Three paths with gamma noise, and the mean", ylabel="reports in a week")
    figure.savefig("measles.png", dpi=120)
    return result


if __name__ == "__main__":
    study()
