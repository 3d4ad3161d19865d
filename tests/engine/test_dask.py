"""Tiles on a cluster of worker processes on loopback."""

import os
import signal
import socket
import sys
import threading

import dask
import distributed
import numpy as np
import pandas as pd
import pytest

import jaxepi
from jaxepi import ModelError
from jaxepi.cli import main
from jaxepi.engine.backends.native import function
from jaxepi.engine.execution import cluster
from jaxepi.schemes import Scheme
from tests.fixtures.fits import ARRIVALS, CASES
from tests.fixtures.long_runs import (
    MODEL,
    assert_same_bits,
    before_each_merge,
    forkserver,
    plan_of,
    record_tiles,
    simulate,
    straight,
)
from tests.support import changed, examples

WORKERS, LONG = 2, 15_000
NO_PROFILER = {"distributed.worker.profile.enabled": False}
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}


@pytest.fixture(scope="module")
def client():
    forkserver()
    with (
        dask.config.set({"distributed.worker.multiprocessing-method": "forkserver", **NO_PROFILER}),
        distributed.LocalCluster(n_workers=WORKERS, threads_per_worker=2, memory_limit=0, **LOOPBACK) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def tasks(client, monkeypatch):
    """The arguments of each task of tiles that the client submits."""
    seen, submit = [], client.submit

    def recording(function, *arguments, **options):
        seen.extend([arguments] * bool(arguments))
        return submit(function, *arguments, **options)

    monkeypatch.setattr(client, "submit", recording)
    return seen


def test_a_cluster_does_all_the_work_and_changes_no_bit(client, monkeypatch):
    expected, here = straight(), record_tiles(monkeypatch)
    assert_same_bits(simulate(executor=client), expected)
    assert here == []
    assert not client.list_datasets()


def test_the_manuals_example(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    [(_, code)] = examples("docs/large-runs.md", "run by tests/engine/test_dask.py")
    code = code.replace("tcp://head-node:8786", client.scheduler.address).replace("100_000_000", "5000")
    names = {"jaxepi": jaxepi, "model": jaxepi.load("sir"), "study": {"t_end": 1, "scheme": "euler"}}
    exec(code, names)
    assert_same_bits(names["result"], jaxepi.simulate(names["model"], paths=5000, **names["study"]))


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_each_worker_compiles_a_users_scheme_once(client, backend):
    class Damped(Scheme):
        damping: object

        def step(self, system, t, x, dt, dw):
            return x + dt * system.drift(t, x) + self.damping(dt) * system.diffusion(t, x, dw)

    def count_compilations(dask_worker):
        import jax

        from jaxepi.engine.backends.native import machine, translated

        def hear(event, seconds, fun_name="", **_):
            dask_worker.compiled += event.endswith("backend_compile_duration") and "advance" in fun_name

        def counted(*arguments):
            dask_worker.compiled += 1
            return machine.Function(*arguments)

        dask_worker.compiled, translated.Function = 0, counted
        jax.monitoring.clear_event_listeners()
        jax.monitoring.register_event_duration_secs_listener(hear)

    client.run(count_compilations)
    scheme = Damped(lambda dt: 1.0)  # which makes it Euler's
    for seed in range(2):
        result = simulate(executor=client, scheme=scheme, seed=seed, backend=backend)
    assert list(client.run(lambda dask_worker: dask_worker.compiled).values()) == [1] * WORKERS
    np.testing.assert_allclose(result.mean, straight(seed=1).mean, rtol=1e-12)


def test_tiles_in_flight_are_bounded_and_bundled(client, tasks, monkeypatch):
    expected, ahead = straight(paths=LONG), []
    monkeypatch.setattr(cluster, "MOST_TILES_PER_TASK", 3)
    monkeypatch.setattr(cluster, "_BUNDLE_SECONDS", 1e6)
    before_each_merge(monkeypatch, lambda merged: ahead.append(sum(len(task[-1]) for task in tasks) - merged))
    assert_same_bits(simulate(executor=client, paths=LONG), expected)
    assert max(ahead) <= 3 * cluster.TASKS_PER_THREAD * 2 * WORKERS < len(ahead) / 3
    assert len(tasks) < 0.6 * len(ahead)


def test_a_task_does_not_carry_the_sweep(client, tasks):
    simulate(executor=client)
    assert 0 < max(len(distributed.protocol.pickle.dumps(task)) for task in tasks) < 1000


def test_rtol_stops_at_the_same_path(client):
    precise = {"rtol": 0.003, "paths": 100_000}
    assert_same_bits(simulate(executor=client, **precise), straight(**precise))
    assert not client.list_datasets()


def test_draws_scenarios_sobol_points_and_a_checked_step(client):
    run = {"antithetic": False, "sampling": "sobol", "dt": None, "sweep": {}, "paths": 9000, "baseline": "a"}
    run |= {"draws": {"sigma": "uniform(0, 0.5)"}, "scenarios": {"a": {}, "b": {"k": 5}}}
    assert_same_bits(simulate(executor=client, **run), simulate(**run))


@pytest.mark.filterwarnings("ignore:.*(have not mixed|only one start)")
def test_filters_starts_and_chains_give_the_same_bits_on_a_cluster(client):
    model = changed(MODEL, observations={"y": "normal(X, 0.1)"}, run={"scheme": "euler", "dt": 0.25})
    data = pd.DataFrame({"t": [0.5, 1], "y": [0.6, 0.4]})
    assert jaxepi.loglik(model, data, executor=client).equals(jaxepi.loglik(model, data))
    run = {"priors": {"k": (0, 3)}, "method": "posterior", "particles": 60, "iterations": 5, "draws": 40, "warmup": 10}
    assert jaxepi.fit(model, data, executor=client, **run).draws.equals(jaxepi.fit(model, data, **run).draws)


def test_a_checkpoint_moves_to_a_cluster_and_back(client, tmp_path):
    path = tmp_path / "run.ckpt"
    simulate(checkpoint=path, paths=1000)
    simulate(checkpoint=path, executor=client)
    assert_same_bits(simulate(checkpoint=path, paths=5000), straight(paths=5000))


def test_the_workers_hardware_decides_the_tiles(client, monkeypatch):
    planned = []

    def note_plan(self, plan, *_):
        planned.append(plan)
        raise KeyboardInterrupt

    assert cluster.Cluster(client).has_accelerator() is False
    monkeypatch.setattr(cluster.Cluster, "has_accelerator", lambda self: True)
    monkeypatch.setattr(cluster.Cluster, "run", note_plan)
    with pytest.raises(KeyboardInterrupt):
        simulate(executor=client)
    assert planned[0].accelerator and planned[0].layout.paths > plan_of().layout.paths


def test_workers_with_another_release_are_refused(client, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "99.0")
    with pytest.raises(ModelError, match=f"a worker has jaxepi {jaxepi.__version__}, not 99.0"):
        simulate(executor=client)


def test_a_scheme_that_cannot_travel_is_refused(client):
    lock = threading.Lock()
    with pytest.raises(ModelError, match="cannot be sent to the workers"):
        simulate(executor=client, scheme=jaxepi.schemes.ThetaMilstein(denominator=lambda dt: lock and dt))


def test_a_client_that_closes_midway_leaves_a_checkpoint(client, tmp_path, monkeypatch):
    path, expected = tmp_path / "run.ckpt", straight(paths=LONG)
    with distributed.Client(client.scheduler.address, set_as_default=False) as doomed, monkeypatch.context() as patch:
        before_each_merge(patch, lambda merged: merged == 20 and doomed.close())
        with pytest.raises(ModelError, match="scheduler was lost"):
            simulate(executor=doomed, checkpoint=path, paths=LONG)
        with pytest.raises(ModelError, match="closed"):
            simulate(executor=doomed)
    assert path.exists()
    assert_same_bits(simulate(checkpoint=path, paths=LONG), expected)


def test_the_command_line_runs_on_a_scheduler(client, tmp_path, monkeypatch):
    command = ["run", "sir", "--scheme", "euler", "--t-end", "1", "--dt", "0.5", "--outcome", "last=final(I)"]
    assert main([*command, "--out", str(tmp_path / "here.nc")]) == 0
    here = record_tiles(monkeypatch)
    assert main([*command, "--out", str(tmp_path / "there.nc"), "--scheduler", client.scheduler.address]) == 0
    assert here == []
    assert_same_bits(jaxepi.open_result(tmp_path / "there.nc"), jaxepi.open_result(tmp_path / "here.nc"))


STUDIES = {
    "sobol": lambda model, **run: jaxepi.sobol(model, {"k": (1, 2)}, ["final(X)"], 16, scheme="euler", **run).S1,
    "fuzzy": lambda model, **run: (
        jaxepi.fuzzy(model, {"k": jaxepi.Triangular(1, 2, 3)}, 2, scheme="euler", **run).upper
    ),
    "compare": lambda model, **run: jaxepi.compare(model, ["euler"], [0.25], timed=False, **run),
}


@pytest.mark.parametrize("name", STUDIES)
def test_studies_run_on_the_cluster(client, monkeypatch, name):
    model = jaxepi.Model(compartments={"X": 1}, parameters={"k": 1}, flows={"decay": "X ->: k * X"}, run={"t_end": 1})
    expected, here = STUDIES[name](model), record_tiles(monkeypatch)
    assert STUDIES[name](model, executor=client).equals(expected)
    assert here == []


def test_losing_each_worker_in_turn_changes_no_bit(client, monkeypatch):
    """Their nannies start others, which must find the plan although no first worker is left to give it."""
    expected, victims = straight(paths=LONG), list(client.run(os.getpid).values())
    assert set(victims) == {nanny.pid for nanny in client.cluster.workers.values()}
    moments = dict(zip((10, 60), victims))
    monkeypatch.setattr(cluster, "MOST_TILES_PER_TASK", 2)
    before_each_merge(monkeypatch, lambda merged: merged in moments and os.kill(moments[merged], signal.SIGKILL))
    assert_same_bits(simulate(executor=client, paths=LONG), expected)
    client.wait_for_workers(WORKERS, timeout=300)
    assert not set(client.run(os.getpid).values()) & set(victims)


def test_a_scheduler_that_does_not_answer_is_a_users_mistake(monkeypatch, capsys):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as reserved:  # bound and not listening, so the port is ours and closed
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        assert main(["run", "sir", "--scheduler", address]) == 2
    assert f"--scheduler: no Dask scheduler answers at {address}" in capsys.readouterr().err


@pytest.mark.parametrize("address", ["", "tcp://127.0.0.1:port", "pigeon://127.0.0.1:0"])
def test_a_malformed_address_is_refused_without_connecting(address, monkeypatch, capsys):
    monkeypatch.setattr(distributed, "Client", lambda *_, **__: pytest.fail("it tried to connect"))
    assert main(["run", "sir", "--scheduler", address]) == 2
    assert "Write it as in tcp://" in capsys.readouterr().err


def test_an_executor_is_a_client():
    with pytest.raises(ModelError, match=r"executor: expected a dask\.distributed\.Client"):
        simulate(executor=4)


def test_without_dask_the_message_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, "jaxepi.engine.execution.cluster")
    with pytest.raises(ModelError, match=r"dask\[distributed\]"):
        simulate(executor=object())


def test_workers_on_one_node_share_out_its_devices():
    node, elsewhere = [f"tcp://10.0.0.1:{port}" for port in (7001, 7002, 7003)], ["tcp://10.0.0.2:7001"]
    assert [cluster.share_of_devices([0, 1, 2, 3], own, node[:2] + elsewhere) for own in node[:2]] == [[0, 2], [1, 3]]
    assert [cluster.share_of_devices([0, 1], own, node) for own in node] == [[0], [1], [0]]
    assert cluster.share_of_devices([0, 1], elsewhere[0], node + elsewhere) == [0, 1]


def test_a_plan_for_an_accelerator_runs_on_the_workers_own_devices(client, monkeypatch):
    expected = straight()
    monkeypatch.setattr(cluster.Cluster, "has_accelerator", lambda self: True)
    result = simulate(executor=client)
    assert result.settings["backend"] == "xla"
    np.testing.assert_allclose(result.mean, expected.mean, rtol=1e-7)  # the normals are single-precision


def test_workers_with_another_jax_are_refused(client, monkeypatch):
    monkeypatch.setattr(cluster.jax, "__version__", "99.0")
    with pytest.raises(ModelError, match=r"a worker has JAX .*, not 99\.0"):
        simulate(executor=client)


@pytest.mark.parametrize("at_first", [True, False])
def test_a_cluster_with_no_workers_says_that_it_is_waiting(at_first, monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE_SECONDS", 0.05)
    if not at_first:
        monkeypatch.setattr(cluster.Cluster, "has_accelerator", lambda self: False)
    with (
        distributed.LocalCluster(n_workers=0, **LOOPBACK) as empty,
        distributed.Client(empty, set_as_default=False) as client,
        pytest.raises(jaxepi.JaxepiWarning, match="no workers, so the run is waiting"),
    ):
        simulate(executor=client)


def compiled_so_far():
    return function._compiled.cache_info().misses


class Own(Scheme):
    def step(self, system, t, x, dt, dw):
        return x + dt * system.drift(t, x)


@pytest.mark.filterwarnings("ignore:.*have not mixed")
@pytest.mark.parametrize("method", ["mle", "posterior"])
def test_a_fit_without_noise_has_the_same_bits_and_each_worker_compiles_once(client, method):
    run = {"method": method, "draws": 100, "warmup": 100, "scheme": Own()}
    before = client.run(compiled_so_far)
    assert jaxepi.fit(ARRIVALS, CASES, executor=client, **run).draws.equals(jaxepi.fit(ARRIVALS, CASES, **run).draws)
    compiled = [count - before[worker] for worker, count in client.run(compiled_so_far).items()]
    assert 0 < max(compiled) <= 4  # the gradient, and the loops of BFGS, of NUTS and of a single gradient


def test_a_fit_refuses_a_worker_of_another_version(client, monkeypatch):
    published = set(client.list_datasets())  # a client that was closed midway could not remove its own
    monkeypatch.setattr(cluster, "_versions", lambda: {"jaxepi": "0.0.1", "JAX": "0"})
    with pytest.raises(ModelError, match=r"a worker has jaxepi .*, not 0\.0\.1"):
        jaxepi.fit(ARRIVALS, CASES, executor=client)
    assert set(client.list_datasets()) == published
