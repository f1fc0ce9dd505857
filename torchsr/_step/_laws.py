"""Calls a model's methods, and checks what they return."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from torchsr._core import _runtime
from torchsr._scoring import _densities, _validity
from torchsr._step import _faults, _shapes

if TYPE_CHECKING:
    from torchsr.model import StateSpaceModel


@dataclass(frozen=True, slots=True)
class Step:
    """What a model or a proposal is told about the current step.

    Attributes:
        t: the time, counted from 0.
        inputs: `inputs[..., t, :]`, of shape `[*batch, Du]`, or None.
        model: the model being run, so that a proposal can consult it.
    """

    t: int
    inputs: Tensor | None = None
    model: "StateSpaceModel | None" = None


Proposal = Callable[[Distribution, Tensor | None, Tensor, Step], Distribution]


class Laws:
    """A model as the algorithms use it. Shapes are checked at once, and values never read."""

    def __init__(
        self, model: "StateSpaceModel", dtype: torch.dtype, device: torch.device, batch_axes: int
    ) -> None:
        self.model, self.dtype, self.device, self.batch_axes = model, dtype, device, batch_axes

    def step(self, t: int, inputs: Tensor | None, index: int) -> Step:
        return Step(t, None if inputs is None else inputs[..., index, :], self.model)

    def prior(self, x: Tensor, step: Step) -> tuple[str, Distribution, int]:
        """The method that gives the next state's law, that law, and the state's size.

        At t = 0, `x` has no coordinates and serves for its shape alone.
        """
        if step.t > 0:
            law = self.model.transition(x, step)
            return "transition", law, self.check("transition", law, x, step, x.shape[-1])
        with _runtime.defaults(self.dtype, self.device):
            law = self.model.initial(step)
        return "initial", law, self.check("initial", law, x[0], step, None)

    def observation(self, x: Tensor, step: Step, size: int | None) -> Distribution:
        law = self.model.observation(x, step)
        self.check("observation", law, x, step, size)
        return law

    def check(self, method: str, law: Distribution, x: Tensor, step: Step, size: int | None) -> int:
        size = _shapes.law_shape(method, step.t, law, x.shape[:-1], self.batch_axes, size)
        if not (x.is_floating_point() and (step.inputs is None or step.inputs.is_floating_point())):
            _faults.check_real_parameters(method, step.t, law)
        return size

    def validity(
        self, method: str, step: Step, law: Distribution, hidden: Tensor | None = None
    ) -> list[Tensor]:
        """For each constrained parameter of `law`, the candidates at which it is valid."""
        # A Normal's bad scale makes its density NaN, which saves a check.
        if method == "observation" and isinstance(law, Normal):
            return []
        return [valid for _, _, valid in _validity.checks(law, hidden)]

    def usable(self, law: Distribution) -> Distribution:
        """What to draw from or score with in place of `law`, once its validity is noted."""
        return law

    def screened(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """What to observe in place of the candidates `x`, and which of them are valid."""
        return x, []

    def settled(self, log_increments: Tensor) -> Tensor:
        """What to hand on in place of `log_increments`, where NaN marks a fault."""
        return log_increments

    def drawn(self, method: str, step: Step, values: Tensor) -> Tensor:
        """Draws as the library keeps them: in the module's dtype, unless they are integers."""
        return values.to(self.dtype) if values.is_floating_point() else values

    def scored(self, method: str, step: Step, log_density: Tensor) -> Tensor:
        return log_density.to(self.dtype)

    def roll_out(
        self, x: Tensor, start: int, num_steps: int, inputs: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Simulate on from `x` `[N, *batch, Dx]`: states and observations `[N, *batch, T, D]`."""
        states, observations = [], []
        with _runtime.unvalidated:
            for index in range(num_steps):
                step = self.step(start + index, inputs, index)
                method, law, size = self.prior(x, step)
                self.validity(method, step, law)
                x = self.drawn(method, step, _densities.draw(law, (*x.shape[:-1], size)))
                law = self.observation(x, step, None)
                self.validity("observation", step, law)
                size = _shapes.distribution("observation", step.t, law)[-1]
                y = _densities.draw(law, (*x.shape[:-1], size))
                states.append(x)
                observations.append(self.drawn("observation", step, y))
        return torch.stack(states, -2), torch.stack(observations, -2)


class StrictLaws(Laws):
    """Also reads every value, and raises at the first bad one. That waits for the device."""

    def validity(
        self, method: str, step: Step, law: Distribution, hidden: Tensor | None = None
    ) -> list[Tensor]:
        _faults.check_parameters(f"`{method}`", step.t, law, hidden)
        return []

    def drawn(self, method: str, step: Step, values: Tensor) -> Tensor:
        values = super().drawn(method, step, values)
        _faults.check_draws(f"`{method}`", step.t, values)
        return values

    def scored(self, method: str, step: Step, log_density: Tensor) -> Tensor:
        _faults.check_log_density(f"`{method}`", step.t, log_density)
        return super().scored(method, step, log_density)


class ForgivingLaws(Laws):
    """A fault in all of a series' candidates comes from its parameters, and makes it impossible."""

    def validity(
        self, method: str, step: Step, law: Distribution, hidden: Tensor | None = None
    ) -> list[Tensor]:
        return [valid for _, _, valid in _validity.checks(law, hidden)]

    def usable(self, law: Distribution) -> Distribution:
        return _validity.repaired(law)

    def screened(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        finite = x.isfinite()
        return x.where(finite, 0), [finite.all(-1)]

    def settled(self, log_increments: Tensor) -> Tensor:
        return log_increments.masked_fill(log_increments.isnan().flatten(0, 1).all(0), -math.inf)
