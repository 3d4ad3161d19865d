"""From starting Python to a first result with the catalogue's defaults, against a Diffrax script.

The script is written out from the model's own formulas. It uses Heun's method, Diffrax's quickest of second order.
"""

import compileall
import json
import re
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from graphlib import TopologicalSorter
from pathlib import Path

import jaxepi
from benchmarks.harness import Row, race, require_agreement

MODELS = ("seir", "semir", "sir", "nipah", "fmd", "tuberculosis")  # Diffrax has no delays

OURS = """
import jaxepi
result = jaxepi.simulate(jaxepi.load({name!r}))
print(result.mean[-1].values.tolist())
"""
IMPORTS = "import jax, xarray; print([])"  # which no first result can beat
THEIRS = """
import jax
jax.config.update("jax_enable_x64", True)
import diffrax, jax.numpy as jnp
from jax.numpy import exp
ramp = lambda x, low, high: min(max((x - low) / (high - low), 0), 1)
{constants}
def field(y):
    {names}, = y
    {derived}
    return jnp.array([{drift}]), jnp.array({spread})
def path(key):
    terms = diffrax.ODETerm(lambda t, y, _: field(y)[0])
    if {processes}:
        spread = lambda y: field(y)[1]
        ito = lambda y: jnp.einsum("ikj,jk->i", jax.jacfwd(spread)(y), spread(y)) / 2
        noise = diffrax.ControlTerm(lambda t, y, _: spread(y), diffrax.UnsafeBrownianPath(({processes},), key))
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, _: field(y)[0] - ito(y)), noise)
    saves = diffrax.SaveAt(ts=jnp.linspace(0, {t_end}, 201))
    return diffrax.diffeqsolve(terms, diffrax.Heun(), 0, {t_end}, {dt}, jnp.array([{starts}], float), saveat=saves,
                               adjoint=diffrax.ForwardMode(), max_steps=None).ys
@jax.jit
def moments(seed):
    ys = jax.vmap(path)(jax.random.split(jax.random.key(seed), 1000 if {processes} else 1))
    return ys.mean(0), ys.var(0)
print(moments(0)[0].tolist()[-1])
"""


def diffrax_script(model: jaxepi.Model) -> str:
    names, flows = list(model.compartments), {flow.name: dict(flow.change) for flow in model.declared.flows}
    changes = flows | {name: {i: 1} for i, name in enumerate(names)}

    def net(rates: dict[str, str], i: int) -> str:
        return " + ".join(f"{changes[key][i]} * ({rate})" for key, rate in rates.items() if i in changes[key]) or "0.0"

    rates = {name: text.partition(":")[2] for name, text in model.flows.items()}
    needs = {name: set(re.findall(r"\w+", text)) & set(model.derived) for name, text in model.derived.items()}
    rows = [f"[{', '.join(net(terms, i) for terms in model.noise.values())}]" for i in range(len(names))]

    def python(text: str) -> str:
        return re.sub(r"\blambda\b", "lambda_", text)

    return THEIRS.format(
        constants=python("\n".join(f"{name} = {value}" for name, value in model.parameters.items())),
        names=", ".join(names),
        derived=python(
            "; ".join(f"{name} = {model.derived[name]}" for name in TopologicalSorter(needs).static_order())
        ),
        drift=python(", ".join(net(rates, i) for i in range(len(names)))),
        spread=f"[{', '.join(rows)}]",
        processes=len(model.noise),
        starts=", ".join(map(str, model.compartments.values())),
        # Heun's method is explicit, and needs shorter steps through the stiff start of fmd.
        dt=model.run["dt"] / (8 if model.name == "fmd" else 1),
        t_end=model.run["t_end"],
    )


def in_a_new_process(script: str) -> list[float]:
    return json.loads(subprocess.run([sys.executable, "-c", script], check=True, capture_output=True).stdout)


def run(scale: float) -> Iterator[Row]:
    compileall.compile_dir(Path(jaxepi.__file__).parent, quiet=1)  # as pip does for both; a checkout may lack it
    for name in MODELS if scale == 1 else MODELS[:3]:
        scripts = {"ours": OURS.format(name=name), "Diffrax": diffrax_script(jaxepi.load(name))}
        scripts |= {"imports": IMPORTS} if name == MODELS[0] else {}
        timings = race({key: partial(in_a_new_process, script) for key, script in scripts.items()}, 3, warm=False)
        ours, theirs, *imports = timings.values()
        for alone in imports:
            yield Row(
                f"Importing JAX and xarray alone, against Diffrax on `{name}`",
                theirs.seconds / alone.seconds,
                None,
                f"{alone.seconds:.1f} s",
            )
        require_agreement("Diffrax", theirs.answer, ours.answer, [0.1 * value + 1e-6 for value in ours.answer])
        detail = f"{ours.seconds:.1f} and {theirs.seconds:.1f} s"
        yield Row(f"A first result on `{name}` against Diffrax", theirs.seconds / ours.seconds, 2, detail)
