"""A fit shows its progress, stops at Ctrl-C and resumes, and no bit depends on how its work is cut up."""

import os
import signal
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest

import jaxepi
from jaxepi import ModelError
from jaxepi.engine import ensemble
from jaxepi.inference import driver, streams
from jaxepi.inference.optimisers.if2 import If2
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.posterior.problem import InferenceProblem
from jaxepi.inference.samplers.nuts import Nuts, NutsWarmup
from jaxepi.inference.samplers.particle_mcmc import ParticleMcmc
from tests.fixtures.fits import ARRIVALS, CASES, THINNED

pytestmark = pytest.mark.filterwarnings("ignore:.*have not mixed")
SHORT = {"method": "posterior", "particles": 50, "iterations": 12, "draws": 80, "warmup": 120}


@pytest.mark.parametrize(
    ("model", "method", "stop"),
    [(ARRIVALS, NutsWarmup, 55), (ARRIVALS, Nuts, 31), (THINNED, If2, 7), (THINNED, ParticleMcmc, 73)],
)
def test_an_interrupted_fit_resumes_with_the_same_bits(model, method, stop, tmp_path, monkeypatch):
    straight, step, begun = jaxepi.fit(model, CASES, **SHORT), method.step, []

    def interrupted(self, units, state, rounds):
        begun.append(rounds.start)
        if begun == list(range(stop + 1)):
            raise KeyboardInterrupt
        return step(self, units, state, rounds)

    monkeypatch.setattr(method, "step", interrupted)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(driver, "_SECONDS_AT_A_TIME", 0)
        jaxepi.fit(model, CASES, checkpoint=tmp_path / "a", **SHORT)
    assert jaxepi.fit(model, CASES, checkpoint=tmp_path / "a", workers=1, **SHORT).draws.equals(straight.draws)
    assert begun[stop : stop + 2] == [stop, stop]
    for data, more in ((CASES[1:], {}), (CASES, {"target_accept": 0.5})):
        with pytest.raises(ModelError, match="another model, other data or other settings"):
            jaxepi.fit(model, data, checkpoint=tmp_path / "a", **SHORT, **more)


@pytest.mark.parametrize("noisy", [False, True])
def test_ctrl_c_ends_compiled_loops_that_would_take_hours(noisy, request, monkeypatch):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    owner, name = (ensemble.Ensemble, "through_data") if noisy else (NutsWarmup, "step")
    original = getattr(owner, name)

    def for_hours(self, *arguments):
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        if noisy:
            return original(self)
        slow = NutsWarmup(self.posterior.with_run(dt=1e-8), self.draws, self.target_accept)
        return original(slow, *arguments[:2], range(200))

    run = {"scheme": "ssa", "priors": {"rate": (1e10, 2e10)}} if noisy else {"method": "posterior"}
    if not noisy:
        jaxepi.fit(ARRIVALS, CASES, **run)  # so that the signal finds it compiled
    monkeypatch.setattr(owner, name, for_hours)
    with pytest.raises(KeyboardInterrupt):
        jaxepi.fit(THINNED if noisy else ARRIVALS, CASES, **run)
    for _ in range(100):
        busy = time.process_time()
        time.sleep(0.1)
        if time.process_time() - busy < 0.02:
            return
    pytest.fail("a thread is still at work")


def test_the_bar_appears_before_any_compiling_and_counts_the_warm_up(capsys):
    jaxepi.fit(ARRIVALS, CASES, progress=True, **SHORT)
    shown = capsys.readouterr().err
    assert shown.startswith("\rpreparing") and "NUTS warm-up" in shown and "/120" in shown


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_a_filter_does_not_return_to_python_at_each_row(backend):
    def python_calls(rows):
        data = pd.DataFrame({"t": np.arange(1, rows + 1), "cases": 2})
        problem = InferenceProblem.from_arguments(THINNED, data, 0, {"backend": backend, "workers": 1})
        posterior = Posterior.from_problem(problem, 20)
        optimiser, calls = If2(posterior, 1), []
        for profile in (None, lambda *_: calls.append(1)):
            sys.setprofile(profile)
            posterior.filter(np.zeros((1, 1)), streams.LIKELIHOOD)
            optimiser.step(range(1), optimiser.init(np.zeros((1, 1)), np.zeros((1, 1), bool)), range(1))
            sys.setprofile(None)
        return len(calls)

    assert python_calls(220) - python_calls(20) < 200
