"""What a model or a proposal is told about the current step."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from torchsr._scoring import _densities
from torchsr._step import _shapes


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
    _sampler: Callable[[Distribution], Tensor] | None = field(
        default=None, repr=False, compare=False
    )

    def sample(self, law: Distribution) -> Tensor:
        """A draw from `law` for each candidate, `[..., *batch, D]`.

        It is reparameterised where the law allows. Otherwise the candidate's weight gets the
        score term, so the gradient is right either way.
        """
        if self._sampler is not None:
            return self._sampler(law)
        return _densities.draw(law, _shapes.distribution("step.sample", self.t, law))


Proposal = Callable[[Any, Any, Tensor, Step], Any]
"""`(prior, x, y, step) -> law`; for a named state, dicts in place of `prior`, `x` and the law."""
