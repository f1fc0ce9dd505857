"""A distribution's support, and harmless values to evaluate in place of those outside it."""

import contextlib
from typing import Any

import torch
from torch import Tensor
from torch.distributions import ComposeTransform, Distribution, constraints, transform_to

_Real, _Dependent = type(constraints.real), type(constraints.dependent)
_PROPORTIONS = (type(constraints.simplex), type(constraints.one_hot), constraints.multinomial)


def _elementwise(constraint: Any) -> Any:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def says_nothing(constraint: Any) -> bool:
    """Whether `constraint` allows all real numbers, or is unknown."""
    constraint = _elementwise(constraint)
    return constraint is None or type(constraint) is _Real or isinstance(constraint, _Dependent)


def switched_off(law: Any) -> bool:
    """Whether the law was made with `validate_args=False`. The library's own "off" is 0."""
    return vars(law).get("_validate_args") is False


def loosened(constraint: Any) -> Any:
    """A constraint's bounds, without its demand for whole numbers or for a certain sum.

    That is what validation is switched off for: soft labels, scaled counts, totals that vary.
    Beyond the bounds a law's formula gives nonsense.
    """
    if isinstance(constraint, constraints.independent):
        base = loosened(constraint.base_constraint)
        return constraints.independent(base, constraint.reinterpreted_batch_ndims)
    if isinstance(constraint, _PROPORTIONS):
        return constraints.independent(constraints.nonnegative, 1)
    if constraint is constraints.boolean:
        return constraints.unit_interval
    if hasattr(constraint, "lower_bound") and constraint.is_discrete:
        if hasattr(constraint, "upper_bound"):
            return constraints.interval(constraint.lower_bound, constraint.upper_bound)
        return constraints.greater_than_eq(constraint.lower_bound)
    return constraint


def support(law: Distribution) -> Any:
    """The constraint on the law's values; None if there is none to check."""
    try:
        declared = law.support
    except NotImplementedError:
        return None
    if says_nothing(declared):
        return None
    return loosened(declared) if switched_off(law) else declared


def inside(constraint: Any, value: Tensor, event_dim: int) -> Tensor:
    """Which events of `value` satisfy `constraint`."""
    valid = constraint.check(value.detach())
    # Constraints other than torch's may check whole events without saying so.
    if type(constraint).__module__ == constraints.__name__ or valid.shape == value.shape:
        return all_last(valid, event_dim - constraint.event_dim)
    return valid


def all_last(tensor: Tensor, count: int) -> Tensor:
    count = min(count, tensor.dim())
    return tensor.flatten(-count).all(-1) if count > 0 else tensor


def stand_in(constraint: Any, value: Tensor, event_dim: int) -> Tensor:
    """A constant to score where `value` is missing or breaks `constraint`, which may be None."""
    constraint = _elementwise(constraint)
    if isinstance(constraint, _PROPORTIONS):
        if not constraint.is_discrete:
            return value.new_full((), 1 / value.shape[-1])
        return (torch.arange(value.shape[-1], device=value.device) == 0).to(value.dtype)
    if constraint is constraints.boolean or constraint is constraints.real or not value.numel():
        return value.new_zeros(())
    if hasattr(constraint, "lower_bound") or hasattr(constraint, "upper_bound"):
        point = _within_bounds(constraint, whole=not value.is_floating_point())
        is_tensor = isinstance(point, Tensor)
        return point.detach().to(value.dtype) if is_tensor else value.new_full((), point)
    if constraint is not None:
        with contextlib.suppress(NotImplementedError):
            transform = transform_to(constraint)
            return transform(value.new_ones(transform.inverse_shape(value.shape))).detach()
    # The support is unknown, or unstated as in many a hand-written law. Observed values lie in it.
    rows = value.detach().reshape(-1, *value.shape[max(value.dim() - max(event_dim, 1), 0) :])
    gaps = (~rows.isfinite()).reshape(len(rows), -1).sum(1)
    return rows.index_select(0, gaps.argmin(0, keepdim=True))[0].nan_to_num(0.0, 0.0, 0.0)


def _within_bounds(constraint: Any, whole: bool) -> Any:
    if not hasattr(constraint, "lower_bound"):
        return constraint.upper_bound - 1
    lower = constraint.lower_bound
    if whole or constraint.is_discrete:
        return lower
    if not hasattr(constraint, "upper_bound"):
        return lower + 1
    half = (constraint.upper_bound - lower) / 2
    return lower + (half.nan_to_num(posinf=1.0) if isinstance(half, Tensor) else min(half, 1))


def steps(transforms: list[Any]) -> list[Any]:
    """The transforms in order, with compositions taken apart."""
    nested = (
        steps(each.parts) if type(each) is ComposeTransform else [each] for each in transforms
    )
    return [step for group in nested for step in group]


def remembers(transform: Any, value: Tensor) -> bool:
    """Whether `value` itself is in the transform's cache. A flow can invert nothing else."""
    ends = (getattr(each, "_cached_x_y", ()) for each in (transform, vars(transform).get("_inv")))
    return any(value is end for pair in ends for end in pair)


def is_own_draw(law: Any, value: Tensor) -> bool:
    """Whether the law knows `value` by its identity, so that it must be scored as it is."""
    if hasattr(value, "_unquantize"):  # Pyro's straight-through laws keep the relaxed draw here.
        return True
    if isinstance(law, torch.distributions.TransformedDistribution) and law.transforms:
        return any(remembers(last, value) for last in steps(law.transforms)[-1:])
    base = vars(law).get("base_dist")
    return isinstance(base, Distribution) and is_own_draw(base, value)
