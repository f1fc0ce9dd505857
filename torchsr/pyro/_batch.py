"""Lets a distribution's batch be reshaped, though its model's parameters cannot be."""

import math

import torch
from torch import Tensor


class Arrangement:
    """Moves series between the `outer` batch shape and one to which the model's broadcasts.

    Args:
        model_batch: the batch shape of the model's parameters.
        origins: broadcasts to `outer`, and numbers the model's series that each one follows.
            None if the batch was never reshaped, so that nothing has to move.

    Attributes:
        inner: the batch shape on which the model runs.
    """

    def __init__(
        self, outer: tuple[int, ...], model_batch: tuple[int, ...], origins: Tensor | None
    ) -> None:
        self._outer = self.inner = tuple(outer)
        self._order: Tensor | None = None
        if origins is not None:
            # Each of the model's series is followed equally often.
            count = math.prod(model_batch)
            self.inner = (math.prod(outer) // count, *model_batch)
            grouped = torch.argsort(origins.expand(outer).flatten(), stable=True)
            self._order = grouped.view(count, -1).T.flatten()

    def inward(self, values: Tensor) -> Tensor:
        """`[*outer, ...]` as `[*inner, ...]`."""
        if self._order is None:
            return values
        return _moved(values, self._order, self._outer, self.inner)

    def outward(self, values: Tensor) -> Tensor:
        """`[*inner, ...]` as `[*outer, ...]`."""
        if self._order is None:
            return values
        return _moved(values, self._order.argsort(), self.inner, self._outer)


def _moved(values: Tensor, order: Tensor, old: tuple[int, ...], new: tuple[int, ...]) -> Tensor:
    rest = values.shape[len(old) :]
    return values.reshape(len(order), *rest).index_select(0, order).reshape((*new, *rest))
