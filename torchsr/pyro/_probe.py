"""Finds a model's batch shape and Dy, by pushing one state through its first two steps."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from pyro.poutine.runtime import effectful
from torch import Tensor
from torch.distributions import Distribution

from torchsr._core import _checks, _runtime, _seeds, _states
from torchsr._scoring import _densities, _validity
from torchsr._step import _shapes, _streams
from torchsr._step._context import Step
from torchsr._step._laws import call


class Probe:
    """What one pass shows. Parameters may be invalid, since only shapes count.

    Args:
        y: one step's observation `[Dy]`, which only an observation function needs.

    Attributes:
        batch: the broadcast of every batch shape that was met.
        size: Dy; None if `observation` returns a function and no `y` was given.
    """

    def __init__(
        self,
        model: Any,
        duration: int,
        inputs: Tensor | None,
        placement: tuple[torch.dtype, torch.device],
        y: Tensor | None = None,
    ) -> None:
        self._model, self._inputs, self._y = model, inputs, y
        self._dtype, device = placement
        self.batch = torch.Size(() if inputs is None else inputs.shape[:-2])
        self.size: int | None = None
        with torch.no_grad(), _runtime.unvalidated, _seeds.RandomStream(0, device):
            with _runtime.defaults(*placement):
                x = self._state("initial", 0, call("initial", 0, model.initial, self._step(0)))
            self._observe(x, self._step(0))
            if duration == 1:
                return
            previous_y = torch.ones(*self.batch, self.size or 1, dtype=self._dtype, device=device)
            step = self._step(1, previous_y)
            # With Dy unknown, `previous_y` may not fit. The probe is then repeated with the data.
            with contextlib.suppress(
                *([] if self.size else [RuntimeError, IndexError, ValueError])
            ):
                x = self._state("transition", 1, call("transition", 1, model.transition, x, step))
                self._observe(x, step)

    def _step(self, t: int, previous_y: Tensor | None = None) -> Step:
        inputs = None if self._inputs is None else self._inputs[..., t, :]
        return Step(
            t, inputs, self._model, previous_y, lambda law, _: self._draw("step.sample", t, law)
        )

    def _include(self, batch: tuple[int, ...]) -> None:
        if not _checks.broadcasts_to(batch, self.batch):
            self.batch = torch.broadcast_shapes(self.batch, batch)

    def _draw(self, method: str, t: int, law: Distribution) -> Tensor:
        *batch, size = _shapes.distribution(method, t, law)
        self._include(tuple(batch))
        try:
            x = _densities.draw(law, (*self.batch, size))
        except RuntimeError:
            x = _densities.draw(_validity.repaired(law), (*self.batch, size))
        return x.to(self._dtype) if x.is_floating_point() else x

    def _state(self, method: str, t: int, returned: Any) -> Any:
        parts = _shapes.named_parts(method, t, returned, None)
        for name, part in parts.items():
            if isinstance(part, Tensor):
                self._include(part.shape[:-1])
                part = torch.atleast_1d(part)
                parts[name] = part.to(self._dtype) if part.is_floating_point() else part
            else:
                parts[name] = self._draw(_shapes.source(method, name), t, part)
        # Copies, since simulators like to update the state in place.
        whole = {name: part.expand(*self.batch, -1).clone() for name, part in parts.items()}
        return _states.from_entries(whole)

    def _observe(self, x: Any, step: Step) -> None:
        law: Distribution | Callable[[Tensor], Tensor]
        law = call("observation", step.t, self._model.observation, x, step)
        if isinstance(law, Distribution) or not callable(law):
            laws: Any = law if _streams.are_several(law) else [law]
            shapes = [_shapes.distribution("observation", step.t, each) for each in laws]
            self.size = sum(shape[-1] for shape in shapes)
            for shape in shapes:
                self._include(shape[:-1])
        elif self._y is not None:
            self.size = len(self._y)
            log_weights = call("observation", step.t, law, self._y.expand(*self.batch, -1))
            self._include(getattr(log_weights, "shape", ()))


@effectful(type="probe")
def probe(*arguments: Any) -> Probe:
    """A `Probe`, as a Pyro effect, so that a chain can answer with that of its first run."""
    return Probe(*arguments)
