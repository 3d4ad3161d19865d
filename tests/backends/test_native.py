"""Choosing the native kernel, stopping it, and its memory."""

import gc
import os
import re
import signal
import sys
import threading
import weakref

import jax
import numpy as np
import psutil
import pytest

import jaxepi
from jaxepi import Model, ModelError, simulate
from jaxepi.engine.backends.native import machine, translated
from jaxepi.engine.planning.arguments import resolve_settings
from jaxepi.engine.planning.backend import choose_backend
from jaxepi.engine.planning.plan import Plan
from jaxepi.formats import catalog
from jaxepi.schemes import BY_NAME, Scheme
from tests.backends.support import ARM
from tests.fixtures.long_runs import assert_same_bits

DECAY = Model(compartments={"X": 100}, parameters={"k": 1}, flows={"decay": "X ->: k * X"}, run={"t_end": 1, "dt": 0.1})


def chosen(model, **run):
    return choose_backend(Plan.from_settings(resolve_settings(model, **run))).kernel


@pytest.mark.parametrize("name", catalog.names())
def test_the_catalogue_runs_natively(name):
    result = simulate(jaxepi.load(name))
    assert result.settings["backend"] == "native" and np.isfinite(result.mean).all()


def test_a_users_scheme_gains_and_one_with_an_unknown_primitive_falls_back():
    class Exponential(Scheme):
        decay: object

        def step(self, system, t, x, dt, dw):
            return x * self.decay(dt)

    known, unknown = Exponential(lambda dt: jax.numpy.exp(-dt)), Exponential(jax.scipy.special.erfc)
    assert (result := simulate(DECAY, scheme=known)).settings["backend"] == "native"
    assert result.mean[-1, 0] == pytest.approx(100 / np.e)
    assert (result := simulate(DECAY, scheme=unknown)).settings["backend"] == "xla"
    assert result.mean[-1, 0] == pytest.approx(100 * 0.8875370839817152**10)
    with pytest.raises(ModelError, match=r'"native" cannot serve this run, as it has no rule for JAX\'s "erfc"'):
        simulate(DECAY, scheme=unknown, backend="native")


def test_one_path_of_many_strata_goes_to_xla_unless_asked():
    model = Model(**DECAY.to_dict() | {"strata": {"town": list(range(200))}})
    runs = [{"paths": 1}, {"paths": 1, "backend": "native"}, {"paths": 8}]
    assert [chosen(model, noise="demographic", **run).backend for run in runs] == ["xla", "native", "native"]


def test_the_back_end_is_a_run_key_and_is_checked():
    assert chosen(Model(**DECAY.to_dict() | {"run": {"t_end": 1, "backend": "xla"}})).backend == "xla"
    with pytest.raises(ModelError, match=r'backend: unknown back end "nativ". Did you mean "native"'):
        simulate(DECAY, backend="nativ")


def test_without_llvmlite(monkeypatch):
    monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    for name in ("_llvm", "_processor"):
        monkeypatch.setattr(machine, name, getattr(machine, name).__wrapped__)
    assert simulate(DECAY, scheme="euler").settings["backend"] == "xla"
    with pytest.raises(ModelError, match="llvmlite does not load here"):
        simulate(DECAY, backend="native")


def test_no_size_of_run_compiles_again():
    runs = [{"paths": 3}, {"paths": 9000, "dt": 0.01}, {"sweep": {"k": [1, 2]}}, {"sweep": {"k": np.arange(50)}}]
    found = [chosen(DECAY, noise="demographic", **run).translate() for run in runs]
    assert found[0] is found[1] and found[2] is found[3]


@pytest.mark.parametrize("run", [{"paths": 2000}, {"paths": 3, "sweep": {"k": np.linspace(0, 1, 700)}}])
def test_threads_share_one_tile_and_change_no_bit(run, monkeypatch):
    run, threads = run | {"noise": "demographic", "quantiles": [0.5]}, set()
    expected, function = simulate(DECAY, workers=1, **run), chosen(DECAY, **run).translate().function
    both, call = threading.Barrier(2, timeout=30), function.call

    def together(*arguments):
        threads.add(threading.get_ident())
        both.wait()
        call(*arguments)

    monkeypatch.setattr(function, "call", together)
    assert_same_bits(simulate(DECAY, workers=2, **run), expected)
    assert len(threads) == 2


def test_ctrl_c_ends_a_call_that_would_take_minutes(request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    model = Model(compartments={"X": 1}, flows={"birth": "-> X: 2e6"})
    simulate(model, t_end=0, scheme="ssa")
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        simulate(model, save_at=[1000], scheme="ssa", paths=512)
    for thread in threading.enumerate():
        if thread.name.startswith("jaxepi"):
            thread.join(10)
            assert not thread.is_alive()


def test_compiled_code_is_freed_when_it_leaves_the_cache():
    function = weakref.ref(chosen(DECAY, scheme="euler").translate().function)
    translated.translated_loop.cache_clear()
    gc.collect()
    assert function() is None


@pytest.mark.slow
def test_memory_stays_flat_over_a_thousand_models():
    def resident_after(models):
        for k in models:
            simulate(Model(compartments={"X": 1}, flows={"a": f"X ->: {k} * X"}), 1, 1, scheme="euler", workers=1)
        gc.collect()
        return psutil.Process().memory_info().rss

    filled = resident_after(range(1, 141))  # every cache
    assert resident_after(range(141, 1141)) - filled < 20e6


@pytest.mark.parametrize(
    "processor",
    [
        ARM,
        machine.Processor("arm64-apple-darwin", "apple-m1", "+neon"),
        machine.Processor("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx,+avx512f"),
        machine.Processor("x86_64-unknown-linux-gnu", "x86-64", ""),
    ],
    ids=lambda processor: processor.name,
)
def test_it_compiles_for_other_processors_and_calls_only_what_it_has_checked_for(processor):
    llvm, model = machine._llvm(), Model(compartments={"X": 9}, flows={"a": "X ->: X^1.5 * sin(X)^2"})
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    text = chosen(model, t_end=1, scheme="binomial").translate(processor).text
    assembly = machine.target_machine(processor, codemodel="small").emit_assembly(llvm.parse_assembly(text))
    called = set(re.findall(r"^\s(?:callq|bl)\s+_?(\w+)", assembly, re.M))
    assert {"sin"} <= called <= set(machine._C_FUNCTIONS)


@pytest.mark.filterwarnings("ignore:.*printed:jaxepi.JaxepiWarning")
@pytest.mark.parametrize("scheme", BY_NAME)
def test_every_scheme_translates_under_this_jax(scheme):
    assert chosen(DECAY, scheme=scheme, noise="demographic", backend="native").backend == "native"
