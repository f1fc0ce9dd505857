"""One recorded operation, as the rules see it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from torchsr._compiled.code._graph import Graph, Node
from torchsr._compiled.lower._elements import Check, Elements, Operand, cast, type_of
from torchsr._compiled.record._format import Number, Ref


class Call(NamedTuple):
    """An entry of the record, with the `Elements` in which its tensors are looked up."""

    elements: Elements
    name: str
    op: Any
    args: tuple
    kwargs: dict[str, Any]
    results: tuple[Ref, ...]

    @property
    def graph(self) -> Graph:
        return self.elements.graph

    def get(self, name: str) -> Any:
        """An argument by its name in the operation's schema; None if there is no such."""
        for position, argument in enumerate(self.op._schema.arguments):
            if argument.name == name:
                given = position < len(self.args)
                return (
                    self.args[position] if given else self.kwargs.get(name, argument.default_value)
                )
        return None

    def operand(self, value: Any, dtype: torch.dtype | None = None, core: int = 0) -> Operand:
        """A tensor or a number, to be read as `dtype`."""
        if isinstance(value, Ref):
            return Operand(self.elements.codes(value), dtype or value.dtype, core)
        assert dtype is not None
        if isinstance(value, Number):
            node = cast(self.elements.number(value), dtype)
        else:
            node = self.graph.literal(value, type_of(dtype))
        return Operand(self.elements.encode(node), dtype)

    def require(self, valid: Node, problem: str, exception: type[Exception]) -> None:
        """Add a check: where `valid` is false torch would raise, so the candidate is a fault."""
        self.elements.checks.append(Check(valid, problem, ".", exception))


Rule = Callable[[Call], Any]
"""Gives the codes of an operation's result, or a list with those of each of its results."""


def common_dtype(first: Any, second: Any) -> torch.dtype:
    """The dtype to which torch promotes two recorded tensors or numbers."""

    def like(value: Any) -> Any:
        if isinstance(value, Ref):
            return torch.empty([1] * len(value.shape), dtype=value.dtype)
        return value.kind(0) if isinstance(value, Number) else value

    return torch.result_type(like(first), like(second))


def values_of(ref: Ref) -> torch.Tensor:
    """The tensor for a constant whose values are part of the record, such as an index."""
    assert ref.values is not None
    if not ref.values:
        return torch.empty(ref.shape, dtype=ref.dtype)
    return torch.frombuffer(bytearray(ref.values), dtype=ref.dtype).as_strided(
        ref.shape, ref.strides
    )
