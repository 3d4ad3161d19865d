"""Fit an SIR model to the influenza outbreak of 1978 in an English boarding school, and forecast its last days.

python examples/boarding_school.py
"""

import pandas as pd

import jaxepi

# Anonymous (1978), "Influenza in a boarding school", British Medical Journal 1:578.
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]

model = jaxepi.Model(
    name="Influenza in a boarding school",
    start="1978-01-21",
    compartments={"S": 762, "I": 1, "R": 0},
    parameters={"beta": 2.0, "gamma": 0.4, "overdispersion": 0.2},
    flows={"infection": "S -> I: beta * S * I / 763", "recovery": "I -> R: gamma * I"},
    observations={"in_bed": "negative_binomial(I, 1 / overdispersion)"},
    priors={"beta": "normal(2, 1)", "gamma": "normal(0.4, 0.5)", "overdispersion": "exponential(5)"},
)
data = pd.DataFrame({"date": pd.date_range("1978-01-22", periods=len(IN_BED)), "in_bed": IN_BED})
fit = jaxepi.fit(model, data, method="posterior")
print(fit)
fit.plot("boarding_school.png", t_end="1978-02-08")
