"""A run's checkpoint: its running totals, kept in a file so that the run resumes where it stopped.

The file holds, in order:

1. a line that names the format,
2. a line of JSON, the header, that says which run this is,
3. for each block of sweep points, a line with its number, its paths and its size in bytes, and then its tally,
4. the SHA-256 digest of all that.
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
from typing import IO

from jaxepi import __version__
from jaxepi.aliases import PlainData
from jaxepi.engine.backends.base import Layout
from jaxepi.engine.execution.fingerprint import Fingerprint
from jaxepi.engine.execution.locking import exclusive_lock
from jaxepi.engine.execution.scratch import ScratchFile
from jaxepi.engine.execution.totals import Tally, Totals
from jaxepi.engine.planning.backend import choose_backend
from jaxepi.engine.planning.plan import Plan
from jaxepi.errors import ModelError, quietly, quote, warn
from jaxepi.results.files import atomic_write, remove_partial_files, require_writable, write_error

FORMAT_VERSION = 2  # format 1 lacks the sums behind `var_sem`
_MAGIC = b"jaxepi checkpoint, format "
_DIGEST_BYTES = hashlib.sha256().digest_size
# The seconds between saves grow from the shortest wait to the longest, by one for every 20 that the run has lasted.
SHORTEST_WAIT, _LONGEST_WAIT = 1.0, 30.0
WORK_PER_SAVE = 50  # a slow save is followed by this many times as much work


@contextmanager
def claim_checkpoint(checkpoint: object) -> Iterator[Path]:
    """Check a user's path for a checkpoint, keep other runs away from the file, and yield its absolute path."""
    if not isinstance(checkpoint, str | os.PathLike) or not os.fspath(checkpoint):
        raise ModelError(f'checkpoint: expected a file\'s path, such as "run.ckpt", but got {quote(checkpoint)}.')
    path = require_writable(checkpoint).absolute()
    with ExitStack() as stack:
        try:
            stack.enter_context(exclusive_lock(path))
            remove_partial_files(path)
        except OSError as error:
            raise write_error(path, error) from None
        yield path


@contextmanager
def open_checkpoint(file: object, plan: Plan) -> Iterator[Checkpoint]:
    """Yield the checkpoint of a run, whose `plan` is the one to go on with. Progress is saved however the run ends."""
    with (
        claim_checkpoint(file) as path,
        closing(ScratchFile(str(path.resolve().parent), partial(write_error, path))) as scratch,
    ):
        try:
            checkpoint = Checkpoint(path, plan, scratch)
        except OSError as error:
            raise write_error(path, error) from None
        try:
            yield checkpoint
        finally:
            checkpoint.save()


class Checkpoint(Totals):
    """Totals that start from what the file at `path` holds, and that save themselves to it from time to time.

    Attributes:
        path: The file.
        plan: The plan to go on with. A resumed run keeps the step, the tiles and the back end that it began with.
        resumed: Whether the file existed.
    """

    def __init__(self, path: Path, plan: Plan, scratch: ScratchFile) -> None:
        super().__init__(scratch)
        self.path, self.plan = path, plan
        self._fingerprint = Fingerprint.from_plan(plan)
        self._stored_backend: str | None = None
        self.resumed = path.exists()
        if self.resumed:
            with path.open("rb") as file:
                self._resume(file)
        self.plan = choose_backend(self.plan, self._stored_backend)
        self._has_unsaved_work = False
        self._opened_at = time.monotonic()
        self._next_save_at = self._opened_at + SHORTEST_WAIT

    def use_plan(self, plan: Plan) -> None:
        """Go on with this plan, whose step may have been chosen since the file was opened."""
        if plan.settings.time.dt != self.plan.settings.time.dt:
            self._fingerprint = Fingerprint.from_plan(plan)
        self.plan = plan

    def put(self, block: int, tally: Tally) -> None:
        """Replace a block's tally, and save the file if that is due."""
        self._has_unsaved_work = True
        super().put(block, tally)
        if time.monotonic() >= self._next_save_at:
            self.save()

    def save(self) -> None:
        """Replace the file, if there is anything new to put in it."""
        if not (self._has_unsaved_work and self.paths_by_block()):
            return
        start = time.monotonic()
        digest = hashlib.sha256()
        with atomic_write(self.path) as partial_file, partial_file.open("wb") as file:
            for part in self._content():
                digest.update(part)
                file.write(part)
            file.write(digest.digest())
        self._has_unsaved_work = False
        now = time.monotonic()
        wait = min(SHORTEST_WAIT * (1 + (now - self._opened_at) / 20), _LONGEST_WAIT)
        self._next_save_at = now + max(wait, WORK_PER_SAVE * (now - start))

    def _content(self) -> Iterator[bytes]:
        """Yield the bytes of the file, up to its digest."""
        settings, paths_by_block = self.plan.settings, self.paths_by_block()
        header = {
            "jaxepi": __version__,
            "run": self._fingerprint.entries,
            "paths": settings.sampling.paths,
            "keep_paths": settings.outputs.keep_paths,
            "rows_in_turn": settings.sampling.draws.in_turn if settings.sampling.draws else None,
            "held": max(paths_by_block.values()),
            "layout": asdict(self.plan.layout),
            "backend": self.plan.kernel.backend,
            "blocks": len(paths_by_block),
        }
        yield _MAGIC + f"{FORMAT_VERSION}\n{json.dumps(header)}\n".encode()
        for block, paths in sorted(paths_by_block.items()):
            encoded = self.get_encoded(block)
            yield f"{block} {paths} {len(encoded)}\n".encode()
            yield encoded

    def _resume(self, file: IO[bytes]) -> None:
        """Check that the file is of this run, and take its tallies."""
        header = _read_header(self.path, file)
        self._keep_stored_step(float(header["run"]["dt"]))
        self._require_same_run(header)
        self._keep_stored_rows(header)
        if header["jaxepi"] != __version__:
            warn(f"{self.path}: jaxepi {header['jaxepi']} began this run. If a scheme has changed since, start afresh.")
        self._fingerprint.warn_if_code_is_unchecked(header["run"], self.path)

        stored_layout = Layout(**header["layout"])
        layout_for_stored_paths = self.plan.retiled(paths=header["paths"]).layout
        needs_wider_tiles = layout_for_stored_paths != self.plan.layout
        if needs_wider_tiles and (stored_layout == layout_for_stored_paths or stored_layout.points_last):
            return  # the few stored paths are run again, which gives the bits of a run that was never stopped
        self.plan = self.plan.retiled(layout=stored_layout)
        self._stored_backend = header.get("backend")
        for _ in range(header["blocks"]):
            block, paths, size = map(int, file.readline().split())
            self.put_encoded(block, paths, file.read(size))

    def _keep_stored_step(self, stored_dt: float) -> None:
        """Take the step that the run began with, unless the user gave one."""
        settings = self.plan.settings
        if settings.time.dt_given or settings.time.dt == stored_dt:
            return
        with quietly(), suppress(ModelError):  # if it cannot be used, the fingerprints will differ and say so
            self.plan = Plan.from_settings(settings.with_dt(stored_dt), accelerator=self.plan.accelerator)
        self._fingerprint = Fingerprint.from_plan(self.plan)

    def _keep_stored_rows(self, header: PlainData) -> None:
        """Let the paths that the file holds keep the rows that they took from a table of draws."""
        settings = self.plan.settings
        draws, in_turn, held = settings.sampling.draws, header.get("rows_in_turn"), header["held"]
        if not (draws and draws.rows):
            return
        if in_turn is None or in_turn >= held:  # they all went in turn, so that pass must end as it began
            passes_begun = -(-held // draws.count) * draws.count
            in_turn = None if draws.in_turn is None else max(draws.in_turn, passes_begun)
            if in_turn != draws.in_turn and held % draws.count:
                warn(f"{self.path}: it took the first rows of the draws. For a fair sample of them, start afresh.")
        sampling = replace(settings.sampling, draws=replace(draws, in_turn=in_turn, seed=settings.sampling.seed))
        self.plan = replace(self.plan, settings=replace(settings, sampling=sampling))

    def _require_same_run(self, header: PlainData) -> None:
        paths, keep_paths = self.plan.settings.sampling.paths, self.plan.settings.outputs.keep_paths
        paths_done = header["held"]
        differences = self._fingerprint.differences(header["run"])
        if differences:
            problem = f"it is of another run: {differences}. Match its settings"
        elif paths_done > paths:
            problem = f"it holds {paths_done:,} paths, which cannot be cut down to {paths:,}. Raise paths"
        elif min(header["keep_paths"], paths_done) != min(keep_paths, paths_done):
            problem = f"keep_paths is {header['keep_paths']} there and {keep_paths} here. Match its settings"
        else:
            return
        raise ModelError(f"{self.path}: {problem}, or name another checkpoint. This one is unchanged.")


def _read_header(path: Path, file: IO[bytes]) -> PlainData:
    """Check the file's format and its digest, return its header, and leave the file at its first block."""
    first_line = file.readline(len(_MAGIC) + 10)
    match = re.fullmatch(re.escape(_MAGIC) + rb"(\d+)\n", first_line)
    if not match:
        raise ModelError(f"{path}: this is not a jaxepi checkpoint, or it is damaged. Name another file, or delete it.")
    version = int(match[1])
    if version > FORMAT_VERSION:
        raise ModelError(
            f"{path}: its format is {version} and this jaxepi reads up to {FORMAT_VERSION}. Upgrade jaxepi."
        )

    digest = hashlib.sha256(first_line)
    digest_start = os.fstat(file.fileno()).st_size - _DIGEST_BYTES
    while chunk := file.read(min(max(digest_start - file.tell(), 0), 1 << 20)):
        digest.update(chunk)
    if file.read() != digest.digest():
        raise ModelError(
            f"{path}: this checkpoint is damaged or cut short. Restore a copy, or delete it to start afresh."
        )
    file.seek(len(first_line))
    return json.loads(file.readline())
