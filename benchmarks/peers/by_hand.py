"""The plain workload in vectorised C with our own generator: ../shared/prototypes/limit.c, where that is at hand."""

import ctypes
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.harness import CORES

SOURCE = Path(__file__).parents[3] / "shared" / "prototypes" / "limit.c"
_FLAGS = ("-O3", "-march=native", "-ffast-math", "-c", "-fPIC")
_BLOCK = 1024


def compiled() -> Callable[[int], float] | None:
    """A function from the number of paths to the last mean of I."""
    if not (SOURCE.exists() and shutil.which("cc")):
        return None
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["cc", *_FLAGS, SOURCE, "-o", "limit.o"], check=True, cwd=folder)
        # Linked with -ffast-math, it would make this whole process flush subnormal numbers.
        subprocess.run(["cc", "-shared", "limit.o", "-lm", "-o", "limit.so"], check=True, cwd=folder)
        total = ctypes.CDLL(str(Path(folder, "limit.so"))).run
    total.restype = ctypes.c_double

    def mean(paths: int) -> float:
        with ThreadPoolExecutor(CORES) as pool:
            return sum(pool.map(lambda first: total(first, _BLOCK), range(0, paths, _BLOCK))) / paths

    return mean
