"""Sequential Monte Carlo for a Pyro model that is a plain function."""

import functools
from collections.abc import Callable
from typing import Any, Self

import torch
from pyro.infer.smcfilter import SMCFailed
from torch import Tensor, nn

from torchsr._core import _checks, _frames, _seeds
from torchsr._core._torch_internals import pytree
from torchsr._core._weights import with_axes
from torchsr.pyro import _population
from torchsr.pyro._functions import _independence, _survey
from torchsr.pyro._functions._collapse import Diagnosis
from torchsr.pyro._functions._program import PARTICLES, Program
from torchsr.pyro._functions._series import Series, SeriesWeighing
from torchsr.pyro._functions._survey import Stage
from torchsr.pyro._population import Fields
from torchsr.resampling import SystematicResampler


class SMC:
    """A particle filter for a Pyro function that draws and observes in turn (Wood et al., 2014).

    A step ends after each run of observed sites or factors. It replays the function from the top
    with the parents' values, so local variables need no care. No site is scored twice, but T steps
    cost T²/2 steps of the function's own code: for long series use `SMCFilter`.

    The elements of a plate that holds every latent site are filtered as independent series, unless
    a site links them. The first step that leaves almost no effective particles gives a warning.

    Args:
        model: sees its latent sites with an axis of candidates to the left of its plates.
        num_particles: N.
        guide: takes the model's arguments, and proposes some of the latent sites.
        resampler: any of our layers but `ResampleMove`; `SystematicResampler()` by default.
        max_plate_nesting: the most `pyro.plate`s that are nested in the model.

    Attributes:
        log_likelihood: a differentiable scalar, set by `run` as the others are.
        running_log_likelihood, ess, distinct, draws: `[steps]`, as in `FilterResult`. Of several
            series they are the total, the least, the least, and the draws made for each.
    """

    log_likelihood: Tensor
    running_log_likelihood: Tensor
    ess: Tensor
    distinct: Tensor
    draws: Tensor

    def __init__(
        self,
        model: Callable[..., Any],
        num_particles: int,
        guide: Callable[..., Any] | None = None,
        resampler: nn.Module | None = None,
        max_plate_nesting: int = 0,
    ) -> None:
        for role, program in (("model", model), ("guide", guide)):
            runs = callable(program) and getattr(type(program), "forward", 0) != nn.Module.forward
            if not runs and hasattr(program, "init") and hasattr(program, "step"):
                raise TypeError(
                    f"SMC needs a {role} that is a function. For one with the methods `init` and "
                    "`step`, use torchsr.pyro.SMCFilter."
                )
            _checks.function(role, program)
        if model is None:
            raise TypeError("model must be a function or a module, not None.")
        self.model, self.guide = model, guide
        self.num_particles = _checks.integer("num_particles", num_particles, minimum=1)
        self.max_plate_nesting = _checks.integer("max_plate_nesting", max_plate_nesting, minimum=0)
        self.resampler = SystematicResampler() if resampler is None else resampler
        _population.check_layer(self.resampler, self.num_particles)
        self._paths: Fields | None = None
        self._has_warned = False

    def run(self, *args: Any, **kwargs: Any) -> Self:
        """Filter afresh, passing these arguments to the model and the guide.

        Raises `SMCFailed` if at some step no candidate is possible.
        """
        self._paths = None
        model = Program("model", self.model, args, kwargs, self.max_plate_nesting)
        guide = None
        if self.guide is not None:
            guide = Program("guide", self.guide, args, kwargs, self.max_plate_nesting)
            guide.subsamples = model.subsamples
        sites, proposed = _survey.trial(model, guide)
        stages = _survey.stages(sites, proposed)
        series = _independence.find_series(model, guide, sites, proposed)
        given = pytree.tree_leaves((args, kwargs))
        log_weights = _population.first_log_weights(self.num_particles, self.model, given)
        log_weights = with_axes(log_weights, len(series.shape)).expand(-1, *series.shape)
        diagnosis = Diagnosis(sites, series, self.resampler)
        paths: Fields = {}
        summaries = []
        for t, stage in enumerate(stages):
            extend = functools.partial(self._extend, model, guide, stages, series, diagnosis, t)
            try:
                new = _population.advance(self.resampler, paths, log_weights, extend, t)
            except SMCFailed as error:
                raise SMCFailed(f"{error} {diagnosis.advice(stage)}") from None
            if not self._has_warned and (warning := diagnosis.warning(stage, t, new)):
                self._has_warned = True
                _frames.warn(warning)
            paths, log_weights = new.fields, new.log_weights
            increment = new.log_increment.sum() * series.scale
            summaries.append((increment, new.ess.min(), new.distinct.min(), new.draws.max()))
        increments, ess, self.distinct, self.draws = map(torch.stack, zip(*summaries, strict=True))
        self.running_log_likelihood = increments.cumsum(0).to(log_weights.dtype)
        self.log_likelihood, self.ess = self.running_log_likelihood[-1], ess.to(log_weights.dtype)
        self._log_weights, self._series = log_weights.detach(), series
        self._shapes = {name: self._own_shape(sites[name]) for name in sites if name in paths}
        self._paths = {name: values.detach() for name, values in paths.items()}
        return self

    def get_samples(self, num_samples: int | None = None) -> dict[str, Tensor]:
        """Equally weighted draws `[num_samples, ...]` of every latent site; N by default.

        Each row holds one particle's whole path of each series, so the early sites have few
        distinct values.
        """
        if self._paths is None:
            raise RuntimeError("Call `run` before `get_samples`.")
        count = self.num_particles if num_samples is None else num_samples
        count, device = _checks.integer("num_samples", count, minimum=1), self._log_weights.device
        cumulative = self._log_weights.reshape(self.num_particles, -1).T.double().exp().cumsum(1)
        # Systematic draws in a random order, so that any slice of them is a fair sample too.
        orders = torch.stack([_seeds.permutation(count, device) for _ in cumulative])
        points = orders + 1 - _seeds.uniform([len(orders), 1], torch.float64, device)
        numbers = torch.searchsorted(cumulative.contiguous(), points / count * cumulative[:, -1:])
        drawn = _population.rows(self._paths, numbers.T.reshape(count, *self._series.shape))
        return {
            name: self._series.in_plates(drawn[name]).reshape(count, *shape)
            for name, shape in self._shapes.items()
        }

    def _extend(
        self,
        model: Program,
        guide: Program | None,
        stages: list[Stage],
        series: Series,
        diagnosis: Diagnosis,
        t: int,
        parents: Fields,
        count: int,
    ) -> tuple[Fields, Tensor | None]:
        """Draw and weigh step `t` of each candidate's path."""
        stage, earlier = stages[t], [name for stage in stages[:t] for name in stage.sites]
        values = {name: series.in_plates(value) for name, value in parents.items()}
        proposed = {}
        if guide is not None and stage.guided:
            proposed = guide.run(count, values, until=stage.guided)
        if missing := {*stage.guided, *stage.auxiliary} - proposed.keys():
            raise _survey.changed_sites(min(missing))
        guided = {name: proposed[name] for name in stage.guided}
        weighing = SeriesWeighing(guided, t, self.max_plate_nesting, self.resampler, series)
        for name in stage.auxiliary:
            weighing.weigh_proposal(proposed[name])
        past = {name: values.get(name) for name in earlier}
        sites = model.run(count, past, stage.sites if t + 1 < len(stages) else None, weighing)
        if strays := sites.keys() ^ {*earlier, *stage.sites}:
            raise _survey.changed_sites(min(strays))
        drawn = [sites[name] for name in stage.sites if not sites[name]["is_observed"]]
        paths = parents | {site["name"]: series.series_first(site["value"]) for site in drawn}
        log_increments = weighing.log_increments(values.values())
        diagnosis.note(weighing.observed, log_increments)
        return paths, log_increments

    def _own_shape(self, site: Any) -> torch.Size:
        """A site's shape in a plain run: with no particle axis, and no padding for other plates."""
        frames = [frame for frame in site["cond_indep_stack"] if frame.name != PARTICLES]
        depth = max((-frame.dim for frame in frames if frame.vectorized), default=0)
        shape = site["value"].shape[1:]
        for _ in range(self.max_plate_nesting - depth):
            shape = shape[1:] if shape[0] == 1 else shape
        return shape
