"""Maximum likelihood in one call."""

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
    """Fit all trainable parameters of `pf.model` by maximum likelihood, and leave it at them.

    A batch of starts searches by iterated filtering (Ionides and colleagues, 2015), and the best
    are polished by a discounted gradient (Tan, Hooker and Ionides, 2024). With a `KalmanFilter`
    the fit is exact. Ctrl-C ends it early, with the best point so far. If it fails, the model is
    left as it was.

    Args:
        pf: its model, proposal and number of particles are used, compiled where possible.
            A `TwistedSMC` gives every likelihood and gradient, and a plain filter only searches.
        y, inputs, lengths: as for a filter. The series of a batch share the parameters.
        search: `{name: (low, high)}`, a box from which further starts are drawn. The ends may be
            tensors. The estimates are free to leave it.
        seed: makes the fit repeatable, unless `max_time` cuts it short.
        starts: how many, with the model's own values. By default 16 with a box and 4 without, or
            for a `KalmanFilter` 6 and 1.
        max_time: a budget in seconds, which the stages share.
        resume: an earlier `Fit` of this model, from whose points to go on.
        logger: a `TensorBoardLogger`, for each start's likelihood, parameters and ESS.
        progress: show a progress bar.
        distributed: under `torchrun`, share the starts among the ranks. All must then call this
            with the same model and data, and all get the result.
    """
    clock = Clock(None if max_time is None else _checks.positive("max_time", max_time), progress)
    if not isinstance(pf, ParticleFilter | TwistedSMC | KalmanFilter):
        raise TypeError(
            f"fit takes a filter, such as ParticleFilter(model, 1000), not {type(pf).__name__}."
        )
    if logger is not None and not hasattr(logger, "_log_start"):
        raise TypeError(f"logger must be a TensorBoardLogger, not {type(logger).__name__}.")
    y, inputs, lengths, _ = _data.for_a_filter(y, inputs, lengths, *_runtime.placement(pf))
    # Copies, since a profile may come long after.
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
    # Other runs for each rank, and for a fit that is resumed with the same seed.
    generator.manual_seed(hash((seed, ranks.rank, len(first[0].trace))) % 2**62)

    def make_search() -> Search:
        if isinstance(pf, KalmanFilter):
            return ExactSearch(Exact(pf, data, coordinates), clock, report)
        # A search that had ended warms up again, or it could not get any further.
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
