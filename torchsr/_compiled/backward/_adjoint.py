"""The adjoint kernel of a step, and the map from its sums to the gradients of the constants."""

import functools

import numpy as np
import torch
from torch import Tensor

from torchsr._compiled.code._graph import Node
from torchsr._compiled.code._machine_code import MachineCode
from torchsr._compiled.lower._elements import Elements
from torchsr._compiled.record._format import Backward, Ref


class Adjoint:
    """A lowered backward pass.

    Its kernel writes the parents' cotangents, and accumulates sums over the candidates: first the
    gradients of the step's data, and then `width` more for the boundary.
    """

    def __init__(self, elements: Elements, backward: Backward, real: str) -> None:
        self._elements, self._real = elements, real
        self._parents = [node for part in backward.parents for node in self._nodes(*part)]
        self._sums = [node for part in backward.data for node in self._nodes(*part)]
        decoded = [elements.decode(self._cotangents(ref)) for _, ref in backward.boundary]
        numbers = np.unique(np.concatenate([[-1], *(found.ravel() for found, _ in decoded)]))[1:]
        self._sums += [elements.graph.nodes[number].to(real) for number in numbers]
        self.width, self._batch = len(numbers), elements.lanes.batch
        # `gradients` lays out the sums with a place 0 on each batch axis, for the total along it.
        shape, self._places = (*(size + 1 for size in self._batch), max(self.width, 1)), []
        for (found, lanes), (_, ref) in zip(decoded, backward.boundary, strict=True):
            particle, *series = elements.lanes.places(lanes)
            columns = np.searchsorted(numbers, found)
            places = np.ravel_multi_index((*series, columns), shape)
            # A constant with an axis for the dummies is alike along it, so the first takes all.
            self._places.append((np.where((found < 0) | (particle > 1), -1, places), ref.dtype))

    @functools.cached_property
    def kernel(self) -> MachineCode:
        return self._elements.candidate.backward_kernel(self._parents, self._sums, self._real)

    def gradients(self, sums: np.ndarray) -> list[Tensor]:
        """The gradients of the boundary's tensors, from each series' `sums` `[B, width]`."""
        table = sums.reshape(*self._batch, self.width)
        for axis in range(len(self._batch)):
            table = np.concatenate([table.sum(axis, keepdims=True), table], axis)
        table = np.append(table, 0.0)
        return [torch.from_numpy(np.asarray(table[at])).to(dtype) for at, dtype in self._places]

    def _cotangents(self, ref: Ref) -> np.ndarray:
        return self._elements.only_cotangents(self._elements.codes(ref))

    def _nodes(self, size: int, ref: Ref | None) -> list[Node | None]:
        """The gradient's node for each of `size` coordinates, or None where it is zero."""
        if ref is None or 0 in ref.shape:
            return [None] * size
        found = [
            node if node is None else node.to(self._real) for node in self._elements.cotangents(ref)
        ]
        return found + [None] * (size - len(found))
