"""Options that several commands share, and the reading of their text."""

import re
from collections.abc import Callable, Sequence
from functools import reduce, wraps
from pathlib import Path

import click
import numpy as np
import pandas as pd

from jaxepi import tables
from jaxepi.aliases import Argument
from jaxepi.errors import ModelError, located, quote
from jaxepi.formats import catalog
from jaxepi.model import Model
from jaxepi.model.checks import finite_number, refuse_repeats, whole_number
from jaxepi.model.strata.lists import split_subscript
from jaxepi.model.variation.sweep import MAX_POINTS, design_headings
from jaxepi.results.figures import PICTURE_SUFFIXES
from jaxepi.results.files import require_writable
from jaxepi.results.result import SUFFIXES
from jaxepi.tables.dates import as_date

Command = Callable[..., None]
_NAMED = re.compile(r"((?:\[[^]]*]|[^=])*)(=?)(.*)", re.DOTALL)  # as in beta[age=65+]=0.5


def number(text: str) -> float:
    try:
        return finite_number(float(text))
    except ValueError:
        raise ModelError(f"{quote(text)} is not a finite number. Write it as in 0.25 or 1e6.") from None


def numbers(text: str) -> list[float]:
    """Read "0,1,2" as those numbers, and "0:5:11" as 11 values from 0 to 5."""
    if ":" not in text:
        return [number(part) for part in text.split(",")]
    if text.count(":") != 2:
        raise ModelError(f"{quote(text)} is not a range. Write FIRST:LAST:COUNT, as in 0:5:11.")
    first, last, count = map(number, text.split(":"))
    with located("the COUNT of FIRST:LAST:COUNT"):
        values = np.linspace(first, last, whole_number(count, 2, MAX_POINTS))
    return [float(f"{value:.15g}") for value in values]


def time(text: str) -> float | str:
    """Read a number, or return a date as its text."""
    return text.strip() if as_date(text) else number(text)


def times(text: str) -> list[Argument]:
    return list(map(time, text.split(","))) if any(map(as_date, text.split(","))) else numbers(text)


def lists(text: str) -> list[str]:
    """Read the names of lists of strata, or "none"."""
    return [] if text.strip() in ("", "none") else names(text)


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def parsed(read: Callable[[str], Argument]) -> Callable[..., Argument]:
    """Return an option's callback that reads its text with `read`."""

    def callback(_: click.Context, option: click.Parameter, text: str | None) -> Argument:
        with located(option.opts[0]):
            return None if text is None else read(text)

    return callback


def list_option(
    *flags: str, read: Callable[[str], list[Argument]], **options: Argument
) -> Callable[[Command], Command]:
    """Return an option whose values may be joined by commas or given one by one. Unused, it gives None."""

    def callback(_: click.Context, option: click.Parameter, texts: Sequence[str]) -> list[Argument] | None:
        with located(option.opts[0]):
            return [value for text in texts for value in read(text)] if texts else None

    return click.option(*flags, multiple=True, callback=callback, **options)


def named(read: Callable[[str], Argument]) -> Callable[..., Argument]:
    """Return the callback of a repeated NAME=VALUE option. It gives a dict, or None if the option is not used."""

    def callback(_: click.Context, option: click.Parameter, texts: Sequence[str]) -> dict[str, Argument] | None:
        pairs = []
        for text in texts:
            with located(f"{option.opts[0]} {quote(text)}"):
                name, equals, value = (part.strip() for part in _NAMED.fullmatch(text).groups())  # type: ignore[union-attr]
                if not (name and equals and value) or value.startswith("=") or name[-1] in "<>!":
                    raise ModelError(f"write it as {option.metavar}.")
                pairs.append((name, read(value)))
                refuse_repeats(name for name, _ in pairs)
        return dict(pairs) or None

    return callback


SET_NAMES = "jaxepi.set_names"  # the key under which the context of a command holds the names that --set gave


def with_model(command: Command) -> Command:
    """Add MODEL, --scenario and --set to a command, which then gets `model` with both options applied."""

    @click.argument("model")
    @click.option("--scenario", help="A named set of parameter values.")
    @click.option(
        "--set",
        "values",
        multiple=True,
        metavar="NAME=VALUE",
        callback=named(number),
        help="A parameter's value or a compartment's start.",
    )
    @wraps(command)
    def loading(model: str, scenario: str | None, values: dict[str, float] | None, **options: Argument) -> None:
        loaded, values = catalog.load(model, scenario), values or {}
        starts = {name: values.pop(name) for name in list(values) if split_subscript(name)[0] in loaded.compartments}
        model_to_use = loaded.replace(params=values, initial=starts)
        click.get_current_context().meta[SET_NAMES] = [*values, *starts]
        command(model=model_to_use, **options)

    return loading


def with_sweep(command: Command) -> Command:
    """Add --sweep and --design to a command, which then gets `sweep`. It goes below `with_model`."""

    @click.option(
        "--sweep",
        multiple=True,
        metavar="NAME=A,B,C|NAME=FIRST:LAST:COUNT",
        callback=named(numbers),
        help="An axis of a grid.",
    )
    @click.option("--design", metavar="FILE", help="A table with a parameter point in each row.")
    @reading_options("design")
    @wraps(command)
    def sweeping(model: Model, sweep: Argument, design: str | None, **options: Argument) -> None:
        reading = {name: options.pop(name) for name in ("decimal", "encoding", "sheet")}
        if design is not None:
            if sweep is not None:
                raise ModelError("give --sweep or --design, not both.")
            known = design_headings(design, [*model.parameters, *model.compartments], model.strata)
            sweep = pd.DataFrame(tables.read_design(design, names=known, **reading))
        command(model=model, sweep=sweep, **options)

    return sweeping


def with_ensemble(command: Command) -> Command:
    """Add the options that every simulating command passes on to `simulate`."""
    return _stacked(
        noise_option,
        t_start_option,
        click.option("--t-end", callback=parsed(time), metavar="TIME", help="When to stop."),
        list_option("--by", read=lists, metavar="LISTS", help='The lists of strata to report by; "none" for totals.'),
        click.option("--paths", callback=parsed(number), metavar="N", help="How many paths."),
        seed_option,
        workers_option,
        click.option("--backend", help="auto (the default), native or xla."),
    )(command)


def reading_options(table: str) -> Callable[[Command], Command]:
    """Return a decorator that adds the options for reading a table. `table` is what their help calls it."""
    return _stacked(
        click.option("--decimal", help=f"The {table}'s decimal mark, where it is ambiguous."),
        click.option("--encoding", help=f"The {table}'s text encoding."),
        click.option("--sheet", help=f"The {table}'s sheet, in a workbook."),
    )


def table_options(command: Command) -> Command:
    """Add the options that say how to read a table of data, and give them to the command as `fit` takes them."""

    @click.option("--time", multiple=True, help="The data's column of times. Give two for a year and a week or month.")
    @click.option("--weeks", help="The calendar of numbered weeks: iso or mmwr.")
    @click.option("--day-first/--month-first", default=None, help="How to read a date such as 01/02/2024.")
    @click.option("--select", multiple=True, metavar="HEADING=VALUE", help="Keep the rows with this value. Repeatable.")
    @click.option(
        "--columns",
        multiple=True,
        metavar="NAME=HEADING",
        callback=named(str),
        help="An observation's heading.",
    )
    @click.option("--cumulative", multiple=True, metavar="NAME", help="A column that is a running total.")
    @click.option("--missing", multiple=True, metavar="MARK", help="A further mark of a missing value.")
    @reading_options("data")
    @wraps(command)
    def reading(*, time: Sequence[str], select: Sequence[str], **options: Argument) -> None:
        chosen: dict[str, list[str]] = {}
        for text in select:
            heading, equals, value = text.partition("=")
            if not equals:
                raise ModelError(f"--select {quote(text)}: write it as HEADING=VALUE.")
            chosen.setdefault(heading.strip(), []).append(value.strip())
        command(time=time, select=chosen, **options)

    return reading


def _stacked(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    return lambda command: reduce(lambda inner, option: option(inner), reversed(options), command)


def refuse_overwriting_checkpoint(checkpoint: str | None, *outputs: Path | None) -> None:
    if checkpoint and Path(checkpoint).expanduser().resolve() in [path.resolve() for path in outputs if path]:
        raise ModelError(f"--checkpoint: the output would overwrite {checkpoint}. Name another file, such as run.ckpt.")


def output_option(flag: str, suffixes: Sequence[str], content: str) -> Callable[[Command], Command]:
    """Return an option for a path, which is refused before any work if it could not be written."""

    def callback(_: click.Context, option: click.Parameter, text: str | None) -> Path | None:
        return None if text is None else require_writable(text, suffixes)

    return click.option(flag, callback=callback, metavar=f"FILE{'|'.join(suffixes)}", help=f"Where to write {content}.")


out_option = output_option("--out", SUFFIXES, "the result")
plot_option = output_option("--plot", PICTURE_SUFFIXES, "a picture")
save_every_option = click.option("--save-every", type=float, help="The time between saves.")
save_at_option = list_option("--save-at", read=times, metavar="TIMES", help="The times to save, as in 0,7,30.")
variables_option = list_option(
    "--variables", read=names, metavar="NAMES", help="What to follow over time, as in I,infection."
)
scheme_option = click.option(
    "--scheme", help="patankar (the default), nsfd, euler, rk4, theta_milstein, ssa, binomial, ..."
)
noise_option = click.option("--noise", help="environmental, demographic, both or none.")
t_start_option = click.option(
    "--t-start", callback=parsed(time), metavar="TIME", help="When to start: a number or a date."
)
seed_option = click.option("--seed", type=int, help="The random seed.")
workers_option = click.option("--workers", type=int, help="How many threads; every core by default.")
checkpoint_option = click.option(
    "--checkpoint", metavar="PATH", help="A file that keeps the progress. The same command resumes from it."
)
dt_option = click.option("--dt", type=float, help="The longest step.")
outcome_option = click.option(
    "--outcome",
    "outcomes",
    multiple=True,
    metavar="NAME=EXPRESSION",
    callback=named(str),
    help="Such as 'peak=peak(I)'.",
)
