"""How much does prevalence vary, to a stated accuracy, and which scheme finds that at least cost?"""

from pathlib import Path

import matplotlib.pyplot as plt

import jaxepi


def study(accuracy: float = 0.005, paths: int = 16_384) -> jaxepi.Result:
    model = jaxepi.load(Path(__file__).with_suffix(".toml"))
    mean = jaxepi.simulate(model, outcomes=["final(I)"], accuracy=accuracy / 5).outcomes.mean.item()
    square = {"variance": f"(final(I) - {mean})^2"}
    result = jaxepi.simulate(model, outcomes=square, accuracy=accuracy, save_every=0.25)
    print(result.outcomes, {name: result.settings[name] for name in ("dt", "sampling", "paths")})

    schemes, steps = ["patankar", "euler", "nsfd"], [1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4]
    table = jaxepi.compare(model, schemes=schemes, dts=steps, paths=paths, variables=["I"])
    print(table[["scheme", "dt", "var_error", "cost_per_path"]])

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    result.plot(variables=["I"], statistic="var", ax=left)
    table.work_precision(of="var", accuracy=accuracy, ax=right)
    left.set(title="The variance of the number infectious")
    right.set(title="What each scheme pays for it, by its step")
    figure.savefig("variance.png", dpi=120)
    return result


if __name__ == "__main__":
    study()
