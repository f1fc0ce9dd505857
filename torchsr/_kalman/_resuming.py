"""Recovers the last step of a `KalmanResult`, so that a run can resume from it.

The values and all derivatives come from the result's public fields, which the user may have edited.
Its private fields add the digits that those lack: float32 cannot hold the covariance under a vague
prior.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsr._core import _states, _values
from torchsr._core._states import Layout
from torchsr._kalman._recursions import Belief, derivatives_of

Integers = tuple[tuple[str, torch.dtype], ...]


class Origin(NamedTuple):
    """The last step before a run. Tensors are float64, but for `y`.

    Attributes:
        integers: the entries that are integers; None if the result does not say.
        widest: `[*batch, Dy]`, the largest spread that each coordinate of y has had; or None.
    """

    t: int
    belief: Belief
    layout: Layout
    integers: Integers | None
    y: Tensor
    log_likelihood: Tensor
    widest: Tensor | None


def in_parts(exact: Tensor, dtype: torch.dtype) -> Tensor:
    """Split `exact` into three terms `[3, ...]` of `dtype`, whose sum keeps all its digits."""
    parts, left = [], exact.detach()
    for _ in range(3):
        parts.append(left.to(dtype))
        left = left - parts[-1]
    return torch.stack(parts)


def origin(result: Any, y: Tensor) -> Origin:
    """From a `KalmanResult`, for a run over `y` `[*batch, T, Dy]`."""
    total, ends = result.log_likelihood, (result._end or {}).items()
    kept = {name: end if name == "y" else end.double().sum(0) for name, end in ends}
    if total.shape != y.shape[:-2]:
        raise ValueError(
            f"The state has batch shape {list(total.shape)}, and y has {list(y.shape[:-2])}. "
            "Resume with the same series; one more step of each is [*batch, 1, Dy]."
        )
    if total.device != y.device:
        raise ValueError(
            f"The state is on {total.device}, and the filter on {y.device}. Move it with "
            "state.to(device)."
        )
    mean, covariance = _states.pack(result.mean)[..., -1, :], result.covariance[..., -1, :, :]
    if not _values.read((mean.sum(-1) + covariance.sum((-2, -1))).isfinite()).all():
        raise ValueError("The state's last mean or covariance is not finite.")
    root = _root(covariance, kept.get("root"))
    mean = _refined(mean, kept.get("mean")).unsqueeze(-1)
    widest = kept.get("widest")
    return Origin(
        t=result.covariance.shape[-3] - 1 if result._t is None else result._t,
        belief=Belief(mean, root, derivatives_of(covariance.double())),
        layout=Layout.of(result.mean),
        integers=result._integers,
        y=kept["y"].to(y.dtype) if kept else y[..., 0, :].detach().as_subclass(_NotKept),
        log_likelihood=_refined(total, kept.get("log_likelihood")),
        widest=widest if widest is not None and widest.shape[-1] == y.shape[-1] else None,
    )


def _refined(shown: Tensor, exact: Tensor | None) -> Tensor:
    """`shown`, with the digits of `exact` unless somebody has since replaced it."""
    shown = shown.double()
    if exact is None:
        return shown
    is_same = shown.float() == exact.float()
    return torch.where(is_same, exact.double() + derivatives_of(shown), shown)


def _root(covariance: Tensor, kept: Tensor | None) -> Tensor:
    """A square root of `covariance`: the `kept` one, unless the covariance has been replaced."""
    covariance = covariance.detach().double()
    spread = covariance.diagonal(0, -2, -1).abs().sqrt()
    scale = spread.unsqueeze(-1) * spread.unsqueeze(-2)

    def fits(root: Tensor, tolerance: float) -> Tensor:
        return ((root @ root.mT - covariance).abs() <= tolerance * scale + 1e-37).all((-2, -1))

    if kept is not None and _values.read(is_kept := fits(kept.double(), 1e-6)).all():
        return kept.double()
    # By the correlations, so that a coordinate of small variance keeps its digits.
    sizes, axes = torch.linalg.eigh(covariance / scale.masked_fill(scale == 0, 1))
    root = spread.unsqueeze(-1) * axes * sizes.clamp(min=0).sqrt().unsqueeze(-2)
    if not _values.read(fits(root, 1e-4)).all():
        raise ValueError("The state's last covariance is not symmetric and positive semidefinite.")
    return root if kept is None else kept.double().where(is_kept[..., None, None], root)


class _NotKept(Tensor):
    """Stands for an observation that an old file lacks. Only a model that uses it is refused."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        raise ValueError(
            "The model reads `step.previous_y`, but this KalmanResult does not hold the last "
            "observation, as those saved before format 3 do not. Filter from the start once more."
        )
