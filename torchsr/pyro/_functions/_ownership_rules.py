"""Which elements of its arguments each element of an operation's result depends on.

A rule may name too many, which only keeps series joined that need not be. It never names too few.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchsr._core._torch_internals import pytree
from torchsr._core._weights import with_axes

# The owner of an element that depends on no draw, and of one that depends on two series or more.
NOBODY, SEVERAL = -1, 2**31 - 1

# Besides those that torch tags as pointwise. A name stands for its in-place form too.
_ELEMENTWISE = {
    *("_to_copy", "copy", "fill", "zero", "tril", "triu", "floor_divide", "masked_fill", "gelu"),
    *("eq", "ne", "lt", "le", "gt", "ge", "where", "hardswish", "log_sigmoid_forward", "threshold"),
    *("normal", "bernoulli", "poisson", "binomial", "_standard_gamma", "uniform", "exponential"),
}
_SHAPE_ONLY = {
    *("empty_like", "zeros_like", "ones_like", "full_like", "rand_like", "randn_like"),
    *("new_empty", "new_zeros", "new_ones", "new_full", "new_empty_strided"),
}
_MOVES = {"cat", "stack", "flip", "roll", "repeat", "diag_embed"}
# Besides those that torch tags as reductions.
_ALONG_DIM = {
    *("_softmax", "_log_softmax", "cumsum", "cumprod", "logcumsumexp", "cummax", "cummin"),
    *("sort", "topk", "median", "linalg_cross"),
}
_MATRIX_FUNCTIONS = {"linalg_cholesky_ex", "linalg_inv_ex", "_linalg_slogdet", "_linalg_det"}


class Call:
    """One of torch's operations, with its arguments by name."""

    def __init__(self, op: Any, args: Any, kwargs: Any, owners: Callable[[Tensor], Tensor]) -> None:
        self._op, self._owners = op, owners
        self.name = op.overloadpacket.__name__.removesuffix("_")
        self._arguments = {each.name: each.default_value for each in op._schema.arguments}
        self._arguments |= dict(zip(self._arguments, args, strict=False)) | kwargs

    def tells_python(self) -> bool:
        """Whether a draw decides a Python number, or the shape of the result."""
        if self.name == "index":
            masks = [each for each in self._arguments["indices"] if _is_mask(each)]
            return any(map(self._is_drawn, masks))
        tags = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
        if self.name == "repeat_interleave" or not tags.isdisjoint(self._op.tags):
            return any(map(self._is_drawn, self._tensors()))
        return False

    def targets(self, results: list[Tensor]) -> list[Tensor]:
        """The arguments that it writes to, with its other `results`."""
        schema = self._op._schema.arguments
        names = [each.name for each in schema if each.alias_info and each.alias_info.is_write]
        targets = [*pytree.tree_leaves([self._arguments[name] for name in names]), *results]
        return list({id(each): each for each in targets if each is not None}.values())

    def owners_of_result(self, result: Tensor) -> Tensor | None:
        """They broadcast to the shape of `result`. None if there is no rule."""
        name, given, owners = self.name, self._arguments, self._owners
        if name in _SHAPE_ONLY or not result.numel():
            return result.new_full((), NOBODY, dtype=torch.int32)
        is_unreduced_loss = name.startswith("binary_cross_entropy") and given["reduction"] == 0
        if name in _ELEMENTWISE or torch.Tag.pointwise in self._op.tags or is_unreduced_loss:
            return _joined(map(owners, self._tensors()))
        if "out" in given:
            return None
        if name in _MOVES:
            return self._op(**pytree.tree_map_only(Tensor, owners, given))
        if name in _ALONG_DIM or torch.Tag.reduction in self._op.tags:
            axes = given.get("dim")
            merged = _joined(_merged(owners(each), axes) for each in self._tensors())
            return merged if merged.dim() == result.dim() else merged.reshape(result.shape)
        if name in ("multinomial", "_sample_dirichlet"):
            return _merged(owners(given["self"]), -1)
        if name in _MATRIX_FUNCTIONS:
            merged = _merged(owners(self._tensors()[0]), (-2, -1))[..., 0, 0]
            return with_axes(merged, result.dim() - merged.dim())
        rule = _RULES.get(name)
        return None if rule is None else rule(self, result, *given.values())

    def _tensors(self) -> list[Tensor]:
        return [each for each in pytree.tree_leaves(self._arguments) if isinstance(each, Tensor)]

    def _is_drawn(self, tensor: Tensor | None) -> bool:
        return tensor is not None and bool((self._owners(tensor) != NOBODY).any())

    def _product(self, result: Tensor, left: Tensor, right: Tensor, *_: Any) -> Tensor:
        rows = _merged(self._owners(left), -1)
        if right.dim() == 1:
            return _joined([rows.squeeze(-1), _merged(self._owners(right), 0).squeeze(0)])
        return _joined([rows, _merged(self._owners(right), -2)])

    def _product_and_sum(self, result: Tensor, term: Tensor, *factors: Any) -> Tensor:
        return _joined([self._owners(term), self._product(result, *factors)])

    def _triangular_solution(
        self, result: Tensor, matrix: Tensor, sides: Tensor, upper: bool, left: bool, *_: Any
    ) -> Tensor:
        columns = _merged(self._owners(sides), -2 if left else -1)
        return _joined([_merged(self._owners(matrix), (-2, -1)), columns])

    def _layer_norm(self, result: Tensor, x: Tensor, shape: list[int], *rest: Any) -> Tensor:
        whole = [_merged(self._owners(each), None).reshape(()) for each in self._tensors()[1:]]
        return _joined([_merged(self._owners(x), range(-len(shape), 0)), *whole])

    def _convolution(self, result: Tensor, x: Tensor, *rest: Any) -> Tensor:
        whole = [_merged(self._owners(each), None).reshape(()) for each in self._tensors()[1:]]
        return _joined([_merged(self._owners(x), range(1, x.dim())), *whole])

    def _padded(self, result: Tensor, x: Tensor, widths: list[int], *_: Any) -> Tensor:
        return self._op(self._owners(x), widths, NOBODY)

    # A drawn index might have pointed anywhere along its axis, so that whole axis counts.

    def _pointed_at(self, source: Tensor, axis: int, index: Tensor) -> Tensor:
        owners = self._owners(source)
        return _merged(owners, axis).expand(source.shape) if self._is_drawn(index) else owners

    def _gathered(self, result: Tensor, x: Tensor, axis: int, index: Tensor, *_: Any) -> Tensor:
        return _joined([self._pointed_at(x, axis, index).gather(axis, index), self._owners(index)])

    def _selected(self, result: Tensor, x: Tensor, axis: int, index: Tensor) -> Tensor:
        chooser = with_axes(self._owners(index), max(x.dim() - 1 - axis % max(x.dim(), 1), 0))
        return _joined([self._pointed_at(x, axis, index).index_select(axis, index), chooser])

    def _embedded(self, result: Tensor, table: Tensor, index: Tensor, *_: Any) -> Tensor:
        return _joined([self._pointed_at(table, 0, index)[index], self._owners(index)[..., None]])

    def _scattered(self, result: Tensor, x: Tensor, axis: int, index: Tensor, *_: Any) -> Any:
        merged = [_merged(self._owners(each), axis) for each in self._tensors()]
        return _joined(merged) if len({each.shape for each in merged}) == 1 else None

    def _indexed(self, result: Tensor, x: Tensor, indices: list[Tensor | None]) -> Tensor | None:
        if not any(map(self._is_drawn, indices)):
            return self._op(self._owners(x), indices)
        if any(map(_is_mask, indices)):
            return None
        given = {axis: index for axis, index in enumerate(indices) if index is not None}
        drawn = [axis for axis, index in given.items() if self._is_drawn(index)]
        values = self._op(_merged(self._owners(x), drawn).expand(x.shape), indices)
        chooser = _joined(map(self._owners, given.values()))
        # The indices' axes take the place of adjacent indices, and otherwise come first.
        first = min(given) if max(given) - min(given) + 1 == len(given) else 0
        return _joined([values, with_axes(chooser, result.dim() - first - chooser.dim())])

    def _put(
        self, result: Tensor, x: Tensor, indices: list[Tensor | None], values: Tensor, adds: bool
    ) -> Tensor | None:
        owners, new = self._owners(x), self._owners(values)
        if not any(map(self._is_drawn, indices)):
            places = torch.arange(x.numel(), device=x.device).view(x.shape)
            places = torch.ops.aten.index(places, indices)
            if len(places.unique()) < places.numel():  # Several values land in one place.
                return None
            written = torch.ops.aten.index_put(torch.full_like(owners, NOBODY), indices, new)
            return _joined([owners, written])
        mask = indices[-1]
        if values.numel() > 1 or not _is_mask(mask) or any(i is not None for i in indices[:-1]):
            return None
        assert mask is not None
        chooser = with_axes(self._owners(mask), x.dim() - len(indices) + 1 - mask.dim())
        return _joined([owners, chooser, new.reshape(())])


_RULES: dict[str, Callable[..., Tensor | None]] = {
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), Call._product),
    **dict.fromkeys(("addmm", "baddbmm", "addmv"), Call._product_and_sum),
    **dict.fromkeys(("scatter", "scatter_add"), Call._scattered),
    "linalg_solve_triangular": Call._triangular_solution,
    "native_layer_norm": Call._layer_norm,
    "convolution": Call._convolution,
    "constant_pad_nd": Call._padded,
    "gather": Call._gathered,
    "index_select": Call._selected,
    "embedding": Call._embedded,
    "index": Call._indexed,
    "index_put": Call._put,
}


def _is_mask(index: Tensor | None) -> bool:
    return index is not None and index.dtype in (torch.bool, torch.uint8)


def _joined(parts: Iterable[Tensor]) -> Tensor:
    """The owners of an elementwise function of the `parts`."""

    def join(first: Tensor, second: Tensor) -> Tensor:
        lower, higher = first.minimum(second), first.maximum(second)
        return higher.masked_fill((lower != higher) & (lower != NOBODY), SEVERAL)

    return functools.reduce(join, parts)


def _merged(owners: Tensor, axes: int | Iterable[int] | None) -> Tensor:
    """The owners of a sum over `axes`, which stay with size 1. With none given, over all."""
    axes = [axes] if isinstance(axes, int) else list(axes or range(owners.dim()))
    if not owners.numel():
        return owners.sum(axes, keepdim=True, dtype=owners.dtype) + NOBODY
    highest = owners.amax(axes, keepdim=True)
    lowest = owners.where(owners != NOBODY, highest).amin(axes, keepdim=True)
    return highest.masked_fill(lowest != highest, SEVERAL)
