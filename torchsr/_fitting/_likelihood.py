"""The log-likelihood and its gradient at a point, by particles or exactly."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsr._fitting._coordinates import Coordinates, flattened
from torchsr._fitting._estimates import COLLAPSE, Estimate, Slope, totals
from torchsr._fitting._runners import NotCompiled, Runner, TwistedRunner, unbiased_layer
from torchsr.filter import ParticleFilter
from torchsr.kalman import KalmanFilter
from torchsr.results import FilterResult
from torchsr.twisted import TwistedSMC

# A noisy filter gets more particles, up to this many candidates a step.
_MOST_CANDIDATES = 4096
# What a model raises at parameters that it cannot take.
INVALID = ValueError, ArithmeticError, torch.linalg.LinAlgError


class Data(NamedTuple):
    y: Tensor
    inputs: Tensor | None
    lengths: Tensor | None

    def copies(self, count: int) -> "Data":
        """With one more batch axis in front."""
        lengths = None if self.lengths is None else self.lengths.expand(count, *self.lengths.shape)
        return Data(self.y.expand(count, *self.y.shape), self.inputs, lengths)

    @property
    def num_series(self) -> int:
        return math.prod(self.y.shape[:-2])


class Particles:
    """Estimates the log-likelihood and its gradient with a particle filter.

    It runs the user's model and proposal, with at least their number of particles.

    Attributes:
        filter: gives the likelihood.
        plain: the same filter, or an untwisted one if that is a `TwistedSMC`.
        copies: how many runs one call makes. Two keep two cores busy in the backward pass.
        obstacle: why the model is run eagerly, or None.
    """

    def __init__(
        self,
        pf: ParticleFilter | TwistedSMC,
        data: Data,
        coordinates: Coordinates,
        generator: torch.Generator,
    ) -> None:
        self.data, self.coordinates, self.generator = data, coordinates, generator
        self.given_size, self.obstacle = pf.num_particles, None
        layer = unbiased_layer(pf.resampler)
        self.filter: Runner | TwistedRunner
        self.filter = self.plain = Runner(
            pf.model, pf.num_particles, layer, pf.proposal, checkpoint=pf.checkpoint
        )
        self.copies = 2 if data.num_series == 1 and coordinates.is_small else 1
        try:
            self._first_run()
        except NotCompiled as reason:
            # Only compiling proves that the model can take another batch axis.
            self.copies, self.obstacle = 1, str(reason)
        self.plain.insists = False
        if self._first_run().isnan().any():
            checked = ParticleFilter(pf.model, pf.num_particles, layer, pf.proposal, "continue")
            with torch.no_grad():
                checked(data.y, data.inputs, lengths=data.lengths, seed=0)  # It names the cause.
        if isinstance(pf, TwistedSMC):
            self.filter = TwistedRunner(pf, layer)
            self._first_run()  # A model that it cannot twist raises here.

    def new_seed(self) -> int:
        return int(torch.randint(2**62, (), generator=self.generator, device="cpu"))

    @torch.no_grad()
    def runs(self, point: Tensor, seed: int | None = None) -> Tensor:
        """The log-likelihoods `[copies, B]`."""
        self.coordinates.move_to(point)
        try:
            increments = self._run(seed).log_likelihood_increments
        except INVALID:
            increments = self.data.y.new_full((self.copies, *self.data.y.shape[:-1]), math.nan)
        return totals(increments).reshape(self.copies, -1)

    def estimate(self, point: Tensor, count: int) -> Estimate:
        """From `count` fresh runs."""
        return Estimate.of(torch.cat([self.runs(point) for _ in range(count // self.copies)]))

    @torch.enable_grad()
    def slope(self, point: Tensor) -> Slope:
        self.coordinates.move_to(point)
        try:
            result = self._run(None)
        except INVALID:
            return Slope(COLLAPSE, torch.zeros_like(point))
        increments = result.log_likelihood_increments
        gradient = _gradient(increments.nan_to_num(0, 0, 0).sum() / self.copies, self.coordinates)
        value = totals(increments).sum().item() / self.copies
        return Slope(value, gradient.nan_to_num(0, 0, 0), result.ess.nanmean().item())

    def candidates(self, size: int) -> int:
        """How many one step of one run has, with `size` particles."""
        layer: Any = self.filter.resampler
        return layer._num_candidates(size) * self.data.num_series

    def quieten(self, noise: float) -> None:
        """Use more particles if one run's `noise` is over half a nat, as far as is affordable."""
        while noise > 0.5 and self.candidates(2 * self.filter.num_particles) <= _MOST_CANDIDATES:
            self.filter.num_particles, noise = 2 * self.filter.num_particles, noise / 2**0.5

    @torch.no_grad()
    def _first_run(self) -> Tensor:
        return self._run(None).log_likelihood_increments

    def _run(self, seed: int | None) -> FilterResult:
        y, inputs, lengths = self.data if self.copies == 1 else self.data.copies(self.copies)
        return self.filter(y, inputs, seed=seed or self.new_seed(), lengths=lengths)


class Exact:
    """Computes the log-likelihood and its derivatives with a Kalman filter."""

    def __init__(self, kalman: KalmanFilter, data: Data, coordinates: Coordinates) -> None:
        self._kalman, self.data, self.coordinates = kalman, data, coordinates
        with torch.no_grad():
            self._total()  # A model that it cannot take raises here.

    @torch.enable_grad()
    def slope(self, point: Tensor) -> Slope:
        total = self._at(point)
        return Slope(total.item(), _gradient(total, self.coordinates))

    @torch.no_grad()
    def value(self, point: Tensor) -> float:
        return self._at(point).item()

    @torch.enable_grad()
    def hessian(self, point: Tensor) -> Tensor:
        gradient = _gradient(self._at(point), self.coordinates, create_graph=True)
        return torch.stack([_gradient(g, self.coordinates, retain_graph=True) for g in gradient])

    def _at(self, point: Tensor) -> Tensor:
        self.coordinates.move_to(point)
        try:
            total = self._total()
        except INVALID:
            return point.new_tensor(-math.inf)
        return total if total.isfinite() else point.new_tensor(-math.inf)

    def _total(self) -> Tensor:
        y, inputs, lengths = self.data
        result = self._kalman(y, inputs, lengths=lengths)
        # The increments are rounded one by one, so their sum in float64 loses less than the total.
        return result.log_likelihood_increments.double().sum()


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Silence the warnings about gradients, since a fit keeps only the steps that help."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*gradient (misses|of .* is NaN)")
        yield


def _gradient(total: Tensor, coordinates: Coordinates, **options: Any) -> Tensor:
    raws = [part.raw for part in coordinates.parts]
    if not total.requires_grad:
        return torch.zeros_like(coordinates.now())
    return flattened(list(torch.autograd.grad(total, raws, materialize_grads=True, **options)))
