"""The `jaxepi run` command."""

from pathlib import Path

import click

from jaxepi.aliases import Argument
from jaxepi.cli.cluster import with_scheduler
from jaxepi.cli.options import (
    checkpoint_option,
    dt_option,
    list_option,
    named,
    names,
    numbers,
    out_option,
    outcome_option,
    plot_option,
    refuse_overwriting_checkpoint,
    save_at_option,
    save_every_option,
    scheme_option,
    variables_option,
    with_ensemble,
    with_model,
    with_sweep,
)
from jaxepi.engine import simulate
from jaxepi.errors import ModelError
from jaxepi.model import Model
from jaxepi.results.files import outcomes_path


@click.command()
@with_model
@scheme_option
@dt_option
@with_ensemble
@with_sweep
@outcome_option
@save_every_option
@click.option("--observe-every", type=float, help="The time between draws of observations, which are summed to saves.")
@save_at_option
@variables_option
@list_option("--quantiles", read=numbers, metavar="LEVELS", help="Such as 0.05,0.95.")
@click.option("--covariance", is_flag=True, default=None, help="Find covariances too, for a .nc file.")
@click.option("--keep-paths", type=int, help="How many whole paths to keep, for a plot or a .nc file.")
@click.option("--antithetic", is_flag=True, default=None, help="Run the paths in mirrored pairs.")
@click.option("--rtol", type=float, help="Stop at this relative standard error of the outcomes; --paths is the cap.")
@click.option("--sampling", help="random (the default), or sobol for a smaller standard error.")
@click.option("--accuracy", type=float, help="Pick the step, the sampling and the paths for this relative error.")
@click.option("--extrapolate/--no-extrapolate", default=None, help="Whether --accuracy may extrapolate the means.")
@click.option("--check-step/--no-check-step", default=None, help="Estimate the step's bias; by default, without --dt.")
@click.option(
    "--draw", multiple=True, metavar="NAME=DISTRIBUTION", callback=named(str), help="Such as 'beta=uniform(2, 5)'."
)
@click.option("--draws", metavar="FILE", help="A table of parameter values, whose rows the paths take in turn.")
@list_option("--scenarios", read=names, metavar="NAMES", help="Several of the model's scenarios, on the same paths.")
@click.option("--baseline", help="The scenario to take from the others, path by path.")
@click.option("--log", is_flag=True, help="Give the picture a logarithmic scale.")
@click.option("--dtype", help="float64 or float32.")
@checkpoint_option
@with_scheduler
@out_option
@plot_option
def run(
    model: Model,
    out: Path | None,
    plot: Path | None,
    checkpoint: str | None,
    log: bool,
    draw: Argument,
    **arguments: Argument,
) -> None:
    """Run an ensemble and print its statistics at the last save."""
    refuse_overwriting_checkpoint(checkpoint, out, out and outcomes_path(out), plot)
    if draw and arguments["draws"]:
        raise ModelError("give --draw or --draws, not both.")
    result = simulate(model, checkpoint=checkpoint, **arguments | {"draws": draw or arguments["draws"]})
    if out is not None:
        result.save(out)
    click.echo(result)
    if plot is not None:
        result.plot(plot, log=log)
