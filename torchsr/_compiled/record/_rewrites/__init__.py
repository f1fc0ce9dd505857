"""Decompositions: operations that are recorded as simpler ones, and so need no rule.

Whatever part of one reads only constants then runs in torch, as the factorisation does when a
constant matrix is solved against the particles.
"""

from collections.abc import Callable
from typing import Any

from torchsr._compiled.record._rewrites import (
    _distances,
    _grid_sampling,
    _linear_algebra,
    _normalisation,
    _stencils,
)
from torchsr._core import _torch_internals

# By their names in `torch.ops.aten`, where torch's own rewriting is missing or does not compile.
_OURS: dict[str, Callable[..., Any]] = {
    **_distances.REWRITES,
    **_grid_sampling.REWRITES,
    **_linear_algebra.REWRITES,
    **_normalisation.REWRITES,
    **_stencils.REWRITES,
}


def rewrite(op: Any) -> Callable[..., Any] | None:
    """A function that takes the operation's arguments and gives its results, if one is known."""
    if op.namespace != "aten":
        return None
    return _OURS[op.overloadpacket.__name__] if is_ours(op) else _torch_internals.decomposition(op)


def is_ours(op: Any) -> bool:
    """Whether the decomposition is this folder's, whose errors are meant for the user."""
    return op.overloadpacket.__name__ in _OURS and not op._schema.is_mutable


def depends_on_the_count(op: Any, args: Any, particles: int) -> bool:
    """Whether the operation might mean another thing with another number of `particles`."""
    is_solve = op.overloadpacket.__name__ == "_linalg_solve_ex"
    return is_solve and _linear_algebra.may_mistake_for_vectors(args[0], args[1], particles)
