"""Implements `step.repeat`. The eager engine runs every pass, and the compiled one records one."""

import contextlib
import numbers
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsr._core import _checks, _states
from torchsr._core._states import UNNAMED
from torchsr._step import _shapes
from torchsr._step._inspection import Inspector, Scrutiny, raising
from torchsr._step._simulators import Sampler


class Passes(NamedTuple):
    """A loop, as an engine sees it.

    Attributes:
        advance: `(carried, i, active) -> carried` makes pass i. `active` is None, or says for
            which candidates `[..., 1]` its checks count.
        carried: tensors `[..., *batch, D]`, as they are before the first pass.
        count: an int, or whole numbers `[..., 1]`.
        can_stop: whether the last of `carried` says which candidates have stopped.
        body: the user's function.
    """

    advance: Callable[[list[Tensor], Any, Tensor | None], list[Tensor]]
    carried: list[Tensor]
    count: Any
    can_stop: bool
    body: Callable[..., Any]


def run(passes: Passes) -> list[Tensor]:
    """Make the passes one after another, each for all candidates."""
    advance, carried, count, can_stop, _ = passes
    if not (can_stop or isinstance(count, Tensor)):
        for i in range(count):
            carried = advance(carried, i, None)
        return carried
    for i in range(int(count.max()) if isinstance(count, Tensor) else count):
        active = ~carried[-1] & (count > i) if can_stop else count > i
        if not active.any():
            break
        new = advance([_borrowed(part, active) for part in carried], i, active)
        carried = [torch.where(active, *both) for both in zip(new, carried, strict=True)]
    return carried


def _borrowed(part: Tensor, active: Tensor) -> Tensor:
    """Give the stopped candidates an active one's values.

    Their own may be those of a dead end, such as no one infected. What the body makes of them is
    thrown away, but a NaN would still reach the gradient.
    """
    part, active = torch.broadcast_tensors(part, active)
    first = active[..., 0].flatten().byte().argmax(0, keepdim=True)
    return torch.where(active, part, part.detach().reshape(-1, part.shape[-1])[first][0])


class Repetition:
    """One call of `step.repeat` at step `t`.

    `draw` is what serves `step.sample`: a `Sampler` if a filter called the method. Otherwise the
    candidates' shape is not known, and the state is left in the shape that it was given.
    """

    def __init__(self, draw: Any, t: int, body: Any, until: Any) -> None:
        if not callable(body) or not (until is None or callable(until)):
            raise TypeError("step.repeat takes a function `body(state, i)`, and one as `until`.")
        self._t, self._body, self._until = t, body, until
        self._sampler = sampler = draw if isinstance(draw, Sampler) else None
        # Another way to draw is a trial's, whose values do not count.
        scrutiny = Scrutiny(None if draw else raising(t))
        self._inspector = sampler.inspector if sampler else Inspector(torch.float64, scrutiny)
        self._angles: dict[str, tuple[int, ...]] = {}

    def __call__(self, state: Any, count: Any) -> Any:
        sampler, entries = self._sampler, self._initial(state)
        self._names, like = list(entries), next(iter(entries.values()))
        inspector = self._inspector
        # The draws' terms and the checks' verdicts go round the loop as a log-weight.
        no_weight = like.new_zeros((*like.shape[:-1], 1), dtype=inspector.dtype)
        carried = [*entries.values(), no_weight, *self._stopped(entries)]
        can_stop = self._until is not None
        passes = Passes(self._advance, carried, self._count(count), can_stop, self._body)
        carried = (sampler.looping or run)(passes) if sampler else run(passes)
        if can_stop:
            inspector.require(
                carried[-1][..., 0],
                "step.repeat used up its `count` before `until` held for a candidate",
                ". Raise the count, or see to it that `until` comes true, at a dead end too.",
            )
        if sampler:
            sampler.has_repeated = True
            sampler.terms.append(carried[len(entries)][..., 0])
        return self._as_state(carried)

    def _advance(self, carried: list[Tensor], i: Any, active: Tensor | None) -> list[Tensor]:
        inspector, count = self._inspector.for_a_pass(active), len(self._names)
        part: Any = self._sampler.apart(inspector) if self._sampler else contextlib.nullcontext([])
        with part as terms:
            # Copies, since simulators like to update the state in place.
            returned = self._body(self._as_state([x.clone() for x in carried[:count]]), i)
            entries = self._next(returned, carried)
            stopped = self._stopped(entries)
        log_weight = inspector.marked(sum(terms, carried[count][..., 0]))
        return [*entries.values(), log_weight.unsqueeze(-1), *stopped]

    def _initial(self, state: Any) -> dict[str, Tensor]:
        entries, sampler = _states.entries(state), self._sampler
        if not entries:
            raise TypeError("step.repeat needs a state: a tensor, or a dict with some in it.")
        tensors = [value for value in entries.values() if isinstance(value, Tensor)]
        like = next((part for part in tensors if part.is_floating_point()), None)
        like = torch.empty(0) if like is None else like
        real, device = (
            (sampler.inspector.dtype, sampler.device) if sampler else (like.dtype, like.device)
        )
        for name, value in entries.items():
            if isinstance(value, numbers.Real):
                dtype = torch.bool if isinstance(value, bool) else real
                value = torch.full((1,), float(value), dtype=dtype, device=device)
            entries[name] = self._for_each_candidate("was given", name, value)
        return entries

    def _next(self, returned: Any, carried: list[Tensor]) -> dict[str, Tensor]:
        found, entries = _states.entries(returned), {}
        if found.keys() != set(self._names):
            given = isinstance(returned, Mapping | Tensor)
            raise ValueError(
                f"The body of step.repeat returned "
                f"{_shapes.described(list(found)) if given else type(returned).__name__} at step "
                f"{self._t}, but its state is {_shapes.described(self._names)}."
            )
        for name, old in zip(self._names, carried, strict=False):
            new = self._for_each_candidate("got from its body", name, found[name])
            if new.shape[-1] != old.shape[-1] or not torch.can_cast(new.dtype, old.dtype):
                raise ValueError(
                    f"The body of step.repeat turned {_entry(name)} from {old.shape[-1]} of "
                    f"{old.dtype} into {new.shape[-1]} of {new.dtype} at step {self._t}. Start "
                    "it with the size and the dtype that it is to keep."
                )
            entries[name] = new.to(old.dtype)
        return entries

    def _for_each_candidate(self, verb: str, name: str, value: Any) -> Tensor:
        if not isinstance(value, Tensor):
            raise TypeError(
                f"step.repeat {verb} {type(value).__name__} as {_entry(name)} at step {self._t}. "
                "It must be a tensor, or a dict of tensors: draw from a law with step.sample."
            )
        if self._sampler and self._sampler.headings:
            self._angles[name] = self._sampler.headings.of(value)
        return self._expanded(_entry(name), value if value.dim() else value[None])

    def _expanded(self, what: str, value: Tensor) -> Tensor:
        if (sampler := self._sampler) is None:
            return value
        if not _shapes.fits(value.shape[:-1], sampler.leading, sampler.batch_axes):
            raise ValueError(
                f"In step.repeat, {what} has shape {list(value.shape)} at step {self._t}, where "
                f"{[*sampler.leading, 'D']} is expected: particles, batch, then one feature axis. "
                "Keep that axis (x[..., :1], not x[..., 0])."
            )
        return value.expand(*sampler.leading, value.shape[-1])

    def _as_state(self, carried: list[Tensor]) -> Any:
        entries = dict(zip(self._names, carried, strict=False))
        if self._sampler and self._sampler.headings:
            for name, angles in self._angles.items():
                self._sampler.headings.mark(entries[name], angles)
        return _states.from_entries(entries)

    def _stopped(self, entries: dict[str, Tensor]) -> list[Tensor]:
        if self._until is None:
            return []
        stopped = self._until(_states.from_entries(dict(entries)))
        if not (isinstance(stopped, Tensor) and stopped.dtype == torch.bool):
            found = stopped.dtype if isinstance(stopped, Tensor) else type(stopped).__name__
            raise TypeError(f"`until` must return booleans [..., 1], not {found}.")
        return [self._one_each("what `until` returned", stopped)]

    def _count(self, count: Any) -> Any:
        if not isinstance(count, Tensor):
            # While a step is traced, a function of `step.t` is one that the kernel reads.
            if as_tensor := getattr(type(count), "as_count", None):
                return self._count(as_tensor(count))
            _checks.integer("The count of step.repeat", count, minimum=0)
            return operator.index(count)
        count = self._one_each("the count", count.detach())
        valid = (count >= 0) & (count < 2**31) & (count == count.floor())
        self._inspector.require(
            valid[..., 0],
            "step.repeat was given a count that is negative or no whole number",
            ". If it is an interval over a length, use torch.round or torch.ceil.",
        )
        return count.where(valid, 0).long()

    def _one_each(self, what: str, values: Tensor) -> Tensor:
        values = values if values.dim() else values[None]
        if values.shape[-1] != 1:
            raise ValueError(
                f"In step.repeat, {what} has shape {list(values.shape)} at step {self._t}. Its "
                "last axis must have size 1: keep it with x[..., :1], or with keepdim=True."
            )
        expanded = self._expanded(what, values)
        # A count is left as it is, so that the compiled engine sees when all lanes share it.
        return expanded if values.dtype == torch.bool else values


def _entry(name: str) -> str:
    return "the state" if name == UNNAMED else f"the state's {name!r}"
