"""`Step`, the argument through which a model's methods see the current time step."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from torchsr._core import _checks, _frames
from torchsr._scoring import _densities
from torchsr._step import _shapes
from torchsr._step._repetition import Repetition
from torchsr._step._simulators import Sampler


@dataclass(frozen=True, slots=True)
class Step:
    """The current time step, as passed to a model's methods and to a proposal.

    Attributes:
        t: the time, counted from 0.
        inputs: this step's row of the run's inputs, `[*batch, Du]`, or None.
        model: the `StateSpaceModel` being run, so that a proposal can consult it.
        previous_y: the previous observation `[*batch, Dy]`, with NaN where it was missing; None at
            t = 0.
    """

    t: int
    inputs: Tensor | None = None
    model: Any = None
    previous_y: Tensor | None = None
    _sampler: Callable[[Distribution, bool], Tensor] | None = field(
        default=None, repr=False, compare=False
    )

    def sample(self, law: Distribution, score: bool = False) -> Tensor:
        """Draw from the distribution `law`, independently for each particle: `[..., *batch, D]`.

        The draw is reparameterised if `law` has `rsample`. Otherwise its gradient is estimated by
        the score function (REINFORCE), through the particle's weight.

        Args:
            score: use the score function even if `law` has `rsample`. Set it for a draw that is
                only compared or rounded, such as the waiting time of an event: the outcome is then
                a step function of the draw, so the reparameterised gradient would be zero.
        """
        _checks.instance("score", score, bool)
        if self._sampler is not None:
            return self._sampler(law, score)
        values = _densities.draw(law, _shapes.distribution("step.sample", self.t, law))
        return values.detach() if score else values

    def factor(self, log_weight: Tensor | float) -> None:
        """Add `log_weight` `[..., *batch]` to each particle's log-weight, as `pyro.factor` does.

        Call it in `initial` or `transition`. Unlike the observation's density, it also applies at
        steps with no observation, and in forecasts. A value of -inf rules a particle out, which is
        how to state a hard constraint.
        """
        if isinstance(self._sampler, Sampler):
            self._sampler.factor(log_weight)
            return
        # A proposal may consult the model, whose own call then counts the factor.
        names = (frame.f_code.co_name for frame in _frames.within_the_step())
        if self._sampler is None and {"initial", "transition"}.isdisjoint(names):
            raise TypeError("step.factor belongs in a model's `initial` or `transition`.")

    def repeat(
        self,
        body: Callable[[Any, int], Any],
        state: Any,
        count: int | Tensor,
        until: Callable[[Any], Tensor] | None = None,
    ) -> Any:
        """Run `state = body(state, i)` for `i in range(count)`, and return the final state.

        Use it in place of a Python loop over substeps or events. The compiler unrolls a Python loop
        but keeps this one, so the time to compile does not grow with `count`.

        Args:
            body: returns the next state, with the same keys, sizes and dtypes. It may draw with
                `step.sample`, and use `i` in arithmetic or to index a tensor. It must have no side
                effects.
            state: a tensor `[..., *batch, D]`, or a dict of them. A number stands for D = 1.
            count: an int, or a tensor `[*batch, 1]` of whole numbers.
            until: a function from the state to booleans `[..., *batch, 1]`. It is checked before
                each iteration, and a particle stops once it is true. It is then an error if a
                particle has not stopped after `count` iterations.
        """
        return Repetition(self._sampler, self.t, body, until)(state, count)


Proposal = Callable[[Any, Any, Tensor, Step], Any]
"""`(prior, x, y, step) -> law`; for a named state, dicts in place of `prior`, `x` and the law."""
