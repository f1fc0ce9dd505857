"""A step of twisted SMC (Guarniero, Johansen and Lee, 2017; Heng and colleagues, 2020).

A twist ψ_t(x) says how well a state foresees the later observations. Each candidate's weight is
multiplied by its own ψ_t and divided by its parent's. The last step has ψ = 1, so along any path
they cancel, and the likelihood is unbiased whatever ψ is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, Uniform

from torchsr._core import _checks, _states, _weights
from torchsr._core._states import Layout, State
from torchsr._scoring import _densities, _gaussian, _kinds
from torchsr._scoring._gaussian import apply, sum_features
from torchsr._step import _noise, _shapes, _streams
from torchsr._step._context import Step
from torchsr._step._inspection import Inspector
from torchsr._step._laws import SharedDraws, call
from torchsr._step._look_ahead import Untilting
from torchsr._step._prior import Prior
from torchsr._step._propagation import Propagation

Twist = Callable[[Any, Step], Tensor]


class Quadratics(NamedTuple):
    """A row of a fitted twist's table, in order. A row of zeros twists nothing.

    A slope b and a curvature C stand for b · d - ½ dᵀ C d, where d is a state less the `centre`.
    One pair is log ψ. The other is the proposal's, and has the step's own observation in it too.

    Gaussian tails are too light for some observations, and would give the weights an infinite
    variance. So a share of the candidates, the `defence`, comes from the transition alone
    (Hesterberg, 1995), and ψ has a `floor` added to it.
    """

    centre: Tensor
    slope: Tensor
    curvature: Tensor
    twist_slope: Tensor
    twist_curvature: Tensor
    defence: Tensor
    floor: Tensor

    @classmethod
    def of(cls, row: Tensor, size: int) -> "Quadratics":
        parts = list(row.split([size, size, size**2, size, size**2, 1, 1], -1))
        parts[2:5:2] = (matrix.unflatten(-1, (size, size)) for matrix in parts[2:5:2])
        return cls(*parts)


class OwnTwisting(Untilting):
    """A step under the user's twist. The table's one column is 0 where ψ is to be 1."""

    def tilt(self, x: State, angles: tuple[int, ...]) -> Tensor:
        assert self.table is not None
        log_twist = call("twist", self.step.t, self.look_ahead, x, self.step)
        _checks.per_particle("twist", log_twist, _states.first(x)[..., 0], exactly=True)
        log_twist = torch.where(self.table[..., 0] != 0, log_twist, 0)
        return Inspector(self.laws.dtype, self.scrutiny).density("twist", log_twist)


class GaussianTwisting(Untilting):
    """A step under a fitted twist, whose table has `Quadratics`.

    Unless the user has given a proposal, candidates come from the transition times the quadratic.
    """

    is_defended = False

    def draw(
        self, prior: Prior, parents: State, leading: tuple[int, ...], inspector: Inspector
    ) -> tuple[dict[str, Tensor], list[Tensor]]:
        if self.proposal is not None and self.y is not None:
            return Propagation.draw(self, prior, parents, leading, inspector)
        assert self.table is not None
        mean, factor = mean_and_factor(prior, self.step.t, inspector)
        size, dtype = mean.shape[-1], mean.dtype
        row = Quadratics.of(self.table, size)
        # The standard noise is what is steered, so the transition needs no density.
        # Float64, because a sharp observation would round the noise's own precision away.
        transposed = factor.double().mT
        response = _times(transposed, row.curvature)
        identity = torch.eye(size, dtype=response.dtype, device=response.device)
        precision = identity + _times(response, transposed.mT)
        inverse = _noise.inverse(root := torch.linalg.cholesky_ex(precision).L)
        gain = _times(inverse.mT, _times(inverse, response))
        offset = apply(inverse.mT, apply(inverse, apply(transposed, row.slope)))
        distance = _wrapped(mean - row.centre.to(dtype), prior.angles)
        shift = offset.to(dtype) - apply(gain.to(dtype), distance)
        zero = mean.new_zeros(())
        own = _gaussian.draw(Normal(zero, zero + 1), (*leading, size))[1]
        noise = shift + apply(inverse.mT.to(dtype), own)
        if self.is_defended:
            defence = row.defence.to(dtype)
            is_plain = _densities.draw(Uniform(zero, zero + 1), (*leading, 1)) < defence
            # What a plain draw's noise would have had to be, to come out so when steered.
            unsteered = apply(root.mT.to(dtype), own - shift)
            noise, own = torch.where(is_plain, own, noise), torch.where(is_plain, unsteered, own)
        log_volume = inverse.diagonal(0, -2, -1).log().sum(-1).to(dtype)
        log_ratio = log_volume + sum_features(own * own - noise * noise) / 2
        if self.is_defended:
            share = defence[..., 0]
            log_ratio = -torch.logaddexp(share.log(), (-share).log1p() - log_ratio)
        x = inspector.draws(prior.method, _wrapped(mean + apply(factor, noise), prior.angles))
        entries = dict(zip(prior.sizes, x.split(list(prior.sizes.values()), -1), strict=True))
        return entries, [inspector.density(prior.method, log_ratio)]

    def tilt(self, x: State, angles: tuple[int, ...]) -> Tensor:
        assert self.table is not None
        packed = _states.pack(x).to(self.laws.dtype)
        row = Quadratics.of(self.table.to(packed.dtype), packed.shape[-1])
        distance = _wrapped(packed - row.centre, angles)
        slope = row.twist_slope - apply(row.twist_curvature, distance) / 2
        log_twist = sum_features(distance * slope)
        return log_twist.logaddexp(row.floor[..., 0].log()) if self.is_defended else log_twist


class DefendedTwisting(GaussianTwisting):
    """The same for a table with some `defence` in it, which makes a step slower."""

    is_defended = True


def step_for(table: Tensor) -> type[GaussianTwisting]:
    """The kind of step that a fitted table needs."""
    defence = table[..., -2]
    return DefendedTwisting if defence.any() else GaussianTwisting


class Probing(Propagation):
    """Evaluates the model for fitting a twist. Each point holds a parent and a state.

    At the parent it gives the transition's "mean" and noise "factor", the latter flattened. At the
    state, the log-increment is the observation's log-density. If that is Gaussian, "residual" is
    its mean less y, in standard units. Otherwise it is 0.
    """

    is_mapped = reads_y = is_everywhere = True

    @staticmethod
    def points(layout: Layout) -> Layout:
        return layout.for_roles(("parent", "state"))

    def __call__(self, points: State, copies: int) -> tuple[State, Tensor, tuple[int, ...]]:
        inspector = Inspector(self.laws.dtype, self.scrutiny)
        parent = _states.from_entries(_states.in_role(points, "parent"))
        state = _states.from_entries(_states.in_role(points, "state"))
        layout, packed = Layout.of(state), _states.pack(state).unsqueeze(0)
        parent = _states.first(parent)[..., :0] if self.step.t == 0 else parent
        prior = self.laws.prior(parent, self.step, 1, inspector)
        mean, factor = mean_and_factor(prior, self.step.t, inspector)
        if prior.angles:  # The fit counts whole turns, so it needs the mean nearest to the state.
            mean = packed + _wrapped(mean - packed, prior.angles)
        total = packed.new_zeros(packed.shape[:-1])
        residual = packed.new_zeros(self.y_size)
        if self.y is not None:
            x = layout.split(_wrapped(packed, prior.angles))
            total = sum(self.log_likelihood(x, inspector), total)
            residual = self._residual(x, residual)
        found = {"mean": mean, "residual": residual, "factor": factor.flatten(-2)}
        found = {name: value.expand(*total.shape, -1) for name, value in found.items()}
        return found, inspector.marked(total), ()

    @property
    def y_size(self) -> int:
        """Dy, even in a gap. The table has that width, and no other use here."""
        assert self.table is not None
        return self.table.shape[-1]

    def _residual(self, x: State, otherwise: Tensor) -> Tensor:
        assert self.y is not None
        try:
            law: Any = self.laws.observation(x, self.step, self.y_size)[0]
        except SharedDraws:
            return otherwise
        law = _gaussian.unwrap(_streams.as_one_gaussian(law) if isinstance(law, list) else law)
        if not (isinstance(law, Distribution) and _gaussian.is_gaussian(law)):
            return otherwise
        missing = self.y.isnan() if self.gaps.coordinates or self.gaps.series else None
        return _gaussian.standardized(law, self.y, missing)[0].to(otherwise.dtype)


def mean_and_factor(prior: Prior, t: int, inspector: Inspector) -> tuple[Tensor, Tensor]:
    """The whole state as `mean + factor @ noise`: `[..., D]` and `[..., D, D]`."""
    require_gaussian(prior, t)
    means, factors = [], []
    for name, part in prior.parts.items():
        size = prior.sizes[name]
        if isinstance(part, Tensor):
            mean, factor = torch.atleast_1d(part), part.new_zeros((size, size))
        else:
            law = inspector.law(_shapes.source(prior.method, name), part)
            mean, factor = _noise.mean_and_factor(law)
        if mean.shape[-1] != size:  # One number stands for all coordinates.
            mean = mean.expand(*mean.shape[:-1], size)
            factor = factor * torch.eye(size, dtype=factor.dtype, device=factor.device)
        means.append(mean.to(inspector.dtype))
        factors.append(factor.to(inspector.dtype))
    leading = torch.broadcast_shapes(*(mean.shape[:-1] for mean in means))
    whole = torch.cat([mean.expand(*leading, -1) for mean in means], -1) if means[1:] else means[0]
    return whole, _noise.block_diagonal(factors)


def require_gaussian(prior: Prior, t: int) -> None:
    problem = f"`{prior.method}` makes random draws of its own" if prior.simulated else None
    for name, part in prior.parts.items():
        source = _shapes.source(prior.method, name)
        if isinstance(part, Tensor):
            problem = problem if part.is_floating_point() else f"`{source}` gives integers"
            continue
        law = _gaussian.unwrap(part)
        if not (_noise.is_plain_gaussian(law) or _kinds.exact(law) == "AngleNormal"):
            problem = f"`{source}` gives a {type(law).__name__}"
    if problem:
        raise TypeError(
            f"TwistedSMC can fit a twist only to Gaussian states, but {problem} at step {t}. "
            "Return a Normal or a MultivariateNormal, whose noise may be singular; or pass a "
            'twist= of your own; or use a ParticleFilter with SemiIndependentResampler(k="auto").'
        )


def _times(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, row by row: `@` merges the batch axes, which the tracer must follow."""
    return apply(right.mT.unsqueeze(-3), left)


def _wrapped(values: Tensor, angles: tuple[int, ...]) -> Tensor:
    if not angles:
        return values
    columns = enumerate(values.unbind(-1))
    return torch.stack([_weights.wrapped(x) if i in angles else x for i, x in columns], -1)
