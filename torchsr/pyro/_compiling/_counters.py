"""The integer attributes by which a model and a guide count their steps, as in `self.t += 1`.

One trace shows which those seem to be. The next has a stand-in for each, and so proves that it
changes by the same amount at every step.
"""

import contextlib
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchsr._compiled._unsupported import SideEffect
from torchsr._compiled.record._clock import Line

Path = tuple[Any, ...]
"""0 for the model or 1 for the guide, and then the names of attributes."""
Rates = dict[Path, int]


class NewCounters(SideEffect):
    """Step `t` changes integers that were not known to be counters."""

    def __init__(self, t: int, rates: Rates) -> None:
        super().__init__(t, f"it changes {in_words(next(iter(rates)))}")
        self.rates = rates


class Count(NamedTuple):
    """`line` gives its value just before step t."""

    path: Path
    line: Line

    def table(self, programs: tuple) -> dict[str, Any]:
        """The dict in which it lies, under the last name of its path."""
        owner = programs[self.path[0]]
        for name in self.path[1:-1]:
            owner = _attributes(owner)[name]
        return vars(owner)


def in_words(path: Path) -> str:
    return "`" + ".".join([("model", "guide")[path[0]], *path[1:]]) + "`"


def owners(programs: tuple) -> dict[Path, Any]:
    """The model, the guide and the objects that those hold, each by its shortest path."""
    found: list[tuple[Path, Any]] = [((role,), each) for role, each in enumerate(programs)]
    found += [((*at, name), x) for at, each in found for name, x in _attributes(each).items()]
    return dict({id(owner): (path, owner) for path, owner in reversed(found)}.values())


def _integers(programs: tuple) -> dict[Path, int]:
    return {
        (*path, name): value
        for path, owner in owners(programs).items()
        for name, value in _attributes(owner).items()
        if type(value) is int
    }


def counts(rates: Rates, programs: tuple, t: int) -> tuple[Count, ...]:
    """From their values now, just before step `t`."""
    values = _integers(programs) if rates else {}
    known = ((path, rate) for path, rate in rates.items() if path in values)
    return tuple(Count(path, Line(values[path] - rate * t, rate)) for path, rate in known)


@contextlib.contextmanager
def looking_for_more(known: tuple[Count, ...], programs: tuple, t: int) -> Iterator[None]:
    """Raises `NewCounters` if any other integer has changed by the end of step `t`."""
    before = _integers(programs)
    yield
    after = _integers(programs)
    counted = {each.path for each in known}
    paths = [path for path in before if path in after and path not in counted]
    if rates := {path: after[path] - before[path] for path in paths if after[path] != before[path]}:
        raise NewCounters(t, rates)


def set_before(t: Any, counters: tuple[Count, ...], programs: tuple) -> None:
    """Give them the values that they have just before step `t`."""
    for each in counters:
        each.table(programs)[each.path[-1]] = each.line(t)


@contextlib.contextmanager
def replaced(counters: tuple[Count, ...], programs: tuple, values: list[Any]) -> Iterator[None]:
    places = [(each.table(programs), each.path[-1]) for each in counters]
    before = [table[name] for table, name in places]
    try:
        for (table, name), value in zip(places, values, strict=True):
            table[name] = value
        yield
    finally:
        for (table, name), value in zip(places, before, strict=True):
            table[name] = value


def _attributes(owner: Any) -> dict[str, Any]:
    if isinstance(owner, Tensor | type | types.ModuleType) or not hasattr(owner, "__dict__"):
        return {}
    return vars(owner) | owner._modules if isinstance(owner, nn.Module) else vars(owner)
