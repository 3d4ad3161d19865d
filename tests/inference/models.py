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


# After Grinsztajn, Semenova, Margossian and Riou (2021), "Bayesian workflow for disease transmission modeling in Stan",
# Statistics in Medicine 40:6209. Its survey is taken on one day here, and time is counted by the dates.
_SWISS_PRIORS = {
    "beta": "normal(2, 1, lower=0)",
    "gamma": "normal(0.4, 0.5, lower=0)",
    "a": "normal(0.4, 0.5, lower=0)",
    "phi_inv": "exponential(5)",
    "nu": "exponential(0.2)",
    "i0": "half_normal(10)",
    "e0": "half_normal(10)",
    "eta": "beta(2.5, 4)",
    "rho": "beta(1, 2)",
    "xi": "uniform(0.5, 1.5)",
}
SWISS = Model(
    start="2020-01-29",
    compartments={"S": "N - e0 - i0", "E": "e0", "I": "i0", "R": 0},
    parameters={"N": 8.57e6, **dict(zip(_SWISS_PRIORS, [2, 0.4, 0.4, 0.2, 5, 5, 5, 0.3, 0.1, 1]))},
    derived={"contact": "eta + (1 - eta) / (1 + exp(xi * (t - 43 - nu)))"},
    flows={
        "infection": "S -> E: beta * contact * S * I / N",
        "onset": "E -> I: a * E",
        "recovery": "I -> R: gamma * I",
    },
    observations={
        "report_dt": "negative_binomial(rho * total(onset), 1 / phi_inv)",
        "positive": "binomial(775, R / N)",
    },
    priors=_SWISS_PRIORS,
)
SWISS_POSTERIOR = pd.DataFrame(  # by CmdStan 2.39
    {
        "mean": [2.20, 0.687, 0.232, 0.125, 7.61, 0.268, 0.689, 0.221, 0.0323, 0.805],
        "sd": [0.70, 0.26, 0.12, 0.023, 0.74, 0.24, 0.72, 0.11, 0.0038, 0.27],
    },
    list(_SWISS_PRIORS),
)


def swiss_data(shared_data):
    table = pd.read_csv(shared_data / "swiss_covid_2020" / "swiss_agg_data.csv", usecols=["date", "report_dt"])
    return table.assign(positive=table["date"].map({"2020-05-05": 83}))
