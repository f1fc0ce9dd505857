"""The transition's density from a parent to a later state, for backward sampling."""

import copy
import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchsr._core import _states
from torchsr._core._states import Layout, State
from torchsr._scoring import _densities, _gaussian, _kinds
from torchsr._scoring._angles import AngleNormal
from torchsr._step._context import Step
from torchsr._step._laws import Laws
from torchsr._step._propagation import Propagation

_ROLES = "parent", "later", "ancestor"


class Transition:
    """The transition from `parents` `[N, *batch, Dx]`, which may be noiseless in part.

    Attributes:
        masses: by entry, `[N, *batch, D]`: the next value of each noiseless coordinate, and ∞ for
            the others.
    """

    def __init__(self, laws: Laws, step: Step, parents: State) -> None:
        prior, leading = laws.prior(parents, step), _states.first(parents).shape[:-1]
        if prior.simulated:
            raise no_density("makes random draws of its own, and so gives none")
        self._parts = prior.parts
        self._factors = sum(prior.terms, torch.zeros((), dtype=laws.dtype, device=laws.device))
        self.masses = {
            name: mass.expand(*leading, -1)
            for name, part in self._parts.items()
            if (mass := _point_masses(part)) is not None
        }

    def score(self, later: dict[str, Tensor], masses: dict[str, Tensor]) -> Tensor:
        """The log-density of `later`, with any terms from `step.factor`.

        It is -inf for a parent whose point masses differ from `masses`, those of the true ancestor.
        """
        total = self._factors
        for name, part in self._parts.items():
            if isinstance(part, Distribution):
                law = _without_point_masses(part) if name in self.masses else part
                try:
                    total = total + _densities.log_density(law, later[name])
                except NotImplementedError as error:
                    raise no_density("returns a law with no `log_prob`") from error
        for name in filter(masses.__contains__, self.masses):
            total = torch.where((self.masses[name] != masses[name]).any(-1), -math.inf, total)
        return total

    def leads_to(self, name: str, later: Tensor, mass: Tensor, size: Tensor) -> Tensor:
        """Whether an entry lies on its point `mass`, but for the rounding of numbers of `size`."""
        gap, law = mass - later.double(), _gaussian.unwrap(self._parts[name])
        gap = law._wrap_(gap) if isinstance(law, AngleNormal) else gap
        return (mass.isinf() | (gap.abs() <= 1e-4 * (1 + size))).all(-1)


class Pairing(Propagation):
    """Scores a parent for a later state, given that state's ancestor. Each point holds all three.

    The score is NaN if the later state is not where its ancestor leads.
    """

    is_mapped = skips_start = True

    @staticmethod
    def points(layout: Layout) -> Layout:
        return layout.for_roles(_ROLES)

    def __call__(self, points: State, copies: int) -> tuple[State, Tensor, tuple[int, ...]]:
        parent, later, ancestor = (_states.in_role(points, role) for role in _ROLES)
        own = theirs = Transition(self.laws, self.step, _states.from_entries(parent))
        if own.masses:
            theirs = Transition(self.laws, self.step, _states.from_entries(ancestor))
        fit = own.score(later, theirs.masses)
        for name, mass in theirs.masses.items():
            fit = fit.where(
                theirs.leads_to(name, later[name], mass, later[name].double().abs()), math.nan
            )
        fit = fit.to(self.laws.dtype).expand(1, *_states.first(points).shape[:-1])
        return fit.new_zeros((*fit.shape, 1)), fit, ()


def _point_masses(part: Any) -> Tensor | None:
    if isinstance(part, Tensor):
        return torch.atleast_1d(part.long() if part.dtype == torch.bool else part)
    law: Any = _gaussian.unwrap(part)
    is_normal = _kinds.inherited(law) in ("Normal", "AngleNormal")
    # The values of the compiled engine's dummies, which are of a subclass, cannot be read.
    is_known = is_normal and type(law.scale) in (Tensor, nn.Parameter)
    if not is_normal or (is_known and _gaussian.unbroadcast(law.scale).all()):
        return None
    return torch.atleast_1d(law.loc.where(law.scale == 0, math.inf))


def _without_point_masses(part: Distribution) -> Distribution:
    """Any scale serves in place of zero, since the parents that remain agree there."""
    law: Any = copy.copy(_gaussian.unwrap(part))
    law.scale = law.scale.masked_fill(law.scale == 0, 1)
    return law


class NoDensity(ValueError):
    """The transition cannot be sampled backwards."""


def no_density(problem: str) -> NoDensity:
    return NoDensity(
        f"Backward sampling needs a density, but `transition` {problem}. "
        'Use method="ancestors", which needs none.'
    )
