"""Records the backward pass of `step.repeat`, from that of a single pass of its body.

In autograd's graph the whole loop is one node. Its edges lead to the loop's initial state, and to
its *exits*: all else that the body reads. The exits' gradients are summed over the passes.
"""

from collections.abc import Container
from typing import Any

import torch
from torch import Tensor

from torchsr._compiled._unsupported import Unsupported
from torchsr._compiled.backward._autograd_graph import Edge, behind, edge_of, leaf_of, pull_back
from torchsr._compiled.record._format import END_LOOP_BACKWARD, LOOP_BACKWARD
from torchsr._compiled.record._recorder import Recorder
from torchsr._core import _torch_internals


def join_to_autograd(
    recorder: Recorder,
    entry: int,
    first_node: int,
    initial: list[Tensor],
    carried: list[Tensor],
    updated: list[Tensor],
    results: list[Tensor],
) -> list[Tensor]:
    """Give the loop's `results` a node in autograd's graph.

    The loop begins at this `entry` of the record, and its body at autograd's node `first_node`.
    """
    places = [place for place, part in enumerate(carried) if part.requires_grad]
    with _torch_internals.without_function_modes():
        edges = [
            [edge_of(parts[place]) for place in places] for parts in (initial, carried, updated)
        ]
        loop = _Loop(recorder, entry, first_node, *edges)
        joined = _Joined.apply(loop, [results[place] for place in places], *initial, *updated)
    return list((dict(enumerate(results)) | dict(zip(places, joined, strict=True))).values())


class _Joined(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, loop: "_Loop", results: list[Tensor], *_: Tensor) -> Any:
        ctx.recorded_loop = loop
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise Unsupported("a method differentiates through step.repeat by itself")


class _Outside:
    """The edges at which a pass's gradient leaves the body."""

    def __init__(self, stops: Container[Edge], first_node: int) -> None:
        self._stops, self._first_node = stops, first_node

    def __contains__(self, edge: Any) -> bool:
        if edge in self._stops or leaf_of(edge) is not None:
            return True
        return _torch_internals.node_number(edge[0]) < self._first_node


class _Loop:
    """The loop as a node for `pull_back`. Only tensors that need a gradient have edges."""

    def __init__(
        self,
        recorder: Recorder,
        entry: int,
        first_node: int,
        initial: list[Edge],
        carried: list[Edge],
        updated: list[Edge],
    ) -> None:
        self._recorder, self._entry, self._first_node = recorder, entry, first_node
        self._initial, self._carried, self._updated = initial, carried, updated

    def edges(self, stops: Container[Edge]) -> list[Edge]:
        ends = behind(self._updated, _Outside(stops, self._first_node))[1]
        return [*self._initial, *(edge for edge in ends if edge not in self._carried)]

    def run(
        self, given: list[Tensor | None], forms: list[Any], stops: Container[Edge]
    ) -> list[tuple[Edge, Tensor | None]]:
        """The gradients at its `edges`, from those of its results, which have these `forms`."""
        recorder, exits = self._recorder, self.edges(stops)[len(self._initial) :]
        shapes = [(form.shape, form.dtype) for form in forms]
        seeds = recorder.results_of(LOOP_BACKWARD, (self._entry, self._refs(given)), shapes)
        outside = _Outside(stops, self._first_node)
        found = pull_back(list(zip(self._updated, seeds, strict=True)), outside, recorder)
        reached = [edge for edge in exits if edge in found]
        terms = [found[edge] for edge in reached]
        arguments = self._refs([found.get(edge) for edge in self._carried]), self._refs(terms)
        shapes += [(term.shape, term.dtype) for term in terms]
        totals = recorder.results_of(END_LOOP_BACKWARD, arguments, shapes)
        gradients: list[Any] = list(zip([*self._initial, *reached], totals, strict=True))
        return gradients + [(edge, None) for edge in exits if edge not in found]

    def _refs(self, tensors: list[Any]) -> tuple:
        return tuple(None if each is None else self._recorder.ref(each) for each in tensors)
