"""Running totals that are kept in a file, so that a run resumes where it stopped.

The file is a line that names the format, a line of JSON about the run, each block's tally after a line with
its number, paths and size, and last the SHA-256 of all that.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import IO, Any

from jaxepi import __version__
from jaxepi.engine.backends.base import Layout
from jaxepi.engine.execution.fingerprint import code_is_unchecked, differences, fingerprint
from jaxepi.engine.execution.locking import sole_use
from jaxepi.engine.execution.scratch import ScratchFile
from jaxepi.engine.execution.totals import Tally, Totals
from jaxepi.engine.planning.backend import choose_backend
from jaxepi.engine.planning.plan import Plan
from jaxepi.errors import ModelError, quietly, quote, warn
from jaxepi.results.files import remove_scratch, require_writable, unwritable, whole_file
from jaxepi.tables import PathLike

FORMAT_VERSION = 2  # format 1 lacks the sums behind `var_sem`
_MAGIC = b"jaxepi checkpoint, format "
_DIGEST_BYTES = hashlib.sha256().digest_size
SHORTEST_WAIT, _LONGEST_WAIT = 1.0, 30.0  # seconds between saves, early and late in a run
WORK_PER_SAVE = 50  # a slow save is followed by this many times as much work


@contextmanager
def open_checkpoint(path: PathLike, plan: Plan) -> Iterator[Checkpoint]:
    """Its `plan` is the one to go on with. Progress is saved however the run ends."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise ModelError(f'checkpoint: expected a file\'s path, such as "run.ckpt", but got {quote(path)}.')
    path = require_writable(path).absolute()
    with ExitStack() as stack:
        scratch = stack.enter_context(closing(ScratchFile(str(path.resolve().parent), partial(unwritable, path))))
        try:
            stack.enter_context(sole_use(path))
            remove_scratch(path)
            checkpoint = Checkpoint(path, plan, scratch)
        except OSError as error:
            raise unwritable(path, error) from None
        try:
            yield checkpoint
        finally:
            checkpoint.save()


class Checkpoint(Totals):
    def __init__(self, path: Path, plan: Plan, scratch: ScratchFile) -> None:
        super().__init__(scratch)
        self.path, self.plan, self._fingerprint = path, plan, fingerprint(plan)
        self._earlier_backend = None
        self.begun = path.exists()
        if self.begun:
            with path.open("rb") as file:
                self._resume(file)
        self.plan = choose_backend(self.plan, self._earlier_backend)
        self._unsaved, self._opened = False, time.monotonic()
        self._due = self._opened + SHORTEST_WAIT

    def adopt(self, plan: Plan) -> None:
        """Go on with this plan, whose step may have been chosen since."""
        if plan.settings.dt != self.plan.settings.dt:
            self._fingerprint = fingerprint(plan)
        self.plan = plan

    def put(self, block: int, tally: Tally) -> None:
        self._unsaved = True
        super().put(block, tally)
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        if not (self._unsaved and self.paths()):
            return
        start, digest = time.monotonic(), hashlib.sha256()
        with whole_file(self.path) as scratch, scratch.open("wb") as file:
            for part in self._content():
                digest.update(part)
                file.write(part)
            file.write(digest.digest())
        self._unsaved, now = False, time.monotonic()
        wait = min(SHORTEST_WAIT * (1 + (now - self._opened) / 20), _LONGEST_WAIT)
        self._due = now + max(wait, WORK_PER_SAVE * (now - start))

    def _content(self) -> Iterator[bytes]:
        settings, held = self.plan.settings, self.paths()
        header = {
            "jaxepi": __version__,
            "run": self._fingerprint,
            "paths": settings.paths,
            "keep_paths": settings.keep_paths,
            "held": max(held.values()),
            "layout": asdict(self.plan.layout),
            "backend": self.plan.kernel.backend,
            "blocks": len(held),
        }
        yield _MAGIC + f"{FORMAT_VERSION}\n{json.dumps(header)}\n".encode()
        for block, paths in sorted(held.items()):
            packed = self.packed(block)
            yield f"{block} {paths} {len(packed)}\n".encode()
            yield packed

    def _resume(self, file: IO[bytes]) -> None:
        header = _read_header(self.path, file)
        settings, dt = self.plan.settings, float(header["run"]["dt"])
        if not settings.dt_given and settings.dt != dt:  # it keeps the step that it began with
            with quietly(), suppress(ModelError):
                self.plan = Plan.of(replace(settings, dt=dt), accelerator=self.plan.accelerator)
            self._fingerprint = fingerprint(self.plan)
        self._require_same_run(header)
        if header["jaxepi"] != __version__:
            warn(f"{self.path}: jaxepi {header['jaxepi']} began this run. If a scheme has changed since, start afresh.")
        if code_is_unchecked(header["run"], self._fingerprint):
            warn(
                f"{self.path}: another version of jaxepi or JAX began this run, so it cannot tell whether the code of "
                "your scheme has changed since. If it has, start afresh."
            )
        stored, earlier = Layout(**header["layout"]), self.plan.recut(paths=header["paths"]).layout
        if earlier != self.plan.layout and (stored == earlier or stored.points_last):
            return  # the paths have outgrown their narrow tiles: running them again gives the bits of a straight run
        self.plan, self._earlier_backend = self.plan.recut(layout=stored), header.get("backend")
        for _ in range(header["blocks"]):
            block, paths, size = map(int, file.readline().split())
            self.stow(block, paths, file.read(size))

    def _require_same_run(self, header: dict[str, Any]) -> None:
        settings, held = self.plan.settings, header["held"]
        if found := differences(header["run"], self._fingerprint):
            problem = f"it is of another run: {found}. Match its settings"
        elif held > settings.paths:
            problem = f"it holds {held:,} paths, which cannot be cut down to {settings.paths:,}. Raise paths"
        elif min(header["keep_paths"], held) != min(settings.keep_paths, held):
            problem = f"keep_paths is {header['keep_paths']} there and {settings.keep_paths} here. Match its settings"
        else:
            return
        raise ModelError(f"{self.path}: {problem}, or name another checkpoint. This one is unchanged.")


def _read_header(path: Path, file: IO[bytes]) -> dict[str, Any]:
    """Check the whole file, and leave it at its first block."""
    first = file.readline(len(_MAGIC) + 10)
    if not (found := re.fullmatch(re.escape(_MAGIC) + rb"(\d+)\n", first)):
        raise ModelError(f"{path}: this is not a jaxepi checkpoint, or it is damaged. Name another file, or delete it.")
    if (version := int(found[1])) > FORMAT_VERSION:
        raise ModelError(
            f"{path}: its format is {version} and this jaxepi reads up to {FORMAT_VERSION}. Upgrade jaxepi."
        )
    digest, end = hashlib.sha256(first), os.fstat(file.fileno()).st_size - _DIGEST_BYTES
    while chunk := file.read(min(max(end - file.tell(), 0), 1 << 20)):
        digest.update(chunk)
    if file.read() != digest.digest():
        raise ModelError(
            f"{path}: this checkpoint is damaged or cut short. Restore a copy, or delete it to start afresh."
        )
    file.seek(len(first))
    return json.loads(file.readline())
