"""The option that sends a command's paths to a Dask cluster."""

from functools import wraps
from typing import Any

import click

from jaxepi.cli.options import Command
from jaxepi.errors import located


def with_scheduler(command: Command) -> Command:
    """Adds --scheduler. The command gets `executor`: a client of that scheduler, or None."""

    @click.option("--scheduler", metavar="ADDRESS", help="Run on a Dask cluster, such as tcp://head-node:8786.")
    @wraps(command)
    def connecting(scheduler: str | None, **options: Any) -> None:
        if scheduler is None:
            command(executor=None, **options)
            return
        with located("--scheduler"):
            from jaxepi.engine.execution.cluster import connect  # Dask is an extra

            client = connect(scheduler)
        with client:
            command(executor=client, **options)

    return connecting
