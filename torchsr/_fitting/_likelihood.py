"""The log-likelihood and its gradient at a point, by particles or exactly."""

import contextlib
import copy
import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsr import _outcomes, resampling
from torchsr._core import _runtime
from torchsr._eager._checkpoint import postponed
from torchsr._fitting._coordinates import Coordinates, flattened
from torchsr._step._task import Outcome, Task
from torchsr.filter import ParticleFilter
from torchsr.kalman import KalmanFilter
from torchsr.results import FilterResult
from torchsr.twisted import TwistedSMC

# What a step counts if the filter collapses there. It is finite, so that such points can be ranked.
COLLAPSE = -1e9
# The best of the discounts that Tan, Hooker and Ionides (2024) tried.
_DISCOUNT = 0.97
# A noisy filter gets more particles, up to this many candidates a step.
_MOST_CANDIDATES = 4096
_CLASSICAL = (
    *(resampling.MultinomialResampler, resampling.SystematicResampler),
    *(resampling.StratifiedResampler, resampling.ResidualResampler),
)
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


class Estimate(NamedTuple):
    """A log-likelihood, its Monte Carlo error, and the standard deviation of a single run."""

    value: float
    error: float = 0.0
    noise: float = 0.0

    @classmethod
    def of(cls, runs: Tensor) -> "Estimate":
        """From independent `runs` `[R, B]` of each series, with a jackknife for the error.

        It is the likelihood that is unbiased, and not its log, so that is what is averaged.
        """
        count = len(runs)
        value = (runs.logsumexp(0) - math.log(count)).sum().item()
        others = runs.expand(count, -1, -1).clone()
        others.diagonal().fill_(-math.inf)
        error = ((count - 1) * others.logsumexp(1).var(0, correction=0).sum()).sqrt().item()
        totals = runs.sum(1)
        totals = totals[totals > COLLAPSE / 2]
        return cls(value, error, totals.std().item() if len(totals) > 1 else math.inf)

    @property
    def has_collapsed(self) -> bool:
        return not self.value > COLLAPSE / 2

    def is_clearly_above(self, other: "Estimate", margin: float) -> bool:
        return self.value > other.value + margin + 3 * math.hypot(self.error, other.error)


class Slope(NamedTuple):
    """One run's log-likelihood, gradient `[P]` and mean ESS. A missing gradient is 0."""

    value: float
    gradient: Tensor
    ess: float = math.nan


class NotCompiled(Exception):
    """Its message is the reason."""


class Runner(ParticleFilter):
    """A filter that compiles wherever it can, and neither checks its results nor warns.

    A search meets invalid points and useless gradients all the time, and judges them itself.

    Attributes:
        insists: raise `NotCompiled` rather than run eagerly.
    """

    insists = True
    _kept: Any = None

    def _watched_run(self, task: Task) -> Outcome:
        from torchsr._compiled._engine import CompiledEngine, KeptPrograms, Unsupported
        from torchsr._compiled._requirements import require_tools

        engine: Any
        try:
            if not task.y.is_cpu:
                raise Unsupported("it is not on the CPU")
            require_tools()
            self._kept = self._kept or KeptPrograms()
            engine = CompiledEngine(task, self._kept, postponed)
        except (Unsupported, Exception) as reason:
            if self.insists:
                raise NotCompiled(str(reason)) from None
            engine = self._eager_engine()
        return engine.run(task)


class TwistedRunner(TwistedSMC):
    """The same of a `TwistedSMC`. Only the sum of its result's increments has a meaning."""

    def __init__(self, given: TwistedSMC, layer: nn.Module) -> None:
        from torchsr._compiled._compiler import Compiler

        arguments = given.model, given.num_particles, layer, given.proposal, given.twist
        super().__init__(*arguments, checkpoint=given.checkpoint)
        self._compiler = Compiler(False, "The twisted run of this fit")

    def forward(self, y: Tensor, inputs: Any, seed: int, lengths: Any) -> FilterResult:  # type: ignore[override]
        task = self._task(Task, _runtime.placement(self), y, inputs, None, seed, lengths)
        return _outcomes.result(task, self._twisted_run(task)[0])

    def _watched_run(self, task: Task) -> Outcome:
        return self._unchecked_run(task)

    def _is_being_trained(self, task: Task) -> bool:
        return False


class Particles:
    """Runs the user's model with their proposal and their number of particles, or more.

    Attributes:
        filter: gives the likelihood.
        plain: the same, or if that is twisted an ordinary filter.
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
        layer = _for_fitting(pf.resampler)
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
    """Without the warnings about gradients, which a fit judges by what they gain."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*gradient (misses|of .* is NaN)")
        yield


def totals(increments: Tensor) -> Tensor:
    """The log-likelihoods `[*batch]` on the CPU, with `COLLAPSE` for each step that failed."""
    return increments.detach().double().nan_to_num(COLLAPSE, COLLAPSE, COLLAPSE).sum(-1).cpu()


def _gradient(total: Tensor, coordinates: Coordinates, **options: Any) -> Tensor:
    raws = [part.raw for part in coordinates.parts]
    if not total.requires_grad:
        return torch.zeros_like(coordinates.now())
    return flattened(list(torch.autograd.grad(total, raws, materialize_grads=True, **options)))


def _for_fitting(given: nn.Module) -> nn.Module:
    """A layer like the user's whose likelihood is unbiased, and whose gradient is discounted."""
    layer: Any = copy.copy(given)
    if type(layer) in (resampling.SemiIndependentResampler, resampling.IndependentResampler):
        if not layer.unbiased:
            layer.reweight = True
            layer.ess_threshold = layer.ess_threshold if layer._draws_in_rounds else 1.0
    elif type(layer) not in _CLASSICAL:
        layer = resampling.SystematicResampler()
    layer.gradient = _DISCOUNT
    return layer
