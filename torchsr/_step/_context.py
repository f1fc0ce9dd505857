"""What a model or a proposal is told about the current step."""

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
    """What a model or a proposal is told about the current step.

    Attributes:
        t: the time, counted from 0.
        inputs: `inputs[..., t, :]`, of shape `[*batch, Du]`, or None.
        model: the `StateSpaceModel` being run, so that a proposal can consult it.
        previous_y: the last step's observation `[*batch, Dy]`, NaN where that was missing, or
            None at t = 0.
    """

    t: int
    inputs: Tensor | None = None
    model: Any = None
    previous_y: Tensor | None = None
    _sampler: Callable[[Distribution, bool], Tensor] | None = field(
        default=None, repr=False, compare=False
    )

    def sample(self, law: Distribution, score: bool = False) -> Tensor:
        """A draw from `law` for each candidate, `[..., *batch, D]`.

        It is reparameterised where the law allows. Otherwise the gradient passes through the
        candidate's weight, as the score term.

        Args:
            score: use the score term even so. A draw that decides a comparison needs it, as the
                waiting time of an event does, since a small change of the draw changes nothing.
        """
        _checks.instance("score", score, bool)
        if self._sampler is not None:
            return self._sampler(law, score)
        values = _densities.draw(law, _shapes.distribution("step.sample", self.t, law))
        return values.detach() if score else values

    def factor(self, log_weight: Tensor | float) -> None:
        """Add `log_weight` `[..., *batch]` to each candidate's, in `initial` or `transition`.

        Unlike a weight from `observation`, it counts in gaps and forecasts too. -inf rules a
        candidate out, which states a constraint.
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
        """Run `state = body(state, i)` for i from 0 up to `count`, and return the last state.

        Compiled, this stays a loop, so the time to compile does not grow with the count.

        Args:
            body: gives the next state, with the same keys, sizes and dtypes. It may draw with
                `step.sample`, and compute or index a tensor with i. It must have no side effects.
            state: a tensor `[..., *batch, D]`, or a dict of them. A number stands for D = 1.
            count: an int, or a tensor `[*batch, 1]` of whole numbers.
            until: a function from the state to booleans `[..., *batch, 1]`. It is asked before
                each pass, and a candidate stops once it is true. To reach `count` first is an
                error.
        """
        return Repetition(self._sampler, self.t, body, until)(state, count)


Proposal = Callable[[Any, Any, Tensor, Step], Any]
"""`(prior, x, y, step) -> law`; for a named state, dicts in place of `prior`, `x` and the law."""
