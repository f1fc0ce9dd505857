"""Runs a guide and then a model on one step's candidates, whether those are real or dummies."""

import contextlib
from collections.abc import Callable
from typing import Any

from pyro.nn import PyroModule
from torch import Tensor

from torchsr.pyro._sites import Recording, Weighing
from torchsr.pyro._state import State


def weigh(
    model: Any,
    guide: Any,
    call: Callable[[Any], object],
    state: State,
    plate: Any,
    weighing_for: Callable[[dict[str, Any]], Weighing],
) -> Tensor | None:
    """The log-increments `[M]` of the candidates that the model leaves in `state`, or None.

    Args:
        call: calls the method of the model or the guide that it is given.
        plate: that of the particles.
        weighing_for: makes the model's handler from the guide's sites.
    """
    parents, guided = list(state.values()), Recording()
    if guide is not None:
        state._locked = True
        try:
            with guided, plate, _context(guide):
                call(guide)
        finally:
            state._locked = False
    weighing = weighing_for(guided.sites)
    with weighing, plate, _context(model):
        call(model)
    state._check()
    return weighing.log_increments(parents)


def _context(program: Any) -> Any:
    """A `PyroModule` reports its parameters only from within its own context."""
    return program._pyro_context if isinstance(program, PyroModule) else contextlib.nullcontext()
