"""Models that several suites run."""

import jaxepi


def nipah(sigma: float = 0.1) -> jaxepi.Model:
    """`nipah` with an independent Wiener process for each compartment."""
    tables = jaxepi.load("nipah").to_dict()
    noise = {f"B{name}": {name: f"sigma{i} * {name}"} for i, name in enumerate(tables["compartments"], 1)}
    return jaxepi.Model(**{**tables, "noise": noise}).replace(params={f"sigma{i}": sigma for i in range(1, 5)})


STEPS = 1000
THOUSAND_STEPS = {"scheme": "euler", "t_end": 10.0, "dt": 0.01, "save_every": 1.0}
