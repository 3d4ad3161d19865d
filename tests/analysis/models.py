"""Models outside the catalogue that have closed forms. Tests share them, and so their compiled code."""

from jaxepi import Model

INFECTION = {"infected": ["I"], "new_infections": ["infection"]}

SIS = Model(
    compartments={"S": 990, "I": 10},
    parameters={"beta": 0.6, "gamma": 0.2, "sigma": 0.3},
    flows={"infection": "S -> I: beta * S * I / (S + I)", "recovery": "I -> S: gamma * I"},
    noise={"W": {"infection": "sigma * S * I / (S + I)"}},
    disease=INFECTION,
)

# Births balance the natural deaths, so the population is closed unless the disease kills.
SIRS = Model(
    compartments={"S": "size - 10", "I": 10, "R": 0},
    parameters={"size": 1e6, "beta": 0.6, "gamma": 0.2, "omega": 0.01, "mu": 4e-5, "b": 1, "fatal": 0},
    derived={"N": "S + I + R"},
    flows={
        "birth": "-> S: b * mu * N",
        "infection": "S -> I: beta * S * I / N",
        "recovery": "I -> R: gamma * I",
        "waning": "R -> S: omega * R",
        "death_S": "S ->: mu * S",
        "death_I": "I ->: (mu + fatal) * I",
        "death_R": "R ->: mu * R",
    },
    disease=INFECTION,
)

VECTOR_HOST = Model(
    compartments={"Sh": 999, "Ih": 1, "Sv": 10, "Iv": 0},
    parameters={"a": 0.3, "b": 0.5, "c": 0.4, "r": 0.05, "g": 0.1, "hatch": 500},
    flows={
        "bite": "Sh -> Ih: a * b * Iv * Sh / (Sh + Ih)",
        "recovery": "Ih -> Sh: r * Ih",
        "hatching": "-> Sv: hatch",
        "meal": "Sv -> Iv: a * c * Sv * Ih / (Sh + Ih)",
        "death_S": "Sv ->: g * Sv",
        "death_I": "Iv ->: g * Iv",
    },
    disease={"infected": ["Ih", "Iv"], "new_infections": ["bite", "meal"]},
)

# Strain 2 is absent at the start. With `takeover` it also infects those who have strain 1.
TWO_STRAINS = Model(
    compartments={"S": 0.9, "I1": 0.1, "I2": 0},
    parameters={"beta1": 3, "beta2": 2, "mu": 1, "takeover": 0},
    flows={
        "birth": "-> S: mu",
        "first": "S -> I1: beta1 * S * I1",
        "second": "S -> I2: beta2 * S * I2",
        "superinfection": "I1 -> I2: takeover * I1 * I2",
        "death_S": "S ->: mu * S",
        "death_1": "I1 ->: mu * I1",
        "death_2": "I2 ->: mu * I2",
    },
    disease={"infected": ["I1", "I2"], "new_infections": ["first", "second", "superinfection"]},
)

# dI = r I (1 - I(t - tau)) dt - loss I dt + late I(t - tau) dt: Hutchinson's equation, and a linear lag.
LAGGED = Model(
    compartments={"I": 0.5},
    parameters={"r": 1, "tau": 1, "late": 0, "loss": 0, "sigma": 0},
    flows={"infection": "-> I: r * I + late * delay(I, tau)", "crowding": "I ->: (r * delay(I, tau) + loss) * I"},
    noise={"W": {"I": "sigma * I"}},
    disease=INFECTION,
)


def sis_with(infection="beta * S * I", recovery="I", **tables):
    """A closed SIS model of size 1, with other rates."""
    flows = {"infection": f"S -> I: {infection}", "recovery": f"I -> S: {recovery}"}
    given = {"compartments": {"S": 1, "I": 0}, "parameters": {"beta": 2}, "flows": flows, "disease": INFECTION}
    return Model(**{**given, **tables})
