"""Detects draws from generators that a seed does not control: NumPy's, Python's and a model's."""

import functools
import pickle
import random
import threading
from collections.abc import Callable, Sequence
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import nn

from torchsr._core import _seeds


class Bookmark:
    """The states of NumPy's and Python's generators, and of those that `owners` hold."""

    def __init__(self, owners: Sequence[nn.Module]) -> None:
        modules = (module for owner in owners for module in owner.modules())
        kinds = torch.Generator, np.random.Generator, np.random.RandomState
        values = (value for module in modules for value in vars(module).values())
        self._held: list[Any] = [value for value in values if isinstance(value, kinds)]
        self._places = self._read()

    def is_passed(self) -> bool:
        return _comparable(self._places) != _comparable(self._read())

    def go_back(self) -> None:
        """Undo the draws since. The first two generators may have served other threads too."""
        for move, state in self._places[0 if threading.active_count() == 1 else 2 :]:
            move(state)

    def _read(self) -> list[tuple[Callable[[Any], Any], Any]]:
        places: list[tuple[Callable[[Any], Any], Any]]
        places = [(np.random.set_state, np.random.get_state(legacy=False))]
        places.append((random.setstate, random.getstate()))
        for each in self._held:
            if isinstance(each, np.random.Generator):
                bits = each.bit_generator
                places.append((functools.partial(setattr, bits, "state"), bits.state))
            else:
                places.append((each.set_state, each.get_state()))
        return places


def _comparable(places: list[tuple[Any, Any]]) -> bytes:
    states = (state for _, state in places)
    return pickle.dumps([_seeds._as_bytes(s) if isinstance(s, torch.Tensor) else s for s in states])


class OtherGenerators:
    """Tells whether one call of a model's method drew from such a generator.

    Their states are slow to read, so a method that once left them alone is not watched again.
    """

    _cleared: ClassVar[WeakKeyDictionary[nn.Module, set[str]]] = WeakKeyDictionary()

    def __init__(self, model: nn.Module, method: str) -> None:
        self._model, self._method = model, method
        self._before = None if method in self._cleared.get(model, ()) else Bookmark([model])

    def drew(self) -> bool:
        if self._before is None:
            return False
        if self._before.is_passed():
            return True
        self._cleared.setdefault(self._model, set()).add(self._method)
        return False
