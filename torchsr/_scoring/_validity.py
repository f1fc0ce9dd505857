"""Checks a distribution's parameters elementwise, without waiting for the device."""

import copy
from collections.abc import Iterator
from typing import Any

from torch import Tensor
from torch.distributions import (
    Distribution,
    MixtureSameFamily,
    TransformedDistribution,
    Uniform,
    constraints,
    transform_to,
)

from torchsr._scoring import _densities, _gaussian, _kinds, _supports

# The attributes under which torch's and Pyro's wrappers hold laws over the same values.
_PARTS = ("base_dist", "component0", "component1")
_REAL = {"loc", "scale", "low", "high", "probs", "logits", "concentration", "df"}


class _Triangular(constraints.Constraint):
    """A Cholesky factor that may be singular."""

    event_dim = 2

    def check(self, value: Tensor) -> Tensor:
        return constraints.lower_triangular.check(value) & (value.diagonal(0, -2, -1) >= 0).all(-1)

    def __repr__(self) -> str:
        return "LowerCholesky()"


def _declared(law: Any) -> dict[str, Any]:
    try:
        declared = dict(law.arg_constraints)
    except NotImplementedError:
        return {}
    if isinstance(law, Uniform) and declared.keys() >= {"low", "high"}:
        # Before torch 2.8 these were declared as dependent, with no rule.
        declared.update(low=constraints.less_than(law.high), high=constraints.greater_than(law.low))
    if _kinds.descends_from(law, ("ZeroInflatedDistribution",)):
        # The others are the base law's, which also allows a mean of zero.
        return {name: rule for name, rule in declared.items() if name.startswith("gate")}
    if _kinds.inherited(law) == "GammaPoisson":
        declared["concentration"] = constraints.nonnegative
    if _supports.switched_off(law) and "total_count" in declared:
        declared["total_count"] = _supports.loosened(declared["total_count"])
    return declared


def _without_noise(law: Any, name: str, constraint: Any) -> Any:
    """The constraint on a parameter of a law that is only drawn from, so may have no spread."""
    if name.endswith("scale") and constraint is constraints.positive:
        return constraints.nonnegative
    if isinstance(law, Uniform) and name in ("low", "high"):
        return constraints.greater_than_eq(law.low) if name == "high" else None
    return _Triangular() if constraint is constraints.lower_cholesky else constraint


def _constrained(law: Any, noiseless: bool) -> Iterator[tuple[str, Any, Tensor]]:
    """The name, constraint and value of each parameter that needs a check."""
    for name, constraint in _declared(law).items():
        constraint = _without_noise(law, name, constraint) if noiseless else constraint
        # NaN in a free parameter shows in the results, and a factorisation checks itself.
        if _supports.says_nothing(constraint) or constraint is constraints.positive_definite:
            continue
        # Of probs and logits, say, only the given one is stored. The other is a lazy property.
        plain = type(getattr(type(law), name, None)) is property
        plain = plain or _kinds.descends_from(law, ("MultivariateStudentT",))
        value = getattr(law, name) if plain else vars(law).get(name)
        if isinstance(value, Tensor):
            yield name, constraint, value


def _parts(law: Any) -> dict[str, Distribution]:
    """The laws over the same values that `law` wraps."""
    parts = {name: vars(law).get(name) for name in _PARTS}
    return {
        name: part
        for name, part in parts.items()
        if isinstance(part, Distribution)
        and (
            _kinds.inherited(law)
            or isinstance(law, TransformedDistribution)
            or (*part.batch_shape, *part.event_shape) == (*law.batch_shape, *law.event_shape)
        )
    }


def checks(
    law: Any, hidden: Tensor | None = None, event_dim: int = 1, noiseless: bool = False
) -> Iterator[tuple[str, Any, Tensor]]:
    """Each constrained parameter's name, its constraint, and where that holds.

    The last has the axes before the `event_dim` last ones of a draw. The entries of a draw that
    are `hidden` need no valid parameters. A `noiseless` law may have a scale of zero.
    """
    own_event_dim = len(law.event_shape)
    if _densities.is_masked(law):
        if law._mask is False:
            return
        if law._mask is not True:
            hidden = _densities.hide(hidden, ~law._mask, own_event_dim)
    for part in _parts(law).values():
        yield from checks(part, hidden, event_dim, noiseless)
    events = None if hidden is None else _supports.all_last(hidden, own_event_dim)
    if isinstance(law, MixtureSameFamily):
        yield from checks(law.mixture_distribution, events, event_dim - own_event_dim)
        components = None if hidden is None else hidden.unsqueeze(-1 - own_event_dim)
        yield from checks(law.component_distribution, components, event_dim + 1, noiseless)
    for name, constraint, value in _constrained(law, noiseless):
        valid = constraint.check(_gaussian.unbroadcast(value.detach(), constraint.event_dim))
        valid = _supports.all_last(valid, valid.dim() - len(law.batch_shape))
        valid = valid if events is None else valid | events
        yield name, constraint, _supports.all_last(valid, event_dim - own_event_dim)


def repaired(law: Any, noiseless: bool = False) -> Any:
    """A copy of `law` with its invalid scalar parameters replaced, so that it can be used."""
    changes = {name: repaired(part, noiseless) for name, part in _parts(law).items()}
    for name, constraint, value in _constrained(law, noiseless):
        if name in vars(law) and not (constraint.event_dim or constraint.is_discrete):
            small = _gaussian.unbroadcast(value)
            harmless = transform_to(constraint)(small.new_zeros(()))
            changes[name] = small.where(constraint.check(small), harmless).expand(value.shape)
    if not changes:
        return law
    law = copy.copy(law)
    vars(law).update(changes)
    return law


def integer_parameter(law: Any) -> str | None:
    """The name of a real parameter that holds integers, if there is one."""
    for name, value in vars(law).items():
        if name in _REAL and isinstance(value, Tensor) and not value.is_floating_point():
            return name
    return next(filter(None, map(integer_parameter, _parts(law).values())), None)
