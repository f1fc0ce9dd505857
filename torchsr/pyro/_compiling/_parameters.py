"""Keeps Pyro's parameters working for steps that are traced once, and then run as machine code."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import pyro
from pyro.nn import PyroModule
from pyro.poutine import runtime
from pyro.poutine.block_messenger import BlockMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.replay_messenger import ReplayMessenger
from pyro.poutine.trace_messenger import TraceMessenger

from torchsr._compiled._unsupported import SideEffect, Unsupported

Notes = dict[str, int | None]
"""The `event_dim` of each parameter that a step reads, by its name."""


class Noting(Messenger):
    """Fills `notes` while step `t` is traced."""

    def __init__(self, notes: Notes, t: int) -> None:
        super().__init__()
        self._notes, self._t = notes, t

    def _pyro_param(self, site: Any) -> None:
        name, store = site["name"], pyro.get_param_store()
        # It must not be made here, where a random first value would be a dummy.
        if site["fn"] == store.get_param and name not in store:
            raise SideEffect(self._t, f"it makes the parameter {name!r}")
        self._notes[name] = site["kwargs"].get("event_dim")


def announce(notes: Notes) -> None:
    """Tell the handlers in force, such as SVI's, of the parameters that the steps have read.

    The kernel has read the stored values, so this raises `Unsupported` if a handler gives others.
    """
    stored = dict(pyro.get_param_store().named_parameters())
    for name, event_dim in notes.items() if runtime._PYRO_STACK else ():
        if name in stored:
            value: Any = pyro.param(name, event_dim=event_dim)
            is_intact = hasattr(value, "unconstrained") and value.unconstrained() is stored[name]
        else:  # A module's own, under `module_local_params`, which only that module can announce.
            is_intact = all(map(_only_listens, runtime._PYRO_STACK))
        if not is_intact:
            raise Unsupported(f"a handler may replace the parameter {name!r}")


def _only_listens(handler: Messenger) -> bool:
    if type(handler) is ReplayMessenger:
        return handler.params is None
    return type(handler) in (TraceMessenger, BlockMessenger)


@contextlib.contextmanager
def keeping_tables(owners: Iterable[Any]) -> Iterator[None]:
    """Under `module_local_params`, each call of a module swaps the store's dicts for equal copies.

    That would look like a side effect, so the originals are put back.
    """
    contexts = [owner._pyro_context for owner in owners if isinstance(owner, PyroModule)]
    holders: list[Any] = [each.param_state for each in contexts if hasattr(each, "param_state")]
    holders.append(vars(pyro.get_param_store()))
    before = [(holder, dict(holder)) for holder in holders]
    try:
        yield
    finally:
        for holder, tables in before:
            holder.update({k: old for k, old in tables.items() if _is_copy(holder[k], old)})


def _is_copy(new: dict, old: dict) -> bool:
    return [*map(id, new.values())] == [*map(id, old.values())]
