"""Gives a compiled gradient the graph of an eager one, for `create_graph=True`.

Only the backward pass tells that a graph is wanted. The eager engine then filters once more, with
draws of its own. The gradient keeps its compiled value, and its derivatives are the eager run's.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsr._compiled.backward._autograd_graph import behind, edge_of, leaf_of
from torchsr._compiled.reuse._watch import Watch
from torchsr._core import _torch_internals
from torchsr._step._task import Outcome

# The results that both runs estimate. Their particles have nothing to do with each other.
SUMMARIES = "mean", "variance", "increments"


class SecondRun:
    """The eager rerun, which `eagerly` makes.

    The two runs share no intermediate value. So both are differentiated with respect to their
    *roots*: those of the call's `data` and of the watched tensors that the compiled run depends on.
    """

    def __init__(self, eagerly: Callable[[], Outcome], data: list[Tensor], watch: Watch) -> None:
        self._eagerly, self._given = eagerly, [*data, *watch.leaves]
        self._watch, self._variables = watch, list(watch.variables())

    @property
    def num_roots(self) -> int:
        return len(self._roots)

    def roots_of(self, arguments: list[Tensor | None]) -> list[Tensor]:
        """Find the roots behind `arguments`, the inputs of the compiled backward pass."""
        known = {edge_of(tensor): tensor for tensor in self._given if tensor.requires_grad}
        starts = [edge_of(each) for each in arguments if each is not None and each.requires_grad]
        self._arguments, self._versions = arguments, _versions(self._given)
        self._roots: list[Any] = [known.get(e, leaf_of(e)) for e in behind(starts, known)[1]]
        return self._roots

    def with_graph(
        self, gradients: list[Tensor | None], cotangents: dict[str, Tensor | None]
    ) -> list[Tensor | None]:
        """The roots' gradients, from the arguments' compiled ones and the results' cotangents."""
        if any(cotangents[name] is not None for name in cotangents.keys() - SUMMARIES):
            raise RuntimeError(
                "A compiled filter has second derivatives of the likelihood, the mean and the "
                "variance of one call. These pass through its particles, as in a resumed run or "
                "with `expect`. Filter in one call, use torch.func, or leave out compile()."
            )
        is_rebound = not all(map(operator.is_, self._watch.variables(), self._variables))
        if is_rebound or _versions(self._given) != self._versions:
            raise RuntimeError(
                "For create_graph=True a compiled filter runs again, eagerly, but a tensor or a "
                "variable that it reads has changed since the call."
            )
        values = self._by_roots(list(zip(self._arguments, gradients, strict=True)), False)
        with _torch_internals.outside_batched_gradients():
            run = self._eagerly()
        pairs = [(getattr(run, name), cotangents[name]) for name in SUMMARIES]
        return [
            value if graph is None else graph - graph.detach() + (0 if value is None else value)
            for value, graph in zip(values, self._by_roots(pairs, True), strict=True)
        ]

    def _by_roots(self, pairs: Sequence[tuple[Any, Any]], create_graph: bool) -> Sequence[Any]:
        """Partial derivatives. If one root was made from another, autograd adds that path."""
        pairs = [(a, b.to(a.dtype)) for a, b in pairs if b is not None and a.requires_grad]
        if not pairs:
            return [None] * len(self._roots)
        outputs, cotangents = zip(*pairs, strict=True)
        with contextlib.ExitStack() as cuts:
            for root in self._roots:
                if root.grad_fn is not None:
                    cut = functools.partial(_without, root.output_nr)
                    cuts.enter_context(root.grad_fn.register_prehook(cut))
            return torch.autograd.grad(
                outputs, self._roots, cotangents, True, create_graph, allow_unused=True
            )


def _without(place: int, gradients: tuple) -> tuple:
    return *gradients[:place], None, *gradients[place + 1 :]


def _versions(tensors: Sequence[Tensor]) -> list[int]:
    return [_torch_internals.version(tensor) for tensor in tensors if not tensor.is_inference()]
