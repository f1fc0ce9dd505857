"""The interface to the engines: a `Task` goes in, and an `Outcome` comes back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsr._core import _runtime, _seeds, _states
from torchsr._core._data import Gaps
from torchsr._core._states import Layout, State
from torchsr._step._context import Proposal, Step
from torchsr._step._inspection import Scrutiny
from torchsr._step._laws import Laws, Prior
from torchsr._step._propagation import Propagation
from torchsr.resampling import SystematicResampler

_NEVER = SystematicResampler(0.0)


@dataclass(slots=True)
class Task:
    """One call of a filter, with its arguments checked.

    Attributes:
        y, inputs: `[*batch, T, D]`.
        start: the first step's time.
        particles, log_weights, previous_y: what the step before left; None if `start` is 0.
        total: the log-likelihood `[*batch]` so far, and its rounding error.
        forgiving: if all candidates of a series are invalid, give it -inf instead of raising.
        may_have_gaps: false if y is known to have no NaN.
        lengths: `[*batch]`, the steps that each series has. After them its y is NaN.
        propagation: what a step computes.
        look_ahead: the user's twist, or the look-ahead of a compiled auxiliary filter.
        table: `[*batch, T, K]` in float64, a fitted twist's coefficients for each step.
        points: the layout of the points that a mapped `propagation` is applied to.
    """

    laws: Laws
    proposal: Proposal | None
    resampler: nn.Module
    num_particles: int
    y: Tensor
    inputs: Tensor | None
    seed: int | None
    history: bool
    expect: Callable[[Any], Tensor] | None
    progress: bool
    forgiving: bool
    start: int = 0
    particles: State | None = None
    log_weights: Tensor | None = None
    previous_y: Tensor | None = None
    total: tuple[Tensor, Tensor] | None = None
    may_have_gaps: bool = True
    lengths: Tensor | None = None
    propagation: type[Propagation] = Propagation
    look_ahead: Any = None
    table: Tensor | None = None
    points: Layout | None = None

    @classmethod
    def unobserved(cls, laws: Laws, y: Tensor, inputs: Tensor | None, **fields: Any) -> "Task":
        """For a use of the model in which nothing is resampled. It keeps every step."""
        fields |= {"history": True, "expect": None, "progress": False, "forgiving": False}
        return cls(laws, None, _NEVER, y=y, inputs=inputs, **fields)

    @property
    def guides(self) -> Any:
        """All of the user's code that a step may call, apart from the model."""
        return self.proposal if self.look_ahead is None else (self.proposal, self.look_ahead)

    def step(self, index: int) -> Step:
        previous_y = self.y[..., index - 1, :] if index else self.previous_y
        return self.laws.step(self.start + index, self.inputs, index, previous_y)

    def propagation_at(self, index: int, scrutiny: Scrutiny, gaps: Gaps) -> Propagation:
        """One of the steps, for the eager engine."""
        data = self.step(index), self.y[..., index, :], gaps
        row = None if self.table is None else self.table[..., index, :]
        return self.propagation(
            self.laws, self.proposal, self.resampler, scrutiny, *data, self.look_ahead, row
        )

    def angles_to_come(self, particles: State) -> tuple[int, ...]:
        """Which coordinates of the first step's `particles` are angles, according to `transition`.

        The second step's inputs are not known yet, so the first's stand in for them.
        """
        return self.angles_at(particles, self.laws.step(1, self.inputs, 0, self.y[..., 0, :]))

    def angles_at(self, parents: State, step: Step) -> tuple[int, ...]:
        """Which coordinates the transition from `parents` treats as angles."""
        try:
            return self.peek(_states.users(parents), step).angles
        except Exception:  # The user did not ask for this call, so it must not fail the run.
            return ()

    def state_width(self) -> int:
        if self.particles is not None:
            return sum(Layout.of(self.particles).sizes)
        return sum(self.peek_at_initial().sizes.values())

    def peek_at_initial(self) -> Prior:
        return self.peek(self.y.new_empty((1, *self.y.shape[:-2], 0)), self.step(0))

    def peek(self, particles: State, step: Step) -> Prior:
        """Call `initial` or `transition`, without using up any of the run's random numbers."""
        device = self.laws.device
        with (
            torch.no_grad(),
            _runtime.unvalidated,
            _seeds.replaying(_seeds.position(device), device),
        ):
            return self.laws.prior(particles, step)


class Outcome(NamedTuple):
    """An engine's results for a whole run. A named state is packed into one tensor.

    Attributes:
        mean, variance: `[*batch, T, Dx]`.
        ess, distinct, draws, increments: `[*batch, T]`.
        running: the log-likelihood `[*batch, T]` up to each step.
        remainder: `[*batch]`, the rounding error of the last of those.
        particles, log_weights, layout, angles: the last step's.
        history: particles, log-weights and ancestors `[N, *batch, T, ...]`, and their layout.
        sound: whether the engine knows that every increment and mean is finite.
    """

    mean: Tensor
    variance: Tensor
    ess: Tensor
    distinct: Tensor
    draws: Tensor
    increments: Tensor
    running: Tensor
    remainder: Tensor
    particles: Tensor
    log_weights: Tensor
    layout: Layout
    angles: tuple[int, ...]
    history: tuple[Tensor, Tensor, Tensor, Layout] | None
    expectation: Tensor | None
    sound: bool = False
