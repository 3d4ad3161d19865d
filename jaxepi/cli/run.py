"""jaxepi run"""

from pathlib import Path
from typing import Any

import click

from jaxepi.cli.cluster import with_scheduler
from jaxepi.cli.options import (
    dt_option,
    numbers,
    outcome_option,
    parsed,
    scheme_option,
    with_ensemble,
    with_model,
    with_sweep,
)
from jaxepi.engine import simulate
from jaxepi.errors import ModelError
from jaxepi.model import Model
from jaxepi.results.figures import PICTURE_SUFFIXES
from jaxepi.results.files import require_writable
from jaxepi.results.result import SUFFIXES


@click.command()
@with_model
@scheme_option
@dt_option
@with_ensemble
@with_sweep
@outcome_option
@click.option("--save-every", type=float, help="The time between saves.")
@click.option("--save-at", callback=parsed(numbers), metavar="TIMES", help="The times to save, as in 0,7,30.")
@click.option(
    "--variables",
    callback=parsed(lambda text: [name.strip() for name in text.split(",")]),
    metavar="NAMES",
    help="What to save, as in I,infection.",
)
@click.option("--quantiles", callback=parsed(numbers), metavar="LEVELS", help="Such as 0.05,0.95.")
@click.option("--covariance", is_flag=True, default=None, help="Find covariances too, for a .nc file.")
@click.option("--keep-paths", type=int, help="How many whole paths to keep, for a plot or a .nc file.")
@click.option("--antithetic", is_flag=True, default=None, help="Run the paths in mirrored pairs.")
@click.option("--rtol", type=float, help="Stop at this relative standard error of the outcomes; --paths is the cap.")
@click.option("--dtype", help="float64 or float32.")
@click.option("--checkpoint", metavar="PATH", help="A file that keeps the progress. The same command resumes from it.")
@with_scheduler
@click.option("--out", metavar="FILE.csv|.nc", help="Where to write the result.")
@click.option("--plot", metavar="FILE.png", help="Where to write a picture; also .pdf or .svg.")
def run(model: Model, out: str | None, plot: str | None, checkpoint: str | None, **arguments: Any) -> None:
    """Run an ensemble and print its statistics at the last save."""
    wanted = ((out, SUFFIXES), (plot, PICTURE_SUFFIXES))
    outputs = [require_writable(path, suffixes) for path, suffixes in wanted if path is not None]
    outputs += [path.with_suffix(".outcomes" + path.suffix) for path in outputs]
    if checkpoint and Path(checkpoint).expanduser().resolve() in [path.resolve() for path in outputs]:
        raise ModelError(f"--checkpoint: the output would overwrite {checkpoint}. Name another file, such as run.ckpt.")
    result = simulate(model, checkpoint=checkpoint, **arguments)
    if out is not None:
        result.save(out)
    click.echo(result)
    if plot is not None:
        result.plot(plot)
