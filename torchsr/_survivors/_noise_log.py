"""Records the random numbers behind some candidates, so that a few of them can be drawn again.

The library's own draws are recorded directly. Those of other code are intercepted ("overheard") by
a dispatch mode, and their shapes tell which numbers belong to which candidate.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchsr._core import _seeds
from torchsr._core._modes import DrawMode

# What these return is all that they leave behind, and all that their derivatives need.
_REPLAYABLE = {
    *("rand", "randn", "randint", "rand_like", "randn_like", "randint_like", "random", "uniform"),
    *("normal", "log_normal", "exponential", "cauchy", "standard_gamma", "sample_dirichlet"),
    *("bernoulli", "binomial", "geometric", "multinomial", "poisson", "native_dropout"),
}


class Unreplayable(Exception):
    """The survivors cannot be drawn again as they were."""


class Noise(NamedTuple):
    """One draw.

    Attributes:
        values: `[before, copies, M, series, after]`, with one copy if the copies share them. If
            all candidates do, the values are `shared`, and have the shape that they were drawn in.
    """

    source: str
    values: Tensor
    shared: bool


class Arrangement(NamedTuple):
    """How draws whose shape starts with `axes` are put in the candidates' order, and back."""

    axes: tuple[int, ...]
    forth: Callable[[Tensor], Tensor]
    back: Callable[[Tensor], Tensor]


def current() -> "NoiseLog | None":
    return None if torch.compiler.is_compiling() else _seeds.thread.log


def paused() -> AbstractContextManager:
    """For draws that are no candidate's, or that are noted in another form."""
    return _paused() if current() else contextlib.nullcontext()


@contextlib.contextmanager
def _paused() -> Iterator[None]:
    log, _seeds.thread.log = _seeds.thread.log, None
    try:
        yield
    finally:
        _seeds.thread.log = log


class NoiseLog:
    """The draws behind `copies` candidates from each of `parents` `[M, *batch, Dx]`.

    Args:
        overhears: whether to listen to the draws of users' functions, which slows them.
        replayed: what to hand out in place of new draws.

    Attributes:
        by_parent: whether the code that now runs sees only the M parents.
        is_weighed: whether a draw left out its score term, which may well have a gradient.
        is_complete: whether every draw could be followed.
        has_overheard: whether a user's function drew.
    """

    def __init__(
        self, parents: Tensor, copies: int, overhears: bool, replayed: list[Noise] | None = None
    ) -> None:
        self._leading, self.device = (copies, *parents.shape[:-1]), parents.device
        self.overhears, self.replayed = overhears, replayed
        self.noises: list[Noise] = []
        self.by_parent = self.is_weighed = self.has_overheard = self._is_listening = False
        self.is_complete = True
        self._arrangement: Arrangement | None = None

    def __enter__(self) -> Self:
        self._outer, _seeds.thread.log = _seeds.thread.log, self
        return self

    def __exit__(self, *exception: object) -> None:
        _seeds.thread.log = self._outer

    def rewind(self) -> None:
        self.noises = []

    def draw(
        self, source: str, shape: Sequence[int], make: Callable[[], Tensor], start: int = 0
    ) -> Tensor:
        """What `make` draws, or drew. The candidates' axes are looked for from `start` on."""
        layout = self._layout(shape, start)
        if self.replayed is None:
            with paused():
                values = make()
            noted = values.detach() if layout is None else values.detach().reshape(layout)
            self.noises.append(Noise(source, noted, layout is None))
            return values
        if len(self.noises) == len(self.replayed):
            raise Unreplayable
        self.noises.append(noise := self.replayed[len(self.noises)])
        if (noise.source, noise.values.shape) != (source, shape if noise.shared else layout):
            raise Unreplayable
        return noise.values.reshape(shape).clone()

    def _layout(self, shape: Sequence[int], start: int) -> tuple[int, ...] | None:
        """The five axes of `Noise.values`, if `shape` has the candidates', or their product."""
        copies, size, *batch = self._leading
        copies, series = 1 if self.by_parent else copies, math.prod(batch)
        forms = (copies, size, *batch), (copies * size, *batch), (copies * size * series,)
        for axis in range(start, len(shape)):
            rest = [length for length in shape[axis:] if length != 1]
            for form in forms:
                wanted = [length for length in form if length != 1]
                if rest[: len(wanted)] == wanted:
                    after = math.prod(rest[len(wanted) :])
                    return math.prod(shape[:axis]), copies, size, series, after
        return None

    @contextlib.contextmanager
    def listening(self, arrangement: Arrangement | None = None) -> Iterator[None]:
        """Within this, the draws of torch's random functions are noted."""
        outer = self._arrangement, self._is_listening
        listener = contextlib.nullcontext() if self._is_listening else _Listener(self)
        self._arrangement, self._is_listening = arrangement or self._arrangement, True
        try:
            with listener:
                yield
        finally:
            self._arrangement, self._is_listening = outer

    def overheard(self, source: str, values: Tensor) -> None:
        """Note `values`, which are often changed in place later, or overwrite them."""
        order = self._arrangement
        self.has_overheard |= order is None
        if source not in _REPLAYABLE or (order and values.shape[: len(order.axes)] != order.axes):
            self.is_complete = False
            return
        ordered = order.forth(values) if order else values
        noted = self.draw(source, ordered.shape, ordered.clone)
        if self.replayed is not None:
            values.copy_(order.back(noted) if order else noted)


class _Listener(DrawMode):
    """Lies below autograd, so that derivatives are taken at the values that it leaves."""

    def __init__(self, log: NoiseLog) -> None:
        self._log = log

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        if _seeds.is_random(op, args, kwargs or {}) and _seeds.thread.log is self._log:
            for values in result if isinstance(result, tuple) else [result]:
                self._log.overheard(op.overloadpacket.__name__.strip("_"), values)
        return result
