"""Draws from and scores torch's and Pyro's `VonMises`.

Torch's sampler is a Python loop, which cannot be traced, and which never ends at a NaN. Here a
draw is one operation, for which the compiled engine has a rule. Torch's density loses its digits
at a high concentration, and then has a NaN gradient.
"""

import copy
import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, VonMises

from torchsr._core._weights import whole_turns
from torchsr._scoring import _kinds
from torchsr._scoring._gaussian import unbroadcast

# The attributes under which wrappers hold the laws that they draw from.
_PARTS = ("base_dist", "_component_distribution", "component0", "component1")


def _deviations(concentration: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
    """Draws around 0, by rejection from a wrapped Cauchy law (Best and Fisher, 1979).

    That law's tan(θ / 2) is a plain Cauchy draw, which keeps its digits at any concentration.
    """
    kappa = concentration.double()
    least = 0.5 + 0.25 / (kappa + kappa.hypot(kappa.new_full((), 0.5)))
    spread = (least / (least + 2 * kappa)).sqrt()
    tangents, pending = torch.full_like(kappa, math.nan), (kappa >= 0) & (kappa < 1e300)
    while pending.any():
        turn, level = kappa.new_empty(2, *kappa.shape).uniform_(generator=generator)
        tangent = spread * (math.pi * (turn - 0.5)).tan()
        height = least + 2 * kappa * tangent.square() / (1 + tangent.square())
        accepted = pending & (level < height * (1 - height).exp())
        tangents, pending = tangent.where(accepted, tangents), pending & ~accepted
    return (2 * tangents.atan()).to(concentration.dtype).contiguous()


_library = torch.library.Library("torchsr", "FRAGMENT")
_library.define(
    "von_mises(Tensor self, *, Generator? generator=None) -> Tensor",
    tags=[torch.Tag.nondeterministic_seeded],
)
_library.impl("von_mises", _deviations, "CompositeExplicitAutograd")
torch.library.register_fake(
    "torchsr::von_mises", lambda kappa, generator=None: kappa.new_empty(kappa.shape), lib=_library
)
DRAW = torch.ops.torchsr.von_mises.default


class _Drawn(VonMises):
    def sample(self, sample_shape: Any = ()) -> Tensor:
        concentration = self.concentration.detach().expand(self._extended_shape(sample_shape))
        angles = self.loc.detach() + DRAW(concentration)
        return angles - math.tau * whole_turns(angles)


def drawn_at_once(law: Any) -> Any:
    """A law with the same draws, in which any `VonMises` draws by the one operation."""
    kind = _kinds.inherited(law)
    if kind == "VonMises":
        return _Drawn(law.loc, law.concentration, validate_args=False)
    parts = {name: vars(law).get(name) for name in _PARTS if kind}
    new = {name: drawn_at_once(p) for name, p in parts.items() if isinstance(p, Distribution)}
    if any(part is not parts[name] for name, part in new.items()):
        law = copy.copy(law)
        vars(law).update(new)
    return law


def log_prob(law: VonMises, value: Tensor) -> Tensor:
    # The derivative of i0e is a difference, which needs float64.
    log_total = (math.tau * torch.special.i0e(unbroadcast(law.concentration).double())).log()
    fall = 2 * law.concentration * (0.5 * (value - law.loc)).sin().square()
    return -fall - log_total.to(fall.dtype)
