"""The exact filter and smoother for models that are linear and Gaussian."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn

from torchsr._core import _checks, _data, _lengths, _runtime
from torchsr._core._records import Record, registered
from torchsr._gradient_checks import _backward
from torchsr._kalman import _passes, _resuming
from torchsr._step._laws import Laws
from torchsr.model import StateSpaceModel

__all__ = ["KalmanFilter", "KalmanResult"]


@registered
@dataclass(frozen=True, eq=False)
class KalmanResult(Record):
    """The exact moments of the states, and the exact likelihood. Pass it as `state` to go on.

    Past the end that `lengths` gave a series, its increments are 0 and its moments repeat.

    Attributes:
        mean, variance: `[*batch, T, Dx]`, or for a named state dicts of such.
        covariance: `[*batch, T, Dx, Dx]`, of a named state's entries end to end.
        log_likelihood_increments: `[*batch, T]`.
        log_likelihood: `[*batch]`, from the very first step even in a resumed run.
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


class KalmanFilter(nn.Module):
    """The Kalman filter: batched, differentiable to any order, and with gaps.

    It takes any model whose laws are Gaussian, with means that are affine in the state and noise
    that does not depend on it, and raises a `TypeError` that names the cause for any other. The
    laws may vary with time, the inputs and `step.previous_y`, and their noise may be singular.

    It works on square roots of covariances in float64, and returns the module's dtype.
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
            state: an earlier result, from whose last step to go on.
            lengths: `[*batch]`, how many steps each series has. Later rows of `y` and `inputs`
                may hold anything. A resumed run starts from each series' own end.
        """
        return self._run(y, inputs, state, lengths, smoothing=False)

    def smooth(
        self, y: Any, inputs: Any = None, state: KalmanResult | None = None, *, lengths: Any = None
    ) -> KalmanResult:
        """As `forward`, but each state given all of `y`."""
        return self._run(y, inputs, state, lengths, smoothing=True)

    def _run(
        self, y: Any, inputs: Any, state: KalmanResult | None, lengths: Any, smoothing: bool
    ) -> KalmanResult:
        dtype, device = _runtime.placement(self)
        y, inputs, lengths, _ = _data.for_a_filter(y, inputs, lengths, dtype, device)
        laws, origin, behind = Laws(self.model, dtype, device, y.dim() - 2), None, None
        if state is not None:
            _checks.instance("state", state, KalmanResult)
            origin, behind = _resuming.origin(state, y), state._behind
        if origin is None or behind is None:
            run = _passes.run(laws, y, inputs, lengths, origin, smoothing)
        else:
            run = _passes.from_own_times(laws, y, inputs, lengths, origin, behind, smoothing)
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
            _end={
                "mean": run.mean[..., -1, :].detach().clone(),
                "root": run.root,
                "log_likelihood": total.detach().clone(),
                "widest": run.widest,
                "y": y[..., -1, :].clone() if lengths is None else _lengths.last(y, lengths),
            },
        )
