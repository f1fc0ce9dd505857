"""Classifies torch's operations by how the recorder must treat them."""

import enum
from typing import Any, NamedTuple

import torch

from torchsr._compiled.rules import _checks, _elementwise, _indexing, _table
from torchsr._core import _torch_internals
from torchsr._scoring import _von_mises


class Kind(enum.Enum):
    ELEMENTWISE = enum.auto()  # Its Python numbers are constants, and not part of the record.
    STRUCTURED = enum.auto()
    INDEXING = enum.auto()  # Its constant indices are part of the record.
    RANDOM = enum.auto()
    CHECK = enum.auto()
    VIEW = enum.auto()
    SHAPE_ONLY = enum.auto()
    COMPOSITE = enum.auto()
    UNKNOWN = enum.auto()


class _About(NamedTuple):
    name: str
    kind: Kind
    writes: bool


_SHAPE_ONLY = {"empty", "empty_strided", "new_empty_strided", "scalar_tensor", "lift_fresh"}
_SHAPE_ONLY |= {
    name for kind in ("empty", "zeros", "ones", "full") for name in (f"{kind}_like", f"new_{kind}")
}
_abouts: dict[int, _About] = {}


def about(op: Any) -> _About:
    """An operation's name without the in-place underscore, its kind, and whether it mutates."""
    if id(op) in _abouts:
        return _abouts[id(op)]
    name, writes = op.overloadpacket.__name__, op._schema.is_mutable
    name = name[:-1] if name.endswith("_") and not name.endswith("__") else name
    if op is _von_mises.DRAW:
        kind = Kind.RANDOM
    elif op.namespace != "aten" or any(argument.is_out for argument in op._schema.arguments):
        kind = Kind.UNKNOWN
    elif _torch_internals.is_composite(op):
        kind = Kind.COMPOSITE
    elif name in _SHAPE_ONLY:
        kind = Kind.SHAPE_ONLY
    elif (
        op.is_view
        or torch.Tag.inplace_view in op.tags
        or name.startswith(("_unsafe_view", "unsafe_"))
    ):
        kind = Kind.VIEW
    elif torch.Tag.nondeterministic_seeded in op.tags:
        kind = Kind.RANDOM
    elif name in _elementwise.FUNCTIONS:
        kind = Kind.ELEMENTWISE
    elif name in _checks.RULES:
        kind = Kind.CHECK
    elif name in _indexing.RULES:
        kind = Kind.INDEXING
    else:
        kind = Kind.STRUCTURED if name in _table.RULES else Kind.UNKNOWN
    return _abouts.setdefault(id(op), _About(name, kind, writes))
