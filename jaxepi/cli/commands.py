"""The `jaxepi` command and its subcommands."""

import click

from jaxepi.cli.models import models
from jaxepi.cli.run import run


@click.group(
    commands=[models, run],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(package_name="jaxepi")
def commands() -> None:
    """Ensembles of stochastic epidemic models. MODEL is a name from `jaxepi models`, or a TOML or SBML file."""
