"""Every scheme's tile lowers for CUDA. That needs no GPU, and says nothing of how it runs on one."""

import jax
import pytest

import jaxepi
from jaxepi.engine.planning.plan import Plan, TileId
from jaxepi.engine.planning.settings import Settings
from jaxepi.schemes import BY_NAME

TABLES = {
    "compartments": {"S": 990, "I": 10},
    "parameters": {"beta": 0.5, "gamma": 0.2},
    "flows": {"infection": "S -> I: beta * S * I / 1000", "recovery": "I ->: gamma * I"},
}
EVERYTHING = TABLES | {
    "flows": {"infection": "S -> I: beta * season * S * sum(delay(I, 2)) / 1000", "recovery": "I ->: gamma * I"},
    "strata": {"age": ["young", "old"]},
    "inputs": {"season": {"times": [0, 10], "values": [1, 0.5]}},
    "events": [{"at": 3.3, "set": {"gamma": 0.3}}, {"when": "sum(I) > 50", "set": {"beta": 0.1}}],
    "noise": {"W": {"infection": "0.1 * S"}},
}
RUN = {"t_end": 10, "dt": 1, "noise": "demographic", "sweep": {"beta": [0.4, 0.5]}, "outcomes": {"top": "peak(I)"}}


def lowered_for_cuda(tables, **arguments):
    plan = Plan.of(Settings.of(jaxepi.Model(**tables), **RUN | arguments), accelerator=True)
    kernel, data, call = plan.kernel, plan.data(TileId(0, 0)), plan.calls[0]
    with jax.enable_x64(True):
        start = jax.export.export(jax.jit(kernel.start), platforms=["cuda"])(data)
        carry = start.out_tree.unflatten([jax.ShapeDtypeStruct(out.shape, out.dtype) for out in start.out_avals])
        advance = jax.export.export(jax.jit(kernel.advance), platforms=["cuda"])(data, carry, call.table, call.rows)
    assert start.platforms == advance.platforms == ("cuda",)
    return start.mlir_module() + advance.mlir_module()


def assert_stays_on_the_device(module):
    assert "stablehlo.while" in module
    assert "lapack" not in module and "callback" not in module


@pytest.mark.filterwarnings("ignore:.*printed:jaxepi.JaxepiWarning")
@pytest.mark.parametrize("scheme", BY_NAME)
def test_every_scheme(scheme):
    assert_stays_on_the_device(lowered_for_cuda(TABLES, scheme=scheme, keep_paths=1))


def test_delays_events_strata_inputs_and_pairs_in_single_precision():
    options = {"noise": "both", "antithetic": True, "brownian_dt": 0.5, "dtype": "float32"}
    assert_stays_on_the_device(lowered_for_cuda(EVERYTHING, **options))
