"""Published models. Those of measles are He, Ionides and King's (2010), and from King and Ionides' course."""

import pandas as pd

from jaxepi import Model

# Anonymous (1978), "Influenza in a boarding school", British Medical Journal 1:578, from 22 January.
IN_BED = pd.DataFrame({"day": range(1, 15), "in_bed": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]})
SCHOOL = Model(
    compartments={"S": 762, "I": 1, "R": 0},
    parameters={"beta": 1.0, "gamma": 0.3, "k": 5},
    flows={"infection": "S -> I: beta * S * I / 763", "recovery": "I -> R: gamma * I"},
    observations={"in_bed": "negative_binomial(I, k)"},
    priors={"beta": "lognormal(0, 1)", "gamma": "lognormal(-1, 1)", "k": "lognormal(2, 1)"},
)
CONSETT = Model(
    compartments={"S": "round(eta * 38000)", "I": 1, "R": 0},
    parameters={"beta": 3.629251, "rho": 0.0556942, "eta": 0.6125641},
    flows={"infection": "S -> I: beta * S * I / 38000", "recovery": "I -> R: 2 * I"},
    observations={"cases": "negative_binomial(rho * total(recovery), 10)"},
    run={"scheme": "binomial", "dt": 1 / 7},
)
WEEK = 7 / 365.25


def london(covariates):
    term = " or ".join(f"{a} <= day <= {b}" for a, b in ((7, 100), (115, 199), (252, 300), (308, 356)))
    mean = "rho * total(recovery)"
    shares = {"S": 0.0297, "E": 5.17e-5, "I": 5.14e-5}
    return Model(
        time_unit="years",
        compartments={name: f"round(P * {share} / {sum(shares.values()) + 0.97})" for name, share in shares.items()},
        parameters={
            "R0": 56.8,
            "sigma": 28.9,
            "gamma": 30.4,
            "mu": 0.02,
            "alpha": 0.976,
            "iota": 2.9,
            "rho": 0.488,
            "psi": 0.116,
            "sigma_se": 0.0878,
            "cohort": 0.557,
            "amplitude": 0.554,
            "h": WEEK / 7,
        },
        inputs={"P": {"file": covariates, "column": "pop"}, "b": {"file": covariates, "column": "birthrate"}},
        derived={
            "day": "365.25 * mod(t, 1)",
            "season": f"where({term}, 1 + amplitude * 0.2411 / 0.7589, 1 - amplitude)",
            "beta": "R0 * season * (1 - exp(-(gamma + mu) * h)) / h",
        },
        flows={
            "birth": "-> S: (1 - cohort) * b",
            "infection": "S -> E: beta * (I + iota)^alpha / P * S",
            "onset": "E -> I: sigma * E",
            "recovery": "I ->: gamma * I",
            **{f"death_{name}": f"{name} ->: mu * {name}" for name in shares},
        },
        overdispersion={"infection": "sigma_se"},
        events=[{"at": 1950 + 251 / 365, "every": 1, "set": {"S": "S + cohort * b"}}],
        observations={"London": f"rounded_normal({mean}, sqrt({mean} * (1 - rho + psi^2 * {mean})))"},
        run={"scheme": "binomial", "dt": WEEK / 7, "t_start": 1950.0136892539356 - WEEK},
    )
