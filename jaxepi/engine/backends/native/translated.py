"""A program's loop as LLVM text and as machine code, with a cache of the latest."""

from __future__ import annotations

import math
from functools import cached_property, lru_cache

import jax
import numpy as np

from jaxepi.engine.backends.native.arguments import InputPackings, Vectorisation
from jaxepi.engine.backends.native.errors import Unsupported
from jaxepi.engine.backends.native.filter_loop import FilterLoopWriter
from jaxepi.engine.backends.native.llvm.builder import FunctionBuilder
from jaxepi.engine.backends.native.loop import LoopWriter
from jaxepi.engine.backends.native.machine import Function, Processor, module_text
from jaxepi.engine.kernel.program import Program

_MAX_INSTRUCTIONS = 200_000  # a longer loop is refused, as it would take too long to compile
_MAX_UNROLLED_STRATA = 24


def loops_over_strata(program: Program) -> bool:
    """Return whether the native code has loops over the strata, and not instructions for each stratum.

    Instructions for each run faster, but with many strata, or many links between them, they take too long to compile.
    """
    links = max((len(flow.route.links.sources) for flow in program.equations.flows if flow.route), default=0)
    return max(program.equations.strata, links / 2) > _MAX_UNROLLED_STRATA


class TranslatedLoop:
    """A program's loop as LLVM text, which is compiled when its `function` is first asked for.

    Attributes:
        text: The LLVM module.
        instructions: Its length in lines, which tells how long it will take to compile.
        state_sizes: The memory that the loop keeps for each vector of lanes.
        heap_size: The bytes that each thread needs for temporary arrays.
    """

    def __init__(
        self, program: Program, vectorisation: Vectorisation, processor: Processor, inputs: InputPackings
    ) -> None:
        self.vectorisation = vectorisation
        self.processor = processor
        mask_type = None if processor.has_mask_registers else np.dtype(program.dtype)
        unroll_limit = _MAX_UNROLLED_STRATA if loops_over_strata(program) else math.inf
        builder = FunctionBuilder(_MAX_INSTRUCTIONS, mask_type, unroll_limit)
        writer = FilterLoopWriter if program.filtering else LoopWriter
        with jax.enable_x64(True):
            self.state_sizes = writer(builder, program, vectorisation, inputs).write()
        self.text = module_text(builder, processor)
        self.instructions = self.text.count("\n")
        self.heap_size = builder.listing.heap_size

    @cached_property
    def function(self) -> Function:
        """The compiled loop."""
        return Function(self.text, self.processor)


@lru_cache(maxsize=64)
def translated_loop(
    program: Program, vectorisation: Vectorisation, processor: Processor, inputs: InputPackings
) -> TranslatedLoop | str:
    """Return the translated loop, or the reason why there is none, so that a refusal is cached too."""
    try:
        return TranslatedLoop(program, vectorisation, processor, inputs)
    except Unsupported as error:
        return str(error)
