"""The order of a fit's stages, for a particle filter and for an exact one."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsr._fitting import _ascent, _curvature, _scales
from torchsr._fitting._clock import Clock
from torchsr._fitting._curvature import Summit
from torchsr._fitting._estimates import Estimate
from torchsr._fitting._iterated_filtering import Swarms, read_only_at_first
from torchsr._fitting._likelihood import Exact, Particles
from torchsr._fitting._runners import NotCompiled
from torchsr._fitting._starts import Start, ranked

Report = Callable[[Start, Tensor, float, float], None]

# IF2 goes in rounds of so many passes. After each, the worse half of the starts is dropped.
_ROUNDS = 40, 30, 30
# The share of their first size to which its moves shrink.
_COLDEST = 0.05
_FINALISTS = 3
# How many runs judge a stage, and how many give the answer.
_JUDGING, _FINAL = 8, 40
_BY_SERIES = "each series has parameters of its own"


class ParticleSearch:
    """Iterated filtering, then a discounted gradient (Tan, Hooker and Ionides, 2024).

    Attributes:
        obstacle: why the model cannot take a value for each particle, or None.
        cooled: how far IF2 has come, from 0 to 1.
        is_climbing: whether the last polish still gained.
    """

    def __init__(self, likelihood: Particles, clock: Clock, report: Report, cooled: float) -> None:
        self.likelihood, self.coordinates = likelihood, likelihood.coordinates
        self.clock, self.report = clock, report
        self.scales = _scales.guessed(self.coordinates.now(), self.coordinates.is_bounded)
        self.obstacle, self.cooled, self.is_climbing = likelihood.obstacle, cooled, False
        self._is_initial: Tensor | None = None

    def explore(self, starts: list[Start]) -> None:
        """Take `starts` as far as is needed to tell the best."""
        for start, _ in zip(starts, self.clock.steps("Starts", len(starts), 0.1, 1), strict=False):
            start.offer(start.point, self.likelihood.estimate(start.point, 4))
        if self.coordinates.is_small:
            self.scales = _scales.guessed(ranked(starts)[0].point, self.coordinates.is_bounded)
            self._rescale(starts)
            self._iterate(starts)
        finalists = ranked(starts)[:_FINALISTS]
        if not self.clock.was_short:
            self.likelihood.quieten(finalists[0].estimate.noise)
        if finalists[0].estimate.value - finalists[-1].estimate.value < 1:
            return  # They agree, so any of them will do.
        for place, start in enumerate(finalists):
            self._polish(start, self._num_steps // 3, 0.3 / (len(finalists) - place))

    def finish(self, best: Start) -> Summit:
        for count in (self._num_steps, self._num_steps, self._num_steps // 2):
            self.is_climbing = self._polish(best, count, 0.5)
            if not self.is_climbing:
                break
        if self.clock.is_up or not self.coordinates.is_small:
            return Summit(best.point, None, not self.is_climbing)
        self._rescale([best])
        is_free = self.coordinates.independent(best.point) & ~self.scales.is_idle
        summit = _curvature.surveyed(self.likelihood, best.point, self.scales, is_free, self.clock)
        best.point = summit.point
        return summit

    def judge(self, start: Start) -> None:
        """Evaluate where a stage has got to."""
        if start.latest is not None:
            start.offer(start.latest, self._estimate(start.latest))

    def evaluate(self, point: Tensor, count: int = _FINAL, share: float = 0.9) -> Estimate:
        """Estimate from fresh runs, since the best of many noisy values is biased upwards."""
        copies = self.likelihood.copies
        steps = self.clock.steps("Likelihood", count // copies, share, least=4 // copies)
        return Estimate.of(torch.cat([self.likelihood.runs(point) for _ in steps]))

    def maximise_given(self, guesses: Tensor, index: int, share: float) -> list[Start]:
        """For a profile: M maxima with coordinate `index` held, from `guesses` `[M, *, P]`."""
        starts = _best_guesses(guesses, self._estimate)
        is_free = torch.arange(guesses.shape[-1], device="cpu") != index
        if is_free.any() and (swarms := self._swarms(starts)):
            self._passes(swarms, starts, (0.3, 1.0), sum(_ROUNDS[1:]), share / 3, is_free)
        for place, start in enumerate(starts):
            if is_free.any():
                self._polish(start, self._num_steps // 3, share / (len(starts) - place), is_free)
            start.estimate = self.evaluate(start.point, 2 * _JUDGING, 0.02)
        return starts

    @property
    def _num_steps(self) -> int:
        return min(45 + 12 * self.coordinates.size, 300)

    def _estimate(self, point: Tensor) -> Estimate:
        return self.likelihood.estimate(point, 4 if self.clock.was_short else _JUDGING)

    def _rescale(self, starts: list[Start]) -> None:
        best = ranked(starts)[0]
        found = self.likelihood, best.point, best.estimate, self.scales, self.clock
        self.scales = _scales.measured(*found)

    def _swarms(self, starts: list[Start]) -> Swarms | None:
        if self.obstacle or self.clock.is_up:
            return None
        try:
            swarms = Swarms(self.likelihood, torch.stack([start.point for start in starts]))
        except NotCompiled as reason:
            # The model compiles as it is, so only parameters that differ by series can mix them.
            self.obstacle = _BY_SERIES if "mixes particles" in str(reason) else str(reason)
            return None
        if self._is_initial is None:
            best = ranked(starts)[0].point
            self._is_initial = read_only_at_first(self.likelihood, best, self.scales.probe)
        return swarms

    def _iterate(self, starts: list[Start]) -> None:
        if not (swarms := self._swarms(starts)):
            return
        began, done = self.cooled, 0
        for count in _ROUNDS:
            if self.clock.is_up:
                return
            if done:
                best = ranked(starts)[: max(math.ceil(len(starts) / 2), _FINALISTS + 1)]
                swarms.keep([starts.index(start) for start in best])
                starts = best
            first, last = (began + (1 - began) * n / sum(_ROUNDS) for n in (done, done + count))
            self._passes(swarms, starts, (first, last), count, 0.15, ~self.scales.is_idle)
            self._rescale(starts)
            self.cooled, done = last, done + count

    def _passes(
        self,
        swarms: Swarms,
        starts: list[Start],
        cooling: tuple[float, float],
        count: int,
        share: float,
        is_free: Tensor,
    ) -> None:
        assert self._is_initial is not None
        reach = self.scales.reach.minimum(10 * self.scales.probe) * is_free
        for progress in self.clock.steps(f"Searching from {len(starts)} starts", count, share):
            heat = _COLDEST ** (cooling[0] + progress * (cooling[1] - cooling[0]))
            found = swarms.advance(heat * reach, self._is_initial)
            for start, point, value, ess in zip(starts, *found, strict=True):
                self.report(start, point.where(is_free, start.point), value.item(), ess.item())
        for start in starts:
            self.judge(start)

    def _polish(
        self, start: Start, count: int, share: float, is_free: Tensor | None = None
    ) -> bool:
        """Climb from `start` by `count` steps of Adam, and return whether that clearly gained."""
        if self.clock.is_up:
            return False
        before = start.estimate = self._estimate(start.point)
        floor = before.value - 10 - min(self.coordinates.size, 100) - 5 * before.noise
        # Where the likelihood is far steeper than was thought, a lower rate may still help.
        for rates in (self._rates(), self._rates() / 10)[: 1 if self.coordinates.is_small else 2]:
            start.latest = _ascent.adam(
                self.likelihood.slope,
                start.point,
                rates if is_free is None else rates * is_free,
                self.clock.steps("Polishing", count, share),
                floor,
                lambda point, slope: self.report(start, point, slope.value, slope.ess),
            )
            self.judge(start)
            if start.estimate is not before:
                break
        return start.estimate.is_clearly_above(before, 2.0)

    def _rates(self) -> Tensor:
        if self.coordinates.is_small and not self.scales.is_guessed:
            return self.scales.error.minimum(self.scales.reach / 5)
        sizes = [
            1.0 if part.is_bounded else max(part.raw.detach().square().mean().sqrt().item(), 0.2)
            for part in self.coordinates.parts
        ]
        counts = torch.tensor([part.raw.numel() for part in self.coordinates.parts], device="cpu")
        return 0.05 * self.scales.error.new_tensor(sizes).repeat_interleave(counts)


class ExactSearch:
    """BFGS from each start."""

    obstacle, cooled = None, 0.0

    def __init__(self, likelihood: Exact, clock: Clock, report: Report) -> None:
        self.likelihood, self.coordinates = likelihood, likelihood.coordinates
        self.clock, self.report = clock, report
        self._inverse: Tensor | None = None

    def explore(self, starts: list[Start]) -> None:
        for place, start in enumerate(starts):
            if place == 0 or not self.clock.is_up:
                self._climb(start, self._guess(start.point), 0.7 / (len(starts) - place))

    def finish(self, best: Start) -> Summit:
        """Go on by Newton's method, until neither that nor a leap off a plateau gains."""
        if not self.coordinates.is_small:
            return Summit(best.point, None, self._climb(best, self._guess(best.point), 0.9))
        curvature, is_free = None, self.coordinates.independent(best.point)
        for _ in self.clock.steps("Standard errors", 5, 0.9):
            hessian, before = self.likelihood.hessian(best.point), best.estimate.value
            if not (hessian.isfinite().all() and (free := is_free & hessian.any(0)).any()):
                break
            curvature = _curvature.exact(hessian, free, self.coordinates.is_bounded)
            self._inverse = curvature.axes @ curvature.axes.T
            if curvature.flat.numel():
                # One coordinate at a time, the curvature still tells the units.
                own, guess = 1 / hessian.diagonal().abs(), self._guess(best.point).diagonal()
                is_told = own.isfinite() & ~(self.coordinates.is_bounded & (own > 1))
                self._inverse = own.where(is_told, guess).diag()
                self._leap(best, curvature.flat)
            self._climb(best, self._inverse, 0.5)
            if best.estimate.value < before + 1e-4:
                return Summit(best.point, curvature, True)
        return Summit(best.point, curvature, False)

    def judge(self, start: Start) -> None:
        if start.latest is not None:
            start.offer(start.latest, self.evaluate(start.latest))

    def evaluate(self, point: Tensor) -> Estimate:
        return Estimate(self.likelihood.value(point))

    def maximise_given(self, guesses: Tensor, index: int, share: float) -> list[Start]:
        starts = _best_guesses(guesses, self.evaluate)
        for place, start in enumerate(starts):
            inverse = self._guess(start.point) if self._inverse is None else self._inverse
            # What is left of a covariance once one coordinate is known.
            inverse = inverse - inverse[:, index, None] * inverse[index] / inverse[index, index]
            inverse[index], inverse[:, index] = 0, 0
            self._climb(start, inverse, share / (len(starts) - place))
        return starts

    def _guess(self, point: Tensor) -> Tensor:
        return point.abs().where(~self.coordinates.is_bounded & (point != 0), 1).square().diag()

    def _climb(self, start: Start, inverse: Tensor, share: float) -> bool:
        """Climb from `start` by BFGS, and return whether that converged."""
        point, value, is_at_rest = _ascent.bfgs(
            self.likelihood.slope,
            start.point,
            inverse,
            self.clock.steps("Climbing", 200, share),
            lambda point, slope: self.report(start, point, slope.value, math.nan),
        )
        start.offer(point, Estimate(value))
        return is_at_rest

    def _leap(self, start: Start, axes: Tensor) -> None:
        """Try long moves along flat `axes`, since a variance near 0 has lost its gradient."""
        units, point = self._guess(start.point).diagonal().sqrt(), start.point
        for axis in axes.T:
            move = axis / (axis / units).abs().max()
            for length in (1, -1, 2, -2, 4, -4, 8, -8, 16, -16):
                found = self.evaluate(point + length * move)
                if found.is_clearly_above(start.estimate, 1e-4):
                    start.offer(point + length * move, found)


Search = ParticleSearch | ExactSearch


def _best_guesses(guesses: Tensor, evaluate: Callable[[Tensor], Estimate]) -> list[Start]:
    starts = [Start(number, points[0]) for number, points in enumerate(guesses)]
    for start, points in zip(starts, guesses, strict=True):
        for point in points:
            start.offer(point, evaluate(point))
    return starts
