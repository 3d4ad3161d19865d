"""Shorter waits for the large packages that jaxepi imports."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def uncollected() -> Iterator[None]:
    """Modules make little garbage, and looking for it takes a tenth of their time to load."""
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # there and back, they join the oldest generation without a search
            gc.freeze()
            gc.unfreeze()
        gc.enable()
