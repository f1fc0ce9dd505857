"""Where a distribution's parameters satisfy their constraints, found without reading them."""

import copy
from collections.abc import Iterator
from typing import Any

from torch import Tensor
from torch.distributions import MixtureSameFamily, constraints, transform_to

from torchsr._scoring import _densities, _gaussian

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


def _without_noise(name: str, constraint: Any) -> Any:
    """The constraint on a parameter of a law that is only drawn from, so may have no spread."""
    if name == "scale" and constraint is constraints.positive:
        return constraints.nonnegative
    return _Triangular() if constraint is constraints.lower_cholesky else constraint


def _constrained(law: Any, noiseless: bool) -> Iterator[tuple[str, Any, Tensor]]:
    """The name, constraint and value of each parameter that needs a check."""
    try:
        declared = law.arg_constraints
    except NotImplementedError:
        return
    for name, constraint in declared.items():
        # NaN in a free parameter shows in the results, and a factorisation checks itself.
        if _densities.says_nothing(constraint) or constraint is constraints.positive_definite:
            continue
        # Of probs and logits, say, only the given one is stored. The other is a lazy property.
        plain = type(getattr(type(law), name, None)) is property
        value = getattr(law, name) if plain else vars(law).get(name)
        if isinstance(value, Tensor):
            yield name, _without_noise(name, constraint) if noiseless else constraint, value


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
    for part in _PARTS:
        if hasattr(law, part):
            yield from checks(getattr(law, part), hidden, event_dim, noiseless)
    events = None if hidden is None else _densities.all_last(hidden, own_event_dim)
    if isinstance(law, MixtureSameFamily):
        yield from checks(law.mixture_distribution, events, event_dim - own_event_dim)
        components = None if hidden is None else hidden.unsqueeze(-1 - own_event_dim)
        yield from checks(law.component_distribution, components, event_dim + 1, noiseless)
    for name, constraint, value in _constrained(law, noiseless):
        valid = constraint.check(_gaussian.unbroadcast(value.detach(), constraint.event_dim))
        valid = _densities.all_last(valid, valid.dim() - len(law.batch_shape))
        valid = valid if events is None else valid | events
        yield name, constraint, _densities.all_last(valid, event_dim - own_event_dim)


def repaired(law: Any, noiseless: bool = False) -> Any:
    """A copy of `law` with its invalid scalar parameters replaced, so that it can be used."""
    changes = {part: repaired(vars(law)[part], noiseless) for part in _PARTS if part in vars(law)}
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
    return integer_parameter(law.base_dist) if hasattr(law, "base_dist") else None
