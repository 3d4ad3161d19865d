"""Models whose moments are known."""

import jaxepi

GROWTH = jaxepi.Model(
    compartments={"X": 1.0},
    parameters={"r": 0.5, "sigma": 0.3},
    flows={"growth": "-> X: r * X"},
    noise={"W": {"X": "sigma * X"}},
)
DEATH = jaxepi.Model(compartments={"X": 1000, "D": 0}, parameters={"k": 1.0}, flows={"death": "X -> D: k * X"})
WALK = jaxepi.Model(compartments={"X": 0}, derivatives={"X": 0}, noise={"W": {"X": 1}})
OUTBREAK = jaxepi.Model(
    compartments={"S": 99_000, "I": 1000, "R": 0},
    parameters={"beta": 0.6, "gamma": 0.3},
    flows={"infection": "S -> I: beta * S * I / 1e5", "recovery": "I -> R: gamma * I"},
)
