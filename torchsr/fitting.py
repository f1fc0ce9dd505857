"""Maximum-likelihood estimation of a model's parameters."""

from collections.abc import Mapping
from typing import Any

import torch

from torchsr._core import _checks, _data, _frames, _runtime
from torchsr._fitting._clock import Clock
from torchsr._fitting._coordinates import Coordinates
from torchsr._fitting._first_starts import agreed, first_starts
from torchsr._fitting._likelihood import Data, Exact, Particles, quietly
from torchsr._fitting._procedure import Procedure
from torchsr._fitting._ranks import Ranks
from torchsr._fitting._results import Fit, Profile
from torchsr._fitting._searches import ExactSearch, ParticleSearch, Search
from torchsr._fitting._starts import Tracer
from torchsr.filter import ParticleFilter
from torchsr.kalman import KalmanFilter
from torchsr.twisted import TwistedSMC

__all__ = ["Fit", "Profile", "fit"]

# Saved files name the module, so it must be one that stays.
Fit.__module__ = Profile.__module__ = __name__


@torch.inference_mode(False)
def fit(
    pf: ParticleFilter | TwistedSMC | KalmanFilter,
    y: Any,
    inputs: Any = None,
    search: Mapping[str, Any] | None = None,
    seed: int | None = None,
    *,
    lengths: Any = None,
    starts: int | None = None,
    max_time: float | None = None,
    resume: Fit | None = None,
    logger: Any = None,
    progress: bool = True,
    distributed: bool = True,
) -> Fit:
    """Fit all trainable parameters of `pf.model` by maximum likelihood, and return a `Fit`.

    The model is left at the estimates. The search begins with iterated filtering from several
    starting points (IF2; Ionides et al., 2015). The best are refined by gradient ascent, with the
    discounted gradient of Tan, Hooker and Ionides (2024). Standard errors come from the curvature
    of the log-likelihood at the maximum. With a `KalmanFilter`, BFGS maximises the exact
    likelihood.

    Ctrl-C ends the search early, with the best point so far. If the fit fails, the model is left as
    it was.

    Args:
        pf: the filter, whose model, proposal and number of particles are used. It is compiled where
            possible. With a `TwistedSMC`, all likelihoods and gradients come from twisted runs, and
            only the iterated filtering is untwisted.
        y, inputs, lengths: as for a filter. The series of a batch share the parameters.
        search: `{name: (low, high)}`, ranges of the parameters from which further starting points
            are drawn. The ends may be tensors. They do not bound the estimates.
        seed: makes the fit repeatable, unless `max_time` cuts it short.
        starts: the number of starting points, of which the first is the model's current values. By
            default 16 with `search` and 4 without, or for a `KalmanFilter` 6 and 1.
        max_time: a time budget for the whole fit, in seconds.
        resume: an earlier `Fit` of this model, whose search is to be continued.
        logger: a `TensorBoardLogger`, which gets each start's log-likelihood, parameters and ESS.
        progress: show a progress bar.
        distributed: under `torchrun`, share the starts among the processes. All must then call
            `fit` with the same model and data, and all get the result.
    """
    clock = Clock(None if max_time is None else _checks.positive("max_time", max_time), progress)
    if not isinstance(pf, ParticleFilter | TwistedSMC | KalmanFilter):
        raise TypeError(
            f"fit takes a filter, such as ParticleFilter(model, 1000), not {type(pf).__name__}."
        )
    if logger is not None and not hasattr(logger, "_log_start"):
        raise TypeError(f"logger must be a TensorBoardLogger, not {type(logger).__name__}.")
    y, inputs, lengths, _ = _data.for_a_filter(y, inputs, lengths, *_runtime.placement(pf))
    # Copies, since the caller may change the data before asking for a profile.
    data = Data._make(
        each if each is None else each.detach().clone() for each in (y, inputs, lengths)
    )
    if y.isnan().all():
        raise ValueError("y has no observations to fit.")
    coordinates, ranks = Coordinates(pf.model), Ranks(distributed)
    seed = int(torch.randint(2**62, ())) if seed is None else _checks.integer("seed", seed)
    generator, report = torch.Generator().manual_seed(seed % 2**62), Tracer(coordinates, logger)
    is_exact = isinstance(pf, KalmanFilter)
    first = first_starts(coordinates, search, starts, resume, is_exact, generator)
    first = agreed(ranks, first, data, coordinates)
    # Different random numbers for each rank, and for a fit that is resumed with the same seed.
    generator.manual_seed(hash((seed, ranks.rank, len(first[0].trace))) % 2**62)

    def make_search() -> Search:
        if isinstance(pf, KalmanFilter):
            return ExactSearch(Exact(pf, data, coordinates), clock, report)
        # A finished search is reheated halfway, or its perturbations would be too small to help.
        cooled = 0.0 if resume is None or search else min(resume._cooled, 0.5)
        return ParticleSearch(Particles(pf, data, coordinates, generator), clock, report, cooled)

    procedure = Procedure(make_search, first, ranks)
    try:
        with coordinates.kept(), quietly():
            result = procedure.run()
    except KeyboardInterrupt:
        coordinates.move_to(procedure.best_point)
        raise
    coordinates.move_to(result._point)
    if logger is not None:
        logger.flush()
    for doubt in result.warnings:
        _frames.warn(doubt)
    return result
