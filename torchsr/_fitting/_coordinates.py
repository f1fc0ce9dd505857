"""Maps a model's trainable parameters to and from one unconstrained vector."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsr._core import _checks, _data
from torchsr._scoring._supports import says_nothing
from torchsr.parameter import _is_learned

# With more numbers than this, a fit goes by gradients alone, and gives no standard errors.
MOST_SEARCHED = 40


class Part(NamedTuple):
    """One parameter, by the name under which the model reads it.

    Attributes:
        stored_as, raw: the `nn.Parameter` behind it, with its full name.
        place: where that lies in a point.
        read, write: from a raw tensor to the parameter's value, and back.
        is_bounded: whether it has a constraint. Its raw numbers are then logarithms or the like,
            so a change of 1 is a large one in any model.
    """

    name: str
    stored_as: str
    raw: Tensor
    place: slice
    read: Callable[[Tensor], Tensor]
    write: Callable[[Tensor], Tensor]
    is_bounded: bool

    def value(self, point: Tensor) -> Tensor:
        return self.read(point[self.place].view(self.raw.shape).to(self.raw))


class Coordinates:
    """A *point* `[P]` holds all the raw numbers end to end, in float64 on the CPU.

    Attributes:
        shown: the parts that are small enough to list entry by entry.
        labels: those entries, such as "beta" and "weights[1]".
        is_bounded: `[P]`, as in `Part`.
    """

    def __init__(self, model: nn.Module) -> None:
        self.parts: list[Part] = []
        self.size = 0
        for stored_as, raw in model.named_parameters():
            if raw.requires_grad and raw.numel():
                place = slice(self.size, self.size + raw.numel())
                self.parts.append(_part(model, stored_as, raw, place))
                self.size = place.stop
        if not self.parts:
            raise ValueError(
                "The model has no trainable parameter. Declare one with torchsr.Parameter, or "
                "pass learn= to a ready model."
            )
        self.is_small = self.size <= MOST_SEARCHED
        self.shown = [part for part in self.parts if part.raw.numel() <= MOST_SEARCHED]
        values = self.values(self.now())
        self.labels = [each for p in self.shown for each in labels(p.name, values[p.name].shape)]
        self.is_bounded = torch.cat(
            [torch.full([part.raw.numel()], part.is_bounded, device="cpu") for part in self.parts]
        )

    @property
    def layout(self) -> tuple[tuple[str, tuple[int, ...]], ...]:
        return tuple((part.stored_as, tuple(part.raw.shape)) for part in self.parts)

    def now(self) -> Tensor:
        return flattened([part.raw.detach() for part in self.parts])

    @torch.no_grad()
    def move_to(self, point: Tensor) -> None:
        for part in self.parts:
            part.raw.copy_(point[part.place].view(part.raw.shape))

    @contextlib.contextmanager
    def kept(self) -> Iterator[None]:
        """After this, the model is as it was before."""
        before = self.now()
        try:
            yield
        finally:
            self.move_to(before)

    def values(self, point: Tensor) -> dict[str, Tensor]:
        """By name, on the constrained scale, as the model would read them."""
        return {part.name: part.value(point).detach().clone() for part in self.parts}

    def entries(self, point: Tensor) -> Tensor:
        """The values `[Q]` that go with `labels`."""
        return flattened([point[:0], *(part.value(point) for part in self.shown)])

    def jacobian(self, point: Tensor) -> Tensor:
        """Of `entries`, `[Q, P]`."""
        return torch.autograd.functional.jacobian(self.entries, point)

    def independent(self, point: Tensor) -> Tensor:
        """A mask `[P]` of coordinates that are enough to reach every value.

        A simplex has one too many, and a triangle those above its diagonal.
        """
        columns, chosen = self.jacobian(torch.zeros_like(point)).T, list[int]()
        # A simplex's largest entry comes last, and so is the one that the others are relative to.
        for index in point.argsort().tolist():
            if torch.linalg.matrix_rank(_unit(columns[[*chosen, index]]), 1e-5) > len(chosen):
                chosen.append(index)
        return torch.zeros_like(self.is_bounded).index_fill(0, torch.tensor(chosen), True)

    def drawn(self, box: Mapping[str, Any], count: int, generator: torch.Generator) -> Tensor:
        """`count` points that cover `box` evenly, as a Latin hypercube. What the box does not
        name stays as it is now."""
        parts, points = {part.name: part for part in self.parts}, self.now().repeat(count, 1)
        for name, ends in box.items():
            part = parts[_checks.choice("parameter in search", name, parts)]
            shape = part.value(self.now()).shape
            low, high = _ends(name, ends, shape)
            shuffle, within = points.new_empty(2, count, *shape).uniform_(generator=generator)
            shares = (shuffle.argsort(0) + 0.01 + 0.98 * within) / max(count, 1)
            for point, value in zip(points, low + shares * (high - low), strict=True):
                try:
                    point[part.place] = part.write(value).flatten()
                except (ValueError, torch.linalg.LinAlgError) as error:
                    raise ValueError(f"search reaches outside `{name}`'s values: {error}") from None
        return points


def flattened(tensors: list[Tensor]) -> Tensor:
    return torch.cat([tensor.flatten().to("cpu", torch.float64) for tensor in tensors])


def labels(name: str, shape: tuple[int, ...]) -> list[str]:
    if math.prod(shape) == 1:
        return [name]
    places = itertools.product(*map(range, shape))
    return [f"{name}[{', '.join(map(str, place))}]" for place in places]


def _unit(rows: Tensor) -> Tensor:
    return nn.functional.normalize(rows, eps=1e-300)


def _part(model: nn.Module, stored_as: str, raw: Tensor, place: slice) -> Part:
    path, dot, last = stored_as.rpartition(".")
    owner: Any = model.get_submodule(path)
    if last == (name := last.removeprefix("raw_")) or not _is_learned(owner, name):
        return Part(stored_as, stored_as, raw, place, Tensor.clone, Tensor.clone, False)
    key, read = owner._raw_domains[name], functools.partial(owner._from_raw, name)

    def write(value: Tensor) -> Tensor:
        if key == "factor":
            value = torch.linalg.cholesky((value + value.mT) / 2)
        elif type(key) is type(torch.distributions.constraints.simplex):
            value = value / value.sum(-1, keepdim=True)
        return owner._to_raw(name, value)

    def covariance(raw: Tensor) -> Tensor:
        return read(raw) @ read(raw).mT

    if key == "factor":  # A ready model holds the factor, and is given the covariance.
        shown = path + dot + name.replace("_tril", "_cov")
        return Part(shown, stored_as, raw, place, covariance, write, True)
    is_bounded = key != "real" and not says_nothing(key)
    return Part(path + dot + name, stored_as, raw, place, read, write, is_bounded)


def _ends(name: str, ends: Any, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    if not (hasattr(ends, "__len__") and getattr(ends, "shape", None) != () and len(ends) == 2):
        raise ValueError(f"search[{name!r}] must be a pair (low, high), not {ends!r}.")
    low, high = (_data.as_tensor(f"search[{name!r}]", end).detach().cpu().double() for end in ends)
    if not all(_checks.broadcasts_to(end.shape, shape) for end in (low, high)):
        raise ValueError(f"search[{name!r}] must have ends that fit its shape, {list(shape)}.")
    if not ((low <= high) & (high - low).isfinite()).all():
        raise ValueError(f"search[{name!r}] must have finite ends, the lower first, not {ends!r}.")
    return low, high
