"""A full disk or a bad path gives a clear error, and harms nothing that was there."""

import errno
import os
import resource
from contextlib import contextmanager

import pytest

from jaxepi import ModelError
from jaxepi.cli import main
from jaxepi.engine.execution import checkpoint
from tests.fixtures.long_runs import assert_same_bits, plan_of, record_tiles, simulate, straight


@contextmanager
def files_up_to(size):
    """The system refuses longer files. Python ignores SIGXFSZ, so the write fails as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def no_space(*_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.parametrize("room", [0, 0.3, 1.0])
def test_a_full_disk_leaves_the_last_checkpoint(tmp_path, room):
    path = tmp_path / "run.ckpt"
    simulate(checkpoint=path, paths=512)
    before, limit = contents(tmp_path), int(room * path.stat().st_size)
    with pytest.raises(ModelError, match=r"run\.ckpt: it cannot be written \(file too large\)"), files_up_to(limit):
        simulate(checkpoint=path, paths=7 * 512)
    assert contents(tmp_path) == before
    assert_same_bits(simulate(checkpoint=path), straight())


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_disk_that_fills_midway_stops_the_run_at_its_last_save(tmp_path, monkeypatch, step):
    path, expected, plan, last_good = tmp_path / "run.ckpt", straight(), plan_of(), []
    save = checkpoint.Checkpoint.save

    def save_until_full(self):
        save(self)
        last_good.append(contents(tmp_path)["run.ckpt"])
        if len(last_good) == 5:
            patch.setattr(os, step, no_space)

    with monkeypatch.context() as patch, pytest.raises(ModelError, match="no space left on device"):
        patch.setattr(checkpoint, "SHORTEST_WAIT", 0)
        patch.setattr(checkpoint, "WORK_PER_SAVE", 0)
        patch.setattr(checkpoint.Checkpoint, "save", save_until_full)
        simulate(checkpoint=path, workers=1)
    assert len(last_good) == 5
    assert contents(tmp_path) == {"run.ckpt": last_good[-1]}
    tiles = record_tiles(monkeypatch)
    assert_same_bits(simulate(checkpoint=path), expected)
    assert len(tiles) == plan.blocks * plan.batches - 5


@pytest.mark.parametrize("name", ["result.nc", "result.csv"])
def test_a_full_disk_leaves_earlier_output(tmp_path, name):
    straight().save(tmp_path / name)
    before, later = contents(tmp_path), straight(paths=5000)
    with pytest.raises(ModelError, match="cannot be written"), files_up_to(1000):
        later.save(tmp_path / name)
    assert contents(tmp_path) == before


def test_a_full_disk_under_rtol_is_explained(monkeypatch):
    monkeypatch.setattr("jaxepi.engine.execution.scratch.IN_MEMORY", 1)
    straight()
    with pytest.raises(ModelError, match=r"file too large.*TMPDIR"), files_up_to(1000):
        simulate(rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "message"),
    [("missing/run.ckpt", "does not exist"), ("file/run.ckpt", "does not exist"), (".", "folder"), ("x" * 300, "long")],
)
def test_a_bad_path_is_refused_before_any_work(tmp_path, monkeypatch, capsys, name, message):
    (tmp_path / "file").write_text("kept")
    tiles = record_tiles(monkeypatch)
    assert main(["run", "sir", "--checkpoint", str(tmp_path / name)]) == 2
    assert message in capsys.readouterr().err
    assert tiles == []
    assert contents(tmp_path) == {"file": b"kept"}
