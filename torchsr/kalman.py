"""The exact filter and smoother for models that are linear and Gaussian."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from torchsr._core import _checks, _data, _lengths, _runtime, _states
from torchsr._core._records import Record, registered
from torchsr._core._weights import with_axes
from torchsr._gradient_checks import _backward
from torchsr._kalman import _passes, _resuming
from torchsr._step._laws import Laws
from torchsr.model import StateSpaceModel
from torchsr.results import Forecast, _levels

__all__ = ["KalmanFilter", "KalmanResult"]


@registered
@dataclass(frozen=True, eq=False)
class KalmanResult(Record):
    """The exact moments of the states, and the exact log-likelihood.

    Pass it as `state` to resume the run. With `lengths`, a series that has ended has increments of
    0, and its moments repeat their last values.

    Attributes:
        mean, variance: `[*batch, T, Dx]`, or for a named state dicts of such.
        covariance: `[*batch, T, Dx, Dx]`. A named state's entries are concatenated.
        log_likelihood_increments: `[*batch, T]`, log p(y_t | y before t).
        log_likelihood: `[*batch]`, of all observations so far, those before a resumed run included.
    """

    mean: Any
    variance: Any
    covariance: Tensor
    log_likelihood_increments: Tensor
    log_likelihood: Tensor
    # As `t` and `_behind` of a `FilterState`, and `_lengths` of a `FilterResult`.
    _t: int | None = field(default=None, repr=False)
    _behind: Tensor | None = field(default=None, repr=False)
    _lengths: Tensor | None = field(default=None, repr=False)
    # What `_resuming.Origin` needs of the last step, beyond the fields above.
    _integers: _resuming.Integers | None = field(default=None, repr=False)
    _end: dict[str, Tensor] | None = field(default=None, repr=False)
    # For `predict`: the run's "y", any "inputs", and in a resumed run the last step "before" it.
    _run: dict[str, Any] | None = field(default=None, repr=False)


@registered
@dataclass(frozen=True, eq=False)
class _ExactForecast(Forecast):
    """A `Forecast` that holds Gaussians in place of samples.

    `_state` and `_y` are `[2, *batch, T, D]`: the means and the standard deviations.
    """

    _state: Any = None
    _y: Any = None

    def state_mean(self) -> Any:
        return _states.each(lambda moments: moments[0], self._state)

    def observation_mean(self) -> Tensor:
        return self._y[0]

    def state_quantile(self, q: Any) -> Any:
        return _states.each(lambda moments: _quantile(moments, q), self._state)

    def observation_quantile(self, q: Any) -> Tensor:
        return _quantile(self._y, q)

    def residuals(self, y: Any, seed: int | None = None) -> Tensor:
        return (self._observed(y, self._y[0]) - self._y[0]) / self._y[1]


def _quantile(moments: Tensor, q: Any) -> Tensor:
    mean, deviation = moments
    scores = with_axes(torch.special.ndtri(_levels(q, mean.device)), mean.dim()).to(mean.dtype)
    return mean + (scores * deviation).where(deviation > 0, 0)


class KalmanFilter(nn.Module):
    """The Kalman filter and smoother, for a batch of series with any missing values.

    It takes the same models as `ParticleFilter`, provided that their distributions are Gaussian,
    with means that are affine in the state and covariances that do not depend on it. For any other
    model it raises a `TypeError` that names the cause. The distributions may vary with time, the
    inputs and `step.previous_y`, and their covariances may be singular.

    The results are differentiable to any order. For stability it propagates square roots of the
    covariances in float64 (Kailath, Sayed and Hassibi, 2000), and returns the module's dtype.

    Args:
        model: a linear-Gaussian `StateSpaceModel`, such as `LinearGaussian`.
    """

    def __init__(self, model: StateSpaceModel) -> None:
        super().__init__()
        _checks.instance("model", model, StateSpaceModel)
        self.model = model

    def forward(
        self, y: Any, inputs: Any = None, state: KalmanResult | None = None, *, lengths: Any = None
    ) -> KalmanResult:
        """Filter whole series, and return a `KalmanResult`.

        Args:
            y: observations `[*batch, T, Dy]`. NaN means missing, so steps of NaN at the end give
                the exact forecast.
            inputs: `[*batch, T, Du]`, which the model reads as `step.inputs`.
            state: the result of an earlier run, to continue that run with the steps in `y`.
            lengths: integers `[*batch]`, the number of steps in each series, if some are shorter
                than T. Later rows of `y` and `inputs` are ignored. A resumed run starts from each
                series' own end.
        """
        return self._run(y, inputs, state, lengths, smoothing=False)

    def smooth(
        self, y: Any, inputs: Any = None, state: KalmanResult | None = None, *, lengths: Any = None
    ) -> KalmanResult:
        """As `forward`, but the moments are those of each state given all of `y`."""
        return self._run(y, inputs, state, lengths, smoothing=True)

    @torch.no_grad()
    def predict(self, result: KalmanResult, *, seed: int | None = None) -> Forecast:
        """Make the exact one-step-ahead predictions of a finished run, as a `Forecast`.

        It has the same methods as a particle filter's, but no samples. `seed` has no effect, and is
        accepted so that the two filters can be swapped.
        """
        _checks.instance("result", result, KalmanResult)
        if (kept := result._run) is None:
            raise ValueError("This result was saved without its observations. Filter once more.")
        y, lengths, dtype = kept["y"], result._lengths, result.covariance.dtype
        run, _ = self._pass(y, kept.get("inputs"), kept.get("before"), lengths, False, True)
        assert run.predicted is not None
        mean, variance = run.predicted.unbind(-2)
        state, seen = (
            torch.stack([mean, variance.sqrt()]).to(dtype).tensor_split([-y.shape[-1]], -1)
        )
        weights = seen.new_empty((0, *y.shape[:-1]))
        return _ExactForecast(
            None, None, weights, _lengths=lengths, _state=run.layout.split(state), _y=seen
        )

    def _pass(
        self,
        y: Tensor,
        inputs: Tensor | None,
        state: KalmanResult | None,
        lengths: Tensor | None,
        *modes: bool,
    ) -> tuple[_passes.Run, _resuming.Origin | None]:
        laws, origin = Laws(self.model, *_runtime.placement(self), y.dim() - 2), None
        if state is not None:
            _checks.instance("state", state, KalmanResult)
            origin = _resuming.origin(state, y)
            if state._behind is not None:
                return _passes.from_own_times(
                    laws, y, inputs, lengths, origin, state._behind, *modes
                ), origin
        return _passes.run(laws, y, inputs, lengths, origin, *modes), origin

    def _run(
        self, y: Any, inputs: Any, state: KalmanResult | None, lengths: Any, smoothing: bool
    ) -> KalmanResult:
        dtype, device = _runtime.placement(self)
        y, inputs, lengths, _ = _data.for_a_filter(y, inputs, lengths, dtype, device)
        run, origin = self._pass(y, inputs, state, lengths, smoothing)
        behind = None if state is None else state._behind
        # Copies, since the caller may well change them before a `predict`.
        given: dict[str, Any] = {"y": y.detach().clone(), "before": state and _last_step(state)}
        given["inputs"] = None if inputs is None else inputs.detach().clone()
        _backward.watch_exact(self.model, y, inputs, run.increments, run.mean, run.covariance)

        total = run.increments.sum(-1) + (0 if origin is None else origin.log_likelihood)
        mean, cov, split = run.mean.to(dtype), run.covariance.to(dtype), run.layout.split
        t, behind = _lengths.clock(-1 if origin is None else origin.t, behind, y.shape[-2], lengths)
        return KalmanResult(
            mean=split(mean),
            variance=split(cov.diagonal(0, -2, -1)),
            covariance=cov,
            log_likelihood_increments=run.increments.to(dtype),
            log_likelihood=total.to(dtype),
            _t=t,
            _behind=behind,
            _lengths=lengths,
            _integers=run.integers,
            _run={name: value for name, value in given.items() if value is not None},
            _end={
                "mean": _resuming.in_parts(run.mean[..., -1, :], dtype),
                "root": _resuming.in_parts(run.root, dtype),
                "log_likelihood": _resuming.in_parts(total, dtype),
                "widest": _resuming.in_parts(run.widest, dtype),
                "y": y[..., -1, :].clone() if lengths is None else _lengths.last(y, lengths),
            },
        )


def _last_step(result: KalmanResult) -> KalmanResult:
    """Only what resuming needs, so that a result does not keep all earlier ones alive."""

    def last(series: Tensor, axis: int = -2) -> Tensor:
        return series.narrow(axis, -1, 1).detach().clone()

    return replace(
        result,
        mean=_states.each(last, result.mean),
        variance=_states.each(last, result.variance),
        covariance=last(result.covariance, -3),
        log_likelihood_increments=last(result.log_likelihood_increments, -1),
        log_likelihood=result.log_likelihood.detach(),
        _t=result.covariance.shape[-3] - 1 if result._t is None else result._t,
        _run=None,
    )
