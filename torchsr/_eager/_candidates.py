"""The `propagate` function that a resampler is handed."""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchsr._core import _derivatives, _states, _torch_internals
from torchsr._core._states import Layout
from torchsr._core._weights import rows_per_piece
from torchsr._eager import _weightless
from torchsr._step._propagation import Propagation
from torchsr._survivors._second_pass import Survivors


class Candidates:
    """A `Propagation` on packed states, worked through in pieces that stay in cache.

    Attributes:
        layout, angles: those of the candidates, once there are some.
        count: how many each series has been given.
        survivors: lets a layer do without the graphs of the others.
    """

    def __init__(
        self, propagation: Propagation, parent_layout: Layout, survivors: Survivors | None = None
    ) -> None:
        self.propagation, self.parent_layout, self.survivors = propagation, parent_layout, survivors
        self.layout, self.count = parent_layout, 0
        self.angles: tuple[int, ...] = ()

    def __call__(self, parents: Tensor, copies: int) -> tuple[Tensor, Tensor]:
        if self.survivors is not None and self.survivors.is_replaying:
            return self._forgiven(*self._propagated(parents, copies))
        size = parents.shape[0]
        self.count += copies * size
        rows = rows_per_piece(parents, copies * math.prod(parents.shape[1:-1]) * 4)
        if rows >= size:
            x, log_increments = self._piece(parents, copies)
        else:
            pieces = (self._piece(piece, copies) for piece in parents.split(rows))
            x, log_increments = _joined(pieces, size)
        return self._forgiven(x, log_increments)

    def _forgiven(self, x: Tensor, log_increments: Tensor) -> tuple[Tensor, Tensor]:
        if self.propagation.scrutiny.forgiving:
            # A fault in all of a series' candidates comes from its parameters.
            hopeless = log_increments.isnan().flatten(0, 1).all(0)
            log_increments = log_increments.masked_fill(hopeless, -math.inf)
        return x, log_increments

    def _piece(self, parents: Tensor, copies: int) -> tuple[Tensor, Tensor]:
        if self.survivors is None:
            return self._propagated(parents, copies)
        return self.survivors.piece(self._propagated, parents, copies)

    def _propagated(self, parents: Tensor, copies: int) -> tuple[Tensor, Tensor]:
        is_shielded = _weightless.can_be_shielded(parents)
        first_node = _torch_internals.next_node_number() if is_shielded else 0
        x, log_increments, self.angles = self.propagation(
            self.parent_layout.unpack(parents), copies
        )
        self.layout = Layout.of(x)
        # A state that was returned as it is may be a view that repeats its values.
        packed = _states.pack(x)
        if is_shielded:
            _weightless.shield(first_node, packed, log_increments, self.propagation.gaps.series)
        return packed if all(packed.stride()[1:]) else packed.contiguous(), log_increments


def _joined(pieces: Iterator[tuple[Tensor, Tensor]], size: int) -> tuple[Tensor, Tensor]:
    """Join candidates and log-increments along the parents' axis, of length `size`."""
    x, log_increments = next(pieces)
    if _derivatives.carried_by(x) or _derivatives.carried_by(log_increments):
        xs, increments = zip((x, log_increments), *pieces, strict=True)
        return torch.cat(xs, 1), torch.cat(increments, 1)
    # Copying each piece out at once lets the next reuse its memory, which is still in cache.
    shape = (len(x), size, *x.shape[2:-1])
    whole = x.new_empty((x.shape[-1], *shape)).movedim(0, -1), log_increments.new_empty(shape)
    start = 0
    for piece in itertools.chain([(x, log_increments)], pieces):
        for target, part in zip(whole, piece, strict=True):
            target.narrow(1, start, part.shape[1]).copy_(part)
        start += piece[0].shape[1]
    return whole
