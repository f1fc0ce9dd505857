"""A state-space model as one Pyro distribution."""

import copy
import math
import sys
import traceback
import warnings
from typing import Any

import torch
from pyro.contrib.forecast.util import reshape_batch
from pyro.distributions import Empirical, TorchDistribution
from pyro.infer import HMC
from pyro.nn import PyroModule, PyroParam, PyroSample
from pyro.poutine.runtime import get_plates
from torch import Tensor, nn
from torch.distributions import Categorical, constraints

from torchsr._core import _checks, _data, _dates, _frames, _runtime, _states
from torchsr._core._errors import FilterCollapse
from torchsr._core._weights import take
from torchsr._step._backward_weights import NoDensity
from torchsr._step._laws import Laws
from torchsr._step._simulation import roll_out
from torchsr.filter import ParticleFilter
from torchsr.pyro._batch import Arrangement
from torchsr.pyro._probe import Probe, probe
from torchsr.results import FilterResult
from torchsr.smoothing import smooth
from torchsr.twisted import TwistedResult, TwistedSMC

_Run = tuple[FilterResult | TwistedResult, Arrangement]


class ParticleHMM(TorchDistribution):
    """The law of whole series `[*batch, T, Dy]`, with the hidden states filtered out.

    `log_prob` is the filter's estimate, so it is random. With an unbiased resampler it makes a
    valid ELBO in SVI, and an exact chain under `PMMH`. It is -inf where the data is impossible, or
    the model's parameters leave a series no valid candidate.

    If `observation` returns a function, the model does not say what Dy is. `event_shape` then
    ends in 1, and `log_prob` takes any Dy.

    Args:
        pf: a `ParticleFilter` or `TwistedSMC`. Its model's batched parameters set the batch shape.
        duration: T.
        inputs: `[*batch, T, Du]`.
    """

    arg_constraints = {}  # noqa: RUF012
    support = constraints.independent(constraints.real, 2)

    def __init__(self, pf: ParticleFilter | TwistedSMC, duration: int, inputs: Any = None) -> None:
        if not isinstance(pf, TwistedSMC):
            _checks.instance("pf", pf, ParticleFilter)
        self.duration = _checks.integer("duration", duration, minimum=1)
        if not getattr(pf.resampler, "unbiased", False):
            warnings.warn(
                f"The likelihood estimate of {type(pf.resampler).__name__} is biased, so MCMC over "
                "this ParticleHMM is not exact, and its ELBO is no bound. Use a classical "
                "resampler, or reweight=True.",
                stacklevel=3,
            )
        # Pyro calls `log_prob` after the model function has returned. By then an attribute may
        # have been set again, and a `PyroSample` would be drawn afresh.
        self._pf = _runtime.snapshot(pf)
        _resolve_pyro_attributes(pf, self._pf)
        vars(self._pf).update(on_collapse="continue", _forgiving=True)
        self._placement = _runtime.placement(self._pf)
        self._inputs = _data.inputs(inputs, None, self.duration, *self._placement)
        # For their dates, which those of y must match.
        self._given_inputs = None if isinstance(inputs, Tensor) else inputs
        found = probe(self._pf.model, self.duration, self._inputs, self._placement)
        self._size = found.size
        # The observations `[*batch, t, Dy]` on which this law is conditioned.
        self._prefix: Tensor | None = None
        # After reshaping: which of the model's own series `[*batch]` each of the law's is.
        self._origins: Tensor | None = None
        self._model_batch = found.batch
        event_shape = torch.Size([self.duration, found.size or 1])
        super().__init__(found.batch, event_shape, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "ParticleHMM":
        new = copy.copy(self)
        new._batch_shape = torch.broadcast_shapes(self.batch_shape, batch_shape)
        return new

    def log_prob(self, value: Any) -> Tensor:
        """The estimated log-likelihood `[*batch]` of `value` `[*batch, T, Dy]`. NaN is missing."""
        _warn_if_hamiltonian()
        result, arrangement = self._filtered(self._series(value, self.duration))
        if self._prefix is None:
            return arrangement.outward(result.log_likelihood)
        if isinstance(result, FilterResult):
            own = result.log_likelihood_increments[..., -self.duration :].sum(-1)
            return arrangement.outward(own.masked_fill(result.log_likelihood.isneginf(), -math.inf))
        # Every step of a twisted run has seen all of y, so the prefix needs a run of its own.
        before, others = self._filtered(None)
        total = arrangement.outward(result.log_likelihood)
        own = total - others.outward(before.log_likelihood)
        return own.masked_fill(~own.isfinite(), -math.inf)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Simulate series `[*sample_shape, *batch, T, Dy]` from the model."""
        if self._size is None:
            raise TypeError(
                "`observation` returned a function, which can weigh y but not draw it. To sample "
                "or forecast, return a distribution."
            )
        if self._prefix is not None:
            return self._forecast(self._prefix, torch.Size(sample_shape))
        arrangement = self._arrangement((*sample_shape, *self.batch_shape))
        y = self._pf.model.simulate(self.duration, arrangement.inner, self._inputs)[1]
        return arrangement.outward(y)

    def filter(self, value: Any) -> Any:
        """The law of the last state, given `value` `[*batch, T, Dy]` or only its first steps.

        It is an `Empirical` over `[*batch, Dx]`, or for a named state a dict of those.
        """
        result, arrangement = self._possible(self._series(value))
        log_weights = arrangement.outward(result.state.log_weights.movedim(0, -1))
        return _states.each(
            lambda x: Empirical(arrangement.outward(x.movedim(0, -2)), log_weights),
            result.state.particles,
        )

    @torch.no_grad()
    def smooth(self, value: Any, num_paths: int = 1) -> Any:
        """Draw state paths `[num_paths, *batch, T, Dx]`, given `value` `[*batch, T, Dy]`.

        A named state gives a dict of paths. A filter's come from backward sampling, or from the
        particles' ancestors if the transition has no density.
        """
        _checks.integer("num_paths", num_paths, minimum=1)
        y = self._series(value, self.duration)
        result, arrangement = self._possible(y, history=True)
        if isinstance(result, TwistedResult):
            paths = result.paths(num_paths)
        else:
            try:
                paths = smooth(self._pf.model, result, num_paths)
            except NoDensity:
                paths = smooth(self._pf.model, result, num_paths, "ancestors")
        return _states.each(
            lambda x: arrangement.outward(x[..., -self.duration :, :].movedim(0, -3)).movedim(
                -3, 0
            ),
            paths,
        )

    def prefix_condition(self, data: Any) -> "ParticleHMM":
        """The law of the remaining steps, given the first t < T as `data` `[*batch, t, Dy]`."""
        if isinstance(data, Tensor) and data.shape[-2:-1] == (0,):
            return self
        y = self._series(data)
        if y.shape[-2] == self.duration:
            raise ValueError(f"data has all {self.duration} steps, which leaves none to forecast.")
        new = self.expand(y.shape[:-2])
        new._prefix, new.duration = self._after_prefix(y), self.duration - y.shape[-2]
        new._event_shape = torch.Size([new.duration, self.event_shape[-1]])
        return new

    def _series(self, value: Any, length: int | None = None) -> Tensor:
        """`value`, checked to have `length` steps, or at most T."""
        # The filter looks at the values, so a tensor that needs no conversion can skip that here.
        ready = isinstance(value, Tensor) and value.dim() > 1 and value.dtype == self._placement[0]
        y = value if ready else _data.observations(value, *self._placement)
        steps, size = y.shape[-2:]
        if steps != (length or min(steps, self.duration)) or size != (self._size or size):
            raise ValueError(
                f"The series has shape {list(y.shape)}, but must end in [duration, Dy] = "
                f"{list(self.event_shape)}. If Dy is wrong, give the model's batched parameters a "
                "last axis for the features: `scale[..., None]`."
            )
        if not isinstance(value, Tensor):
            first = 0 if self._prefix is None else self._prefix.shape[-2]
            _dates.check(value, self._given_inputs, self._inputs, first=first)
        return y

    def _after_prefix(self, y: Tensor) -> Tensor:
        if self._prefix is None:
            return y
        batch = torch.broadcast_shapes(self._prefix.shape[:-2], y.shape[:-2])
        return torch.cat([part.expand(*batch, -1, -1) for part in (self._prefix, y)], -2)

    def _arrangement(self, batch: tuple[int, ...]) -> Arrangement:
        return Arrangement(batch, self._model_batch, self._origins)

    def _filtered(self, y: Tensor | None, history: bool = False) -> _Run:
        """Run the filter over the prefix and then `y`."""
        y = self._prefix if y is None else self._after_prefix(y)
        assert y is not None
        steps, batches = y.shape[-2], {self.batch_shape, y.shape[:-2]}
        if self._size is None and self._origins is None:
            # Only now can an observation function show the batch shape of its parameters.
            first = y.reshape(-1, y.shape[-1])[0]
            batches.add(Probe(self._pf.model, steps, self._inputs, self._placement, first).batch)
        batch = torch.broadcast_shapes(*batches) if len(batches) > 1 else self.batch_shape
        arrangement = self._arrangement(batch)
        inputs = None if self._inputs is None else self._inputs[..., :steps, :]
        # A filter of the user's own class need not know the argument.
        options = {"history": history} if history or isinstance(self._pf, TwistedSMC) else {}
        y = arrangement.inward(y.expand(*batch, -1, -1))
        return self._pf(y, inputs, **options), arrangement

    def _possible(self, y: Tensor | None, history: bool = False) -> _Run:
        result, arrangement = self._filtered(y, history)
        if result.log_likelihood.isneginf().any():
            raise FilterCollapse(
                "The filter collapsed on the given steps, so nothing can be conditioned on them. "
                "Check that the parameters are valid and the data possible, or use more particles."
            )
        return result, arrangement

    def _forecast(self, prefix: Tensor, sample_shape: torch.Size) -> Tensor:
        """Filter each series once, and simulate on from one of its particles for each sample."""
        result, arrangement = self._possible(None)
        state, start = result.state, prefix.shape[-2]
        choice = Categorical(logits=state.log_weights.movedim(0, -1), validate_args=False)
        chosen = choice.sample((sample_shape.numel(),))
        x = _states.each(lambda part: take(part, chosen), state.particles)
        inputs = None if self._inputs is None else self._inputs[..., start:, :]
        laws = Laws(self._pf.model, *self._placement, len(arrangement.inner))
        paths = roll_out(laws, x, start, self.duration, inputs, state._y)
        paths.refuse_factors("ParticleHMM", "Use ParticleFilter.forecast")
        y = paths.observations
        assert y is not None
        y = arrangement.outward(y.movedim(0, -3)).movedim(-3, 0)
        return y.reshape(*sample_shape, *y.shape[1:])


def _warn_if_hamiltonian() -> None:
    """Pyro tells a distribution nothing of who is asking, so only the callers can show it."""
    callers = traceback.walk_stack(sys._getframe())
    if any(frame.f_globals.get("__name__") == HMC.__module__ for frame, _ in callers):
        _frames.warn(
            "NUTS and HMC give wrong posteriors for a ParticleHMM: they need an exact "
            "log-density, and this one is a noisy estimate. Use torchsr.pyro.PMMH, or SVI."
        )


@reshape_batch.register(ParticleHMM)
def _reshape_batch(hmm: ParticleHMM, batch_shape: tuple[int, ...]) -> ParticleHMM:
    if batch_shape == (*hmm.batch_shape, 1) and _has_time_axis(hmm.batch_shape):
        return hmm
    new, origins = copy.copy(hmm), hmm._origins
    if origins is None:
        numbers = torch.arange(hmm._model_batch.numel(), device=hmm._placement[1])
        origins = numbers.view(hmm._model_batch)
    new._origins = origins.expand(hmm.batch_shape).reshape(batch_shape)
    new._batch_shape = new._origins.shape
    if hmm._prefix is not None:
        prefix = hmm._prefix.expand(*hmm.batch_shape, -1, -1)
        new._prefix = prefix.reshape(new._batch_shape + prefix.shape[-2:])
    return new


def _has_time_axis(batch: torch.Size) -> bool:
    """Whether the batch shape already ends in the axis that `ForecastingModel.predict` adds.

    Values sampled there have it. `GaussianHMM` takes it for time, but in a state-space model it
    may end up in the batch, and a second one would push each sample off its plate.
    """
    plates = {frame.dim: frame.size for frame in get_plates() if frame.dim is not None}
    if not (plates and len(batch) == -min(plates) > 1):
        return False
    return batch[-1] == 1 and 1 < batch[0] == plates[-len(batch)]


def _resolve_pyro_attributes(module: nn.Module, snapshot: nn.Module) -> None:
    """Fix the present values of all `PyroParam`s and `PyroSample`s in the module's snapshot."""

    def descend() -> None:
        for name, child in module._modules.items():
            if child is not None and (twin := snapshot._modules[name]) not in (None, child):
                _resolve_pyro_attributes(child, twin)

    if not isinstance(module, PyroModule):
        return descend()
    members = [item for kind in type(module).__mro__ for item in vars(kind).items()]
    decorated = [name for name, member in members if isinstance(member, PyroParam | PyroSample)]
    # A PyroModule reports its parameters and caches its samples only within its own context.
    with module._pyro_context:
        for name in [*decorated, *module._pyro_params, *module._pyro_samples, *module._parameters]:
            vars(snapshot)[name] = getattr(module, name)
        descend()
