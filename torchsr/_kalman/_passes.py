"""One pass of the Kalman filter or smoother over checked data."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsr._core import _data, _derivatives, _lengths, _runtime, _values
from torchsr._core._states import Layout
from torchsr._kalman import _recursions
from torchsr._kalman._reading import Reader, check_finite
from torchsr._kalman._recursions import Affine, Belief, Update
from torchsr._kalman._resuming import Integers, Origin
from torchsr._step._laws import Laws

_Steps = list[tuple[Affine, Affine]]


class Run(NamedTuple):
    """Tensors are float64, and states are packed.

    Attributes:
        mean, covariance, increments: `[*batch, T, ...]`.
        root, widest, integers: of the last step, for an `Origin`.
        predicted: `[*batch, T, 2, Dx + Dy]`, the means and the variances of each step's state and
            observation, given the observations before it; None unless they were asked for.
    """

    mean: Tensor
    covariance: Tensor
    increments: Tensor
    root: Tensor
    widest: Tensor
    predicted: Tensor | None
    integers: Integers
    layout: Layout


def run(
    laws: Laws,
    y: Tensor,
    inputs: Tensor | None,
    lengths: Tensor | None,
    origin: Origin | None,
    smoothing: bool,
    predicting: bool = False,
) -> Run:
    batch, size = y.shape[:-2], y.shape[-2]
    if lengths is not None:
        # The model need not be valid at steps that no series has.
        y = y[..., : int(_values.read(lengths).max()), :]
    reader = Reader(laws, batch)
    sensors: list[Affine] | None = [] if predicting else None
    steps = _read(reader, laws, y, inputs, lengths, origin, sensors)

    # Before the first step there is a state of no coordinates.
    nothing = y.new_zeros((*batch, 0, 0), dtype=torch.float64)
    belief = origin.belief if origin else Belief(nothing.sum(-1, keepdim=True), nothing, nothing)
    parts = [y, *belief, *(part for step in steps for law in step for part in law)]
    is_carried = any(_derivatives.carried_by(part) for part in parts if part is not None)
    if not (is_carried and _derivatives.possible()):
        belief = belief._replace(excess=None)
    updates, columns = [], y.double().nan_to_num().unsqueeze(-1).unbind(-3)
    predictions = []
    for index, ((motion, sensor), y_t) in enumerate(zip(steps, columns, strict=True)):
        if sensors:
            predictions.append(_recursions.predicted(belief, motion, sensors[index]))
        updates.append(_recursions.update(belief, motion, sensor, y_t, smoothing))
        belief = updates[-1].belief

    filtered = ((each.belief.mean, each.belief.covariance()) for each in updates)
    means, covs = zip(*(_recursions.smoothed(updates) if smoothing else filtered), strict=True)
    mean, cov = torch.stack(means, -3).squeeze(-1), torch.stack(covs, -3)
    increments, widest = _increments(updates, ~y.isnan(), origin.widest if origin else None)
    if not _values.read((increments + mean.sum(-1) + cov.sum((-2, -1))).isfinite()).all():
        raise _explained(steps, updates, increments, origin.t + 1 if origin else 0)
    predicted = torch.stack(predictions, -3) if predicting else None
    if lengths is not None:
        rows = _lengths.held_steps(lengths, size).unsqueeze(-1)
        mean, cov = mean.take_along_dim(rows, -2), cov.take_along_dim(rows.unsqueeze(-1), -3)
        if predicted is not None:
            predicted = predicted.take_along_dim(rows.unsqueeze(-1), -3)
        increments = torch.nn.functional.pad(increments, (0, size - len(steps)))
    root = belief.root.detach()
    return Run(mean, cov, increments, root, widest, predicted, reader.integers(), reader.layout)


def from_own_times(
    laws: Laws,
    y: Tensor,
    inputs: Tensor | None,
    lengths: Tensor | None,
    origin: Origin,
    behind: Tensor,
    smoothing: bool,
    predicting: bool = False,
) -> Run:
    """As `run`, where each series stands so many steps `behind` the origin's time."""
    whole = None
    for steps, group in _lengths.groups(behind):
        own_y, own_lengths = _lengths.only(group, y, lengths)
        start = origin._replace(t=origin.t - steps)
        own = run(laws, own_y, inputs, own_lengths, start, smoothing, predicting)
        if whole is not None:
            pairs = zip(Run._fields[:6], own, whole, strict=False)
            own = own._replace(**{name: _lengths.merged(group, a, b) for name, a, b in pairs})
        whole = own
    assert whole is not None
    return whole


def _read(
    reader: Reader,
    laws: Laws,
    y: Tensor,
    inputs: Tensor | None,
    lengths: Tensor | None,
    origin: Origin | None,
    whole: list[Affine] | None,
) -> _Steps:
    """Each step's motion and sensor. `whole` gets the sensors of all coordinates, seen or not."""
    steps, size, gone = [], y.shape[-1], y.isnan().unbind(-2)
    start, previous_y = (origin.t + 1, origin.y) if origin else (0, None)
    rows = y if lengths is None else _lengths.as_previous(y, lengths)
    with _runtime.unvalidated:
        if origin:
            reader.resume(origin, inputs)
        for index, gaps in enumerate(_data.gaps(y)):
            step = laws.step(start + index, inputs, index, previous_y)
            motion, missing, previous_y = reader.motion(step), gone[index], rows[..., index, :]
            if lengths is not None and index and gaps.series:
                motion = _recursions.stopped(motion, lengths <= index)
            if gaps.everything and whole is None:
                # As in the particle filters, `observation` is not asked about such a step.
                widths = motion.offset.shape[-2], 1, 0
                sensor = Affine(*(motion.offset.new_zeros(size, width) for width in widths))
            else:
                sensor = reader.sensor(step, missing)
            if whole is not None:
                whole.append(sensor)
            if any(gaps):
                sensor = _recursions.masked(sensor, missing)
            steps.append((motion, sensor))
    return steps


def _increments(
    updates: list[Update], observed: Tensor, before: Tensor | None
) -> tuple[Tensor, Tensor]:
    """`[*batch, T]`; NaN where an observation is certain beforehand, and so has no density.

    Also the widest spread `[*batch, Dy]` of each coordinate so far, given that from `before`.
    """
    surprise = torch.stack([each.surprise for each in updates], -3).squeeze(-1)
    spread = torch.stack([each.spread for each in updates], -3)
    pivots = spread.diagonal(0, -2, -1)
    # What was once observed without noise keeps a spread of the size of its rounding error.
    widest = (spread.detach().abs().amax(-1) * observed).cummax(-2).values
    widest = widest if before is None else widest.maximum(before.unsqueeze(-2))
    certain = (observed & (pivots.abs() <= 1e-15 * widest)).any(-1)
    log_density = _recursions.log_density(surprise, pivots, observed)
    return log_density.masked_fill(certain, torch.nan), widest[..., -1, :].clone()


def _explained(steps: _Steps, updates: list[Update], increments: Tensor, start: int) -> ValueError:
    """The error for the first step at which something is not finite."""
    for t, ((motion, sensor), update) in enumerate(zip(steps, updates, strict=True), start):
        check_finite("transition" if t else "initial", t, motion)
        check_finite("observation", t, sensor)
        total = increments[..., t - start] + update.belief.covariance().sum((-2, -1))
        if not _values.read(total.isfinite()).all():
            break
    return ValueError(
        f"The observations' predicted covariance is singular or has overflowed at step {t}. Check "
        "that the observation's noise (observation_cov) is positive definite."
    )
