"""What the particle filters return: states, histories, results and forecasts."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsr._core import _checks, _data, _particle_sets, _residuals, _seeds, _states, _weights
from torchsr._core._records import Record, registered
from torchsr._core._states import Layout
from torchsr.resampling import _indices

__all__ = ["FilterResult", "FilterState", "Forecast", "History"]

_Levels = float | Sequence[float] | Tensor


def _levels(q: _Levels, device: torch.device) -> Tensor:
    levels = torch.as_tensor(q, dtype=torch.float64, device=device)
    if not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError(f"Quantile levels must be from 0 to 1, not {q}.")
    return levels


def _quantile(values: Any, log_weights: Tensor, q: _Levels, angles: Sequence[int] = ()) -> Any:
    levels = _levels(q, log_weights.device)
    packed = _weights.around_the_mean(_states.pack(values), log_weights, angles)
    return Layout.of(values).unpack(_weights.quantile(packed, log_weights, levels))


class _Cloud(Record):
    """Summaries of weighted particles. In a `History`, `*batch` ends with the time axis."""

    particles: Any
    log_weights: Tensor
    _angles: tuple[int, ...]

    def quantile(self, q: _Levels) -> Any:
        """Weighted quantiles of each coordinate: `[*batch, Dx]`, or `[len(q), *batch, Dx]`.

        `q` is a level from 0 to 1, or several. An angle's quantiles lie within half a turn of its
        circular mean, and so may pass ±π.
        """
        return _quantile(self.particles, self.log_weights, q, self._angles)

    def covariance(self) -> Tensor:
        """The weighted covariance `[*batch, Dx, Dx]`. A named state's entries are concatenated."""
        packed = _states.pack(self.particles).to(self.log_weights.dtype)
        packed = _weights.around_the_mean(packed, self.log_weights, self._angles)
        return _weights.covariance(packed, self.log_weights)

    def expectation(self, function: Callable[[Any], Tensor]) -> Tensor:
        """The weighted mean `[*batch, ...]` of `function(particles)` `[N, *batch, ...]`."""
        return _weights.expect(function, self.particles, self.log_weights)


@registered
@dataclass(frozen=True, eq=False)
class FilterState(_Cloud):
    """The weighted particles after one time step. Pass it as `state` to resume the run.

    Attributes:
        t: the index of that step, so 0 after the first observation. After a run with `lengths` it
            is that of the series that got furthest, but each series resumes from its own end.
        particles: `[N, *batch, Dx]`. For a named state a dict, as are `mean` and `variance`.
        log_weights: `[N, *batch]`, normalised over axis 0.
        log_likelihood: `[*batch]`, the estimated log-likelihood of all observations so far.
        mean, variance: `[*batch, Dx]`, of the weighted particles.
        ess: `[*batch]`, the effective sample size, 1 / Σw². It is that of the step's first N
            weighted candidates, or under `k="auto"` that of the N particles that were kept.
        distinct: `[*batch]`, how many different particles the step's resampling kept.
        draws: `[*batch]`, how many candidate states the step drew from the proposal, which measures
            its cost; None if loaded from a file of format 1.
    """

    t: int
    particles: Any
    log_weights: Tensor
    log_likelihood: Tensor
    mean: Any
    variance: Any
    ess: Tensor
    distinct: Tensor
    # The rounding error of `log_likelihood`, so that small increments still add up in float32.
    _remainder: Tensor = dataclasses.field(repr=False)
    draws: Tensor | None = None
    # The step's observation, which is the next one's `previous_y`.
    _y: Tensor | None = dataclasses.field(default=None, repr=False)
    # The coordinates that are angles, counted through a named state's entries end to end.
    _angles: tuple[int, ...] = dataclasses.field(default=(), repr=False)
    # `[*batch]`, how many steps before `t` each series ended; None if none did.
    _behind: Tensor | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        """Recompute what depends on the particles, which `dataclasses.replace` may have changed.

        Filters build their states with `_of`, which skips this.
        """
        log_weights = _particle_sets.normalised(self.particles, self.log_weights)
        if log_weights.shape[1:] != self.log_likelihood.shape:
            raise ValueError(
                f"The particles have batch shape {list(log_weights.shape[1:])}, and the rest of "
                f"the state {list(self.log_likelihood.shape)}. Use FilterState.from_particles."
            )
        _checks.integer("t", self.t, 0 if self._behind is None else int(self._behind.max()))
        moments = _weights.moments(_states.pack(self.particles), log_weights, self._angles)
        split = Layout.of(self.particles).split
        mean, variance = (split(moment.to(log_weights.dtype)) for moment in moments)
        vars(self).update(log_weights=log_weights, mean=mean, variance=variance)

    @classmethod
    def from_particles(cls, particles: Any, log_weights: Any = None, t: int = 0) -> "FilterState":
        """Make a state from your own particles, to start a filter from. Its log-likelihood is 0.

        Args:
            particles: `[N, *batch, Dx]`, `[N]` for one scalar series, or a dict of such. A tensor
                keeps its dtype, and other real numbers get torch's default.
            log_weights: `[N, *batch]`, which need not be normalised; equal by default.
            t: the time step that the particles describe. A filter continues at step t + 1, where
                `step.previous_y` is NaN.
        """
        particles, log_weights = _particle_sets.converted(particles, log_weights)
        zero = log_weights.new_zeros(log_weights.shape[1:])
        return cls(
            t=_checks.integer("t", t, minimum=0),
            particles=particles,
            log_weights=log_weights,
            log_likelihood=zero,
            mean=None,
            variance=None,
            ess=_weights.normalize(log_weights).ess(),
            distinct=torch.full_like(zero, len(log_weights), dtype=torch.long),
            _remainder=zero.clone(),
            draws=torch.zeros_like(zero, dtype=torch.long),
        )

    def resample(self, num_particles: int, seed: int | None = None) -> "FilterState":
        """Resample systematically to `num_particles` particles of equal weight.

        Use it to continue a run in a filter of another size. The new state has the same time and
        log-likelihood, and gradients account for the resampling as with `gradient="score"`. `seed`
        makes the draw repeatable, and leaves the global random state as it was.
        """
        size = _checks.integer("num_particles", num_particles, minimum=1)
        weights = self.log_weights.detach().exp()
        with _seeds.RandomStream(seed, weights.device) as stream:
            # Each time has a stream of its own here too, which no step of a filter uses.
            stream.begin_step(-2 - self.t)
            offset = _seeds.uniform((1, *weights.shape[1:]), torch.float64, weights.device)
        ranks = _weights.with_axes(torch.arange(size, device=weights.device), weights.dim() - 1)
        index = _indices._invert(weights, ((ranks + offset) / size).clamp(max=_indices._BELOW_ONE))
        scores = _weights.normalize(_weights.score_term(self.log_weights.gather(0, index)))
        return dataclasses.replace(
            self,
            particles=_states.take(self.particles, index),
            log_weights=scores.log,
            log_likelihood=self.log_likelihood + _weights.score_term(scores.log_total),
            ess=torch.full_like(self.ess, size),
            distinct=_weights.count_distinct(index, len(weights)),
        )


@registered
@dataclass(frozen=True, eq=False)
class History(_Cloud):
    """The weighted particles of every time step, which a filter keeps with `history=True`.

    Its methods summarise each step's filtering distribution, so their results have the axis T after
    `*batch`.

    Attributes:
        particles: `[N, *batch, T, Dx]`, or a dict of such.
        log_weights: `[N, *batch, T]`, normalised over axis 0.
        ancestors: `[N, *batch, T]`, the index of each particle's parent in the previous step.
        inputs: the run's inputs `[*batch, T, Du]`, or None.
    """

    particles: Any
    log_weights: Tensor
    ancestors: Tensor
    inputs: Tensor | None
    # The run's observations, for a transition that reads `previous_y`.
    _y: Tensor | None = dataclasses.field(default=None, repr=False)
    _angles: tuple[int, ...] = dataclasses.field(default=(), repr=False)
    # In a resumed run: the "particles", "log_weights" and "y" of the step before the first.
    _before: dict[str, Any] | None = dataclasses.field(default=None, repr=False)


@registered
@dataclass(frozen=True, eq=False)
class FilterResult(Record):
    """The result of filtering T time steps.

    With `lengths`, a series that has ended has increments and draws of 0, and its other fields
    repeat their last values.

    Attributes:
        mean, variance: `[*batch, T, Dx]`, of each state given the observations up to its own step.
            For a named state they are dicts.
        ess, distinct, draws: `[*batch, T]`, as in `FilterState`.
        log_likelihood_increments: `[*batch, T]`, the estimates of log p(y_t | y before t).
        running_log_likelihood: `[*batch, T]`, their cumulative sum. In a resumed run it includes
            the earlier steps.
        log_likelihood: `[*batch]`, the estimated log-likelihood of all observations so far.
        state: the last `FilterState`, from which to resume or forecast.
        history: a `History` if the filter was called with `history=True`, or else None.
        expectation: `[*batch, T, ...]`, the weighted mean of the function `expect`, or None.
    """

    mean: Any
    variance: Any
    ess: Tensor
    distinct: Tensor
    log_likelihood_increments: Tensor
    running_log_likelihood: Tensor
    log_likelihood: Tensor
    state: FilterState
    history: History | None = None
    expectation: Tensor | None = None
    draws: Tensor | None = None
    # `[*batch]`, how many of the T steps each series has; None if each has all.
    _lengths: Tensor | None = dataclasses.field(default=None, repr=False)


@registered
@dataclass(frozen=True, eq=False)
class Forecast(Record):
    """Weighted samples of the states and observations at H time steps.

    From `forecast`, they are paths into the future. From `predict`, they are the one-step-ahead
    predictions of a finished run. The samples may have unequal weights, so summarise them with the
    methods here, and not with a plain mean.

    `KalmanFilter.predict` gives an exact one, which has the same methods but no samples.

    Attributes:
        states: `[N, *batch, H, Dx]`, or a dict of such.
        observations: `[N, *batch, H, Dy]`; None if `observation` returns a function.
        log_weights: normalised over axis 0. From `forecast` they are `[N, *batch]`, one for each
            whole path, and from `predict` `[N, *batch, H]`.
    """

    states: Any
    observations: Any
    log_weights: Tensor
    _angles: tuple[int, ...] = dataclasses.field(default=(), repr=False)
    _y_angles: tuple[int, ...] = dataclasses.field(default=(), repr=False)
    # From `predict`, as in its `FilterResult`.
    _lengths: Tensor | None = dataclasses.field(default=None, repr=False)
    _ess: Tensor | None = dataclasses.field(default=None, repr=False)

    def state_mean(self) -> Any:
        """The states' weighted mean `[*batch, H, Dx]`, or a dict of such."""
        return self._mean(self.states, self._angles)

    def observation_mean(self) -> Tensor:
        """The observations' weighted mean `[*batch, H, Dy]`."""
        return self._mean(self._drawn(), self._y_angles)

    def state_quantile(self, q: _Levels) -> Any:
        """Weighted quantiles of the states: `[*batch, H, Dx]`, or `[len(q), *batch, H, Dx]`."""
        return _quantile(self.states, self._by_step(), q, self._angles)

    def observation_quantile(self, q: _Levels) -> Tensor:
        """Weighted quantiles of the observations, shaped as in `state_quantile` with Dy."""
        return _quantile(self._drawn(), self._by_step(), q, self._y_angles)

    def residuals(self, y: Any, seed: int | None = None) -> Tensor:
        """The normal quantile residuals `[*batch, H, Dy]` of the observations `y`.

        Each is Φ⁻¹(F(y)), where F is the predictive distribution function of that coordinate. If
        the model is right they are standard normal, and those from `predict` are uncorrelated in
        time. They are NaN where `y` is missing, and finite even for an outlier beyond all samples.

        Args:
            y: what was observed at the predicted steps, `[*batch, H, Dy]`.
            seed: makes the residuals of discrete observations repeatable. Those are randomised, as
                in Dunn and Smyth (1996).
        """
        draws, log_weights = self._drawn().detach(), self._by_step().detach()
        y = self._observed(y, draws[0])
        with _seeds.RandomStream(seed, y.device):
            return _residuals.from_draws(y, draws, log_weights, self._y_angles)

    def _observed(self, y: Any, like: Tensor) -> Tensor:
        """`y` as a tensor, if it has the shape of what was predicted."""
        dtype = self.log_weights.dtype
        y = _data.for_a_filter(y, None, self._lengths, dtype, like.device)[0].detach()
        if y.shape != like.shape:
            raise ValueError(f"y has shape {list(y.shape)}, but {list(like.shape)} was predicted.")
        return y

    def _drawn(self) -> Tensor:
        if self.observations is None:
            raise TypeError("`observation` returned a function, so no observations were drawn.")
        return self.observations

    def _by_step(self) -> Tensor:
        """Log-weights that broadcast to `[N, *batch, H]`."""
        has_steps = self.log_weights.dim() == _states.first(self.states).dim() - 1
        return self.log_weights if has_steps else self.log_weights.unsqueeze(-1)

    def _mean(self, values: Any, angles: Sequence[int]) -> Any:
        mean = _weights.moments(_states.pack(values), self._by_step(), angles)[0]
        return Layout.of(values).split(mean.to(self.log_weights.dtype))
