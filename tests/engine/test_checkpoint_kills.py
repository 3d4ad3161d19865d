"""A run that is killed with SIGKILL at random moments, most of them in the middle of a save."""

import itertools
import os
import random
import signal
import time

import jax
import pytest

from jaxepi import ModelError
from jaxepi.engine.execution import checkpoint
from tests.fixtures.long_runs import assert_same_bits, forkserver, plan_of, record_tiles, simulate, straight

PATHS, KILLS = 15_000, 4


def run_saving_every_tile(path, cache, saves, leave):
    """A few saves after the first `leave` it waits, so it cannot finish unkilled."""

    def slow_fsync(descriptor):
        time.sleep(0.005)
        fsync(descriptor)

    def announced_save(self):
        save(self)
        saves.send(None)
        if next(made) > leave + 3:
            time.sleep(600)

    made = itertools.count(1)
    fsync, os.fsync = os.fsync, slow_fsync
    save, checkpoint.Checkpoint.save = checkpoint.Checkpoint.save, announced_save
    checkpoint.SHORTEST_WAIT = checkpoint.WORK_PER_SAVE = 0
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    simulate(checkpoint=path, paths=PATHS)


def test_a_run_killed_again_and_again_ends_with_the_same_bits(tmp_path, tmp_path_factory, monkeypatch):
    context, path, dice, saved = forkserver(), tmp_path / "run.ckpt", random.Random(0), 0
    cache = os.environ.get("JAX_COMPILATION_CACHE_DIR") or str(tmp_path_factory.mktemp("cache"))
    for kill in range(KILLS):
        saves, sender = context.Pipe(duplex=False)
        leave = dice.randint(8, 18)
        victim = context.Process(target=run_saving_every_tile, args=(path, cache, sender, leave))
        victim.start()
        sender.close()
        try:
            for _ in range(leave):
                assert saves.poll(300)
                saves.recv()
                saved += 1
            if kill == 0:
                with pytest.raises(ModelError, match="another run is using it"):
                    simulate(checkpoint=path, paths=PATHS)
            time.sleep(dice.uniform(0, 0.03))
        finally:
            victim.kill()
            victim.join()
        assert victim.exitcode == -signal.SIGKILL

    expected, plan, tiles = straight(paths=PATHS), plan_of(paths=PATHS), record_tiles(monkeypatch)
    assert_same_bits(simulate(checkpoint=path, paths=PATHS), expected)
    assert 0 < len(tiles) <= plan.blocks * plan.batches - saved
    assert list(tmp_path.iterdir()) == [path]  # no lock and no scratch file
