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


def with_cmdstan(table: pd.DataFrame, starts: pd.DataFrame, draws: int) -> tuple[float, np.ndarray]:
    """The seconds that four chains take on all cores, without compiling, and their draws over (chain, draw, name).

    Each starts at one row of `starts`, as from its own random starts a chain may stay in a minor mode.
    """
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

        def chain(number: int) -> np.ndarray:
            (folder / f"{number}.json").write_text(starts.iloc[number - 1].to_json())
            options = f"sample num_samples={draws} num_warmup={draws} algorithm=hmc metric=dense_e id={number}"
            files = f"init={number}.json random seed=1 data file=data.json output file={number}.csv"
            subprocess.run([program, *options.split(), *files.split()], cwd=folder, check=True, capture_output=True)
            return pd.read_csv(folder / f"{number}.csv", comment="#")[starts.columns].to_numpy()

        start = time.perf_counter()
        with ThreadPoolExecutor(CORES) as pool:
            chains = np.array(list(pool.map(chain, range(1, 5))))
        return time.perf_counter() - start, chains
