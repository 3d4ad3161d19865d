"""The Swiss posterior, by CmdStan with a dense metric and its other defaults. CMDSTAN names its folder."""

import json
import os
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import CORES

CMDSTAN = os.environ.get("CMDSTAN")


def with_cmdstan(table: pd.DataFrame, start: pd.Series, draws: int) -> tuple[np.ndarray, np.ndarray]:
    """The seconds of each of four chains, without compiling, and their draws over (chain, draw, parameter)."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        program = Path(shutil.copy(Path(__file__).with_suffix(".stan"), folder)).with_suffix("")
        subprocess.run(["make", str(program)], cwd=CMDSTAN, check=True, stdout=subprocess.DEVNULL)
        data = {
            "rows": len(table),
            "survey_row": int(table["positive"].notna().argmax()) + 1,
            "day": (pd.to_datetime(table["date"]) - pd.Timestamp("2020-01-29")).dt.days.tolist(),
            "reported": table["report_dt"].tolist(),
        }
        (folder / "data.json").write_text(json.dumps(data))
        (folder / "start.json").write_text(start.to_json())

        def chain(number: int) -> tuple[float, np.ndarray]:
            options = f"sample num_samples={draws} num_warmup={draws} algorithm=hmc metric=dense_e id={number}"
            files = f"init=start.json random seed=1 data file=data.json output file={number}.csv"
            began = time.perf_counter()
            subprocess.run([program, *options.split(), *files.split()], cwd=folder, check=True, capture_output=True)
            return time.perf_counter() - began, pd.read_csv(folder / f"{number}.csv", comment="#")[
                start.index
            ].to_numpy()

        with ThreadPoolExecutor(min(CORES, 4)) as pool:
            seconds, chains = zip(*pool.map(chain, range(1, 5)))
        return np.array(seconds), np.array(chains)
