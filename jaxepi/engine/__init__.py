"""The engine runs a model's paths. The layers above it may use only the names listed here.

    To                                         Use
    check the arguments of a run               resolve_settings, which gives Settings; named_outcomes; save_times
    run an ensemble to its end                 simulate, or simulate_with for arguments in a mapping
    run particle filters                       EnsembleRunner and its Ensembles, and ResultBuilder to sum them up
    differentiate a run                        DifferentiablePath, and solve for users
    loop on a likelihood's gradient            LikelihoodGradient, and Stream for a sampler's random numbers
    ask about a run without running it         check_run, checked_step, cancelling_terms, paths_per_tile, ...
    keep a checkpoint                          claim_checkpoint, and fingerprint_of, which gives a Fingerprint
    reach a cluster                            connect, check_executor, on_cluster
    map a function of one point over many      Pointwise

Below this interface, `planning` turns settings into a plan of tiles, `kernel` states one path's step in pure JAX,
`backends` compile it, `execution` runs the tiles and merges them, and `accuracy` chooses the step and the paths.
"""

from jaxepi.engine.backends.filters import Filtered, Swarm
from jaxepi.engine.differentiable import DifferentiablePath
from jaxepi.engine.ensemble import Ensemble, EnsembleRunner, PathParameters, Walk
from jaxepi.engine.execution.checkpoint import claim_checkpoint
from jaxepi.engine.execution.executors import check_executor, connect, on_cluster
from jaxepi.engine.execution.fingerprint import Fingerprint
from jaxepi.engine.gradients import LikelihoodGradient, RunLoop, ValueAndGradient
from jaxepi.engine.kernel.random import Stream, key_from_seed
from jaxepi.engine.planning.arguments import checked_observe_every, named_outcomes, resolve_settings
from jaxepi.engine.planning.schedule import save_times
from jaxepi.engine.planning.settings import Settings
from jaxepi.engine.planning.warnings import ONE_PATH_FOR_ALL
from jaxepi.engine.pointwise import LARGEST_UNROLLED_MATRIX, Pointwise, matrices_per_tile
from jaxepi.engine.queries import (
    cancelling_terms,
    check_run,
    checked_step,
    fingerprint_of,
    paths_per_tile,
    uses_accelerator,
)
from jaxepi.engine.result_builder import ResultBuilder
from jaxepi.engine.simulation import simulate, simulate_with
from jaxepi.engine.single_path import solve

__all__ = [
    "LARGEST_UNROLLED_MATRIX",
    "ONE_PATH_FOR_ALL",
    "DifferentiablePath",
    "Ensemble",
    "EnsembleRunner",
    "Filtered",
    "Fingerprint",
    "LikelihoodGradient",
    "PathParameters",
    "Pointwise",
    "ResultBuilder",
    "RunLoop",
    "Settings",
    "Stream",
    "Swarm",
    "ValueAndGradient",
    "Walk",
    "cancelling_terms",
    "check_executor",
    "check_run",
    "checked_observe_every",
    "checked_step",
    "claim_checkpoint",
    "connect",
    "fingerprint_of",
    "key_from_seed",
    "matrices_per_tile",
    "named_outcomes",
    "on_cluster",
    "paths_per_tile",
    "resolve_settings",
    "save_times",
    "simulate",
    "simulate_with",
    "solve",
    "uses_accelerator",
]
