"""The `jaxepi fit` command."""

from pathlib import Path

import click

from jaxepi.aliases import Argument
from jaxepi.cli.cluster import with_scheduler
from jaxepi.cli.options import (
    SET_NAMES,
    checkpoint_option,
    dt_option,
    named,
    noise_option,
    output_option,
    parsed,
    plot_option,
    refuse_overwriting_checkpoint,
    scheme_option,
    seed_option,
    t_start_option,
    table_options,
    time,
    with_model,
    workers_option,
)
from jaxepi.inference.fit import fit as fit_model
from jaxepi.inference.prior_checks import priors_not_held
from jaxepi.model import Model
from jaxepi.model.times import read_time


@click.command()
@with_model
@click.argument("data")
@click.option("--method", default="mle", help="mle (the default) or posterior.")
@click.option(
    "--prior",
    multiple=True,
    metavar="NAME=DISTRIBUTION",
    callback=named(str),
    help="Such as 'beta=lognormal(0, 1)'. It adds to the model's.",
)
@click.option("--particles", type=int, help="How many particles each filter has, for a model with noise.")
@click.option("--starts", type=int, help="How many searches for the maximum, each from its own start.")
@click.option("--iterations", type=int, help="How many rounds of iterated filtering, for a model with noise.")
@click.option("--chains", type=int, help="How many chains sample the posterior.")
@click.option("--draws", type=int, help="How many draws each chain keeps.")
@click.option("--warmup", type=int, help="How many draws tune each chain first.")
@click.option("--target-accept", type=float, help="The share of its proposals that a chain is tuned to accept.")
@click.option("--floor", type=float, default=0.0, help="What to add to each row's likelihood.")
@scheme_option
@dt_option
@noise_option
@t_start_option
@seed_option
@workers_option
@table_options
@click.option("--forecast", callback=parsed(time), metavar="TIME", help="Forecast until then.")
@checkpoint_option
@with_scheduler
@output_option("--out", [".nc"], "the fit, with any forecast beside it as a .forecast.csv file")
@plot_option
def fit(
    model: Model,
    data: str,
    prior: Argument,
    forecast: Argument,
    out: Path | None,
    plot: Path | None,
    **arguments: Argument,
) -> None:
    """Fit a model's [observations] to the table DATA, and print the estimates."""
    refuse_overwriting_checkpoint(arguments["checkpoint"], out, plot)
    t_end = None if forecast is None else read_time(forecast, model.calendar)
    held = click.get_current_context().meta[SET_NAMES]
    found = fit_model(model, data, priors={**priors_not_held(model, held), **(prior or {})}, **arguments)
    if out:
        found.save(out)
    click.echo(found)
    if t_end is not None:
        ahead = found.forecast(t_end)
        if out:
            ahead.save(out.with_suffix(".forecast.csv"))
        table = ahead.to_dataframe().drop(columns=["var", "sem", "std", "min", "max"])
        shown = (table["time"] > found.data.times[-1]) & ~table["variable"].isin(list(model.compartments))
        click.echo("\n" + table[shown].to_string(index=False, max_rows=30, float_format="{:.4g}".format))
    if plot:
        found.plot(plot, t_end=t_end)
