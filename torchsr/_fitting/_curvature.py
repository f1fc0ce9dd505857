"""Estimates the log-likelihood's curvature at its maximum, which gives the standard errors.

A particle filter's Hessian is too noisy, and misses discontinuities. So a quadratic is fitted by
least squares to runs at points around the maximum. Its peak also refines the estimate.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchsr._fitting._clock import Clock
from torchsr._fitting._estimates import COLLAPSE
from torchsr._fitting._likelihood import Particles
from torchsr._fitting._scales import Scales

_MOST_ROUNDS = 8
# Candidates over all runs, beyond which at most two rounds are made.
_MOST_WORK = 2e9
# An axis is flat if the likelihood has not fallen at this many times a coordinate's `reach`.
_FURTHEST = 5
# The least eigenvalue of the correlations, below which the estimates lie on a ridge.
_NARROWEST = 0.01


class Curvature(NamedTuple):
    """The estimates' covariance is `axes @ axes.T`.

    Attributes:
        axes: `[P, K]`.
        flat: `[P, *]`, the axes along which the log-likelihood is flat, is not quadratic, or has a
            narrow ridge. Each is one standard error long.
        noisy: `[P, *]`, the axes along which Monte Carlo noise hid the curvature.
    """

    axes: Tensor
    flat: Tensor
    noisy: Tensor

    @classmethod
    def of(cls, axes: Tensor, is_flat: Tensor, is_noisy: Tensor) -> "Curvature":
        """From flags `[K]` for the axes."""
        found = cls(axes, axes[:, is_flat], axes[:, is_noisy & ~is_flat])
        spreads, longest = found.principal()
        return found.with_flat(longest[:, :1]) if spreads[-1] ** 2 < _NARROWEST else found

    @property
    def num_unsound(self) -> int:
        return self.flat.shape[1] + self.noisy.shape[1]

    def principal(self) -> tuple[Tensor, Tensor]:
        """The correlations' spreads `[K]` and axes `[P, K]`, the longest first. A ridge is one."""
        _, spreads, turn = torch.linalg.svd(normalize(self.axes, eps=1e-300), full_matrices=False)
        return spreads, self.axes @ turn.T

    def with_flat(self, moves: Tensor) -> "Curvature":
        return self._replace(flat=torch.cat([self.flat, moves], 1))


def exact(hessian: Tensor, is_free: Tensor, is_bounded: Tensor) -> Curvature:
    """From a Hessian `[P, P]`, in the coordinates that are free."""
    units = hessian.diagonal().abs().clamp(min=1e-300).rsqrt()
    basis = units.diag()[:, is_free]
    bends, directions = torch.linalg.eigh(-basis.T @ hessian @ basis)
    axes = basis @ directions / bends.clamp(min=1e-8).sqrt()
    found = Curvature.of(axes, bends < 1e-6, bends.isnan())
    # Such an error in a logarithm means that the maximum is on the boundary.
    errors = axes.norm(dim=1)
    return found.with_flat(errors.diag()[:, is_bounded & (errors > _FURTHEST / 2)])


class Summit(NamedTuple):
    """The maximum and its curvature. `is_settled` is false if it was still moving at the end."""

    point: Tensor
    curvature: Curvature | None
    is_settled: bool


class _Quadratic(NamedTuple):
    """In the units of a basis. `bends` `[K]` are the curvatures along `directions` `[K, K]`."""

    slope: Tensor
    bends: Tensor
    directions: Tensor
    error: float


def surveyed(
    likelihood: Particles, point: Tensor, scales: Scales, is_free: Tensor, clock: Clock
) -> Summit:
    """Refine the maximum near `point` and measure its curvature, by fitting quadratics in rounds.

    Each round samples around the last one's peak, on an ellipsoid where that quadratic falls
    equally in all directions.
    """
    size, pf, given = int(is_free.sum()), likelihood.filter, likelihood.filter.num_particles
    pairs = max(40, math.ceil(0.6 * (size + 1) * (size + 2)))

    def affordable() -> float:
        work = likelihood.copies * likelihood.candidates(pf.num_particles)
        return _MOST_WORK / (2.25 * pairs * work * likelihood.data.y.shape[-2])

    while affordable() < 2 and pf.num_particles > likelihood.given_size:
        pf.num_particles //= 2
    try:
        noise = likelihood.estimate(point, 16).noise / math.sqrt(likelihood.copies)
        if not (size and math.isfinite(noise)):
            return Summit(point, None, True)
        pairs = math.ceil(pairs * max(min((noise / 0.1) ** 2, 4, affordable() / 4), 1))
        survey = _Survey(likelihood, point, scales, is_free, noise)
        for done in range(int(min(max(affordable(), 2), _MOST_ROUNDS))):
            survey.sample(pairs, clock)
            if (survey.refit(clock) and done) or clock.was_short:
                break
            # One more round will not mend most of the axes, and there is no room for many.
            if affordable() < 3 and survey.curvature and survey.curvature.num_unsound > size / 2:
                return Summit(survey.centre, survey.curvature, survey.is_settled)
        survey.look_for_bends(clock)
        return Summit(survey.centre, survey.curvature, survey.is_settled)
    finally:
        pf.num_particles = given


class _Survey:
    def __init__(
        self, likelihood: Particles, point: Tensor, scales: Scales, is_free: Tensor, noise: float
    ) -> None:
        self._likelihood, self.centre = likelihood, point
        self._limits, self._basis = _FURTHEST * scales.reach, scales.error.diag()[:, is_free]
        # Where draws from the estimates' law would lie, or further out if the runs are noisy.
        self._radius = math.sqrt(max(int(is_free.sum()), 2) * max(1, 2 * noise))
        self._points: list[Tensor] = []
        self._values: list[float] = []
        self.curvature: Curvature | None = None
        self.is_settled, self._is_hemmed_in = True, False

    def sample(self, pairs: int, clock: Clock) -> None:
        """Evaluate opposite pairs of points, so that skewness does not bias the curvature."""
        for number, _ in enumerate(clock.steps("Standard errors", pairs, 0.4)):
            draw = self.centre.new_empty(self._basis.shape[1])
            draw.normal_(generator=self._likelihood.generator)
            move = self._basis @ draw * self._radius / draw.norm()
            move = move * (0.5 if number % 3 == 1 else 1)
            for sign in (1, -1) if number % 4 else (1, -1, 0):
                point = self.centre + sign * move
                self._points.append(point)
                self._values.append(self._likelihood.runs(point).sum(1).mean().item())

    def refit(self, clock: Clock) -> bool:
        """Move and stretch the design, and say whether it was nearly right as it was."""
        if (found := self._regressed()) is None:
            self._basis, self._is_hemmed_in = self._basis / 2, True
            return False
        axes, bends = self._basis @ found.directions, found.bends
        least = (self._radius * axes / self._limits[:, None]).square().amax(0)
        # Near values that the model cannot take, a quadratic sees only the edge.
        is_flat = (bends < least) | self._is_hemmed_in
        floor = least.clamp(min=found.error)
        is_noisy = bends < 2.5 * found.error
        self.curvature = Curvature.of(axes / bends.maximum(floor).sqrt(), is_flat, is_noisy)
        trusted = bends.maximum(floor).clamp(0.1, 100)
        self._basis = axes / trusted.sqrt()
        slope = found.directions.T @ found.slope
        has_moved = not clock.was_short and self._climb(axes, slope, trusted)
        return not has_moved and bool(((trusted > 0.5) & (trusted < 2)).all())

    def look_for_bends(self, clock: Clock) -> None:
        """Flag the axes that lie along a curved ridge, whose standard errors are too small.

        A straight line soon leaves such a ridge, so further out the likelihood falls much faster
        than the quadratic says.
        """
        if self.curvature is None or clock.was_short:
            return
        far, centre = 2 * self._radius, self._likelihood.estimate(self.centre, 16)
        for move in self.curvature.principal()[1].T[:3]:
            # On both sides, since on one side a skew does the same.
            sides = [self._likelihood.estimate(self.centre + s * far * move, 8) for s in (1, -1)]
            if centre.is_clearly_above(max(sides), 0.7 * far**2):
                self.curvature = self.curvature.with_flat(move[:, None])
            # A filter that turns noisy gives too low a value, which passes for curvature too.
            elif any(
                max(2.5, 3 * centre.noise) < side.noise < math.inf
                and side.noise**2 > centre.value - side.value
                for side in sides
            ):
                noisy = torch.cat([self.curvature.noisy, move[:, None]], 1)
                self.curvature = self.curvature._replace(noisy=noisy)

    def _climb(self, axes: Tensor, slope: Tensor, bends: Tensor) -> bool:
        """Take Newton's step, and return whether it was long. Fresh runs must confirm that."""
        step = slope / bends
        step = step * min(1, 2 * self._radius / max(step.norm().item(), 1e-300))
        gain, self.is_settled = (slope @ step - bends @ step**2 / 2).item(), True
        if gain > 0.25:
            here = self._likelihood.estimate(self.centre, 32)
            tries = [step, step / 2]
            found = [self._likelihood.estimate(self.centre + axes @ each, 32) for each in tries]
            there = max(found)
            if there.value <= here.value + here.error:
                return False
            step, self.is_settled = tries[found.index(there)], not there.is_clearly_above(here, 0.5)
        self.centre = self.centre + axes @ step
        return gain > 0.02 * max(len(step), 2)

    def _regressed(self) -> _Quadratic | None:
        """None if too few of the runs nearby were possible."""
        if not self._points:
            return None
        values = self.centre.new_tensor(self._values)
        places = (torch.stack(self._points) - self.centre) @ torch.linalg.pinv(self._basis).T
        is_near = places.norm(dim=1) < 1.3 * self._radius
        is_used, size = is_near & (values > COLLAPSE / 4), places.shape[1]
        places, values = places[is_used], values[is_used]
        rows, columns = torch.triu_indices(size, size, device="cpu")
        products = places[:, rows] * places[:, columns]
        # A skew would pass for a slope. These terms take it up, since the points have two radii.
        skews = places * places.square().sum(1, keepdim=True) / self._radius**2
        design = torch.cat([torch.ones_like(places[:, :1]), places, skews, products], 1)
        if len(design) < max(1.6 * design.shape[1] + 8, 0.7 * int(is_near.sum())):
            return None
        inverse = torch.linalg.pinv(design.T @ design, hermitian=True)
        fitted = inverse @ design.T @ (values - values.mean())
        residuals = values - values.mean() - design @ fitted
        residual = math.sqrt(residuals.square().sum() / (len(design) - design.shape[1]))
        upper = places.new_zeros(size, size).index_put((rows, columns), fitted[-len(rows) :])
        bends, directions = torch.linalg.eigh(-upper - upper.T)
        # Independent errors in a matrix's entries move its eigenvalues by about this much.
        error = residual * math.sqrt(2 * size * inverse.diagonal()[-len(rows) :].mean())
        # Only as much of the slope counts as stands out from its own noise (James and Stein).
        slope, noise = fitted[1 : 1 + size], residual**2 * inverse.diagonal()[1 : 1 + size].sum()
        slope = slope * (1 - noise / slope.square().sum().clamp(min=1e-300)).clamp(min=0)
        return _Quadratic(slope, bends, directions, error)
